"""The experiments of Zhou, Zhang, Zhang and Wang. --share is the share of the paper's repetitions to run."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.model_selection import train_test_split

from benchmarks import baselines, real_data
from benchmarks.report import arguments, pool, publish
from benchmarks.settings import PAPER_LOGISTIC, Setting, draw
from dtsright import TSRightClassifier, TSRightRegressor, ts_right

THETA = np.r_[5.0, -5, 6, -6, 7, np.zeros(595)]
# Degrees of freedom: the tail index, and the paper's empirical and theoretical slopes.
NOISE = {
    1.2: (0.15, -0.108, -0.130),
    1.4: (0.35, -0.259, -0.259),
    1.6: (0.55, -0.321, -0.355),
    1.8: (0.75, -0.376, -0.429),
    2.5: (1.45, -0.427, -0.5),
    6: (4.95, -0.433, -0.5),
}
DESIGN = {
    2.2: (0.09, -0.112, -0.083),
    2.4: (0.19, -0.213, -0.160),
    2.8: (0.39, -0.329, -0.281),
    3.2: (0.59, -0.373, -0.371),
    3.6: (0.79, -0.396, -0.441),
    22: (9.99, -0.450, -0.5),
    32: (15.99, -0.452, -0.5),
}
NOISE_ROWS, DESIGN_ROWS = (300, 857, 2450, 7000, 20_006), (300, 702, 1643, 3846, 9000)
MATCHED = {150: (0.428, 0.330, 0.752), 175: (0.390, 0.315, 0.522), 200: (0.403, 0.305, 0.410)}
LOGISTIC_GRID = [(steps, size) for steps in (200, 600) for size in (0.1, 0.25, 0.5)] + [(1800, 0.1)]
Table = tuple[list[str], list[list]]


def literal(X: np.ndarray, y: np.ndarray, steps: int = 150, step_size: float = 0.02, **options: object) -> np.ndarray:
    try:
        return ts_right(X, y, step_size=step_size, phase1_steps=steps, shuffle=False, **options).coef
    except ValueError as error:
        if "diverged" not in str(error):
            raise
        return np.full(X.shape[1], np.inf)


def noise_errors(seed: int) -> list[list[float]]:
    rng = np.random.default_rng(seed)
    blocks = {"phase1_blocks": 15, "phase2_blocks": 5}  # fixed, as the rule would leave Phase II one block at n = 300
    X = rng.standard_normal((max(NOISE_ROWS), 600), np.float32)
    return [
        [
            np.linalg.norm(literal(X[:n], X[:n] @ THETA + rng.standard_t(df, n), 60, 0.1, **blocks) - THETA)
            for n in NOISE_ROWS
        ]
        for df in NOISE
    ]


def gradient_errors(seed: int) -> list[list[list[float]]]:
    """One step that keeps every coordinate moves by the step size times the median-of-means gradient."""
    rng, at = np.random.default_rng(seed), np.roll(THETA, 5)
    normal, errors = rng.standard_normal((max(DESIGN_ROWS), 600)), []
    one_step = {"sparsity": 600, "phase2_steps": 0, "phase2_fraction": 0, "init": at}

    def error(X: np.ndarray, y: np.ndarray, df: float, blocks: int) -> float:
        gradient = (at - literal(X, y, 1, 1e-6, phase1_blocks=blocks, **one_step)) * 1e6
        return np.linalg.norm(gradient - df / (df - 2) * (at - THETA))

    for df in DESIGN:
        X = normal / np.sqrt(rng.chisquare(df, (len(normal), 1)) / df)
        y = X @ THETA + rng.standard_normal(len(X))
        errors.append([[error(X[:n], y[:n], df, K) for K in (7, math.ceil(math.log(n)))] for n in DESIGN_ROWS])
    return errors


def slope_table(paper: dict, found: dict[str, tuple[tuple[int, ...], np.ndarray]]) -> Table:
    """``found`` has, under each heading, the sizes and a (tail indices, sizes) array of errors."""
    slopes = [np.polyfit(np.log(sizes), np.log(errors.T), 1)[0] for sizes, errors in found.values()]
    rows = [
        [f"{index:g}", f"{theory:.3f}", f"{theirs:.3f}", *(f"{slope:.3f} ({slope - theirs:+.3f})" for slope in ours)]
        for (index, theirs, theory), *ours in zip(paper.values(), *slopes, strict=True)
    ]
    return ["Tail index", "Theory", "The paper's", *found], rows


def tuned(setting: Setting, pilots: int, method: str) -> tuple:
    drawn = [draw(setting, 10_000 + seed) for seed in range(pilots)]
    if setting.noise == "logistic":
        # The paper gives no protocol here. Held-out log loss follows a few huge rows, so both get the truth.
        fit = partial(literal, loss="logistic") if method == "ts_right" else partial(baselines.iht, logistic=True)
        errors = [[np.linalg.norm(fit(one.X, one.y, *point) - one.coef) for one in drawn] for point in LOGISTIC_GRID]
        return LOGISTIC_GRID[np.argmin(np.median(errors, axis=1))]
    fit, grid = (literal, [(150, 0.02), (200, 0.02)]) if method == "ts_right" else (baselines.iht, baselines.IHT_GRID)
    return baselines.pilot_tuned(fit, grid, [baselines.split(one.X, one.y) for one in drawn])


def comparison_errors(setting: Setting, ours: tuple, iht: tuple, seed: int) -> list[float]:
    data, logistic = draw(setting, seed), setting.noise == "logistic"
    X, y = data.X, data.y
    coefs = [
        literal(X, y, *ours, loss="logistic" if logistic else "squared"),
        (TSRightClassifier if logistic else TSRightRegressor)().fit(X, y).coef_,
        baselines.iht(X, y, *iht, logistic),
        baselines.lasso(X, y, logistic),
        baselines.shrinkage(X, y, logistic),
        *([] if logistic else [baselines.adaptive_huber(X, y)]),
    ]
    return [np.linalg.norm(coef - data.coef) for coef in coefs]


METHODS = ["`ts_right`", "Our default estimator", "IHT", "Lasso", "Shrinkage", "Adaptive Huber"]


def quartiles(values: np.ndarray) -> list[str]:
    low, middle, high = np.quantile(
        values, [0.25, 0.5, 0.75], axis=0, method="closest_observation" if np.isinf(values).any() else "linear"
    )
    return [f"{b:.3g} ({a:.3g} to {c:.3g})" for a, b, c in zip(low, middle, high, strict=True)]


def comparison(workers: Executor, base: Setting, sizes: tuple[int, ...], draws: int, pilots: int) -> Table:
    columns, names = [], METHODS
    for n in sizes:
        setting = replace(base, n=n)
        frozen = list(workers.map(partial(tuned, setting, pilots), ["ts_right", "iht"]))
        columns.append(
            quartiles(np.array(list(workers.map(partial(comparison_errors, setting, *frozen), range(draws)))))
        )
        if base.noise == "logistic":
            names = [*METHODS[:-1], "Steps chosen for `ts_right`, and for IHT"]
            columns[-1].append(", ".join(f"{steps} of {size}" for steps, size in frozen))
    return ["Method", *(f"n = {n:,}" for n in sizes)], [list(row) for row in zip(names, *columns, strict=True)]


def errors_by_steps(n: int, seed: int) -> list[list[float]]:
    data = draw(replace(PAPER_LOGISTIC, n=n), seed)
    methods = partial(literal, loss="logistic"), partial(baselines.iht, logistic=True)
    return [[np.linalg.norm(fit(data.X, data.y, *point) - data.coef) for fit in methods] for point in LOGISTIC_GRID]


def no_splitting(X: np.ndarray, y: np.ndarray, steps: int, **options: object) -> np.ndarray:
    return literal(X, y, steps, phase2_steps=0, phase2_fraction=0, **options)


def matched_errors(seed: int) -> list[list[float]]:
    data = draw(Setting(size=5), seed)
    fits = [ts_right(data.X, data.y, phase1_steps=steps, shuffle=False) for steps in MATCHED]
    coefs = [
        (fit.phase1_coef, fit.coef, no_splitting(data.X, data.y, (steps + 8) // 2))
        for fit, steps in zip(fits, MATCHED, strict=True)
    ]
    return np.linalg.norm(np.array(coefs) - data.coef, axis=2).tolist()


def sparsity_errors(true: int, seed: int) -> list[float]:
    data = draw(Setting(size=5, n=1800, p=1800, true=true), seed)
    X, y, options = data.X, data.y, {"sparsity": 2 * true}
    coefs = [
        literal(X, y, 192, **options),
        no_splitting(X, y, 100, **options),
        literal(X, y, 0, phase2_steps=100, phase2_blocks=3, phase2_fraction=1, **options),
        TSRightRegressor().fit(X, y).coef_,
    ]
    return [np.linalg.norm(coef - data.coef) for coef in coefs]


def linifanib_errors(seed: int) -> list[float]:
    X, X_test, y, y_test = train_test_split(*real_data.load(real_data.LINIFANIB), test_size=0.2, random_state=seed)
    # The paper scales by the MAD, which is zero for a fifth of the methylation features.
    centre, scale, middle = X.mean(axis=0), X.std(axis=0) + 1e-12, np.median(y)
    Z, residual = (X - centre) / scale, y - middle
    pilot = [baselines.split(Z, residual)]
    coefs = [
        literal(Z, residual),
        baselines.iht(Z, residual, *baselines.pilot_tuned(baselines.iht, baselines.IHT_GRID, pilot)),
        *(method(Z, residual) for method in (baselines.lasso, baselines.shrinkage, baselines.adaptive_huber)),
    ]
    predictions = [middle + (X_test - centre) / scale @ coef for coef in coefs]
    predictions.insert(1, TSRightRegressor().fit(X, y).predict(X_test))
    return [np.sqrt(np.mean((prediction - y_test) ** 2)) for prediction in (*predictions, y.mean())]


def experiments(workers: Executor, share: float, quick: bool) -> dict[str, Callable[[], Table]]:
    def count(papers: int) -> int:
        return 2 if quick else max(round(share * papers), 2)

    def repeated(trial: Callable, papers: int) -> np.ndarray:
        return np.array(list(workers.map(trial, range(count(papers)))))

    def noise() -> Table:
        errors = np.median(repeated(noise_errors, 100), axis=0)
        return slope_table(NOISE, {"Ours": (NOISE_ROWS, errors), "Without n = 300": (NOISE_ROWS[1:], errors[:, 1:])})

    def design() -> Table:
        fixed, growing = np.moveaxis(repeated(gradient_errors, 200).mean(axis=0), 2, 0)
        return slope_table(DESIGN, {"Ours, 7 blocks": (DESIGN_ROWS, fixed), "log n blocks": (DESIGN_ROWS, growing)})

    def matched() -> Table:
        found = np.median(repeated(matched_errors, 100), axis=0)
        rows = [
            [steps, *(f"{a:.3f} / {b:.3f}" for a, b in zip(ours, MATCHED[steps], strict=True))]
            for steps, ours in zip(MATCHED, found, strict=True)
        ]
        return ["Phase I steps", "After Phase I", "After Phase II", "No splitting"], rows

    def sparsity() -> Table:
        sizes = (5, 30) if quick else (5, 10, 15, 20, 25, 30)
        columns = [np.median(repeated(partial(sparsity_errors, true), 100), axis=0).tolist() for true in sizes]
        names = ["`ts_right`, two-stage", "`ts_right`, no splitting", "`ts_right`, equal splitting", METHODS[1]]
        return ["True features", *map(str, sizes)], [list(row) for row in zip(names, *columns, strict=True)]

    def steps() -> Table:
        found = np.hstack([np.median(repeated(partial(errors_by_steps, n), 10), axis=0) for n in (1000, 3000)])
        header = [f"{method}, n = {n}" for n in ("1,000", "3,000") for method in ("`ts_right`", "IHT")]
        return ["Steps", *header], [
            [f"{count} of {size}", *row] for (count, size), row in zip(LOGISTIC_GRID, found.tolist(), strict=True)
        ]

    def linifanib() -> Table:
        found = quartiles(repeated(linifanib_errors, 100))
        return ["Method", "Held-out RMSE"], [list(row) for row in zip([*METHODS, "The mean"], found, strict=True)]

    return {
        "noise": noise,
        "design": design,
        "linear": lambda: comparison(
            workers, Setting(size=5), (800,) if quick else (800, 1200, 1600, 2000, 2400), count(100), 2 if quick else 15
        ),
        "logistic": lambda: comparison(
            workers, PAPER_LOGISTIC, (1000,) if quick else (1000, 3000), count(100), 2 if quick else 5
        ),
        "steps": steps,
        "matched": matched,
        "sparsity": sparsity,
        "linifanib": linifanib,
    }


def main() -> None:
    options = arguments(__doc__, share=1.0, quick=False, only="")
    with pool() as workers:
        for name, experiment in experiments(workers, options.share, options.quick).items():
            if name == "linifanib" and "DTSRIGHT_DATA" not in os.environ:
                print("Linifanib is left out: set DTSRIGHT_DATA, as docs/benchmarks.md describes.")
            elif not options.only or name in options.only.split(","):
                publish(f"paper-{name}", *experiment(), options.record)


if __name__ == "__main__":
    main()
