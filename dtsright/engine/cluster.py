"""Tasks on a dask.distributed cluster, whose workers may come and go."""

import logging
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, default_client

from dtsright.arguments import DaskClient
from dtsright.engine.tasks import LostData
from dtsright.engine.threads import Task
from dtsright.engine.tree import Combine, branches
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
        self._unfinished: WeakKeyDictionary[Any, Task] = WeakKeyDictionary()
        self._stand_ins: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        workers = self.count_workers()
        self.memory = int(min(WORKER_SHARE * (worker["memory_limit"] or 0) or 2**30 for worker in workers))
        self._check_versions()

    def count_workers(self) -> list[dict[str, Any]]:
        """Before each sweep, as a fit starts with the first worker and a queue delivers the rest one by one."""
        workers = list(self._await_workers().values())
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

    def submit(self, tasks: Sequence[Task], workers: list[str] | None = None) -> list[Any]:
        self._require_scheduler()
        name = f"dtsright-{uuid.uuid4().hex}"  # so that fits on one cluster share no key
        for future in [future for future in self._unfinished if future.done()]:
            del self._unfinished[future]
        if self._stand_ins:
            tasks = [(function, _replaced(argument, self._stand_in)) for function, argument in tasks]
        placement = {"workers": workers, "allow_other_workers": True} if workers else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # residuals, which differ at every sweep
            keys = [(name, number) for number in range(len(tasks))]
            # If they were pure, Dask would pickle each task twice more, to hash it.
            futures = self.client.map(
                partial(_call, RELEASE), *zip(*tasks, strict=True), key=keys, pure=False, **placement
            )
        self._unfinished.update(zip(futures, tasks, strict=True))
        return futures

    def share(self, value: Any) -> Any:
        """What many tasks need goes once. As a task, unlike scattered data, it is made again if its worker dies."""
        return self.submit([(partial(_constant, value), None)])[0]

    def tree(self, futures: list[Any], combine: Combine) -> Any:
        """The future of what ``tree.fold`` would give."""
        level = self.submit([(combine, branch) for branch in branches(futures)])
        return level[0] if len(level) == 1 else self.tree(level, combine)

    def fetch(self, future: Any) -> Any:
        if isinstance(result := self._result(future), Exception):
            raise result
        return result

    def wait(self, future: Any) -> None:
        """Until it is done, without bringing its result here."""
        self._result(future, fetch=False)

    def run(self, tasks: Sequence[Task], lanes: int = 0) -> Generator[Any, None, None]:
        futures = deque(self.submit(tasks))
        try:
            while futures:
                result = self.fetch(futures[0])
                futures.popleft().release()
                yield result
        finally:
            for future in futures:
                future.release()

    def _result(self, future: Any, fetch: bool = True) -> Any:
        retries, patience = 0, FETCH_SECONDS
        while True:
            try:
                # A timeout on result() also cancels the transfer, which can break the client (dask/distributed#8514).
                if not future.done():
                    future.exception(timeout=1)
                if not fetch:
                    return None
                patience *= 2
                return future.result(timeout=patience)
            except TimeoutError:
                if future.status == "error" and isinstance(future.exception(), TimeoutError):
                    raise
                workers = self._await_workers(future.done)  # a paused worker still finishes what it has begun
                future = self._past_paused(future, workers)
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

    def _past_paused(self, future: Any, workers: dict[str, Any]) -> Any:
        """A paused worker keeps the tasks that it has been given. So those, and all that wait for them, go again."""
        paused = [address for address, worker in workers.items() if worker.get("status") == "paused"]
        if not paused or future.done():
            return future
        stuck = {str(key) for keys in self.client.processing(paused).values() for key in keys}
        running = [address for address in workers if address not in paused]

        def again(waiting: Any) -> Any:
            waiting = self._stand_in(waiting)
            if waiting.done() or waiting not in self._unfinished:
                return waiting
            function, argument = self._unfinished[waiting]
            before, after = list(_futures_in(argument)), list(_futures_in(argument := _replaced(argument, again)))
            if str(waiting.key) in stuck or any(old is not new for old, new in zip(before, after, strict=True)):
                (self._stand_ins[waiting],) = self.submit([(function, argument)], running)
            return self._stand_in(waiting)

        return again(future)

    def _stand_in(self, future: Any) -> Any:
        while future in self._stand_ins:
            future = self._stand_ins[future]
        return future

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise _no_scheduler()

    def _await_workers(self, done: Callable[[], bool] = lambda: False) -> dict[str, Any]:
        """Until a worker takes tasks, or there is no more need. One that Dask has paused stays, but starts none."""
        limit = worker_timeout()
        started, said, demand = time.monotonic(), set(), None
        while True:
            self._require_scheduler()
            try:
                workers = self.client.scheduler_info(n_workers=-1).get("workers", {})
            except OSError:
                raise _no_scheduler() from None
            states = {worker.get("status", "running") for worker in workers.values()}
            if "running" in states or done():
                return workers
            if not workers and demand is None:  # an adaptive cluster grows only when a task is waiting
                demand = self.client.submit(abs, 0, pure=False)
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


def _constant(value: Any, _: None) -> Any:
    return value


def _items(argument: Any) -> Iterator[Any]:
    """A task's argument is one thing, or lists of things."""
    if type(argument) is list:
        for item in argument:
            yield from _items(item)
    else:
        yield argument


def _futures_in(argument: Any) -> Iterator[Any]:
    return (item for item in _items(argument) if isinstance(item, Future))


def _replaced(argument: Any, replace: Callable[[Any], Any]) -> Any:
    """With each of its futures replaced."""
    if type(argument) is list:
        return [_replaced(item, replace) for item in argument]
    return replace(argument) if isinstance(argument, Future) else argument


def _call(release: str, function: Callable[[Any], Any], argument: Any) -> Any:
    """Faults in the data come back as values, which keeps tracebacks out of the workers' logs."""
    if release != RELEASE:  # a worker that joined after the start
        return _other_code(f"A worker has {RELEASE}", release)
    if faults := [item for item in _items(argument) if isinstance(item, Exception)]:
        return faults[0]
    try:
        return function(argument)
    except (ValueError, OSError, ImportError) as error:
        return error
