"""Coefficient error of the default estimators, beside a fit that is told the true support, and the peers."""

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.linear_model import LassoCV

from benchmarks.peers import abess_peer, skglm_peer
from benchmarks.report import arguments, pool, publish
from benchmarks.settings import LINEAR, LOGISTIC, SKEWED, Draw, Setting, draw, normal_ranks, on_true_support
from dtsright import TSRightClassifier, TSRightRegressor


def distance(data: Draw, with_intercept: bool, coef: np.ndarray, intercept: float) -> float:
    return float(np.hypot(np.linalg.norm(coef - data.coef), with_intercept * (intercept - data.intercept)))


def one_draw(setting: Setting, seed: int) -> list[float]:
    data, logistic, skewed = draw(setting, seed), setting.noise == "logistic", setting.noise == "skewed"
    error = partial(distance, data, skewed)
    model = (TSRightClassifier if logistic else TSRightRegressor)().fit(data.X, data.y)
    table, true = model.summary(), data.coef[model.support_]
    covered = ((table.lower <= true) & (true <= table.upper) & (true != 0)).sum() / setting.true
    told = ["logistic"] * 2 if logistic else ["least squares", "least squares" if skewed else "huber"]

    X, levels = data.X, np.geomspace(4, 0.25 if logistic else 0.5, 6 if logistic else 8)
    if logistic:
        lasso = min(error(*fit) for fit in skglm_peer.standardised_path(X, data.y, levels / 2, True, lasso=True))
    else:
        plain, ranked = (
            LassoCV(alphas=15, eps=0.003, max_iter=100, tol=1e-3).fit(X, y) for y in (data.y, normal_ranks(data.y))
        )
        coef = ranked.coef_ * (ranked.coef_ @ data.coef) / max(ranked.coef_ @ ranked.coef_, 1e-300)  # by the truth
        lasso = min(error(plain.coef_, plain.intercept_), error(coef, np.mean(data.y - X @ coef)))
    return [
        error(model.coef_, model.intercept_),
        *(error(*on_true_support(data, method)) for method in told),
        min(error(*fit) for fit in skglm_peer.standardised_path(X, data.y, levels, logistic)),
        error(*abess_peer.fit_with_intercept(data.X, data.y, setting.true, logistic)),
        lasso,
        covered,
    ]


def invariance(seed: int) -> list[float]:
    data, rng = draw(Setting(), seed), np.random.default_rng([seed, 1])
    X, y = data.X, data.y

    def error(X: np.ndarray, y: np.ndarray) -> float:
        coef = TSRightRegressor().fit(X, y).coef_
        if len(coef) > len(data.coef):  # a constant column, and a copy of each true one
            coef[np.flatnonzero(data.coef)] += coef[len(data.coef) + 1 :]
        return float(np.linalg.norm(coef[: len(data.coef)] - data.coef))

    moved = X * 10 ** rng.uniform(-3, 3, X.shape[1]) + rng.uniform(-100, 100, X.shape[1])
    change = np.abs(TSRightRegressor().fit(moved, y).predict(moved) - TSRightRegressor().fit(X, y).predict(X)).max()
    shift = rng.normal(size=(4, X.shape[1]))[np.arange(len(y)) * 4 // len(y)]
    cohorts, response = X + shift, y + shift @ data.coef
    by_y, mixed = np.argsort(y), rng.permutation(len(y))
    padded = np.column_stack([X, np.ones(len(y)), X[:, data.coef != 0]])
    noise = draw(replace(Setting(), size=0), seed)
    empty = len(TSRightRegressor().fit(noise.X, noise.y).support_) == 0
    return [
        change,
        error(X, y),
        error(X[by_y], y[by_y]),
        error(padded, y),
        error(cohorts, response),
        error(cohorts[mixed], response[mixed]),
        empty,
    ]


def main() -> None:
    options = arguments(__doc__, draws=30)
    rows = []
    with pool() as workers:
        for name, setting in (LINEAR | LOGISTIC | SKEWED).items():
            results = np.array(list(workers.map(partial(one_draw, setting), range(options.draws))))
            ours, *told, skglm, abess, lasso, _ = np.median(results, axis=0).tolist()
            best = min(told)
            rows.append(
                [
                    name,
                    ours,
                    best,
                    ours / best,
                    results[:, 0].max() / best,
                    f"{results[:, -1].mean():.1%}",
                    skglm,
                    abess,
                    lasso,
                ]
            )
            print(rows[-1], flush=True)
        results = np.array(list(workers.map(invariance, range(options.draws))))
    header = ["Setting", "dtsright", "True support", "Ratio", "Worst draw", "Coverage", "skglm", "abess", "Lasso"]
    publish("accuracy", header, rows, options.record)
    _, plain, by_y, padded, by_cohort, mixed, _ = np.median(results, axis=0).tolist()
    rows = [
        ["Columns rescaled by 0.001 to 1,000 and shifted: largest change in any prediction", results[:, 0].max()],
        ["Rows sorted by y: error over that unsorted", by_y / plain],
        ["Rows sorted by cohort: error over that unsorted", by_cohort / mixed],
        ["A constant column and copies of the true ones: error over that without", padded / plain],
        ["Pure noise: fits that select nothing", f"{results[:, -1].sum():.0f} of {options.draws}"],
    ]
    publish("invariance", ["Check", "Result"], rows, options.record)


if __name__ == "__main__":
    main()
