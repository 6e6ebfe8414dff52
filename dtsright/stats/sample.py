"""The rows of a fit. With millions of them, a vector of equal values takes no memory, here or in a task."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dtsright.stats.stack import Stacked, taken

COMPACT_ROWS = 2**21  # with more, a vector's memory matters more than the speed of its products


@dataclass(frozen=True)
class Sample:
    """The rows of X that a fit uses, and what it knows of each."""

    rows: np.ndarray  # sorted
    y: np.ndarray
    weight: np.ndarray
    fixed: Stacked  # (terms, rows): the intercept and covariates, which are always kept
    block: np.ndarray | None = None
    offset: np.ndarray | None = None  # a known part of each row's linear prediction

    def take(self, index: np.ndarray | slice) -> Self:
        rows = self.rows[index]
        block, offset = (None if values is None else values[index] for values in (self.block, self.offset))
        weight, fixed = (_taken(values, index, len(rows)) for values in (self.weight, self.fixed))
        return type(self)(rows, self.y[index], weight, fixed, block, offset)

    def with_offset(self, linear: np.ndarray) -> np.ndarray:
        return linear if self.offset is None else linear + self.offset

    def for_rows(self, rows: slice) -> Self:
        return self.take(slice(*np.searchsorted(self.rows, [rows.start, rows.stop])))

    def thinned(self, most: int) -> Self:
        return self if len(self.rows) <= most else self.take(thinned_index(len(self.rows), most))

    def normalised(self) -> Self:
        """A copy whose weights sum to Kish's effective sample size, so that their unit does not matter."""
        return replace(self, weight=compact(self.weight * (self.weight.sum() / (self.weight**2).sum())))

    @cached_property
    def size(self) -> float:
        return float(self.weight.sum())

    def __reduce__(self) -> tuple[Any, ...]:
        """Small, as the scheduler keeps a copy of whatever a task carries."""
        steps = np.diff(self.rows, prepend=self.rows[:1])
        steps = steps.astype(np.min_scalar_type(steps.max(initial=0)))
        others = (values[..., :1] if _is_compact(values) else values for values in (self.weight, self.fixed))
        return _received, (self.rows[:1], steps, self.y, self.block, *others, self.offset)


def thinned_index(count: int, most: int) -> np.ndarray:
    """At most ``most`` positions. They are drawn, as a stride could fall in step with the row order."""
    return np.sort(np.random.default_rng(0).choice(count, min(most, count), replace=False, shuffle=False))


def spaced_index(count: int, most: int) -> np.ndarray:
    """At most ``most`` positions, evenly spaced."""
    return np.arange(min(count, most)) * count // min(count, most)


def compact(values: np.ndarray) -> np.ndarray:
    """The same values, in no memory if they are many and all alike."""
    alike = values.shape[-1] > COMPACT_ROWS and values.size and not np.ptp(values)
    return np.broadcast_to(values.flat[0], values.shape) if alike else values


def _is_compact(values: Stacked) -> bool:
    return isinstance(values, np.ndarray) and values.size > 1 and not values.strides[-1]


def _taken(values: Stacked, index: np.ndarray | slice, count: int) -> Any:
    if count > COMPACT_ROWS and _is_compact(values):
        return np.broadcast_to(values[..., :1], (*values.shape[:-1], count))
    return values[index] if len(values.shape) == 1 else taken(values, index)


def _received(
    first: np.ndarray,
    steps: np.ndarray,
    y: np.ndarray,
    block: np.ndarray | None,
    weight: np.ndarray,
    fixed: Any,
    offset: np.ndarray | None = None,
) -> Sample:
    weight, fixed = (
        np.broadcast_to(v, (*v.shape[:-1], len(y))) if v.shape[-1] < len(y) else v for v in (weight, fixed)
    )
    return Sample(first + np.cumsum(steps, dtype=np.int64), y, weight, fixed, block, offset)
