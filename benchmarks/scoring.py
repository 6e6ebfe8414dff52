"""Scores in other cohorts: with absent and flipped variants, beside plink2 --score, and the intervals of evaluate."""

import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dtsright
from benchmarks import measure
from benchmarks.cohort import cohort, trait
from benchmarks.large_cohort import large_cohort
from benchmarks.report import SCRATCH, arguments, publish

POPULATION = 1_000_000  # samples on which a model's true accuracy is measured


def travelling(scratch: str, place: Path) -> list[list]:
    drawn, rng = trait(folder := cohort(scratch), 3000), np.random.default_rng(0)
    model = dtsright.TSRightRegressor(shrinkage="auto").fit(dtsright.open_data(folder / "train.bed").X, drawn.y)
    labels = pd.read_csv(folder / "test.bim", sep="\t", header=None)
    absent = rng.random(len(labels)) < 0.1
    labels.loc[rng.random(len(labels)) < 1 / 3, [4, 5]] = "T", "C"
    labels.to_csv(place / "test.bim", sep="\t", header=False, index=False)
    for suffix in (".bed", ".fam"):
        shutil.copy(folder / f"test{suffix}", place)
    whole = dtsright.open_data(folder / "test.bed").X
    scores = {
        "All variants": model.genetic_score(whole),
        "The nine tenths that remain, summed by NumPy": whole.values @ np.where(absent, 0, model.coef_).astype("f4"),
        "A tenth absent, and a third on the other strand": model.genetic_score(
            dtsright.open_data(place / "test.bed", exclude=labels[1][absent].tolist()).X
        ),
    }
    return [[name, f"{np.corrcoef(score, drawn.genetic)[0, 1] ** 2:.4f}"] for name, score in scores.items()]


def speed(scratch: str, place: Path) -> list[list]:
    rows, weights = [], place / "score.tsv"
    for name, source in {"With missing calls": "train.bed", "Complete calls": "gapless.bed"}.items():
        ids = dtsright.open_data(source := large_cohort(scratch) / source).features.values
        table = pd.DataFrame({"ID": ids, "A1": "A", "BETA": np.random.default_rng(0).normal(0, 1e-3, len(ids))})
        table.to_csv(weights, sep="\t", index=False)
        measure.cache(source)
        ours, _ = measure.command(
            *measure.DTSRIGHT, "predict", weights, source, "--out", place / "s", "--force", repeats=3
        )
        peer = ["plink2", "--threads", 2, "--bfile", source.with_suffix(""), "--out", place / "p"]
        theirs, _ = measure.command(*peer, "--score", weights, "header", "cols=+scoresums", repeats=3)
        gap = pd.read_csv(place / "s", sep="\t").score - pd.read_csv(place / "p.sscore", sep="\t").SCORE1_SUM
        rows.append([name, ours, theirs, ours / theirs, gap.abs().max()])
    return rows


def coverage(draws: int) -> list[list]:
    rng, rows = np.random.default_rng(0), []

    def samples(count: int, cases: bool) -> tuple[np.ndarray, np.ndarray]:
        X = rng.binomial(2, 0.3, (count, 20)).astype(np.int8)
        y = 0.4 * X[:, :10].sum(axis=1) + rng.logistic(size=count)
        return X, y > 5 if cases else y

    for cases, kind in enumerate([dtsright.TSRightRegressor, dtsright.TSRightClassifier]):
        model = kind(shrinkage="auto").fit(*samples(2000, cases))
        truth = dtsright.evaluate(model, *samples(POPULATION, cases))
        tables = [dtsright.evaluate(model, *samples(500, cases)) for _ in range(draws)]
        covered = np.mean([truth.value.between(table.lower, table.upper) for table in tables], axis=0)
        rows += [[f"`{name}`", f"{share:.1%}"] for name, share in zip(truth.metric, covered, strict=True)]
    return rows


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, draws=2000, parts="travelling,coverage,speed")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        if "travelling" in options.parts:
            publish("travelling", ["Scored with", "r²"], travelling(options.scratch, Path(folder)), options.record)
        if "coverage" in options.parts:
            publish("coverage", ["Metric", "Coverage"], coverage(options.draws), options.record)
        if "speed" in options.parts:
            header = ["Large cohort", "Seconds", "`plink2 --score`", "Ratio", "Largest gap in a sum"]
            publish("scoring", header, speed(options.scratch, Path(folder)), options.record)


if __name__ == "__main__":
    main()
