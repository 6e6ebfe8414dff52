"""What a released main offered still works. The fixtures were written by commit 9afb8cf."""

import inspect
import json
import pickle
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import dtsright
from dtsright.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
SURFACE = json.loads((FIXTURES / "surface-9afb8cf.json").read_text())
ATTRIBUTES = """coef_ intercept_ covariate_coef_ support_ classes_ n_features_in_ feature_names_in_ history_
n_iter_ converged_ shuffled_ passes_ n_dropped_ n_spoiled_ sparsity_ shrinkage_ cv_results_"""
TABLE = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
X = TABLE.filter(like="rs")


@pytest.mark.parametrize("name", SURFACE["calls"])
def test_arguments_keep_their_names_places_and_defaults(name):
    parameters = inspect.signature(reduce(getattr, name.split("."), dtsright)).parameters.values()
    now = [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in parameters]
    now, then = [parameter for parameter in now if parameter[0] != "self"], SURFACE["calls"][name]
    positional = [parameter for parameter in then if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [parameter for parameter in then if parameter not in now] == []
    assert [parameter for parameter in now if parameter not in then and parameter[2] == "required"] == []


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_flags_keep_their_defaults_and_choices(name):
    now = {"/".join(p.opts + p.secondary_opts): p.to_info_dict() for p in main.commands[name].params}
    then = SURFACE["commands"][name]
    assert [flag for flag in now if flag[0] != "-"] == [flag for flag in then if flag[0] != "-"]
    for flag, (default, is_flag, choices) in then.items():
        found = now[flag]
        assert (found["default"] if isinstance(found["default"], str | int | float) else None) == default, flag
        assert bool(found.get("is_flag")) == is_flag, flag
        assert set(choices) <= set(found["type"].get("choices", ())), flag


def test_results_keep_their_attributes_and_columns():
    model = dtsright.TSRightClassifierCV(sparsities=[1], cv=2).fit(X, TABLE.y > TABLE.y.median())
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


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_pickles_load_and_work(tmp_path):
    saved = pickle.loads((FIXTURES / "pickles-9afb8cf.pickle").read_bytes())
    for name, model in saved["estimators"].items():
        model.save(tmp_path / "model.json")
        for copy in (model, dtsright.load(tmp_path / "model.json")):
            linear = getattr(copy, "decision_function", copy.predict)
            np.testing.assert_allclose(linear(X, TABLE[["sex"]]), saved["predictions"][name])
            assert "sex=M" in copy._repr_html_()
        assert len(clone(model).fit(X, model.predict(X, TABLE[["sex"]])).coef_) == 4
    again = dtsright.ts_right(X.fillna(0), TABLE.y, 1, phase1_steps=5, phase2_steps=1)
    np.testing.assert_allclose(saved["ts_right"].coef, again.coef)
    assert "1 of 4 features" in repr(saved["ts_right"])
