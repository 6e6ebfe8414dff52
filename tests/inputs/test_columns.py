"""What a column means."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from genotypes import small_cohort, table
from helpers import command

import dtsright
from dtsright import TSRightRegressor, open_data

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore:Consolidated metadata")]
C = small_cohort(400)
FRAME = pd.DataFrame(C.calls, C.samples.IID.values, C.variants.id.values)
RNG = np.random.default_rng(1)
AGE, BATCH = RNG.uniform(40, 70, 400), RNG.integers(1, 4, 400)


def terms(data):
    return TSRightRegressor().fit(data.X, data.y, covariates=data.covariates).covariate_coef_


def test_covariates_from_their_own_file_as_categories():
    y = C.y + 2 * (BATCH == 2)
    table(
        "c.txt",
        **{
            name: values[::-1]
            for name, values in {**C.samples, "age": pd.Series(AGE), "batch": pd.Series(BATCH)}.items()
        },
    )
    inputs = [C.write("a.bed"), "--response", table("t.txt", **C.samples, t=y), "--covariate-file", "c.txt"]
    command("convert", *inputs, "--categorical", "batch", "a.zarr")
    for data in (open_data("a.bed", "t.txt", covariate_file="c.txt", categorical=["batch"]), open_data("a.zarr")):
        assert terms(data).to_dict() == pytest.approx({"age": 0, "batch=2": 2, "batch=3": 0}, abs=0.25)
    command("fit", *inputs, "--categorical", "batch", "--covariates", "batch")
    command("predict", "model.json", "a.bed", "--covariate-file", "c.txt")
    assert np.std(pd.read_csv("predictions.tsv", sep="\t").prediction - y) < 0.75
    assert "not among the covariates" in command("fit", *inputs, "--categorical", "site", "--force", fails=True)


def test_covariates_that_repeat_each_other_are_named_and_get_no_errors():
    covariates = pd.DataFrame({"age": AGE, "batch": BATCH, "born": 2010 - AGE})
    with pytest.warns(UserWarning, match="'born' follows from 'age'"):
        model = TSRightRegressor().fit(C.calls, C.y + 0.1 * AGE, covariates=covariates)
    assert model.covariate_coef_[["age", "born"]].tolist() == pytest.approx([0.1, 0], abs=0.01)
    assert model.summary().std_error.isna().tolist() == [False, False, True, False, True]


@pytest.mark.parametrize("form", [pd.Series, lambda dates: dates.strftime("%Y-%m-%d"), lambda dates: dates.date])
def test_a_date_is_one_term_in_days(form):
    days = RNG.integers(0, 100, 400)
    dates = {"visit": form(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))}
    model = TSRightRegressor().fit(C.calls, C.y + 0.05 * days, covariates=dates)
    assert model.covariate_coef_.to_dict() == pytest.approx({"visit": 0.05}, abs=0.005)
    with pytest.raises(ValueError, match="day, month and year"):
        model.fit(C.calls, C.y, covariates={"visit": ["01/02/2020", "02/03/2020"] * 200})


@pytest.mark.parametrize("name", ["a.parquet", "a.h5ad"])
@pytest.mark.parametrize("levels", [["1", "2", "3", None], [1, 2, 3, None]])
def test_a_category_stays_one(name, levels):
    others = pd.DataFrame({"y": C.y, "site": pd.Categorical(levels * 100)}, FRAME.index)
    FRAME.join(others).to_parquet(name) if "parquet" in name else anndata.AnnData(C.calls, others).write_h5ad(name)
    data = open_data(name, covariates="site")
    assert (data.X.shape[1], terms(data).index.tolist()) == (60, ["site=2", "site=3"])


def test_case_chooses_the_class_that_counts_as_one():
    status = np.where(C.y > 0.5, "case", "control")
    inputs = [C.write("a.bed"), "--response", table("t.txt", **C.samples, status=status, coded=1 + (C.y > 0.5))]
    assert "looks like a control" in command("fit", *inputs, "--column", "status")
    output = command("fit", *inputs, "--column", "status", "--case", "case", "--force")
    assert "log odds of case against control" in output
    assert "looks like" not in output
    model = dtsright.load("model.json")
    assert model.coef_[3] > 0
    assert (model.predict(C.calls) == status).mean() > 0.7
    np.testing.assert_array_equal(open_data("a.bed", "t.txt", "status", case="case").y, status == "case")
    np.testing.assert_array_equal(open_data("a.bed", "t.txt", "coded", case=1).y, status == "control")
    with pytest.raises(ValueError, match=r"'ill' must be one of two labels.*'control'"):
        open_data("a.bed", "t.txt", "status", case="ill")


def test_a_score_of_0_1_2_keeps_its_zeros_under_squared_loss():
    score = np.digitize(C.y, np.quantile(C.y, [0.5, 0.8]))
    replace(C, samples=C.samples.assign(pheno=score)).write("a.bed")
    for response in ([], ["--response", table("t.txt", **C.samples, t=score)]):
        assert "from 400 samples" in command("fit", "a.bed", *response, "--loss", "squared", "--force")
        assert "200 zeros" in command("fit", "a.bed", *response, "--force")


@pytest.mark.parametrize("header", [True, False])
def test_one_bare_column_is_the_response(header):
    np.testing.assert_allclose(open_data(C.write("a.bed"), table("t.txt", header, ldl=C.y), by_position=True).y, C.y)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "attrs",
    [
        {"_Unsigned": "true"},
        {"_Unsigned": "true", "_FillValue": -2},
        {"scale_factor": 0.5, "_FillValue": 0},
        {"add_offset": 3.0, "_FillValue": 0},
    ],
)
def test_values_decode_as_xarray_decodes_them(version, attrs):
    stored = np.tile(np.array([200, 0, 7, 254], np.uint8), (5, 1)).view(np.int8)
    xr.Dataset(
        {"X": (("samples", "features"), stored, attrs), "y": ("samples", stored[0, [0, 1, 2, 3, 0]], attrs)}
    ).to_zarr("a", zarr_format=version)
    for name in "Xy":
        np.testing.assert_array_equal(open_data("a")[name], xr.open_zarr("a")[name])


@pytest.mark.parametrize("array", ["a.zarr/samples", "a.vcz/sample_id", "a.vcz/variant_position"])
def test_strict_covers_labels(array):
    name = array.partition("/")[0]
    C.write(name) if "vcz" in name else xr.DataArray(FRAME, dims=("samples", "features"), name="X").to_zarr(name)
    min(path for path in Path(array).rglob("[0-9]*") if path.is_file()).unlink()
    with pytest.raises(OSError, match="is missing"):
        open_data(name, strict=True)


def parquet_directory():
    Path("parts").mkdir()
    for number in range(12):
        FRAME[40 * number : 40 * number + 40].to_parquet(f"parts/part.{number}.parquet")
    return "parts"


def zipped(within):
    C.write("a.vcz")
    return shutil.make_archive("a.vcz", "zip", *(["a.vcz"] if within else [".", "a.vcz"]))


def first_vcf_zarr():
    group = zarr.open_group(C.write("a.vcz"), mode="r+")
    group.attrs.update(contigs=["1", "2"], vcf_zarr_version="0.1")
    del group["contig_id"]
    return "a.vcz"


def short_bim():
    bim = C.write("a.bed").with_suffix(".bim")
    pd.read_csv(bim, sep="\t", header=None).drop(columns=2).to_csv(bim, sep="\t", header=False, index=False)
    return bim


def fixed_length_attributes():
    anndata.AnnData(scipy.sparse.csr_matrix(C.calls), FRAME[[]].assign(age=AGE), FRAME.T[[]]).write_h5ad("a.h5ad")
    with h5py.File("a.h5ad", "r+") as file:
        for node in (file, file["X"], file["obs"], file["var"], file["obs/age"]):
            for key, value in node.attrs.items():
                if key != "shape":
                    node.attrs[key] = np.array(value, "S")
    return "a.h5ad"


@pytest.mark.parametrize(
    "write",
    [
        parquet_directory,
        partial(zipped, True),
        partial(zipped, False),
        first_vcf_zarr,
        short_bim,
        fixed_length_attributes,
    ],
)
def test_these_open(write, client):
    X = open_data(write()).X
    pd.testing.assert_frame_equal(
        X.to_pandas(), FRAME, check_dtype=False, check_names=False, check_index_type=False, check_column_type=False
    )
    assert TSRightRegressor(client=client).fit(X, C.y).support_.tolist() == [3, 50]
