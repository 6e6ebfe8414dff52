"""Tasks on a dask.distributed cluster, whose workers may come and go."""

import logging
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, default_client

from dtsright.arguments import DaskClient
from dtsright.engine.tasks import LostData
from dtsright.engine.threads import Task
from dtsright.matrix.base import Matrix
from dtsright.matrix.dask_array import DaskMatrix
from dtsright.matrix.spans import cut_at, cut_every
from dtsright.version import LOADED_CODE, __version__

logger = logging.getLogger("dtsright")

RELEASE = f"dtsright {__version__} (code {LOADED_CODE})"
WORKER_SHARE = 0.4  # of a worker's limit; Dask pauses at 0.8, and the interpreter needs room too
WORKER_TIMEOUT = "5 minutes"
ROUTINE_PAUSE = 10  # seconds for which all workers may be paused before we say so
FETCH_SECONDS = 15  # doubled at each try; it ends the wait for a finished result whose worker has just died
RETRIES = 2  # after Dask has given up on a task whose workers kept dying


def worker_timeout() -> float:
    return parse_timedelta(dask.config.get("dtsright.worker-timeout", WORKER_TIMEOUT))


def find_client(client: DaskClient) -> Client | None:
    if client is None:
        try:
            return default_client()
        except ValueError:
            return None
    if not isinstance(client, Client):
        raise ValueError(f"client must be a distributed.Client or None, not {type(client).__name__}.")
    return client


