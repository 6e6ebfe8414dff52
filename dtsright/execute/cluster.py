"""Tasks on a dask.distributed cluster, whose workers may come and go."""

import asyncio
import sys
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import dask
import dask.array as da
import numpy as np
from distributed import Client, KilledWorker, default_client

from dtsright.arguments import DaskClient
from dtsright.execute.executor import FAN_IN, Call, Combine, Executor, LostData, branches
from dtsright.execute.sealed import Sealed, seal
from dtsright.execute.steps import RELEASE, Recipe, Step, call
from dtsright.execute.workers import await_workers, check_versions, require_scheduler
from dtsright.machine import WORKER_SHARE
from dtsright.matrix.base import Matrix
from dtsright.matrix.dask_array import DaskMatrix
from dtsright.matrix.spans import cut_at, cut_every

FETCH_SECONDS = 15  # doubled at each try; it ends the wait for a finished result whose worker has just died
CHECK_SECONDS = 1  # between looks at the workers, while a task runs
MOST_FETCHES = 10  # for the small results of one sweep; a fetch costs the coordinator as much as three tasks
LARGE_FUNCTION = 2**19  # bytes, such as of a baseline hazard; a smaller one costs less to repeat than to share
LARGE_COPY = 2**21  # bytes, which take about as long to send as a worker takes to answer
RETRIES = 2  # after Dask has given up on a task whose workers kept dying


def find_client(client: DaskClient) -> Client | None:
    if client is None:
        try:
            return default_client()
        except ValueError:
            return None
    if not isinstance(client, Client):
        raise ValueError(f"client must be a distributed.Client or None, not {type(client).__name__}.")
    return client


