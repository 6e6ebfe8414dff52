"""Fits whose workers are killed, added and retired at seeded moments, against an undisturbed fit."""

import io
import logging
import os
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout, suppress
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
import zarr
from distributed import Client
from distributed.utils import get_mp_context

import dtsright
from benchmarks import measure
from benchmarks.cohort import cohort, mosaic, planted
from benchmarks.report import SCRATCH, arguments, publish
from dtsright.cli import main as command
from dtsright.progress import Progress, reporting_to

PRELOADED = [
    "benchmarks.faults",
    "dtsright.estimators.many",
    "dtsright.execute.cluster",
    "dtsright.fitting.polygenic.fit",
]
Fit = Callable[[Client], np.ndarray]


def kill(client: Client, count: int) -> None:
    for nanny in list(client.cluster.workers.values())[:count]:
        with suppress(ProcessLookupError, TypeError):  # it may be between two lives
            os.kill(nanny.pid, signal.SIGKILL)


FAULTS: dict[str, Callable[[Client], object]] = {
    "kill one worker": lambda client: kill(client, 1),
    "kill all workers": lambda client: kill(client, 2),
    "retire a worker": lambda client: client.cluster.scale(1),
    "add a worker": lambda client: client.cluster.scale(3),
}


def coefficients(X: object, y: object, client: Client, **settings: object) -> np.ndarray:
    return dtsright.TSRightRegressor(client=client, **settings).fit(X, y).coef_


def by_the_command(store: Path, client: Client) -> np.ndarray:
    out = store.with_name("faults.json")
    words = ["fit", store, "--method", "paper", "--scheduler", client.scheduler.address, "--out", out, "--force"]
    # Its progress bar would take the reports by which a fault is timed.
    with patch("dtsright.cli.terminal.progress_bar", nullcontext), redirect_stdout(io.StringIO()):
        command.main(list(map(str, words)), standalone_mode=False)
    return dtsright.load(out).coef_


def fits(store: Path) -> dict[str, Fit]:
    data = dtsright.open_data(store)
    tight = data.X.nbytes // 20  # too little for the working set, which then stays on the workers
    return {
        "estimator": partial(coefficients, data.X, data.y),
        "ts_right": lambda client: dtsright.ts_right(data.X, data.y, client=client).coef,
        "spread working set": partial(coefficients, data.X, data.y, memory_budget=tight, max_iter=70),
        "scattered X": partial(coefficients, data.X.compute(scheduler="sync"), data.y),
        "--method paper": partial(by_the_command, store),
    }


def genotype_fits(bed: Path) -> dict[str, Fit]:
    X = dtsright.open_data(bed).X
    traits = np.stack([planted(X, 3, seed) for seed in range(3)], axis=1)
    traits[np.random.default_rng(0).random(traits.shape) < 0.1] = np.nan

    def many(client: Client) -> np.ndarray:
        models = dtsright.fit_many(dtsright.TSRightRegressor(client=client), X, traits)
        return np.array([model.coef_ for model in models.values()])

    def cox(client: Client) -> np.ndarray:
        model = dtsright.TSRightCox(client=client, memory_budget="17MB")
        return model.fit(X, {"time": np.minimum(times, 1), "event": times < 1}).coef_

    def tests(client: Client) -> np.ndarray:
        return dtsright.associate(X, planted(X, 300), client=client)["beta"].fillna(0).to_numpy()

    risk = planted(X, 30)
    times = np.random.default_rng(0).exponential(np.exp((risk.mean() - risk) / risk.std()))
    return {
        "Cox, on workers": cox,
        "packed": partial(coefficients, X, traits[:, 0]),
        "polygenic": partial(coefficients, X, planted(X, 300), shrinkage="auto"),
        "polygenic, partly kept": partial(coefficients, X, planted(X, 300), shrinkage="auto", memory_budget="72MB"),
        "associate": tests,
        "many responses": many,
        "components": partial(coefficients, X, traits[:, 0], pcs=2),
        "search in groups, on workers": partial(coefficients, X, planted(X, 300), memory_budget="17MB"),
    }


def undisturbed(fit: Fit, client: Client) -> tuple[np.ndarray, int]:
    """The coefficients, and how many moments the fit has."""
    moments: list[Progress] = []
    with reporting_to(moments.append):
        return fit(client), len(moments)


def resize(client: Client, count: int) -> None:
    """Scaling can race with a nanny that is restarting or retiring its worker; then start again from none."""
    for attempt in ([count], [0, count], [0, count]):
        for size in attempt:
            client.cluster.scale(size)
            deadline = time.monotonic() + 15
            while (len(client.nthreads()), len(client.cluster.workers)) != (size, size) and time.monotonic() < deadline:
                time.sleep(0.05)
        if len(client.nthreads()) == count:
            return
    raise TimeoutError(f"The cluster did not come back to {count} workers.")


def disturbed(fit: Fit, client: Client, fault: str, moment: int) -> tuple[np.ndarray, str]:
    """The coefficients, and the stage in which the fault struck."""
    stages: list[str] = []

    def strike(progress: Progress) -> None:
        if len(stages) == moment:
            FAULTS[fault](client)
        stages.append(progress.stage)

    resize(client, 2)
    with reporting_to(strike):
        return fit(client), stages[moment]


def small_store(path: Path) -> Path:
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, (4000, 1000)).astype(np.float32)
    group = zarr.create_group(path, overwrite=True)
    group.create_array("X", data=X, chunks=(100, 1000), compressors=None)
    group.create_array("y", data=X[:, ::200].sum(axis=1) + rng.standard_t(1.5, len(X)))
    return path


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, fits=300, seed=0)
    logging.disable(logging.CRITICAL)
    # Most of the time would go on new workers' imports.
    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    get_mp_context().set_forkserver_preload(PRELOADED)
    rng, outcomes, stages = np.random.default_rng(options.seed), {fault: [] for fault in FAULTS}, set()
    with tempfile.TemporaryDirectory() as place, measure.cluster(2) as client:
        # Just large enough for packed sweeps, and for the polygenic fit to work in slabs.
        mosaic(cohort(options.scratch) / "train.bed", bed := Path(place, "faults.bed"), 8000, range(9000))
        every = fits(small_store(Path(place, "faults.zarr"))) | genotype_fits(bed)
        kinds = {name: (fit, *undisturbed(fit, client)) for name, fit in every.items()}
        for name in islice(cycle(kinds), options.fits):
            fit, expected, moments = kinds[name]
            fault = rng.choice(list(FAULTS), p=[0.6, 0.15, 0.15, 0.1])
            coef, stage = disturbed(fit, client, fault, int(rng.integers(0.8 * moments)))
            outcomes[fault].append([np.array_equal(coef != 0, expected != 0), np.abs(coef - expected).max()])
            stages.add(stage)
            print(name, fault, stage, outcomes[fault][-1], flush=True)
    print("Struck in:", ", ".join(sorted(stages)))
    rows = [
        [fault, len(found), sum(same for same, _ in found), max(gap for _, gap in found)]
        for fault, found in outcomes.items()
        if found
    ]
    publish("faults", ["Fault", "Fits", "Same support", "Largest change in a coefficient"], rows, options.record)


if __name__ == "__main__":
    main()
