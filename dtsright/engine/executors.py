"""Where tasks run: threads in this process, or a dask.distributed cluster."""

import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import dask.array as da
import numpy as np
import psutil
from dask.system import CPU_COUNT
from distributed import Client, default_client
from distributed.system import MEMORY_LIMIT

from dtsright.data.dask_array import DaskMatrix
from dtsright.data.matrix import Matrix, cut_at, cut_every

# A function of one argument, and that argument. Futures within the argument arrive as their values.
Task = tuple[Callable[[Any], Any], Any]

WORKER_SHARE = 0.4  # of a worker's limit; Dask pauses at 0.8, and the interpreter needs room too


def free_memory() -> int:
    """Half of what this process could still take, within any container or job limit."""
    unused = MEMORY_LIMIT - psutil.Process().memory_info().rss
    return max(min(psutil.virtual_memory().available, unused) // 2, 2**26)


class Threads:
    def __init__(self) -> None:
        self.threads = self.threads_per_worker = CPU_COUNT
        self.workers = 1
        self.memory = free_memory()

    def adopt(self, matrix: Matrix) -> Matrix:
        return matrix

    def run(self, tasks: Sequence[Task], lanes: int) -> Iterator[Any]:
        """Results in order, with at most ``lanes`` of them in the making or waiting."""
        if len(tasks) == 1 or lanes == 1:
            yield from (function(argument) for function, argument in tasks)
            return
        with ThreadPoolExecutor(lanes, "dtsright") as pool:
            pending: deque[Future] = deque()
            for task in tasks:
                if len(pending) == lanes:
                    yield pending.popleft().result()
                pending.append(pool.submit(*task))
            while pending:
                yield pending.popleft().result()


class Cluster:
    def __init__(self, client: Client) -> None:
        self.client = client
        client.wait_for_workers(1)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        self.workers = len(workers)
        self.threads = sum(worker["nthreads"] for worker in workers)
        self.threads_per_worker = max(worker["nthreads"] for worker in workers)
        self.memory = int(min(WORKER_SHARE * worker["memory_limit"] or 2**30 for worker in workers))

    def adopt(self, matrix: Matrix) -> Matrix:
        """Spread a matrix that only this process holds over the workers, once."""
        if matrix.portable:
            return matrix
        rows, columns = (slice(0, size) for size in matrix.shape)
        share = cut_every(rows, -(-rows.stop // (4 * self.threads)))
        grid = []
        for down in (run for band in share for run in matrix.row_tiles(band, self.memory // 16)):
            tiles = (np.ascontiguousarray(matrix.read(down, across)) for across in cut_at(columns, matrix.edges[1]))
            grid.append([da.from_delayed(self.client.scatter(t, hash=False), t.shape, t.dtype) for t in tiles])
        spread = DaskMatrix(da.block(grid))
        spread.missing = matrix.missing
        return spread

    def submit(self, tasks: Sequence[Task]) -> list[Any]:
        name = f"dtsright-{uuid.uuid4().hex}"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # residuals, which differ at every sweep
            return self.client.map(_call, *zip(*tasks, strict=True), key=[(name, i) for i in range(len(tasks))])

    def run(self, tasks: Sequence[Task], lanes: int) -> Iterator[Any]:
        futures = deque(self.submit(tasks))
        try:
            while futures:
                result = futures[0].result()
                if isinstance(result, Exception):
                    raise result
                yield result
                futures.popleft().release()
        finally:
            for future in futures:
                future.release()


def _call(function: Callable[[Any], Any], argument: Any) -> Any:
    """Faults in the data come back as values, which keeps tracebacks out of the workers' logs."""
    if isinstance(argument, Exception):
        return argument
    try:
        return function(argument)
    except (ValueError, OSError) as error:
        return error


def choose_executor(client: Any) -> Threads | Cluster:
    if client is None:
        try:
            client = default_client()
        except ValueError:
            return Threads()
    if not isinstance(client, Client):
        raise ValueError(f"client must be a distributed.Client or None, not {client!r}.")
    return Cluster(client)
