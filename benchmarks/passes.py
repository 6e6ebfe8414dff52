"""Bytes read at the store, over the size of X, with a budget of a quarter of X. X is 20,000 x 2,000 float32."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import dtsright
from benchmarks.measure import timed
from benchmarks.report import arguments, publish
from benchmarks.settings import Setting, draw
from tests.helpers import counted
from tests.reference import algorithm1, logistic, squared


def main() -> None:
    options = arguments(__doc__)
    rows, setting = [], Setting(n=20_000, p=2000, true=8)
    for loss, derivative in (("squared", squared), ("logistic", logistic)):
        data = draw(setting if loss == "squared" else replace(setting, noise="logistic"), 0)
        X, y = data.X.astype(np.float32), data.y
        with tempfile.TemporaryDirectory() as directory:
            source, passes = counted(Path(directory) / "X", X, (500, 2000))
            budget = {"memory_budget": X.nbytes // 4}
            fit = dtsright.ts_right(source, y, loss=loss, **budget)
            gap = np.abs(fit.coef - algorithm1(X, y, 10, 0.02, 150, 8, 39, 8, 0.5, derivative)[-1]).max()
            rows.append(
                [f"`ts_right`, {loss}, 150 + 8 steps", passes(), f"differs from the literal algorithm by {gap:.0e}"]
            )
            if loss == "squared":
                dtsright.TSRightRegressor(**budget).fit(source, y)
                rows.append(["`TSRightRegressor()`", passes(), ""])
                spilled, cv = timed(partial(dtsright.TSRightRegressorCV(**budget).fit, source, y), 1, False)
                whole = passes()
                roomy, _ = timed(partial(dtsright.TSRightRegressorCV().fit, source, y), 1, False)
                passes()
                dtsright.TSRightRegressor(cv.sparsity_, shrinkage=cv.shrinkage_, **budget).fit(source, y)
                note = f"{whole / passes():.1f} times one fit; {spilled:.0f} s, and {roomy:.0f} s where nothing spills"
                rows.append(["`TSRightRegressorCV()`", whole, note])
                dtsright.stability_selection(source, y, **budget)
                rows.append(["`stability_selection`, 50 subsamples", passes(), ""])
    publish("passes", ["Fit", "Passes", "Note"], rows, options.record)


if __name__ == "__main__":
    main()
