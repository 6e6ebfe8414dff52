"""What each released main offered still works. release.py wrote the fixtures, on that release's own commit."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from release import CASES, CHECKPOINTED, FIXTURES, SEX, TABLE, X, long_polygenic, surface
from sklearn.base import clone

import dtsright

RELEASES = ["9afb8cf", "026f26c", "a7dcd94", "470c1fd", "7ab4032"]
ATTRIBUTES = """coef_ intercept_ covariate_coef_ support_ classes_ n_features_in_ feature_names_in_ history_
n_iter_ converged_ shuffled_ passes_ n_dropped_ n_spoiled_ sparsity_ shrinkage_ cv_results_"""
NOW = surface()

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle")


def offered(section):
    surfaces = {release: json.loads((FIXTURES / f"surface-{release}.json").read_text()) for release in RELEASES}
    return [
        pytest.param(NOW[section].get(name), then, id=f"{release}-{name}")
        for release, found in surfaces.items()
        for name, then in found[section].items()
    ]


def pickled(release):
    return pickle.loads((FIXTURES / f"pickles-{release}.pickle").read_bytes())


@pytest.mark.parametrize(("now", "then"), offered("calls"))
def test_arguments_keep_their_names_places_and_defaults(now, then):
    positional = [parameter for parameter in then if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [parameter for parameter in then if parameter not in now] == []
    assert [parameter for parameter in now if parameter not in then and parameter[2] == "required"] == []


@pytest.mark.parametrize(("now", "then"), offered("commands"))
def test_flags_keep_their_defaults_and_choices(now, then):
    assert [flag for flag in now if flag[0] != "-"] == [flag for flag in then if flag[0] != "-"]
    for flag, (default, is_flag, choices) in then.items():
        assert now[flag][:2] == [default, is_flag], flag
        assert set(choices) <= set(now[flag][2]), flag


def test_results_keep_their_attributes_and_columns():
    model = dtsright.TSRightClassifierCV(sparsities=[1], cv=2).fit(X, CASES)
    assert [name for name in ATTRIBUTES.split() if not hasattr(model, name)] == []
    assert model.summary().columns[:5].tolist() == ["feature", "coefficient", "std_error", "lower", "upper"]
    assert {"sparsity", "shrinkage", "features", "loss", "std_error"} <= set(model.cv_results_)
    fit = dtsright.ts_right(X.fillna(0), TABLE.y, 1, phase2_steps=1)
    assert {"coef", "phase1_coef", "passes", "shuffled", "feature_names"} <= set(vars(fit))
    assert fit.history.columns.tolist() == ["phase", "step", "loss", "gradient_norm", "change", "support", "coef"]
    assert dtsright.stability_selection(X, TABLE.y).columns[:3].tolist() == ["feature", "frequency", "stable"]
    data = dtsright.open_data(FIXTURES / "store-v1.zarr")
    assert {"X", "y", "covariates"} <= set(data)
    assert (data.matched, data.dropped) == (24, 0)
    (model,) = dtsright.fit_many(dtsright.TSRightRegressor(shrinkage="auto"), X, TABLE[["y"]]).values()
    assert {"variance_explained_", "n_effects_", "noise_df_", "response_"} <= set(vars(model))
    sets = dtsright.credible_sets(dtsright.TSRightRegressor().fit(X, TABLE.y), X, TABLE.y)
    assert sets.columns[:6].tolist() == ["set", "feature", "index", "probability", "r2", "selected"]


@pytest.mark.parametrize("release", RELEASES)
def test_pickles_load_and_work(release, tmp_path):
    saved = pickled(release)
    for name, model in saved["estimators"].items():
        model.save(tmp_path / "model.json")
        for copy in (model, dtsright.load(tmp_path / "model.json")):
            linear = getattr(copy, "decision_function", copy.predict)
            np.testing.assert_allclose(linear(X, SEX), saved["predictions"][name])
            assert "sex=M" in copy._repr_html_()
        assert len(clone(model).fit(X, model.predict(X, SEX)).coef_) == 4
    again = dtsright.ts_right(X.fillna(0), TABLE.y, 1, phase1_steps=5, phase2_steps=1)
    np.testing.assert_allclose(saved["ts_right"].coef, again.coef)
    assert "1 of 4 features" in repr(saved["ts_right"])


def test_pickles_of_polygenic_fits_many_responses_and_summaries():
    saved = pickled("026f26c")
    assert "of the variance" in saved["estimators"]["polygenic"]._repr_html_()
    assert "log odds" in saved["estimators"]["polygenic classifier"]._repr_html_()
    assert [model.response_ for model in saved["many"].values()] == ["plus", "minus"]
    pd.testing.assert_frame_equal(saved["summary"], saved["estimators"]["regressor"].summary().iloc[:, :-1])
    assert "chosen in advance" in repr(saved["summary"])


@pytest.mark.parametrize("name", CHECKPOINTED)
@pytest.mark.parametrize("release", ["026f26c", "470c1fd", "7ab4032"])
def test_checkpoints_resume_to_the_same_model(release, name, tmp_path):
    directory = shutil.copytree(FIXTURES / f"checkpoints-{release}" / name, tmp_path / name)
    before = set(directory.iterdir())
    resumed, unbroken = CHECKPOINTED[name](directory), CHECKPOINTED[name](fresh := tmp_path / "fresh")
    then = np.load(FIXTURES / f"checkpoints-{release}.npz")[name]
    np.testing.assert_allclose(resumed, unbroken, atol=1e-6)
    if name == "classifier":  # its classes are separated, so that release's size meant nothing
        np.testing.assert_array_equal(np.sign(resumed), np.sign(then))
    else:  # that release gave calls that were stored as floats the prior of other features
        np.testing.assert_allclose(resumed, then, atol=0.03 if name == "polygenic" else 1e-6)
    # A sweep is filed under its request, which holds residuals whose last bits may differ between processors.
    assert len(set(directory.iterdir()) - before) < len(list(fresh.glob("sweep-*")))


def test_a_polygenic_fit_that_was_stopped_in_its_passes_is_finished(tmp_path):
    directory = shutil.copytree(FIXTURES / "checkpoints-7ab4032" / "stopped", tmp_path / "stopped")
    resumed, then = long_polygenic(directory), np.load(FIXTURES / "checkpoints-7ab4032.npz")["stopped"]
    np.testing.assert_allclose(resumed, long_polygenic(None), atol=1e-9)
    assert np.linalg.norm(resumed - then) < 0.1 * np.linalg.norm(then)
