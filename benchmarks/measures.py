"""The coverage of ``evaluate``'s intervals, and how fair percentiles are across the ancestries of 1000 Genomes."""

import os
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd

import dtsright
from benchmarks.ancestry import thousand_genomes
from benchmarks.report import arguments, pool, publish
from dtsright.families import family_named
from dtsright.models.added_value import Regressions
from dtsright.stats.survival import TIMES

PREVALENCE, POPULATION = 0.1, 4_000_000
KINDS = {"Numbers": "squared", "Classes": "logistic", "Times": "cox", "Counts": "poisson"}


def measures(loss: str, rows: int, seed: int) -> dict:
    """A score that goes with one of two covariates, and a weaker second one."""
    rng = np.random.default_rng([rows, seed])
    age, ancestry, own, other, noise = rng.standard_normal((5, rows))
    score, y = 0.3 * ancestry + own, np.zeros(rows, TIMES)
    linear = 0.5 * age + 0.2 * ancestry + 0.4 * score
    times, ends = rng.exponential(np.exp(1 - linear)), rng.uniform(0, 2, rows)
    y["time"], y["event"], y["entry"] = np.minimum(times, ends), times < ends, -np.inf
    y = {
        "squared": linear + noise,
        "logistic": 1.0 * (linear + noise > 1.6),
        "cox": y,
        "poisson": 1.0 * rng.poisson(np.exp(linear) * rng.gamma(4, 1 / 4, rows)),
    }[loss]
    return Regressions(family_named(loss), y, np.array([age, ancestry]), np.zeros(rows)).measures(
        score, score + other, PREVALENCE
    )


def coverage(draws: int, rows: int) -> list[list]:
    found = {}
    with pool() as workers:
        for kind, loss in KINDS.items():
            truths = list(workers.map(partial(measures, loss, POPULATION // 4), range(4)))
            drawn = list(workers.map(partial(measures, loss, rows), range(draws), chunksize=50))
            for name in drawn[0]:
                truth, (_, lower, upper) = (
                    np.mean([each[name].value for each in truths]),
                    np.array([each[name] for each in drawn]).T,
                )
                general = name.replace(family_named(loss).effect, "effect").replace("concordance", "auc")
                found.setdefault(general, {})[kind] = f"{np.mean((lower <= truth) & (truth <= upper)):.1%}"
    return [[f"`{name}`", *map(own.get, KINDS)] for name, own in found.items()]


def beyond_the_ninetieth(seed: int) -> pd.DataFrame:
    """Each ancestry's share, for one score. Each half of the people is the other's reference."""
    (source, ancestry), rng = thousand_genomes(), np.random.default_rng(seed)
    X = dtsright.open_data(source).X
    score = random_score(X, ancestry, rng)
    half, found = (
        rng.permutation(len(X)) % 2,
        pd.DataFrame(index=X.samples.values, columns=["raw", "adjusted"], dtype=float),
    )
    halves = [dtsright.open_data(source, keep=X.samples.values[half == side].tolist()).X for side in (0, 1)]
    for held, reference in (halves, halves[::-1]):
        table = dtsright.percentiles(score, held, reference)
        found.loc[table.index, "raw"] = 1.0 * (table["score"] > np.quantile(score.genetic_score(reference), 0.9))
        found.loc[table.index, "adjusted"] = 1.0 * (table["percentile"] > 90)
    return found.groupby(ancestry).mean()


def random_score(X: object, ancestry: np.ndarray, rng: np.random.Generator) -> object:
    """Random weights on 2,000 variants, which lean towards the alleles that are common in one ancestry."""
    chosen = X[:, np.sort(rng.choice(X.shape[1], 2000, replace=False))]
    calls = chosen.values
    lean = np.nanmean(calls[ancestry == rng.choice(ancestry)], axis=0) - np.nanmean(calls, axis=0)
    weights = {"ID": chosen.features.values, "A1": chosen.effect_allele.values, "BETA": rng.normal(lean / 2)}
    with tempfile.TemporaryDirectory() as place:
        pd.DataFrame(weights).to_csv(path := f"{place}/score.tsv", sep="\t", index=False)
        return dtsright.load_scores(path)


def fairness(draws: int) -> list[list]:
    shares = pd.concat([beyond_the_ninetieth(seed) for seed in range(draws)]).groupby(level=0)
    return [
        [name, *(f"{own[kind].min():.1%} to {own[kind].max():.1%}" for kind in own), f"{own['adjusted'].mean():.1%}"]
        for name, own in shares
    ]


def main() -> None:
    options = arguments(__doc__, draws=1000, rows=4000, scores=5, parts="coverage,percentiles")
    warnings.simplefilter("ignore")
    if "coverage" in options.parts:
        publish("coverage of measures", ["Measure", *KINDS], coverage(options.draws, options.rows), options.record)
    if "percentiles" in options.parts and "DTSRIGHT_DATA" in os.environ:
        header = ["Ancestry", "By the raw score", "By `percentiles`", "Its mean"]
        publish("percentiles", header, fairness(options.scores), options.record)


if __name__ == "__main__":
    main()
