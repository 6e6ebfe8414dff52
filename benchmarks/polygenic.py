"""shrinkage="auto" on polygenic traits, beside adelie's lasso, BOLT-LMM, and ridge told the heritability."""

import os
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LassoCV

import dtsright
from benchmarks import measure, real_data
from benchmarks.cohort import cohort, fingerprint, mosaic, planted, trait
from benchmarks.peers.association import bolt_weights
from benchmarks.report import ROOT, SCRATCH, arguments, pool, publish
from benchmarks.settings import normal_ranks
from benchmarks.shapes import part_of_cohort
from dtsright import TSRightClassifier, TSRightRegressor

EFFECTS = 1000


class Trait(NamedTuple):
    effects: int = EFFECTS
    noise: str = "normal"
    exponent: float = -0.5
    dense: bool = False


TRAITS = {
    "Rarer variants have larger effects": Trait(),
    "All variants explain alike": Trait(exponent=-1),
    "Effects ignore frequency": Trait(exponent=0),
    "t(2.2) noise": Trait(noise="t"),
    "100 effects, 10% cases": Trait(100, "cases"),
    "20 effects": Trait(20),
    "The dense cohort": Trait(dense=True),
}


def lasso(adelie: str, folder: Path, y: np.ndarray, genetic: np.ndarray) -> float:
    """The r² at its best scaling, which is kept beside the genotypes."""
    kept = folder / f"lasso-{fingerprint(y)}"
    if not kept.exists():
        np.savez(arrays := kept.with_suffix(".npz"), y=y, genetic=genetic)
        peer = [adelie, "-m", "benchmarks.peers.adelie_lasso", folder, arrays]
        kept.write_bytes(subprocess.check_output(peer, cwd=ROOT))
    return np.loadtxt(kept).max()


def one_draw(folder: Path, kind: Trait, adelie: str, bolt_draws: int, seed: int) -> list[float]:
    """The r² of the default fit, of the polygenic one, of the lasso and of BOLT-LMM."""
    drawn, X = trait(folder, kind.effects, kind.noise, seed, kind.exponent), dtsright.open_data(folder / "train.bed").X
    estimator, y = (TSRightClassifier, drawn.y) if kind.noise == "cases" else (TSRightRegressor, normal_ranks(drawn.y))
    weights = [estimator(shrinkage=shrinkage).fit(X, drawn.y).coef_ for shrinkage in (0, "auto")]
    weights += [bolt_weights(folder / "train.bed", y)] if seed < bolt_draws and kind.effects == EFFECTS else []
    test = dtsright.open_data(folder / "test.bed").X.values
    default, auto, *bolt = (np.corrcoef(test @ np.float32(each), drawn.genetic)[0, 1] ** 2 for each in weights)
    return [default, auto, lasso(adelie, folder, y, drawn.genetic), *(bolt or [np.nan])]


