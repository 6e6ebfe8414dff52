"""Which sample is which."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command
from sklearn.model_selection import LeaveOneGroupOut, PredefinedSplit

from dtsright import TSRightRegressor, TSRightRegressorCV, open_data

pytestmark = pytest.mark.usefixtures("here")
C = small_cohort(400)
SIBLINGS = replace(C, samples=C.samples.assign(IID=[str(1 + i % 4) for i in range(400)]))
X = pd.DataFrame(C.calls)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("cohort", [C, SIBLINGS])
@pytest.mark.parametrize("name", ["a.bed", "a.zarr"])
def test_a_sample_is_its_family_and_its_id(header, cohort, name):
    ids = cohort.samples
    families = ids.FID.where(ids.index >= 100, "other" + ids.FID)
    traits = table("t.txt", header, FID=families.values[::-1], IID=ids.IID.values[::-1], t=C.y[::-1])
    np.testing.assert_allclose(open_data(cohort.write(name), traits, "t" if header else None).y, C.y[100:])


def test_families_that_all_differ_are_an_error_and_absent_ones_are_not():
    with pytest.raises(ValueError, match="same FID and IID"):
        open_data(C.write("a.bed"), table("t.txt", FID=C.samples.IID, IID=C.samples.IID, t=C.y))
    assert len(open_data("a.bed", table("t.txt", FID=0, IID=C.samples.IID, t=C.y)).y) == 400


def test_keep_goes_by_both_ids():
    Path("keep.txt").write_text("f0 s1\nother s2\nf1 s4\n")
    assert open_data(C.write("a.bed"), keep="keep.txt").samples.values.tolist() == ["s1", "s4"]
    assert open_data(SIBLINGS.write("b.bed"), keep=[("f3", 2)]).samples.values.tolist() == ["f3_2"]
    with pytest.raises(ValueError, match="several families"):
        open_data("b.bed", keep=["2"])


def test_predictions_have_both_ids():
    command("fit", SIBLINGS.write("a.bed"), "--response", table("t.txt", **SIBLINGS.samples, t=C.y))
    command("predict", "model.json", SIBLINGS.take(slice(None, None, -1)).write("b.bed"))
    found = pd.read_csv("predictions.tsv", sep="\t", dtype={"IID": str})
    assert found[["FID", "IID"]].values.tolist() == SIBLINGS.samples.values[::-1].tolist()
    assert np.corrcoef(found.prediction, C.y[::-1])[0, 1] > 0.7


@pytest.mark.parametrize("place", ["range index", "late column", "AnnData column"])
def test_ids_that_hide(place):
    import anndata

    frame, ids = X.add_prefix("v"), pd.RangeIndex(1, 401, name="eid")
    if place == "AnnData column":
        anndata.AnnData(C.calls, pd.DataFrame({"eid": ids})).write_h5ad(name := "a.h5ad")
    else:
        (frame.set_axis(ids) if place == "range index" else frame.assign(eid=ids)).to_parquet(name := "a.parquet")
    data = open_data(name, table("t.txt", eid=ids[::-1], t=C.y[::-1]))
    np.testing.assert_array_equal(data.X, C.calls)
    np.testing.assert_allclose(data.y, C.y)


SHUFFLED = pd.Series(np.abs(C.y)).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("features", "inputs"),
    [
        (X, {"y": SHUFFLED}),
        (X.loc[SHUFFLED.index], {"y": pd.Series(C.y)}),
        (X, {"y": SHUFFLED.to_xarray()}),
        (X, {"y": C.y, "sample_weight": SHUFFLED}),
        (X, {"y": C.y, "covariates": {"age": SHUFFLED}}),
        (C.calls, {"y": pd.Series(C.y), "covariates": SHUFFLED.to_frame("age")}),
    ],
)
def test_a_reordered_index_is_noticed(features, inputs):
    with pytest.warns(UserWarning, match="order"):
        TSRightRegressor().fit(features, **inputs)


def test_both_ids_as_an_index_are_checked():
    y = pd.Series(C.y, pd.MultiIndex.from_frame(SIBLINGS.samples))
    features = open_data(SIBLINGS.write("a.bed")).X
    assert TSRightRegressor().fit(features, y).support_.tolist() == [3, 50]
    with pytest.raises(ValueError, match="order"):
        TSRightRegressor().fit(features, y[::-1])


def test_a_splitter_sees_the_rows_as_they_were_passed():
    y, fold = np.where(np.arange(400) < 100, np.nan, C.y), np.arange(400) // 100

    def loss(cv, rows=slice(None), **inputs):
        return TSRightRegressorCV(cv=cv, sparsities=[2]).fit(C.calls[rows], y[rows], **inputs).cv_results_.loss

    expected = loss(PredefinedSplit(fold[100:]), slice(100, None))
    np.testing.assert_allclose(loss(PredefinedSplit(fold)), expected)
    np.testing.assert_allclose(loss(LeaveOneGroupOut(), groups=fold), expected)
