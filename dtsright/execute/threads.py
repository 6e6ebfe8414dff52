"""Tasks on threads in this process."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

from dtsright.machine import cores, free_memory
from dtsright.matrix.base import Matrix

# A function of one argument, and that argument. On a cluster, futures within the argument arrive as their values.
Task = tuple[Callable[[Any], Any], Any]


class Threads:
    remote = False

    def __init__(self) -> None:
        self.threads = self.threads_per_worker = cores()
        self.workers = 1
        self.memory = free_memory()

    def count_workers(self) -> None:
        """They never change."""

    def adopt(self, matrix: Matrix) -> Matrix:
        return matrix

    def share(self, value: Any) -> Any:
        return value

    @staticmethod
    def run(tasks: Sequence[Task], lanes: int, kept: ThreadPoolExecutor | None = None) -> Generator[Any, None, None]:
        """Results in order, from ``lanes`` threads, which ``kept`` may hold.

        One more task is let in, so that no thread idles while the oldest ends or its result is used.
        """
        if len(tasks) == 1 or lanes == 1:
            yield from (function(argument) for function, argument in tasks)
            return
        with nullcontext(kept) if kept else ThreadPoolExecutor(lanes, "dtsright") as pool:
            pending: deque[Future] = deque()
            for task in tasks:
                if len(pending) > lanes:
                    yield pending.popleft().result()
                pending.append(pool.submit(*task))
            while pending:
                yield pending.popleft().result()
