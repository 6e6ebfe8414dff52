"""Default fits from disk on two warm workers, beside the peers in memory and the floor."""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from distributed import Client

import dtsright
from benchmarks import measure
from benchmarks.floor import bare_sweep
from benchmarks.peers import dask_array_peer, skglm_peer
from benchmarks.report import ROOT, SCRATCH, arguments, publish
from benchmarks.settings import Setting, draw
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.passes.context import running
from dtsright.passes.engine import Engine

# A peer that copies X several times would otherwise take down a machine without swap.
PEER_MEMORY = 0.6 * psutil.virtual_memory().total
WORKLOADS = {
    "tall": ((200_000, 5000, 10), {}, ["skglm", "adelie", "abess", "dask_glm"]),
    "logistic": ((200_000, 5000, 10), {"loss": "logistic"}, ["skglm", "adelie", "abess"]),
    "zstd": ((200_000, 5000, 10), {"compress": True}, []),
    "wide": ((20_000, 200_000, 20), {"genotypes": True}, ["adelie"]),
}


def export(store: Path) -> str:
    """Column-major arrays, which is how the peers work best."""
    prefix, data = str(store.with_suffix("")), dtsright.open_data(store)
    if not Path(f"{prefix}.coef.npy").exists():
        matrix = as_labelled(data.X).matrix
        X = np.empty(matrix.shape, matrix.dtype, order="F")
        for rows in matrix.row_tiles(slice(0, len(X)), 2**21):
            X[rows] = matrix.read_region(rows, slice(0, X.shape[1]))
        for part, values in (("X", X), ("y", data.y.values), ("coef", data.true_coef.values)):
            np.save(f"{prefix}.{part}.npy", values)
    return prefix


def run_peer(python: str, name: str, prefix: str, repeats: int, cap: int) -> dict | str:
    """Its figures, or why there are none."""
    command = [python, "-m", "benchmarks.peers.run", name, prefix, str(repeats), str(cap)]
    with tempfile.TemporaryFile("w+") as log, psutil.Popen(command, cwd=ROOT, stdout=log, stderr=log) as process:
        while process.poll() is None:
            if process.memory_info().rss > PEER_MEMORY:
                process.kill()
                return f"stopped at {PEER_MEMORY / 1e9:.0f} GB"
            time.sleep(0.02)
        log.seek(0)
        output = log.read()
    if process.returncode == -signal.SIGALRM:
        return f"over {cap} s"
    if process.returncode:
        raise RuntimeError(f"{name} ended with {process.returncode}: {output[-2000:]}")
    return json.loads(output.splitlines()[-1])


def sweep_against_floor(store: Path, client: Client) -> list[float]:
    """GB/s of the floor, and of a ranking sweep with and without checksums. They take turns, as machines drift."""
    data = dtsright.open_data(store)
    matrix, y = as_labelled(data.X).matrix, data.y.values
    scores = measure.ranking(y)
    rounds = []
    for _ in range(6):
        with running(client), Engine(matrix) as engine:
            works = [lambda: bare_sweep(store, client), *[lambda engine=engine: list(engine.run(scores))] * 2]
            rounds.append([measure.timed(work, 1, warm_up=False)[0] for work in works])
    return (matrix.nbytes / 1e9 / np.median(rounds[1:], axis=0)).tolist()


def two_against_one(store: Path, client: Client, fit: Callable[[Client], object], rounds: int = 7) -> list[float]:
    """Seconds on one worker and on two, their ratio, and that ratio for the floor. They take turns too."""
    with measure.cluster(1) as single:
        times = [
            [
                (
                    measure.timed(partial(fit, side), 1, False)[0],
                    measure.timed(partial(bare_sweep, store, side), 1, False)[0],
                )
                for side in (single, client)
            ]
            for _ in range(rounds + 1)
        ]
    (one, floor_one), (two, floor_two) = np.median(times[1:], axis=0).tolist()
    return [one, two, one / two, floor_one / floor_two]


def the_papers(scratch: str, client: Client, repeats: int, cap: int) -> list[list]:
    """ts_right with a sparsity of 20. It needs complete data, so its wide store has no missing calls."""
    rows = []
    for name in ("tall", "logistic", "wide"):
        shape, kind, _ = WORKLOADS[name]
        complete = {"missing_rate": 0} if name == "wide" else {}
        store = measure.store(scratch, name + "-complete" * bool(complete), *shape, **kind, **complete)
        data, logistic = dtsright.open_data(store), name == "logistic"

        def fit(client: Client, data: xr.Dataset = data, loss: str = "logistic" if logistic else "squared") -> object:
            return dtsright.ts_right(data.X, data.y, 20, loss=loss, client=client)

        default = measure.default_fit(store, client, repeats, logistic=logistic).seconds
        one, two, ratio, floor_ratio = two_against_one(store, client, fit, repeats)
        floor = measure.timed(partial(bare_sweep, store, client), repeats)[0]
        literal = None
        if cap:
            with measure.cluster(2, "4GB") as roomy:
                spent, steps = dask_array_peer.seconds(str(store), data.y.values, 20, logistic, roomy, cap)
            literal = f"{steps} of 158 steps in {spent:.0f} s"
        rows.append([name, two, fit(client).passes, default, two / default, floor, literal, one, ratio, floor_ratio])
        print(rows[-1], flush=True)
    return rows


