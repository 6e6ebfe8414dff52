"""Tasks on a dask.distributed cluster, whose workers may come and go."""

import logging
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, default_client

from dtsright.arguments import DaskClient
from dtsright.engine.sealed import Sealed, seal
from dtsright.engine.tasks import LostData
from dtsright.engine.threads import Task
from dtsright.engine.tree import FAN_IN, Combine, branches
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
MOST_FETCHES = 10  # for the small results of one sweep; a fetch costs the coordinator as much as three tasks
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


@dataclass(frozen=True)
class _Step:
    """A task, ready to be sent."""

    function: Sealed
    argument: Sealed | None  # None for the list of its inputs
    inputs: list[Any]  # futures
    worker: str | None = None  # that it should run on


@dataclass(frozen=True)
class _Origin:
    """What makes a future's result: a step, or several that are combined."""

    keys: set[str]
    steps: list[_Step]
    combine: Sealed | None


class Cluster:
    remote = True

    def __init__(self, client: Client) -> None:
        self.client = client
        self._unfinished: WeakKeyDictionary[Any, _Origin] = WeakKeyDictionary()
        self._stand_ins: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        workers = self.count_workers()
        self.memory = int(min(WORKER_SHARE * (worker["memory_limit"] or 0) or 2**30 for worker in workers))
        self._check_versions()

    def count_workers(self) -> list[dict[str, Any]]:
        """Before each sweep, as a fit starts with the first worker and a queue delivers the rest one by one."""
        by_address = self._await_workers()
        workers = list(by_address.values())
        self._addresses = [address for address, worker in by_address.items() if worker.get("status") != "paused"]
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

    def submit(self, tasks: Sequence[Task], places: Sequence[int] = ()) -> list[Any]:
        """Tasks with the same place run on the same worker, while the workers stay the same and it keeps up."""
        steps = self._sealed(tasks, places)
        futures = self._send(steps)
        for future, step in zip(futures, steps, strict=True):
            self._unfinished[future] = _Origin({str(future.key)}, [step], None)
        return futures

    def combined(
        self,
        tasks: Sequence[Task],
        combine: Combine,
        fan_in: int = FAN_IN,
        places: Sequence[int] = (),
        homes: Sequence[int] = (),
    ) -> list[Any]:
        """A future for each ``fan_in`` tasks. Their own are dropped, so the scheduler has nothing to report of them.

        ``places`` are for the tasks, and ``homes`` for what combines them.
        """
        steps, (combiner, _) = self._sealed(tasks, places), seal(combine)
        parts = list(branches(self._send(steps), fan_in))
        futures = self._send([_Step(combiner, None, part, self._at(homes, at)) for at, part in enumerate(parts)])
        for future, part, own in zip(futures, parts, branches(steps, fan_in), strict=True):
            self._unfinished[future] = _Origin({str(each.key) for each in (future, *part)}, own, combiner)
        return futures

    def share(self, value: Any, place: int | None = None) -> Any:
        """What many tasks need goes once. As a task, unlike scattered data, it is made again if its worker dies."""
        return self.submit([(_same, value)], () if place is None else [place])[0]

    def tree(self, level: list[Any], combine: Combine) -> Any:
        """From the futures that ``combined`` gave, that of what ``tree.fold`` would give."""
        while len(level) > 1:
            level = self.submit([(combine, branch) for branch in branches(level)])
        return level[0]

    def _sealed(self, tasks: Sequence[Task], places: Sequence[int]) -> list["_Step"]:
        functions = {id(function): function for function, _ in tasks}
        sealed = {number: seal(function)[0] for number, function in functions.items()}
        steps = []
        for at, (function, argument) in enumerate(tasks):
            rest, inputs = seal(argument)
            steps.append(_Step(sealed[id(function)], rest, list(map(self._stand_in, inputs)), self._at(places, at)))
        return steps

    def _at(self, places: Sequence[int], number: int) -> str | None:
        return self._addresses[places[number] % len(self._addresses)] if places else None

    def _send(self, steps: Sequence["_Step"], workers: list[str] | None = None) -> list[Any]:
        self._require_scheduler()
        name = f"dtsright-{uuid.uuid4().hex}"  # so that fits on one cluster share no key
        for future in [future for future in self._unfinished if future.done()]:
            del self._unfinished[future]
        keys = [(name, number) for number in range(len(steps))]
        placed = {key: at for key, step in zip(keys, steps, strict=True) if (at := workers or step.worker)}
        placement = dask.annotate(workers=placed.get, allow_other_workers=True) if placed else nullcontext()
        with warnings.catch_warnings(), placement:
            warnings.filterwarnings("ignore", "Sending large graph")  # residuals, which differ at every sweep
            return self.client.map(
                partial(_call, RELEASE),
                [step.function for step in steps],
                [step.argument for step in steps],
                [step.inputs for step in steps],
                key=keys,
                pure=False,  # or Dask would pickle each task twice more, to hash it
            )

    def fetch(self, future: Any) -> Any:
        if isinstance(result := self._result(future), Exception):
            raise result
        return result

    def wait(self, future: Any) -> None:
        """Until it is done, without bringing its result here."""
        self._result(future, fetch=False)

    def run(self, tasks: Sequence[Task], lanes: int = 0) -> Generator[Any, None, None]:
        yield from self._in_turn(deque(self.submit(tasks)))

    def run_small(self, tasks: Sequence[Task]) -> Generator[Any, None, None]:
        """Like ``run``, for results that cost less to hold than to fetch one by one."""
        with closing(self._in_turn(deque(self.combined(tasks, list, -(-len(tasks) // MOST_FETCHES))))) as bundles:
            for bundle in bundles:
                yield from bundle

    def _in_turn(self, futures: deque[Any]) -> Generator[Any, None, None]:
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
            origin = self._unfinished[waiting]
            moved = [again(given) is not given for step in origin.steps for given in step.inputs]
            if origin.keys & stuck or any(moved):
                steps = [replace(step, inputs=list(map(self._stand_in, step.inputs))) for step in origin.steps]
                sent = self._send(steps, running)
                if origin.combine:
                    sent += self._send([_Step(origin.combine, None, sent)], running)
                self._stand_ins[waiting] = sent[-1]
                self._unfinished[sent[-1]] = _Origin({str(each.key) for each in sent}, steps, origin.combine)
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


def _same(value: Any) -> Any:
    return value


def _call(release: str, function: Sealed, argument: Sealed | None, inputs: list[Any]) -> Any:
    """Faults in the data come back as values, which keeps tracebacks out of the workers' logs."""
    if release != RELEASE:  # a worker that joined after the start
        return _other_code(f"A worker has {RELEASE}", release)
    if faults := [item for item in inputs if isinstance(item, Exception)]:
        return faults[0]
    try:
        return function.opened()(argument.opened(inputs) if argument else inputs)
    except (ValueError, OSError, ImportError) as error:
        return error