class Cluster:
    remote = True

    def __init__(self, client: Client) -> None:
        self.client = client
        workers = self.count_workers()
        self.memory = int(min(WORKER_SHARE * (worker["memory_limit"] or 0) or 2**30 for worker in workers))
        self._check_versions()

    def count_workers(self) -> list[dict[str, Any]]:
        """Before each sweep, as a fit starts with the first worker and a queue delivers the rest one by one."""
        workers = self._await_workers()
        self.workers = len(workers)
        self.threads = sum(worker["nthreads"] for worker in workers)
        self.threads_per_worker = max(worker["nthreads"] for worker in workers)
        return workers

    def adopt(self, matrix: Matrix) -> Matrix:
        """Scatter a matrix that only this process holds over the workers, once."""
        if matrix.portable:
            return matrix
        self._await_workers()
        rows, columns = (slice(0, size) for size in matrix.shape)
        bands = cut_every(rows, -(-rows.stop // (2 * self.threads))) if matrix.divisible else [rows]
        grid = []
        for down in (run for band in bands for run in matrix.row_tiles(band, self.memory // 16)):
            tiles = (np.ascontiguousarray(matrix.read(down, across)) for across in cut_at(columns, matrix.edges[1]))
            grid.append([da.from_delayed(self._scatter(t), t.shape, t.dtype) for t in tiles])
        scattered = DaskMatrix(da.block(grid))
        scattered.missing = matrix.missing
        return scattered

    def _scatter(self, tile: np.ndarray) -> Any:
        for _ in range(RETRIES):
            try:
                return self.client.scatter(tile, hash=False, timeout=1)  # the timeout is for finding a worker
            except TimeoutError:  # the tiles so far may have filled them all
                self._await_workers()
        return self.client.scatter(tile, hash=False)

    def submit(self, tasks: Sequence[Task]) -> list[Any]:
        self._require_scheduler()
        name = f"dtsright-{uuid.uuid4().hex}"  # so that fits on one cluster share no key
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # residuals, which differ at every sweep
            keys = [(name, number) for number in range(len(tasks))]
            # If they were pure, Dask would pickle each task twice more, to hash it.
            return self.client.map(partial(_call, RELEASE), *zip(*tasks, strict=True), key=keys, pure=False)

    def run(self, tasks: Sequence[Task], lanes: int = 0) -> Generator[Any, None, None]:
        futures = deque(self.submit(tasks))
        try:
            while futures:
                result = self._result(futures[0])
                if isinstance(result, Exception):
                    raise result
                futures.popleft().release()
                yield result
        finally:
            for future in futures:
                future.release()

    def _result(self, future: Any) -> Any:
        retries, patience = 0, FETCH_SECONDS
        while True:
            try:
                # A timeout on result() also cancels the transfer, which can break the client (dask/distributed#8514).
                if not future.done():
                    future.exception(timeout=1)
                patience *= 2
                return future.result(timeout=patience)
            except TimeoutError:
                if future.status == "error" and isinstance(future.exception(), TimeoutError):
                    raise
                self._await_workers(future.done)  # a paused worker still finishes what it has begun
            except KilledWorker:
                if (retries := retries + 1) > RETRIES:
                    raise ChildProcessError(
                        "Workers keep dying in the same task, most often for lack of memory. "
                        "Give them more, or lower memory_budget; their logs have the reason."
                    ) from None
                future.retry()
            except CancelledError:
                self._require_scheduler()
                raise LostData(
                    "Data that only a worker held was lost with it. Fit from a store, which can be read again."
                ) from None

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise _no_scheduler()

    def _await_workers(self, done: Callable[[], bool] = lambda: False) -> list[dict[str, Any]]:
        """Until a worker takes tasks, or there is no more need. One that Dask has paused stays, but starts none."""
        limit = worker_timeout()
        started, said = time.monotonic(), set()
        while True:
            self._require_scheduler()
            try:
                workers = list(self.client.scheduler_info(n_workers=-1).get("workers", {}).values())
            except OSError:
                raise _no_scheduler() from None
            states = {worker.get("status", "running") for worker in workers}
            if "running" in states or done():
                return workers
            paused, waited = "paused" in states, time.monotonic() - started
            if waited >= limit:
                raise (_all_paused(limit) if paused else _no_workers(limit)) from None
            # Short pauses are routine: they last until a task ends, or Dask has spilled.
            if paused not in said and (not paused or waited >= min(ROUTINE_PAUSE, limit / 2)):
                trouble = "Dask has paused every worker for lack of memory" if paused else "The cluster has no workers"
                logger.warning("%s. Waiting up to %g s for one.", trouble, limit)
                said.add(paused)
            time.sleep(0.2)

    def _check_versions(self) -> None:
        # A nested function is sent by value, so it runs even where dtsright is absent or has changed. It is quick
        # enough for the event loop, as importing dtsright imports nothing else.
        def installed() -> str:
            try:
                package = __import__("dtsright")
            except ImportError:
                return "no dtsright"
            version = package.version
            codes = {version.LOADED_CODE: 0, version.code_digest(): 0} if hasattr(version, "code_digest") else {}
            return f"dtsright {package.__version__}" + f" (code {', changed since to '.join(codes)})" * bool(codes)

        ours = installed()
        for worker, found in self.client.run(installed, on_error="ignore").items():
            if found != ours:
                raise _other_code(f"The worker {worker} has {found}", ours)


def _no_workers(limit: float) -> TimeoutError:
    return TimeoutError(
        f"Gave up after waiting {limit:g} s for a worker. Start some, or allow longer with --wait "
        "(the Dask setting dtsright.worker-timeout in Python)."
    )


def _all_paused(limit: float) -> TimeoutError:
    return TimeoutError(
        f"Gave up after {limit:g} s in which Dask had paused every worker for lack of memory. Restart the workers "
        "with more (--memory-limit), or lower --memory-budget (memory_budget in Python), and run the fit again; "
        "with a checkpoint, it resumes."
    )


def _no_scheduler() -> ConnectionError:
    return ConnectionError(
        "The connection to the Dask scheduler is lost. Run the fit again; with a checkpoint, it resumes."
    )


def _other_code(worker_has: str, client_has: str) -> ValueError:
    return ValueError(
        f"{worker_has}, but the client has {client_has}. Install the same code everywhere, and then restart the "
        "workers and the client."
    )


def _call(release: str, function: Callable[[Any], Any], argument: Any) -> Any:
    """Faults in the data come back as values, which keeps tracebacks out of the workers' logs."""
    if release != RELEASE:  # a worker that joined after the start
        return _other_code(f"A worker has {RELEASE}", release)
    if isinstance(argument, Exception):
        return argument
    try:
        return function(argument)
    except (ValueError, OSError, ImportError) as error:
        return error
