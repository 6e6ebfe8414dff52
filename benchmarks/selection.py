"""Finding the right features among correlated ones, beside abess and skglm; and how often credible sets are right."""

import os
import warnings
from functools import cache, partial

import numpy as np

import dtsright
from benchmarks import real_data
from benchmarks.cohort import cohort, trait
from benchmarks.peers import abess_peer, skglm_peer
from benchmarks.report import SCRATCH, arguments, pool, publish
from benchmarks.settings import CORRELATED, Setting, draw, on_true_support
from dtsright import TSRightClassifier, TSRightRegressor

PLANTED = {"mouse genotypes, 20 effects": ("mouse", 20), "methylation, 10 effects": (real_data.LINIFANIB, 10)}


@cache
def panel(task: str) -> np.ndarray:
    """Standardised, without constant columns and exact copies."""
    X = real_data.load(task)[0].astype(float)
    X = X[:, X.std(axis=0) > 0]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X[:, np.sort(np.unique(np.abs(np.sin(np.arange(len(X))) @ X).round(8), return_index=True)[1])]


def errors(setting: Setting, task: str | None, seed: int) -> list[float]:
    data, logistic = draw(setting, seed, panel(task) if task else None), setting.noise == "logistic"
    told = on_true_support(data, {"logistic": "logistic", "t": "huber"}.get(setting.noise, "least squares"))[0]
    ours = (TSRightClassifier if logistic else TSRightRegressor)().fit(data.X, data.y).coef_
    abess = abess_peer.fit(data.X, data.y, setting.true, logistic)
    limits = {"max_iter": 20, "max_epochs": 200} if task else {}  # among near-copies it would take minutes a draw
    path = skglm_peer.standardised_path(data.X, data.y, np.geomspace(4, 0.5, 5), logistic, **limits)
    distances = [np.linalg.norm(coef - data.coef) for coef in (told, ours, abess, *(coef for coef, _ in path))]
    return [*distances[:3], min(distances[3:])]


def bad_draws(cases: dict[str, tuple[Setting, str | None]], draws: int) -> list[list]:
    rows = []
    with pool() as workers:
        for name, case in cases.items():
            found = np.array(list(workers.map(partial(errors, *case), range(draws))))
            ratios = found[:, 1:] / found[:, :1]
            rows.append([name, *(f"{(ratio > 3).sum()} ({np.median(ratio):.2f})" for ratio in ratios.T)])
            print(rows[-1], flush=True)
    return rows


def coverage(scratch: str, draws: int) -> list[list]:
    folder, rows = cohort(scratch), []
    X = dtsright.open_data(folder / "train.bed").X
    cases = {
        f"The cohort, 30 effects, {name}": [
            (X, (t := trait(folder, 30, noise, seed)).y, t.causal) for seed in range(draws)
        ]
        for name, noise in {"normal noise": "normal", "t(2.2) noise": "t", "10% cases": "cases"}.items()
    }
    dense = dtsright.open_data((other := cohort(scratch, dense=True)) / "train.bed").X
    cases["The dense cohort, 30 effects"] = [(dense, (t := trait(other, 30, seed=n)).y, t.causal) for n in range(draws)]
    cases["The cohort, 400 effects, one draw"] = [(X, (t := trait(folder, 400)).y, t.causal)]
    if "DTSRIGHT_DATA" in os.environ:
        mice = dtsright.open_data(real_data.folder() / "mouse" / "mouse_hs1940.bed").X
        values = mice.values
        drawn = [draw(Setting(noise="gaussian", size=0.4, true=10), seed, values) for seed in range(draws)]
        cases["Mouse genotypes, 10 effects"] = [(mice, data.y, np.flatnonzero(data.coef)) for data in drawn]
    for name, traits in cases.items():
        found, passes = [], []
        for X, y, causal in traits:
            model = (TSRightClassifier if len(set(y)) == 2 else TSRightRegressor)().fit(X, y)
            sets = dtsright.credible_sets(model, X, y)
            found += [
                (len(own), own.isin(causal).any(), model.support_[number] in causal)
                for number, own in sets.groupby("set")["index"]
            ]
            passes.append(sets.attrs["passes"])
        size, holds, itself = np.mean(found, axis=0)
        rows.append([name, len(found), f"{itself:.1%}", f"{holds:.1%}", size, max(passes)])
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, draws=20, parts="correlated,planted,sets")
    warnings.simplefilter("ignore")
    header = ["Design", "dtsright", "abess", "skglm"]
    if "correlated" in options.parts:
        cases = {name: (setting, None) for name, setting in CORRELATED.items()}
        publish("correlated", header, bad_draws(cases, options.draws), options.record)
    if "planted" in options.parts and "DTSRIGHT_DATA" in os.environ:
        cases = {name: (Setting(noise="gaussian", true=true), task) for name, (task, true) in PLANTED.items()}
        publish("planted", header, bad_draws(cases, options.draws), options.record)
    if "sets" in options.parts:
        header = ["Trait", "Sets", "The selected one is causal", "The set holds one", "Members", "Passes"]
        publish("sets", header, coverage(options.scratch, options.draws), options.record)


if __name__ == "__main__":
    main()
