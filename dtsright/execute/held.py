"""Results that stay where they were made, and work on them there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtsright.execute.process import tuned_process

MOST_LANES = 8  # each needs its own copy of a held result


@dataclass(frozen=True)
class Held:
    """A result that stays where it was made: here, or as a future on a worker."""

    value: Any
    cluster: Any = None

    def get(self) -> Any:
        return self.cluster.fetch(self.value) if self.cluster else self.value

    def apply(self, functions: Sequence[Callable[[Any], Any]]) -> list[Any]:
        return applied([(function, self) for function in functions])

    def then(self, function: Callable[[Any], Any]) -> "Held":
        """The function's result, which is not waited for."""
        if not self.cluster:
            return Held(function(self.value))
        return Held(self.cluster.submit([(partial(in_a_task, function), self.value)])[0], self.cluster)

    @property
    def lanes(self) -> int:
        """How many functions may run at once."""
        return min(self.cluster.threads, MOST_LANES) if self.cluster else 1


def applied(work: Sequence[tuple[Callable[[Any], Any], Held]]) -> list[Any]:
    """Each function of its held result, side by side. What they give must be small."""
    if not work or not (cluster := work[0][1].cluster):
        return [function(held.value) for function, held in work]
    tasks = [(partial(in_a_task, function), held.value) for function, held in work]
    return (
        cluster.fetch(cluster.combined(tasks, list, len(tasks), range(len(tasks)))[0])
        if len(tasks) > 1
        else list(cluster.run(tasks))
    )


def quietly(function: Callable[[Any], Any], value: Any) -> Any:
    with np.errstate(all="ignore"):  # a thread does not inherit this
        return function(value)


def in_a_task(function: Callable[[Any], Any], value: Any) -> Any:
    with tuned_process():
        return quietly(function, value)