class Cluster(Executor):
    remote = True

    def __init__(self, client: Client) -> None:
        self.client, self.place = client, f"the Dask cluster at {client.scheduler and client.scheduler.address}"
        self._unfinished: WeakKeyDictionary[Any, Recipe] = WeakKeyDictionary()
        self._stand_ins: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        self._first_worker = uuid.uuid4().int % 2**30  # so that fits on one cluster do not all crowd its first workers
        workers = self.count_workers()
        self.memory = int(min(WORKER_SHARE * (worker["memory_limit"] or 0) or 2**30 for worker in workers))
        check_versions(client)

    def count_workers(self) -> list[dict[str, Any]]:
        """Is called before each pass, as a fit starts with the first worker and a queue delivers the rest later."""
        by_address = await_workers(self.client)
        workers = list(by_address.values())
        self._addresses = deque(address for address, worker in by_address.items() if worker.get("status") != "paused")
        self._addresses.rotate(self._first_worker)
        self.workers = len(workers)
        self.threads = sum(worker["nthreads"] for worker in workers)
        self.threads_per_worker = max(worker["nthreads"] for worker in workers)
        return workers

    def nth_worker(self, number: int) -> int:
        return self._first_worker + number

    def adopt(self, matrix: Matrix) -> Matrix:
        """Scatter a matrix that only this process holds over the workers, once."""
        if matrix.portable:
            return matrix
        await_workers(self.client)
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
            except OSError:  # the tiles so far may have filled them all, or this one's worker has died
                time.sleep(CHECK_SECONDS)  # for the scheduler to notice that
                await_workers(self.client)
        return self.client.scatter(tile, hash=False)

    def submit(self, calls: Sequence[Call], workers: Sequence[int] = ()) -> list[Any]:
        return self._start(self._sealed(calls, workers))

    def combined(
        self,
        calls: Sequence[Call],
        combine: Combine,
        fan_in: int = FAN_IN,
        workers: Sequence[int] = (),
        combining_workers: Sequence[int] = (),
    ) -> list[Any]:
        """A future for each ``fan_in`` tasks. Their own are dropped, so the scheduler has nothing to report of them.

        ``combining_workers`` places what combines them, as ``workers`` places the calls.
        """
        return self._start(self._sealed(calls, workers), seal(combine)[0], fan_in, combining_workers)

    def share(self, value: Any, worker: int | None = None) -> Any:
        """Sends it as a task, which, unlike scattered data, is made again if its worker dies.

        This process holds a copy until the task is done, so it waits for a large one.
        """
        (future,) = self._start(steps := self._sealed([(_same, value)], () if worker is None else [worker]))
        if len(getattr(steps[0].argument, "pickled", b"")) > LARGE_COPY:
            self._result(future, fetch=False)
        return future

    def reduce(
        self,
        calls: Sequence[Call],
        combine: Combine,
        lanes: int = 1,
        fan_in: int = FAN_IN,
        workers: Sequence[int] = (),
        done: Callable[[int], None] | None = None,
    ) -> Any:
        lowest = deque(level := self.combined(calls, combine, fan_in, workers))
        while len(level) > 1:
            level = self.submit([(combine, branch) for branch in branches(level)])
        while done and lowest:
            self._result(lowest.popleft(), fetch=False)
            done(min(len(calls), fan_in * (-(-len(calls) // fan_in) - len(lowest))))
        return level[0]

    def _sealed(self, calls: Sequence[Call], workers: Sequence[int]) -> list[Step]:
        """A function that several tasks have is pickled once. A large one is also sent once, as their last input."""
        uses, functions, steps = Counter(id(function) for function, _ in calls), {}, []
        for at, (function, argument) in enumerate(calls):
            if (number := id(function)) not in functions:
                sealed, futures = seal(function)
                assert not futures, "they belong in the argument"
                shared = uses[number] > 1 and sys.getsizeof(sealed) > LARGE_FUNCTION
                functions[number] = (None, [self.share(sealed)]) if shared else (sealed, [])
            (own, last), (rest, inputs) = functions[number], seal(argument)
            steps.append(Step(own, rest, [*map(self._stand_in, inputs), *last], self._address(workers, at)))
        return steps

    def _address(self, workers: Sequence[int], number: int) -> str | None:
        return self._addresses[workers[number] % len(self._addresses)] if workers else None

    def _start(
        self,
        steps: Sequence[Step],
        combine: Sealed | None = None,
        fan_in: int = 1,
        combining_workers: Sequence[int] = (),
        addresses: list[str] | None = None,
    ) -> list[Any]:
        """Sends the steps and what combines them, and notes each future's recipe."""
        futures = self._send(steps, addresses)
        parts = list(branches(futures, fan_in))
        if combine:
            combining = [
                Step(combine, None, part, self._address(combining_workers, at)) for at, part in enumerate(parts)
            ]
            futures = self._send(combining, addresses)
        for future, part, own in zip(futures, parts, branches(steps, fan_in), strict=True):
            self._unfinished[future] = Recipe({str(each.key) for each in (future, *part)}, own, combine)
        return futures

    def _send(self, steps: Sequence[Step], addresses: list[str] | None) -> list[Any]:
        require_scheduler(self.client)
        name = f"dtsright-{uuid.uuid4().hex}"  # so that fits on one cluster share no key
        for future in [future for future in self._unfinished if future.done()]:
            del self._unfinished[future]
        keys = [(name, number) for number in range(len(steps))]
        placed = {key: at for key, step in zip(keys, steps, strict=True) if (at := addresses or step.worker)}
        placement = dask.annotate(workers=placed.get, allow_other_workers=True) if placed else nullcontext()
        with warnings.catch_warnings(), placement:
            warnings.filterwarnings("ignore", "Sending large graph")  # residuals, which differ at every sweep
            return self.client.map(
                partial(call, RELEASE),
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

    def run(
        self, calls: Sequence[Call], lanes: int = 1, small: bool = False, workers: Sequence[int] = ()
    ) -> Generator[Any, None, None]:
        bundled, each = small and len(calls) > FAN_IN, -(-len(calls) // MOST_FETCHES)
        futures = deque(self.combined(calls, list, each, workers) if bundled else self.submit(calls, workers))
        try:
            while futures:
                result = self.fetch(futures[0])
                futures.popleft().release()
                yield from result if bundled else [result]
        finally:
            for future in futures:
                future.release()

    def _result(self, future: Any, fetch: bool = True) -> Any:
        retries, patience = 0, FETCH_SECONDS
        while True:
            try:
                if not future.done():
                    self.client.sync(_wait_briefly, future, callback_timeout=FETCH_SECONDS)
                if future.done():
                    require_scheduler(self.client)  # closing a client ends its futures too
                    # A timeout here also cancels the transfer, which can break the client (dask/distributed#8514).
                    return future.result(timeout=(patience := 2 * patience)) if fetch else None
            except TimeoutError:
                if future.status == "error" and isinstance(future.exception(), TimeoutError):
                    raise
            except KilledWorker:
                if (retries := retries + 1) > RETRIES:
                    raise ChildProcessError(
                        "Workers keep dying in the same task, most often for lack of memory. "
                        "Give them more, or lower memory_budget; their logs have the reason."
                    ) from None
                future.retry()
                continue
            except CancelledError:
                require_scheduler(self.client)
                raise LostData(
                    "Data that only a worker held was lost with it. Fit from a store, which can be read again."
                ) from None
            workers = await_workers(self.client, future.done)  # a paused worker still finishes what it has begun
            future = self._past_paused(future, workers)

    def _past_paused(self, future: Any, workers: dict[str, Any]) -> Any:
        """A paused worker keeps the tasks that it has been given. So those, and all that wait for them, go again."""
        paused = [address for address, worker in workers.items() if worker.get("status") == "paused"]
        if not paused or future.done():
            return future
        processing = self.client.processing()  # of all, as asking for one that has just left is an error
        stuck = {str(key) for address in paused for key in processing.get(address, ())}
        running = [address for address in workers if address not in paused]

        def again(waiting: Any) -> Any:
            waiting = self._stand_in(waiting)
            if waiting.done() or waiting not in self._unfinished:
                return waiting
            recipe = self._unfinished[waiting]
            moved = [again(given) is not given for step in recipe.steps for given in step.inputs]
            if recipe.keys & stuck or any(moved):
                steps = [replace(step, inputs=list(map(self._stand_in, step.inputs))) for step in recipe.steps]
                (self._stand_ins[waiting],) = self._start(steps, recipe.combine, len(steps), addresses=running)
            return self._stand_in(waiting)

        return again(future)

    def _stand_in(self, future: Any) -> Any:
        while future in self._stand_ins:
            future = self._stand_ins[future]
        return future


async def _wait_briefly(future: Any) -> None:
    """Raises nothing. Dask's own timeout would leave the future in a cycle, and so all its inputs on the workers."""
    waiting = asyncio.ensure_future(future.exception())
    await asyncio.wait([waiting], timeout=CHECK_SECONDS)
    waiting.cancel()


def _same(value: Any) -> Any:
    return value
