"""Many responses give the models of single fits, in the passes of one."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import as_zarr, command
from sklearn.base import clone, is_classifier

import dtsright
from dtsright import TSRightClassifier, TSRightRegressor, TSRightRegressorCV, open_data
from dtsright.estimators.single import BareFit

C, RNG = small_cohort(600, 400), np.random.default_rng(0)
AGE = pd.DataFrame({"age": RNG.standard_normal(600)})
Y = pd.DataFrame(
    {
        f"t{j}": np.nan_to_num(C.calls[:, [j, 100 + 9 * j]]).sum(axis=1) + AGE.age + RNG.standard_t(3, 600)
        for j in range(5)
    }
)
Y = Y.mask(RNG.random(Y.shape) < 0.1)
Y.loc[:299, "t1"] = np.nan


def assert_like_single_fits(estimator, X, responses, tolerance=1e-6, **inputs):
    models = dtsright.fit_many(estimator, X, responses, AGE, **inputs)
    assert list(models) == list(responses)
    for name, model in models.items():
        alone = (
            clone(estimator).set_params(client=None, checkpoint=None).fit(X, responses[name], covariates=AGE, **inputs)
        )
        np.testing.assert_allclose([*model.coef_, model.intercept_], [*alone.coef_, alone.intercept_], atol=tolerance)
    return models


@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.parametrize("budget", [None, "7MB"])  # the second cannot hold X, so the fits share sweeps
@pytest.mark.parametrize(
    "estimator",
    [
        TSRightRegressor(),
        TSRightClassifier(),
        TSRightRegressorCV(sparsities=["auto", 8], shrinkages=[0.5], cv=2),
        TSRightRegressor(shrinkage="auto"),
    ],
    ids=repr,
)
def test_each_model_is_that_of_a_single_fit(estimator, budget, on_workers, client, tmp_path):
    source = as_zarr(tmp_path, C.calls, (100, 400), compressors=None)
    responses = Y.iloc[:, :3]
    responses = (responses > 1.5).astype(float).mask(responses.isna()) if is_classifier(estimator) else responses
    estimator = clone(estimator).set_params(memory_budget=budget, client=client if on_workers else None)
    assert_like_single_fits(estimator, source, responses, sample_weight=1 + np.arange(600) % 2)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("shrinkage", [0, "auto"])
def test_packed_sweeps_are_shared(shrinkage, here, monkeypatch):
    monkeypatch.setattr("dtsright.fitting.polygenic.fit.EXACT_CELLS", 0)
    monkeypatch.setattr("dtsright.fitting.polygenic.fit.EXACT_ROWS", 0)
    X, estimator = open_data(C.write("a.bed")).X, TSRightRegressor(shrinkage=shrinkage, checkpoint="kept")
    models = assert_like_single_fits(estimator, X, Y)
    # So small an X is its own sketch, so the check for structure takes one of these.
    assert models["t0"].passes_ < (4 + max(model.n_iter_ for model in models.values()) if shrinkage else 6)
    assert dtsright.fit_many(estimator, X, Y, AGE)["t0"].passes_ == 0


def test_a_bad_column_stops_no_other():
    bad = Y.assign(empty=np.nan, constant=1.0, text=["a", "b", "c"] * 200)
    with pytest.warns(UserWarning, match="left out") as caught:
        assert list(dtsright.fit_many(TSRightRegressor(), C.calls, bad)) == list(Y)
    assert sum("left out" in str(warning.message) for warning in caught) == 3


@pytest.fixture
def traits(here):
    named = {
        "LDL/../c": Y.t0,
        "ldl c": Y.t1,
        "ill": np.where(Y.t2 > 1.5, "yes", "no"),
        "rare": np.arange(600) < 2,
        "typo": [*Y.t3[1:], "oops"],
    }
    return [
        C.write("a.bed"),
        "--response",
        table("t.txt", **C.samples, **named, **AGE),
        "--columns",
        "all",
        "--covariates",
        "age",
        "--out",
        "models",
    ]


def test_the_command_writes_a_directory_that_predict_scores(traits):
    output = command("fit", *traits, "--report", "report.html", fails=True)
    assert re.search(r"'rare': It has too few cases.*\n.*'typo': .*'oops'", output)
    assert sorted(path.name for path in Path("models").glob("*.json")) == ["LDL_c.json", "ill.json", "ldl_c-2.json"]
    features = pd.read_csv("models/features.tsv", sep="\t")
    assert features.query("response == 'LDL/../c'").feature.tolist() == ["v0", "v100"]
    assert "Features by responses" in Path("report.html").read_text()
    command("predict", "models", "a.bed", "--response", "t.txt", "--out", "all.tsv")
    for name, column in (("ldl c", "prediction"), ("ill", "probability")):
        command("fit", *traits[:3], "--column", name, "--covariates", "age", "--force")
        command("predict", "model.json", "a.bed", "--response", "t.txt", "--force")
        np.testing.assert_allclose(
            *(pd.read_csv(file, sep="\t")[own] for file, own in (("all.tsv", name), ("predictions.tsv", column))),
            atol=1e-6,
        )
    assert "--force" in command("fit", *traits, fails=True)
    assert "for one response" in command("fit", *traits, "--force", "--score-file", "s.tsv", fails=True)


def test_an_interrupted_run_keeps_its_models_and_resumes(traits, monkeypatch):
    traits[traits.index("all")], real = "LDL/../c,ldl c,ill", BareFit.save

    def save_one(model, path):
        real(model, path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(BareFit, "save", save_one)
        command("fit", *traits, fails=True)
    (first,) = Path("models").glob("*.json")
    stamp = first.stat().st_mtime_ns
    assert "other data or settings" in command("fit", *traits, "--sparsity", 1, fails=True)
    assert "Resuming: 1 of 3" in command("fit", *traits)
    assert (first.stat().st_mtime_ns, len(list(Path("models").glob("*.json")))) == (stamp, 3)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("columns", ["all", list(Y)])
def test_open_data_gives_every_response_whichever_way_the_table_lies(turned, columns, here):
    named = Y.set_axis(C.samples.IID.values)[::-1]
    (named.T if turned else named).to_csv("t.csv")
    data = open_data(C.write("a.bed"), "t.csv", columns=columns)
    pd.testing.assert_frame_equal(
        data.Y.to_pandas(),
        named[::-1].dropna(how="all"),
        check_names=False,
        check_index_type=False,
        check_column_type=False,
    )


def test_earlier_models_stay_if_no_new_one_is_fitted(traits):
    command("fit", *traits, fails=True)
    before = {path: path.read_bytes() for path in Path("models").iterdir()}
    assert "sparsity" in command("fit", *traits, "--sparsity", 99_999, "--force", fails=True)
    assert {path: path.read_bytes() for path in Path("models").iterdir()} == before