def cold_command(store: Path) -> list:
    command = [sys.executable, "-m", "dtsright", "fit", store, "--workers", "2", "--memory-limit", measure.WORKER_LIMIT]
    with (
        psutil.Popen(
            [*command, "--out", store.with_suffix(".json"), "--force"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as process,
        measure.peak_memory(lambda: [process, *process.children()]) as peaks,
    ):
        seconds, status = measure.timed(process.wait, 1, warm_up=False)
    if status:
        raise RuntimeError(f"dtsright fit ended with {status}")
    client, model = peaks.pop(process.pid), dtsright.load(store.with_suffix(".json"))
    return [
        seconds,
        model.passes_,
        client / 1e9,
        max(peaks.values()) / 1e9,
        sum(peak > 1e8 for peak in peaks.values()) - 2,
    ]


def small(repeats: int) -> list[list]:
    data = draw(Setting(size=5), 0)
    X = np.asfortranarray(data.X)
    ours, model = measure.timed(lambda: dtsright.TSRightRegressor().fit(data.X, data.y), 3 * repeats)
    theirs, fits = measure.timed(lambda: skglm_peer.path(X, data.y, np.geomspace(8, 1, 20), False), 3 * repeats)
    best = min(float(np.linalg.norm(coef - data.coef)) for coef, _ in fits)
    return [
        [
            "small",
            "dtsright",
            ours,
            1.0,
            None,
            model.passes_,
            float(np.linalg.norm(model.coef_ - data.coef)),
            len(model.support_),
        ],
        ["small", "skglm, 20-point path", theirs, theirs / ours, None, None, best, None],
    ]


def main() -> None:
    options = arguments(
        __doc__, scratch=SCRATCH, adelie=".venv-adelie/bin/python", repeats=3, cap=45, shrink=1, parts="paper,peers"
    )
    warnings.simplefilter("ignore")
    if "paper" in options.parts:
        header = [
            "Workload",
            "`ts_right`, s",
            "Passes",
            "Default fit, s",
            "Ratio",
            "The floor's pass, s",
            "In dask.array",
        ]
        with measure.cluster(2) as client:
            rows = the_papers(options.scratch, client, options.repeats, options.cap)
        publish("ts-right", [*header, "One worker, s", "One over two", "The floor's"], rows, options.record)
    if "peers" in options.parts:
        against_peers(options)


def against_peers(options: argparse.Namespace) -> None:
    rows, sweeps, speedups, colds = [], [], [], []
    with measure.cluster(2) as client:
        for name, ((samples, features, sparsity), kind, peers) in WORKLOADS.items():
            store = measure.store(options.scratch, name, samples // options.shrink, features, sparsity, **kind)
            ours = measure.default_fit(store, client, options.repeats, logistic=name == "logistic")
            rows.append([name, "dtsright", ours.seconds, 1.0, ours.worker_gb, ours.passes, ours.error, ours.size])
            if name == "zstd":
                total = xr.open_zarr(store).X.data.sum(axis=0)
                seconds, _ = measure.timed(
                    lambda total=total: client.compute(total).result(), options.repeats, warm_up=False
                )
                rows.append([name, "`X.sum(axis=0)`", seconds, seconds / ours.seconds, None, 1.0, None, None])
            if name in ("tall", "wide"):
                floor, first, later = sweep_against_floor(store, client)
                sweeps.append([name, floor, later, f"{later / floor:.0%}", first, f"{first / floor:.0%}"])
                speedups.append(
                    [
                        name,
                        *two_against_one(store, client, partial(measure.default_fit, store, repeats=1, warm_up=False)),
                    ]
                )
            if name in ("tall", "zstd"):
                colds.append([name, *cold_command(store)])
            for peer in peers:
                found = run_peer(
                    options.adelie if peer == "adelie" else sys.executable,
                    peer,
                    export(store),
                    options.repeats,
                    options.cap,
                )
                figures = [found, *[None] * 5]
                if isinstance(found, dict):
                    figures = [
                        found["seconds"],
                        found["seconds"] / ours.seconds,
                        found["gb"],
                        None,
                        None if peer == "adelie" else found["error"],  # it stops too early to estimate
                        found["size"],
                    ]
                rows.append([name, peer.replace("_", "-"), *figures])
            for array in Path(options.scratch).glob(f"{name}.*.npy"):
                array.unlink()  # so that the next store has the page cache
            print(*rows[-len(peers) - 2 :], sep="\n", flush=True)
    rows += small(options.repeats)
    publish(
        "speed",
        ["Workload", "Solver", "Seconds", "Times ours", "Peak GB", "Passes", "Error", "Features"],
        rows,
        options.record,
    )
    publish(
        "floor",
        ["Workload", "Floor, GB/s", "Sweep, GB/s", "Share", "With checksums, GB/s", "Share"],
        sweeps,
        options.record,
    )
    publish("workers", ["Workload", "One worker, s", "Two, s", "Ratio", "The floor's ratio"], speedups, options.record)
    publish(
        "cold", ["Store", "Seconds", "Passes", "Client peak GB", "Worker peak GB", "Restarts"], colds, options.record
    )


if __name__ == "__main__":
    main()
