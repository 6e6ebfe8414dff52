"""Stores, clusters and meters for the speed and memory benchmarks."""

import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster

import dtsright
from dtsright.execute.launch import DASK_SETTINGS
from dtsright.fitting.ranking.scores import Scores, whole_numbers
from dtsright.inputs.store.simulate import simulate

WORKER_LIMIT = "700MB"
DTSRIGHT = (sys.executable, "-m", "dtsright")


def store(scratch: str, name: str, samples: int, features: int, sparsity: int = 10, **options: Any) -> Path:
    path = Path(scratch) / f"{name}.zarr"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        simulate(path, samples, features, sparsity, seed=0, **options)
    return path


@contextmanager
def cluster(workers: int, limit: str = WORKER_LIMIT) -> Iterator[Client]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set(DASK_SETTINGS),
        LocalCluster(n_workers=workers, memory_limit=limit, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def worker_processes(client: Client) -> list[psutil.Process]:
    return [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values()]


@contextmanager
def peak_memory(processes: Callable[[], list[psutil.Process]], seconds: float = 0.05) -> Iterator[dict[int, int]]:
    """The largest resident size of each process, by id, sampled every so many seconds."""
    peaks: dict[int, int] = {}
    done = threading.Event()

    def watch() -> None:
        while not done.wait(seconds if peaks else 0.001):
            with suppress(psutil.Error):
                for process in processes():
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def timed(work: Callable[[], Any], repeats: int, warm_up: bool = True) -> tuple[float, Any]:
    """The median time, and the last result."""
    seconds = []
    for _ in range(repeats + warm_up):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return median(seconds[warm_up:]), result


@dataclass(frozen=True)
class Measured:
    seconds: float
    worker_gb: float
    passes: float
    error: float
    size: int


def default_fit(
    path: Path, client: Client, repeats: int, warm_up: bool = True, logistic: bool = False, **options: Any
) -> Measured:
    """Opening the store counts towards the time."""

    def fit() -> Any:
        data = dtsright.open_data(path)
        kind = dtsright.TSRightClassifier if logistic else dtsright.TSRightRegressor
        return kind(client=client, **options).fit(data.X, data.y)

    workers = worker_processes(client)
    with peak_memory(lambda: workers) as peaks:
        seconds, model = timed(fit, repeats, warm_up)
    if {process.pid for process in worker_processes(client)} != set(peaks):
        raise RuntimeError("a worker restarted")
    error = float(np.linalg.norm(model.coef_ - dtsright.open_data(path).true_coef.values))
    return Measured(seconds, max(peaks.values()) / 1e9, model.passes_, error, len(model.support_))


def ranking(y: np.ndarray, count: int = 100) -> Scores:
    """A sweep like a fit's first."""
    residual, _ = whole_numbers(y / (1 + (y / 3) ** 2))
    return Scores(
        slice(0, len(y)), np.ones((1, len(y)), bool), residual[None], np.zeros(1, int), np.zeros(1, bool), count, True
    )


def command(*arguments: object, repeats: int = 1, children: bool = True, **options: Any) -> tuple[float, float]:
    """Median seconds of a whole process, and its peak memory in GB, with or without that of its ``children``."""
    seconds, peak = [], 0
    for _ in range(repeats):
        started = time.perf_counter()
        with (
            tempfile.TemporaryFile() as log,
            psutil.Popen(list(map(str, arguments)), stdout=log, stderr=log, **options) as process,
        ):
            # Debian's plink2 is a script that starts the real program.
            with peak_memory(lambda process=process: [process, *process.children(recursive=True)]) as peaks:
                status = process.wait()
                seconds.append(time.perf_counter() - started)
            if status:
                log.seek(0)
                raise RuntimeError(log.read().decode())
        peak = max(peak, sum(peaks.values()) if children else peaks[process.pid])
    return median(seconds), peak / 1e9


def cache(path: Path) -> None:
    """Bring a file into the page cache, so that no timing includes the disk."""
    with open(path, "rb", buffering=0) as file:
        buffer = bytearray(2**24)
        while file.readinto(buffer):
            pass
