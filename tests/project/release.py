"""Records what a release offers and stores, as the fixtures of test_promises.py.

On the release's own commit: python tests/project/release.py COMMIT
"""

import inspect
import json
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import dtsright
from dtsright import plots
from dtsright.cli import main
from dtsright.passes.checkpoint import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
X, SEX, CASES = TABLE.filter(like="rs"), TABLE[["sex"]], TABLE.y > TABLE.y.median()
METHODS = ("fit", "predict", "predict_proba", "decision_function", "score", "summary", "save", "save_scores")


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in found
        if p.name != "self"
    ]


def flags(command):
    found = {"/".join(p.opts + p.secondary_opts): p.to_info_dict() for p in command.params}
    return {
        flag: [
            info["default"] if isinstance(info["default"], str | int | float) else None,
            bool(info.get("is_flag")),
            list(info["type"].get("choices", ())),
        ]
        for flag, info in found.items()
    }


def surface():
    public = {name: getattr(dtsright, name) for name in dtsright.__all__ if name != "__version__"}
    public |= {
        f"{name}.{method}": getattr(kind, method)
        for name, kind in public.items()
        for method in METHODS
        if hasattr(kind, method)
    }
    public |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}
    return {
        "calls": {name: parameters(function) for name, function in sorted(public.items())},
        "commands": {name: flags(command) for name, command in sorted(main.commands.items())},
    }


def results():
    estimators = {
        "regressor": dtsright.TSRightRegressor().fit(X, TABLE.y, covariates=SEX),
        "classifier": dtsright.TSRightClassifier(1).fit(X, CASES, covariates=SEX),
        "cv": dtsright.TSRightRegressorCV(sparsities=[1], cv=2).fit(X, TABLE.y, covariates=SEX),
        "cv classifier": dtsright.TSRightClassifierCV(sparsities=[1], cv=2).fit(X, CASES, covariates=SEX),
        "polygenic": dtsright.TSRightRegressor(shrinkage="auto").fit(X, TABLE.y, covariates=SEX),
        "polygenic classifier": dtsright.TSRightClassifier(shrinkage="auto").fit(X, CASES, covariates=SEX),
    }
    many = dtsright.fit_many(dtsright.TSRightRegressor(), X, {"plus": TABLE.y, "minus": -TABLE.y}, SEX)
    return {
        "estimators": estimators | many,
        "predictions": {
            name: getattr(model, "decision_function", model.predict)(X, SEX)
            for name, model in (estimators | many).items()
        },
        "many": many,
        "summary": estimators["regressor"].summary(),
        "ts_right": dtsright.ts_right(X.fillna(0), TABLE.y, 1, phase1_steps=5, phase2_steps=1),
    }


def _wide():
    """Whole numbers, so that every machine has the same, and enough columns to need a ranking."""
    rng = np.random.RandomState(0)  # whose stream is frozen
    wide = rng.randint(0, 3, (60, 200)).astype(np.int8)
    return wide, 4.0 * wide[:, 7] + rng.randint(-2, 3, 60)


WIDE, WIDE_Y = _wide()
CHECKPOINTED = {
    "default": lambda to: dtsright.TSRightRegressor(checkpoint=to).fit(WIDE, WIDE_Y).coef_,
    "classifier": lambda to: dtsright.TSRightClassifier(checkpoint=to).fit(WIDE, WIDE_Y > 3).coef_,
    "polygenic": lambda to: dtsright.TSRightRegressor(shrinkage="auto", checkpoint=to).fit(X, TABLE.y).coef_,
    "cv": lambda to: dtsright.TSRightRegressorCV(sparsities=[1], cv=2, checkpoint=to).fit(X, TABLE.y).coef_,
    "many": lambda to: dtsright.fit_many(dtsright.TSRightRegressor(checkpoint=to), X, TABLE[["y"]])["y"].coef_,
    "stability": lambda to: dtsright.stability_selection(X, TABLE.y, checkpoint=to).frequency.to_numpy(),
    "ts_right": lambda to: dtsright.ts_right(WIDE, WIDE_Y, 2, phase1_steps=1, phase2_steps=1, checkpoint=to).coef,
}


def long_polygenic(to, stop_after=None):
    """By the method for large data, each of whose passes is a sweep. It may be stopped as by Ctrl-C."""
    rng = np.random.RandomState(0)
    calls = rng.randint(0, 3, (1000, 300)).astype(np.int8)
    y = calls @ rng.randint(-2, 3, 300) + rng.randint(-30, 31, 1000)
    visit = Checkpoint.saved

    def saved(self, *arguments):
        if len(list(self.directory.glob("sweep-*"))) == stop_after:
            raise KeyboardInterrupt
        return visit(self, *arguments)

    with patch("dtsright.fitting.polygenic.fit.EXACT_CELLS", 0), patch.object(Checkpoint, "saved", saved):
        return dtsright.TSRightRegressor(shrinkage="auto", checkpoint=to).fit(calls, y).coef_


if __name__ == "__main__":
    (commit,) = sys.argv[1:]
    warnings.simplefilter("ignore")
    sections = (
        f'"{section}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(item)}' for name, item in items.items()) + "\n}"
        for section, items in surface().items()
    )
    (FIXTURES / f"surface-{commit}.json").write_text("{" + ", ".join(sections) + "}\n")
    (FIXTURES / f"pickles-{commit}.pickle").write_bytes(pickle.dumps(results()))
    folder = FIXTURES / f"checkpoints-{commit}"
    with suppress(KeyboardInterrupt):
        long_polygenic(folder / "stopped", stop_after=5)
    finished = {name: fit(folder / name) for name, fit in CHECKPOINTED.items()}
    np.savez(folder.with_suffix(".npz"), stopped=long_polygenic(None), **finished)
