"""Some columns of the working set, over a run of rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dtsright.design.spill import Spilled
from dtsright.kernels.genotypes import unpacked
from dtsright.matrix.packed import Calls, packed_span
from dtsright.matrix.spans import as_run, relative, span_of


@dataclass(frozen=True)
class Band:
    rows: slice | np.ndarray  # or in a copy of a few rows, their sorted index
    arrays: list[Any]  # one (columns, rows) array for each time that columns were added
    places: np.ndarray  # (2, chosen columns): which array, and which row of it
    packed: bool = False  # whether the arrays hold bytes of calls, from the band's first row on

    def take(self, columns: slice) -> Self:
        return replace(self, places=self.places[:, columns])

    def values(self, rows: np.ndarray) -> np.ndarray:
        """A (chosen columns, rows) array in the matrix's type."""
        return self._joined(_unpacked if self.packed else _part, self._places_of(rows))

    def calls(self, rows: np.ndarray) -> Calls:
        own = self._places_of(rows)
        span = packed_span(span_of(own))
        return Calls(self._joined(_part, np.r_[span]), relative(as_run(own), 4 * span.start))

    def _places_of(self, rows: np.ndarray) -> np.ndarray:
        return rows - self.rows.start if isinstance(self.rows, slice) else np.searchsorted(self.rows, rows)

    def _joined(self, read: Any, own: np.ndarray) -> np.ndarray:
        numbers = np.unique(self.places[0])
        if len(numbers) <= 1:
            return read(self.arrays[numbers.sum()], self.places[1], own)
        result = np.empty(0)
        for number in numbers:
            chosen = self.places[0] == number
            part = read(self.arrays[number], self.places[1, chosen], own)
            result = result if result.size else np.empty((len(chosen), len(own)), part.dtype)
            result[chosen] = part
        return result


def _part(array: np.ndarray | Spilled, wanted: np.ndarray, own: np.ndarray) -> np.ndarray:
    if isinstance(array, Spilled):
        return array.read(wanted, own)
    if isinstance(run := as_run(own), slice):
        return array[wanted, run]
    first, last = own.min(), own.max()
    if last - first > 4 * len(own):
        return array[np.ix_(wanted, own)]
    return array[wanted, first : last + 1].take(own - first, axis=1)  # as for a fold: two plain copies beat one index


def _unpacked(array: np.ndarray | Spilled, wanted: np.ndarray, own: np.ndarray) -> np.ndarray:
    if isinstance(array, Spilled):
        array, wanted, own = array.read(wanted, own // 4), np.arange(len(wanted)), 4 * np.arange(len(own)) + own % 4
    return unpacked(Calls(array, own), variants=wanted)