def mean_and_worst(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    return f"{known.mean():.3f}" + f" ({known.min():.3f})" * (len(known) > 1) if len(known) else ""


def on_the_cohort(scratch: str, adelie: str, draws: int, bolt_draws: int) -> list[list]:
    folders, rows = {dense: part_of_cohort(scratch, dense) for dense in (False, True)}, []
    with pool() as workers:
        results = [
            workers.map(partial(one_draw, folders[kind.dense], kind, adelie, bolt_draws), range(draws))
            for kind in TRAITS.values()
        ]
        for name, own in zip(TRAITS, results, strict=True):
            found = np.array(list(own))
            ratios = found[:, 1:2] / found[:, 2:]
            print(row := [name, *found[:, :3].mean(axis=0), *map(mean_and_worst, ratios.T)], flush=True)
            rows.append(row)
    return rows


def related(kind: str, rng: np.random.Generator, n: int = 5000, p: int = 10_000) -> np.ndarray:
    if kind == "mouse":
        return dtsright.open_data(real_data.folder() / "mouse" / "mouse_hs1940.bed").X.values
    frequency = rng.uniform(0.05, 0.5, p)
    if kind == "populations":  # Balding and Nichols, with an Fst of 0.1
        return rng.binomial(2, rng.beta(9 * frequency, 9 * (1 - frequency), (3, p))[rng.integers(3, size=n)]).astype(
            np.int8
        )
    parents = rng.random((2, 2, n // 5, p)) < frequency  # five siblings, with a crossover in about 250 variants
    which = np.repeat(rng.random((2, n, p // 250)) < 0.5, 250, axis=2)
    family = np.arange(n) // 5
    return np.where(which, parents[:, 0][:, family], parents[:, 1][:, family]).sum(axis=0, dtype=np.int8)


def against_ridge(kind: str, seed: int, client: object, **shape: int) -> float:
    """Squared error against the genetic value, over ridge's, with 500 effects that explain half of the variance."""
    rng = np.random.default_rng(seed)
    X = related(kind, rng, **shape)
    Z = (X - X.mean(axis=0, dtype=np.float32)) / np.maximum(X.std(axis=0, dtype=np.float32), 1e-9)
    genetic = Z[:, rng.choice(np.flatnonzero(Z.any(axis=0)), 500, replace=False)] @ rng.standard_normal(500)
    genetic *= np.sqrt(0.5) / genetic.std()
    test, train = np.split(rng.permutation(len(X)), [len(X) // 5])
    y = genetic[train] + np.sqrt(0.5) * rng.standard_normal(len(train))
    kinship = Z @ Z[train].T / Z.any(axis=0).sum()
    ridge = y.mean() + kinship[test] @ np.linalg.solve(kinship[train] + np.eye(len(train)), y - y.mean())
    ours = TSRightRegressor(shrinkage="auto", client=client).fit(X[train], y).predict(X[test])
    return float(np.mean((ours - genetic[test]) ** 2) / np.mean((ridge - genetic[test]) ** 2))


def seventy_rows(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((1070, 5)) @ rng.standard_normal((5, 4000)) + rng.standard_normal((1070, 4000))
    signal = X[:, :20] @ rng.standard_normal(20)
    y = signal / signal.std() + 0.5 * rng.standard_normal(1070)
    models = TSRightRegressor(shrinkage="auto"), LassoCV(alphas=20, eps=0.02, tol=1e-3)
    return [np.sqrt(np.mean((model.fit(X[:70], y[:70]).predict(X[70:]) - y[70:]) ** 2)) for model in models]


def hard_cases(draws: int) -> list[list]:
    cases = {
        "Families of five siblings, 4,000 x 10,000": ("siblings", {}),
        "Three populations, 4,000 x 10,000": ("populations", {}),
        "Siblings, 4,000 x 20,000, side by side": ("siblings", {"p": 20_000}),
        "Three populations, 4,000 x 20,000, side by side": ("populations", {"p": 20_000}),
    } | ({"Mouse genotypes": ("mouse", {})} if "DTSRIGHT_DATA" in os.environ else {})
    rows = []
    with measure.cluster(2) as client:
        for name, (kind, shape) in cases.items():
            ratios = [against_ridge(kind, seed, client, **shape) for seed in range(draws)]
            rows.append([name, "Squared error, over ridge's", np.mean(ratios), max(ratios)])
            print(rows[-1], flush=True)
    found = np.array([seventy_rows(seed) for seed in range(4 * draws)])
    ratios = found[:, 0] / found[:, 1]
    return [*rows, ["70 x 4,000, five strong factors", "RMSE, over LassoCV's", ratios.mean(), ratios.max()]]


def growth(scratch: str) -> list[list]:
    folder, rows = cohort(scratch), []
    with tempfile.TemporaryDirectory(dir=folder) as place, measure.cluster(2) as client:
        for variants in (100_000, 1_000_000):
            mosaic(folder / "train.bed", source := Path(place, f"{variants}.bed"), 8000, range(variants))
            X, model = dtsright.open_data(source).X, TSRightRegressor(shrinkage="auto", client=client)
            with measure.peak_memory(lambda: measure.worker_processes(client)) as peaks:
                seconds, _ = measure.timed(partial(model.fit, X, planted(X, 1000)), 1, warm_up=not rows)
            steps = [
                partial(model.save, f"{place}/m.json"),
                partial(dtsright.load, f"{place}/m.json"),
                partial(model.predict, X),
                model._repr_html_,
                partial(model.save_scores, f"{place}/s.tsv"),
            ]
            rows.append(
                [
                    f"8,000 x {variants:,}",
                    seconds,
                    model.passes_,
                    max(peaks.values()) / 1e9,
                    *(measure.timed(step, 1, False)[0] for step in steps),
                ]
            )
            print(rows[-1], flush=True)
    return rows


def main() -> None:
    peers = {"adelie": ".venv-adelie/bin/python", "bolt": 1}
    options = arguments(__doc__, scratch=SCRATCH, draws=5, parts="cohort,hard,growth", **peers)
    warnings.simplefilter("ignore")
    if "cohort" in options.parts:
        header = ["Trait", "Default", "Auto", "Lasso", "Auto over the lasso", "Over BOLT-LMM"]
        rows = on_the_cohort(options.scratch, options.adelie, options.draws, options.bolt)
        publish("polygenic", header, rows, options.record)
    if "hard" in options.parts:
        publish("related", ["Data", "Measure", "Mean", "Worst"], hard_cases(options.draws), options.record)
    if "growth" in options.parts:
        header = [
            "`.bed`",
            "Fit, s",
            "Passes",
            "Worker peak GB",
            "Save, s",
            "Load, s",
            "Predict, s",
            "Notebook view, s",
            "Score file, s",
        ]
        publish("variants", header, growth(options.scratch), options.record)


if __name__ == "__main__":
    main()
