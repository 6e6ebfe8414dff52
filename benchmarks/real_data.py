"""Held-out RMSE on GDSC drug response and mouse CD8, from the folder that DTSRIGHT_DATA names."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import KFold, train_test_split

import dtsright
from benchmarks.report import arguments, pool, publish
from benchmarks.settings import normal_ranks

LINIFANIB = "GDSC:277"


def folder() -> Path:
    if "DTSRIGHT_DATA" not in os.environ:
        raise SystemExit("Set DTSRIGHT_DATA to a folder with gdsc/ and mouse/; see docs/benchmarks.md.")
    return Path(os.environ["DTSRIGHT_DATA"])


@cache
def load(task: str) -> tuple[np.ndarray, np.ndarray]:
    if task.startswith("mouse"):
        bed, column = folder() / "mouse" / "mouse_hs1940.bed", 1 if task == "mouse" else 6
        data = dtsright.open_data(bed, bed.with_suffix(".pheno.txt"), column, by_position=True)
    else:
        data = dtsright.open_data(folder() / "gdsc" / "methylation.csv", folder() / "gdsc" / "ic50.csv", task)
    known = data.y.notnull().values
    return data.X.values[known], data.y.values[known]


def one_split(task: str, seed: int) -> list[float]:
    X, X_test, y, y_test = train_test_split(*load(task), test_size=0.2, random_state=seed)
    lasso = LassoCV(alphas=20, eps=0.02, tol=1e-3, max_iter=300, cv=KFold(5, shuffle=True, random_state=0))
    ranks = lasso.fit(X, normal_ranks(y)).predict
    on_ranks = LinearRegression().fit(normal_ranks(y)[:, None], y).predict(ranks(X_test)[:, None])
    models = (
        lasso,
        dtsright.TSRightRegressor(shrinkage="auto"),
        dtsright.TSRightRegressorCV(),
        dtsright.TSRightRegressor(),
    )
    predictions = [model.fit(X, y).predict(X_test) for model in models]
    return [float(np.sqrt(np.mean((prediction - y_test) ** 2))) for prediction in (on_ranks, *predictions, y.mean())]


def main() -> None:
    options = arguments(__doc__)
    drugs = np.random.default_rng(0).choice(
        pd.read_csv(folder() / "gdsc" / "ic50.csv", index_col=0).index, 30, replace=False
    )
    rows = []
    with pool() as workers:
        for name, tasks in {
            "Linifanib, 10 splits": [LINIFANIB] * 10,
            "30 drugs, one split each": drugs,
            "Mouse CD8, 4 splits": ["mouse"] * 4,
            "Mouse haemoglobin, 4 splits": ["mouse haemoglobin"] * 4,
        }.items():
            results = np.array(list(workers.map(one_split, tasks, range(len(tasks)))))
            on_ranks, plain, *others = results.mean(axis=0)
            lasso = min(on_ranks, plain)
            rows.append([name, f"{lasso:.3f}", *(f"{figure / lasso:.3f}" for figure in others)])
            print(rows[-1], flush=True)
    header = ["Task", "LassoCV's RMSE", '`shrinkage="auto"`', "CV estimator", "Default", "The mean"]
    publish("real", header, rows, options.record)


if __name__ == "__main__":
    main()
