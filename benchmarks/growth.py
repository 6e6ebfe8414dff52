"""How the costs grow: with traits, levels of a category and variants; with few samples; and without the page cache."""

import os
import resource
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import dtsright
from benchmarks import measure
from benchmarks.cohort import cohort, mosaic, planted, trait, write_traits
from benchmarks.large_cohort import large_cohort, study
from benchmarks.report import SCRATCH, arguments, publish
from dtsright import TSRightRegressor

TRAITS = 10
COMMANDS = {
    "`fit`": ["fit"],
    "`fit --shrinkage auto`": ["fit", "--shrinkage", "auto"],
    "`associate --no-mixed`": ["associate", "--no-mixed"],
}


def command(place: Path, *words: object, repeats: int = 1) -> tuple[float, float]:
    return measure.command(*measure.DTSRIGHT, *words, "--out", place / "out.gz", "--force", repeats=repeats)


def traits(scratch: str, place: Path, repeats: int) -> tuple[list[str], list[list]]:
    """Each lacks another twentieth of the samples."""
    drawn = [study(large_cohort(scratch), 3000, seed=seed) for seed in range(TRAITS)]
    values = {f"t{at}": np.genfromtxt(each.traits, skip_header=1, usecols=2) for at, each in enumerate(drawn)}
    table = write_traits(place / "y.tsv", **values)
    data = dtsright.open_data(drawn[0].source, table, columns="all", covariate_file=drawn[0].covariates)
    measure.cache(drawn[0].source)
    model, rows = TSRightRegressor(shrinkage="auto"), []
    for count in (1, TRAITS):
        work = partial(dtsright.fit_many, model, data.X, data.Y[:, :count], covariates=data.covariates)
        seconds, models = measure.timed(work, repeats, warm_up=False)
        least = min(each.r2(fitted) for each, fitted in zip(drawn, models.values(), strict=False))
        rows.append([count, seconds, seconds / rows[0][1] if rows else 1.0, least])
    return ["Traits", "Seconds", "Over one", "Least r²"], rows


def levels(scratch: str, place: Path, repeats: int) -> tuple[list[str], list[list]]:
    y, rng, found = trait(folder := cohort(scratch), 15).y, np.random.default_rng(0), {name: [] for name in COMMANDS}
    for count in (100, 1000):
        site = rng.integers(count, size=len(y))
        columns = {"y": y + 0.3 * rng.standard_normal(count)[site], "site": np.char.add("s", site.astype(str))}
        files = [folder / "train.bed", "--response", write_traits(place / "y.tsv", **columns)]
        for name, words in COMMANDS.items():
            found[name].append(command(place, *words, *files, "--column", "y", "--covariates", "site", repeats=repeats))
    rows = [[name, *many, *np.divide(many, few)] for name, (few, many) in found.items()]
    return ["With 1,000 levels", "Seconds", "Peak GB", "Time over 100 levels", "Memory over 100 levels"], rows


def variants(scratch: str, place: Path, repeats: int) -> tuple[list[str], list[list]]:
    folder, rows = cohort(scratch), []
    y = trait(folder, 300).y
    files = ["--response", write_traits(place / "y.tsv", y=y), "--model-source", folder / "train.bed"]
    for count in (200_000, 2_000_000):
        mosaic(folder / "train.bed", place / "many", len(y), range(count))
        os.sync()
        measure.cache(place / "many.bed")
        rows.append([count, *command(place, "associate", place / "many.bed", *files, repeats=repeats)])
    few, many = rows
    more = [many[1] / few[1], 1e9 * (many[2] - few[2]) / (many[0] - few[0])]
    header = ["Variants", "Seconds", "Peak GB", "Time over the first", "Bytes for each further variant"]
    return header, [[f"{few[0]:,}", *few[1:], None, None], [f"{many[0]:,}", *many[1:], *more]]


def few_samples(scratch: str, place: Path, repeats: int) -> tuple[list[str], list[list]]:
    mosaic(cohort(scratch) / "train.bed", place / "wide", 500, range(200_000))
    y = planted(X := dtsright.open_data(place / "wide.bed").X, 300)
    TSRightRegressor(shrinkage="auto").fit(X[:, :1000], y)  # compiles
    before = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
    seconds, model = measure.timed(partial(TSRightRegressor(shrinkage="auto").fit, X, y), repeats, warm_up=False)
    spent = (sum(resource.getrusage(resource.RUSAGE_SELF)[:2]) - before) / repeats
    return ["Polygenic fit", "Seconds", "Processor seconds", "Sweeps"], [
        ["500 x 200,000", seconds, spent, len(model.history_)]
    ]


def cold(scratch: str, place: Path, repeats: int) -> tuple[list[str], list[list]]:
    drawn = study(large_cohort(scratch), 3000)
    files = [drawn.source, "--response", drawn.traits, "--covariate-file", drawn.covariates]
    copy = partial(subprocess.run, ["cat", drawn.source], stdout=subprocess.DEVNULL, check=True)
    works = {"`cat`": copy} | {name: partial(command, place, *words, *files) for name, words in COMMANDS.items()}
    rows = []
    for name, work in works.items():
        os.sync()
        with open(drawn.source) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        rows.append([name, *(measure.timed(work, 1, warm_up=False)[0] for _ in ("cold", "warm"))])
    return ["Command", "Seconds from the disk", "From the page cache"], rows


def main() -> None:
    parts = {part.__name__: part for part in (traits, levels, variants, few_samples, cold)}
    options = arguments(__doc__, scratch=SCRATCH, parts=",".join(parts), repeats=3)
    warnings.simplefilter("ignore")
    cohort(options.scratch)
    for name in options.parts.split(","):
        with tempfile.TemporaryDirectory(dir=options.scratch) as place:
            publish(f"growth {name}", *parts[name](options.scratch, Path(place), options.repeats), options.record)


if __name__ == "__main__":
    main()
