"""What fits of the large cohort cost on workers, and cost their coordinator. The unit is a scan's processor time."""

import multiprocessing
import os
import resource
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
from distributed import Client

import dtsright
from benchmarks import biobank, measure
from benchmarks.large_cohort import Study, large_cohort, study
from benchmarks.peers import plink2_peer
from benchmarks.report import SCRATCH, arguments, publish
from benchmarks.tracing import Cost, cluster_apart, traced
from dtsright import TSRightRegressor

WORKER_LIMIT = "1GB"
PROJECTED_WORKERS = 100
BIOBANK = {"samples": 500_000, "variants": 100_000}


def warm(client: Client, scratch: str) -> None:
    """So that every worker has its imports and kernels, as after any earlier fit."""
    small = study(large_cohort(scratch, 40_000, 2000), 100).open()
    for shrinkage in (0, "auto"):
        TSRightRegressor(shrinkage=shrinkage, client=client).fit(small.X, small.y, covariates=small.covariates)


def costed(
    drawn: Study, client: Client, threads: int | None = None, **settings: object
) -> tuple[Cost, TSRightRegressor]:
    data = drawn.open()
    measure.cache(drawn.source)
    with traced(client, threads) as cost:
        model = TSRightRegressor(client=client, **settings).fit(data.X, data.y, covariates=data.covariates)
    return cost, model


def covered(sets: pd.DataFrame, drawn: Study) -> float:
    return float(sets["index"].isin(drawn.causal).groupby(sets["set"]).any().mean())


def on_workers(scratch: str, workers: int, fits: list[tuple[Study, int | str]]) -> list[tuple]:
    """Each fit's cost and model; and on two workers, its credible sets."""
    warnings.simplefilter("ignore")
    with cluster_apart(workers, WORKER_LIMIT) as client:
        warm(client, scratch)
        found = [costed(drawn, client, shrinkage=shrinkage) for drawn, shrinkage in fits]
        results = []
        for (drawn, _), (cost, model) in zip(fits, found, strict=True):
            data = drawn.open()
            sets = dtsright.credible_sets(model, data.X, data.y, data.covariates) if workers == 2 else None
            results.append((cost, model, sets))
        return results


def costs(scratch: str, counts: list[int]) -> list[list]:
    folder, rows = large_cohort(scratch), []
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    biobank.scan(folder, 1)
    unit = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    print(f"A scan takes {unit:.1f} processor seconds.")
    for workers in counts:
        fits = [(study(folder, 300), 0), (study(folder, 3000), 0 if workers == 2 else "auto")]
        # A new process, so that its memory is the coordinator's and not the benchmark's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results = pool.submit(on_workers, scratch, workers, fits).result()
        for (drawn, shrinkage), (cost, model, sets) in zip(fits, results, strict=True):
            rows.append([
                f"{'`shrinkage=auto`' if shrinkage else 'Default'}, {len(drawn.causal):,} effects", workers,
                cost.seconds, (cost.coordinator + cost.workers) / unit, cost.coordinator / unit, cost.gigabytes,
                cost.client_peak, cost.worker_peak, len(model.support_), drawn.r2(model),
                None if sets is None else f"{covered(sets, drawn):.1%}",
            ])  # fmt: skip
            print(rows[-1], flush=True)
    return rows


def commands(drawn: Study, folder: Path) -> list[list]:
    """On two workers. The command's own process is the coordinator."""
    files = [drawn.source, "--response", drawn.traits, "--covariate-file", drawn.covariates, "--force"]
    files += ["--workers", 2, "--memory-limit", "3GB"]

    def run(name: str, *words: object) -> list:
        measure.cache(drawn.source)
        print(row := [name, *measure.command(*measure.DTSRIGHT, *words, *files, children=False)], flush=True)
        return row

    fit = ("fit", "--out", out := folder / "model.json")
    default = run("Default, with credible sets", *fit, "--credible-sets", folder / "sets.tsv")
    sets = pd.read_csv(folder / "sets.tsv", sep="\t")
    note = f"{sets['set'].nunique():,} sets, of which {covered(sets, drawn):.1%} hold a causal variant"
    rows = [[*default, drawn.r2(dtsright.load(out)), note]]
    rows.append([*run("`--shrinkage auto`", *fit, "--shrinkage", "auto"), drawn.r2(dtsright.load(out)), None])
    return [*rows, [*run("`associate`", "associate", "--out", folder / "tests.tsv.gz"), None, None]]


def chains(drawn: Study, scratch: str) -> list[list]:
    rows, data = [], drawn.open()
    with cluster_apart(2, "3GB") as client:
        warm(client, scratch)
        works = {
            "Default": TSRightRegressor(client=client).fit,
            "`shrinkage=auto`": TSRightRegressor(shrinkage="auto", client=client).fit,
            "`associate`": partial(dtsright.associate, client=client),
        }
        for name, work in works.items():
            measure.cache(drawn.source)
            with traced(client, PROJECTED_WORKERS) as cost:
                work(data.X, data.y, covariates=data.covariates)
            projected = cost.chain + (cost.work - cost.chain) / PROJECTED_WORKERS  # Brent's bound
            rows.append([name, cost.work, cost.coordinator, cost.chain, cost.work / cost.chain, projected])
            print(rows[-1], flush=True)
    return rows


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, workers="2,8,32", parts="costs,commands,chains", keep=False)
    warnings.simplefilter("ignore")
    if "costs" in options.parts:
        header = ["Fit", "Workers", "Seconds", "All processes", "Coordinator", "Its sockets, GB", "Its peak GB"]
        header += ["A worker's", "Features", "r²", "Sets that hold a causal variant"]
        publish(
            "coordinator", header, costs(options.scratch, list(map(int, options.workers.split(",")))), options.record
        )
    if "commands" not in options.parts and "chains" not in options.parts:
        return
    drawn = study(folder := large_cohort(options.scratch, **BIOBANK), 3000, covariates=40)
    os.sync()
    try:
        if "commands" in options.parts:
            measure.cache(folder / "gapless.bed")
            peer = [
                "`plink2 --glm`, without covariates",
                *plink2_peer.glm(folder / "gapless.bed", drawn.traits, 1),
                None,
                None,
            ]
            publish(
                "biobank-commands",
                ["Command", "Seconds", "Peak GB", "r²", ""],
                [*commands(drawn, folder), peer],
                options.record,
            )
        if "chains" in options.parts:
            header = [
                "Fit",
                "Work, s",
                "The coordinator's",
                "Longest chain, s",
                "Ratio",
                f"Projected on {PROJECTED_WORKERS} workers, s",
            ]
            publish("chains", header, chains(drawn, options.scratch), options.record)
    finally:
        if not options.keep:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
