"""Combining tasks' results in a fixed tree, so that rounding does not depend on where they ran."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

FAN_IN = 8

Combine = Callable[[list[Any]], Any]  # of neighbouring results, in order; it must not change them


def branches(items: Iterable[Any], fan_in: int = FAN_IN) -> Iterator[list[Any]]:
    items = iter(items)
    while branch := list(islice(items, fan_in)):
        yield branch


def fold(results: Iterable[Any], combine: Combine) -> Any:
    """In this process, holding few of them at a time."""
    level = [combine(branch) for branch in branches(results)]
    return level[0] if len(level) == 1 else fold(level, combine)
