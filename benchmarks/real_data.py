"""Held-out RMSE on GDSC drug response and mouse CD8, from the folder that DTSRIGHT_DATA names."""

import logging
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, train_test_split

import dtsright
from benchmarks.report import arguments, pool, publish

logging.getLogger("dtsright").setLevel(logging.ERROR)
LINIFANIB = "GDSC:277"


def folder() -> Path:
    if "DTSRIGHT_DATA" not in os.environ:
        raise SystemExit("Set DTSRIGHT_DATA to a folder with gdsc/ and mouse/; see docs/benchmarks.md.")
    return Path(os.environ["DTSRIGHT_DATA"])


@cache
def load(task: str) -> tuple[np.ndarray, np.ndarray]:
    if task == "mouse":
        data = dtsright.open_data(folder() / "mouse" / "mouse_hs1940.bed")
    else:
        data = dtsright.open_data(folder() / "gdsc" / "methylation.csv", folder() / "gdsc" / "ic50.csv", task)
    known = data.y.notnull().values
    return data.X.values[known], data.y.values[known]


def one_split(task: str, seed: int) -> list[float]:
    X, X_test, y, y_test = train_test_split(*load(task), test_size=0.2, random_state=seed)
    lasso = LassoCV(alphas=20, eps=0.02, tol=1e-3, max_iter=300, cv=KFold(5, shuffle=True, random_state=0))
    models = dtsright.TSRightRegressorCV(), lasso, dtsright.TSRightRegressor(), dtsright.TSRightRegressor(sparsity=5)
    predictions = [model.fit(X, y).predict(X_test) for model in models]
    return [float(np.sqrt(np.mean((prediction - y_test) ** 2))) for prediction in (*predictions, y.mean())]


def main() -> None:
    options = arguments(__doc__)
    drugs = np.random.default_rng(0).choice(
        pd.read_csv(folder() / "gdsc" / "ic50.csv", index_col=0).index, 30, replace=False
    )
    rows = []
    with pool() as workers:
        for name, tasks in {
            "Linifanib, 20 splits": [LINIFANIB] * 20,
            "30 drugs, one split each": drugs,
            "Mouse CD8, 4 splits": ["mouse"] * 4,
        }.items():
            results = np.array(list(workers.map(one_split, tasks, range(len(tasks)))))
            for label, summary in {"mean": np.mean, "median": np.median}.items():
                figures = summary(results, axis=0)
                rows.append(
                    [
                        f"{name}, {label}",
                        *(
                            f"{figure:.3f}"
                            for figure in (figures[0], figures[1], figures[0] / figures[1], *figures[2:])
                        ),
                    ]
                )
            print(rows[-2], flush=True)
    publish(
        "real",
        ["Task", "CV estimator", "LassoCV", "Ratio", "Default", "`sparsity=5`", "The mean"],
        rows,
        options.record,
    )


if __name__ == "__main__":
    main()
