"""Fits that share their passes.

A fit is a generator. Where it needs something of X, it yields a request, and is sent the answer. ``together`` makes
one such fit of several, and ``drive`` runs one on an engine. So folds, subsamples and responses all read X at once.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from operator import attrgetter
from typing import Any, ClassVar, TypeVar

from dtsright.passes.engine import Engine


class Request:
    # Where fits ask for different things, the lowest goes first, so that they come back into step for the dear passes.
    order: ClassVar[int]

    @classmethod
    def answer(cls, engine: Engine, requests: Sequence[Any]) -> list[Any]:
        """An answer for each of several requests of this kind, from the passes that one would take."""
        raise NotImplementedError


Result = TypeVar("Result")
Reads = Generator[list[Request], Any, Result]  # yields requests of one kind, and is sent a list of their answers


@dataclass(frozen=True)
class Finished:
    result: Any


def by_owner(requests: Sequence[Any]) -> dict[object, list[Any]]:
    """For requests that have an ``owner``, which the fits of one response share. It must equal its pickled copy."""
    return {owner: list(own) for owner, own in groupby(requests, attrgetter("owner"))}


def ask(request: Request) -> Reads[Any]:
    (answer,) = yield [request]
    return answer


def advance(fit: Reads[Any], answers: list[Any] | None) -> list[Request] | Finished:
    try:
        return fit.send(answers)
    except StopIteration as stop:
        return Finished(stop.value)


def _in_turn(fits: list[Any], answers: dict[int, Any]) -> Iterable[Any]:
    return (advance(fits[number], own) for number, own in answers.items())


def together(fits: list[Any], advance_all: Callable[..., Iterable[Any]] = _in_turn) -> Reads[list[Any]]:
    """The results of the fits. ``advance_all`` does what ``advance`` does, for those that have answers, by number."""
    results: dict[int, Any] = {}
    waiting: dict[int, Any] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(fits)))
    while True:
        waiting.update(dict.fromkeys(answers))  # frees their residuals, and keeps their places in the order
        waiting.update(zip(answers, advance_all(fits, answers), strict=True))
        results |= {number: waiting.pop(number).result for number in answers if isinstance(waiting[number], Finished)}
        if not waiting:
            return [results[number] for number in range(len(fits))]
        first = min(own[0].order for own in waiting.values())
        sizes = {number: len(own) for number, own in waiting.items() if own[0].order == first}
        found = iter((yield [request for number in sizes for request in waiting[number]]))
        answers = {number: list(islice(found, size)) for number, size in sizes.items()}


def drive(engine: Engine, fit: Reads[Result]) -> Result:
    answers = None
    while not isinstance(requests := advance(fit, answers), Finished):
        answers = requests[0].answer(engine, requests)
        del requests
    return requests.result
