"""What threads and a Dask cluster have in common, so no caller need ask which. Defaults are for threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dtsright.matrix.base import Matrix

FAN_IN = 8  # results that meet at one node of a tree

Call = tuple[Callable[[Any], Any], Any]  # a function and its argument, within which handles arrive as their values
Combine = Callable[[list[Any]], Any]  # of neighbouring results, in order; it must not change them


class LostData(ConnectionError):
    """Scattered or persisted data died with a worker."""


class Executor(ABC):
    """A result that is not fetched is known by a handle: a future on a cluster, and on threads the result itself.

    ``lanes`` is the most threads that this process may use. ``workers`` has any number for each call: equal ones mean
    one worker, as long as that stays and keeps up.
    """

    remote: bool
    place: str  # for messages
    workers: int
    threads: int
    threads_per_worker: int
    memory: int  # the default budget of a process that reads

    def count_workers(self) -> object:  # noqa: B027
        """Brings the numbers of workers and threads up to date."""

    def nth_worker(self, number: int) -> int:
        """An entry of ``workers`` that means the same worker to every executor on this cluster."""
        return number

    def adopt(self, matrix: Matrix) -> Matrix:
        """The matrix, in a form that tasks can reach."""
        return matrix

    def share(self, value: Any, worker: int | None = None) -> Any:
        """A handle of something that many calls need, so that it is sent only once."""
        return value

    def fetch(self, handle: Any) -> Any:
        return handle

    def submit(self, calls: Sequence[Call], workers: Sequence[int] = ()) -> list[Any]:
        """The handles of the results."""
        return list(self.run(calls, self.threads, small=True))

    @abstractmethod
    def run(
        self, calls: Sequence[Call], lanes: int = 1, small: bool = False, workers: Sequence[int] = ()
    ) -> Generator[Any, None, None]:
        """The results in order, of which this process holds few at a time, unless they are known to be ``small``."""

    def reduce(
        self,
        calls: Sequence[Call],
        combine: Combine,
        lanes: int = 1,
        fan_in: int = FAN_IN,
        workers: Sequence[int] = (),
        done: Callable[[int], None] | None = None,
    ) -> Any:
        """The handle of the results, combined in a tree whose shape depends on their number alone.

        The lowest nodes take ``fan_in`` results each. ``done`` hears how many calls have ended.
        """

        def counted() -> Iterator[Any]:
            for count, result in enumerate(self.run(calls, lanes), 1):
                if done:
                    done(count)
                yield result

        level = list(map(combine, branches(counted(), fan_in)))
        while len(level) > 1:
            level = list(map(combine, branches(level)))
        return level[0]


@dataclass(frozen=True)
class Kept:
    """A result that stays where it was made, so that further work goes to it."""

    handle: Any
    executor: Executor

    def get(self) -> Any:
        return self.executor.fetch(self.handle)

    def then(self, function: Callable[[Any], Any]) -> "Kept":
        return Kept(self.executor.submit([(function, self.handle)])[0], self.executor)

    def apply(self, functions: Sequence[Callable[[Any], Any]]) -> list[Any]:
        return apply_each(self.executor, [(function, self.handle) for function in functions])


def apply_each(executor: Executor, calls: Sequence[Call]) -> list[Any]:
    """Small results, made on as many workers as there are, and brought here in one trip."""
    if len(calls) <= 1:
        return list(executor.run(calls))
    return executor.fetch(executor.reduce(calls, list, fan_in=len(calls), workers=range(len(calls))))


def branches(items: Iterable[Any], fan_in: int = FAN_IN) -> Iterator[list[Any]]:
    items = iter(items)
    while branch := list(islice(items, fan_in)):
        yield branch
