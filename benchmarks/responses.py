"""Many responses in one fit, beside a loop of single fits and plink2 --glm."""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import dtsright
from benchmarks import measure, real_data
from benchmarks.cohort import cohort, converted, trait, write_traits
from benchmarks.peers import plink2_peer
from benchmarks.report import SCRATCH, arguments, publish
from dtsright import TSRightRegressor

TRAITS = 24
once = partial(measure.timed, repeats=1, warm_up=False)


def together(source: Path, traits: Path, **settings: object) -> dict:
    data = dtsright.open_data(source, traits, columns="all")
    return dtsright.fit_many(TSRightRegressor(**settings), data.X, data.Y)


def loop(source: Path, traits: Path, count: int | None = None) -> dict:
    """The files are opened once."""
    data = dtsright.open_data(source, traits, columns="all")
    return {name: TSRightRegressor().fit(data.X, y) for name, y in list(data.Y.to_pandas().items())[:count]}


def many_traits(folder: Path) -> Path:
    rng = np.random.default_rng(0)
    drawn = {f"t{seed}": trait(folder, 8, seed=seed).y for seed in range(TRAITS)}
    return write_traits(
        folder / "many.tsv", **{name: np.where(rng.random(len(y)) < 0.1, np.nan, y) for name, y in drawn.items()}
    )


def on_the_cohort(folder: Path, looped: int) -> list[list]:
    traits, rows = many_traits(folder), []
    loop(folder / "train.bed", traits, 1)
    for name, suffix, count in (("`.bed`", ".bed", TRAITS), ("BGEN", ".bgen", looped)):
        source = converted(folder, f"train{suffix}")
        (seconds, models), (theirs, singles) = (
            once(partial(together, source, traits)),
            once(partial(loop, source, traits, count)),
        )
        gap, theirs = (
            max(np.abs(models[key].coef_ - one.coef_).max() for key, one in singles.items()),
            theirs * TRAITS / count,
        )
        peer = "a loop" if count == TRAITS else f"a loop, scaled up from {count} traits"
        rows.append([f"{TRAITS} traits, {name}", seconds, models["t0"].passes_, peer, theirs, theirs / seconds, gap])
        print(rows[-1], flush=True)
    theirs = plink2_peer.glm(folder / "gapless.bed", traits, 1)[0]
    return [*rows, [*rows[0][:3], "plink2", theirs, theirs / rows[0][1], None]]


def drugs(place: str) -> list:
    source, traits = real_data.folder() / "gdsc" / "methylation.csv", real_data.folder() / "gdsc" / "ic50.csv"
    seconds, _ = measure.command(
        *measure.DTSRIGHT, "fit", source, "--response", traits, "--columns", "all", "--out", f"{place}/drugs"
    )
    theirs, models = once(partial(loop, source, traits))
    return [
        f"{len(models)} drugs, the whole command",
        seconds,
        None,
        "a loop in a warm process",
        theirs,
        theirs / seconds,
        None,
    ]


def thousand(scratch: str) -> list:
    data, rng = (
        dtsright.open_data(measure.store(scratch, "responses", 4000, 20_000, genotypes=True)),
        np.random.default_rng(0),
    )
    Y = np.nan_to_num(data.X[:, :1000].values) + rng.standard_normal((4000, 1000))
    with measure.cluster(2) as client:
        workers = measure.worker_processes(client)
        with measure.peak_memory(lambda: workers) as peaks:
            seconds, models = once(partial(dtsright.fit_many, TSRightRegressor(client=client), data.X, Y))
        if not all(worker.is_running() for worker in workers):
            raise RuntimeError("a worker restarted")
    name = f"{len(models):,} traits, 4,000 x 20,000, on two workers that peak at {max(peaks.values()) / 1e9:.2f} GB"
    return [name, seconds, models[0].passes_, *[None] * 4]


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, looped=3)
    warnings.simplefilter("ignore")
    rows = on_the_cohort(cohort(options.scratch), options.looped)
    if "DTSRIGHT_DATA" in os.environ:
        with tempfile.TemporaryDirectory() as place:
            rows.append(drugs(place))
            print(rows[-1], flush=True)
    header = ["Fit", "Seconds", "Passes", "Beside", "Its seconds", "Times ours", "Largest gap in a coefficient"]
    publish("responses", header, [*rows, thousand(options.scratch)], options.record)


if __name__ == "__main__":
    main()
