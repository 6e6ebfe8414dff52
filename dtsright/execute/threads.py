"""Tasks on threads in this process."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np

from dtsright.execute.executor import Call, Executor


class Threads(Executor):
    remote, workers = False, 1

    def __init__(self, threads: int = 1, memory: int = 0, pool: ThreadPoolExecutor | None = None) -> None:
        """A ``pool`` of that many threads spares each run the start of its own."""
        self.threads, self.threads_per_worker, self.memory, self._pool = threads, threads, memory, pool
        self.place = f"{threads} thread(s) of this process"

    def run(
        self, calls: Sequence[Call], lanes: int = 1, small: bool = False, workers: Sequence[int] = ()
    ) -> Generator[Any, None, None]:
        if len(calls) == 1 or lanes == 1:
            yield from map(_quietly, calls)
            return
        lasting = self._pool if lanes == self.threads else None
        with nullcontext(lasting) if lasting else ThreadPoolExecutor(lanes, "dtsright") as pool:
            pending: deque[Future] = deque()
            for call in calls:
                # One more call is let in, so that no thread idles while the oldest ends or its result is used.
                if len(pending) > lanes and not small:
                    yield pending.popleft().result()
                pending.append(pool.submit(_quietly, call))
            while pending:
                yield pending.popleft().result()


def _quietly(call: Call) -> Any:
    with np.errstate(all="ignore"):  # which a thread does not inherit; results are checked for what overflow leaves
        return call[0](call[1])
