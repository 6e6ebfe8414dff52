"""The headline speeds. The unit is a scan: plink2 --glm without covariates, on two threads, in the same run."""

import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks import measure, responses
from benchmarks.cohort import cohort, trait
from benchmarks.large_cohort import VARIANTS, Study, imputed, large_cohort, study
from benchmarks.peers import plink2_peer
from benchmarks.report import SCRATCH, arguments, publish
from dtsright import TSRightClassifier, TSRightRegressor, credible_sets, open_data

HEADER = ["Fit", "Seconds", "Beside", "Its seconds", "Ratio", "r²"]


def fit(drawn: Study, kind: type = TSRightRegressor, **settings: object) -> TSRightRegressor:
    data = drawn.open()
    return kind(**settings).fit(data.X, data.y, covariates=data.covariates)


def timed_fit(drawn: Study, repeats: int, kind: type = TSRightRegressor, **settings: object) -> tuple[float, float]:
    """Median seconds with the files open and cached, and r²."""
    data = drawn.open()
    measure.cache(drawn.source)
    work = partial(kind(**settings).fit, data.X, data.y, covariates=data.covariates)
    seconds, model = measure.timed(work, repeats, warm_up=not settings)
    return seconds, drawn.r2(model)


def scan(folder: Path, repeats: int) -> float:
    measure.cache(folder / "gapless.bed")
    return plink2_peer.glm(folder / "gapless.bed", study(folder, 15).traits, repeats)[0]


def row(name: str, seconds: float, r2: float | None, peer: str, theirs: float) -> list:
    print(found := [name, seconds, peer, theirs, seconds / theirs, r2], flush=True)
    return found


def sets(drawn: Study, repeats: int, unit: tuple[str, float]) -> list[list]:
    data = drawn.open()
    work = partial(TSRightRegressor().fit, data.X, data.y, covariates=data.covariates)
    seconds, model = measure.timed(work, repeats, warm_up=False)
    theirs, _ = measure.timed(partial(credible_sets, model, data.X, data.y, data.covariates), repeats)
    fitted = row("Default, 3,000 effects", seconds, drawn.r2(model), *unit)
    return [fitted, row("Its credible sets", theirs, None, "that fit", seconds)]


def large(scratch: str, repeats: int) -> list[list]:
    folder = large_cohort(scratch)
    unit, few = ("a scan", scan(folder, repeats)), study(folder, 15)
    rows = [row("Default, 15 effects", *timed_fit(few, repeats), *unit)]
    with tempfile.TemporaryDirectory() as place:
        files = [few.source, "--response", few.traits, "--covariate-file", few.covariates, "--out", f"{place}/m.json"]
        seconds, _ = measure.command(*measure.DTSRIGHT, "fit", *files, "--force", repeats=repeats)
    rows.append(row("The same by the whole command", seconds, None, *unit))
    rows += sets(study(folder, 3000), repeats, unit)
    auto = partial(timed_fit, repeats=repeats, shrinkage="auto")
    rows.append(row('`shrinkage="auto"`, 3,000 effects', *auto(study(folder, 3000)), *unit))
    plain = "that fit", rows[-1][1]
    rows.append(row("With 10% cases", *auto(study(folder, 3000, "0.1"), kind=TSRightClassifier), *plain))
    return [*rows, row("With 40 covariates", *auto(study(folder, 3000, covariates=40)), *plain)]


def dosages(scratch: str, repeats: int) -> list[list]:
    drawn = study(folder := large_cohort(scratch, variants=VARIANTS // 4), 750)
    calls, _ = timed_fit(drawn, repeats, shrinkage="auto")
    found = timed_fit(replace(drawn, source=imputed(folder)), repeats, shrinkage="auto")
    return [row("From dosages in a PGEN, a quarter of the variants", *found, "their `.bed`", calls)]


def dense(scratch: str, repeats: int) -> list[list]:
    def seconds(folder: Path, effects: int, shrinkage: object) -> float:
        X, y = open_data(folder / "train.bed").X, trait(folder, effects).y
        return measure.timed(partial(TSRightRegressor(shrinkage=shrinkage).fit, X, y), repeats)[0]

    folders = cohort(scratch, dense=True), cohort(scratch)
    times = {
        name: [seconds(folder, *fit) for folder in folders]
        for name, fit in {"default, 300 effects": (300, 0), "polygenic, 3,000 effects": (3000, "auto")}.items()
    }
    return [row(f"Dense cohort, {name}", own, None, "the small one", small) for name, (own, small) in times.items()]


def many(scratch: str, repeats: int) -> list[list]:
    files = (folder := cohort(scratch)) / "train.bed", responses.many_traits(folder)
    responses.loop(*files, 1)
    ours, theirs = (
        measure.timed(partial(way, *files), repeats, False)[0] for way in (responses.together, responses.loop)
    )
    return [row(f"Small cohort, {responses.TRAITS} traits", ours, None, "a loop", theirs)]


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, repeats=3, parts="large,dense,dosages,many")
    warnings.simplefilter("ignore")
    parts = {"large": large, "dense": dense, "dosages": dosages, "many": many}
    rows = [
        row for name, part in parts.items() if name in options.parts for row in part(options.scratch, options.repeats)
    ]
    publish("biobank", HEADER, rows, options.record)


if __name__ == "__main__":
    main()
