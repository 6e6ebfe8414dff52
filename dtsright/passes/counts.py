"""The sweep behind the genotype filters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import cut_at, shifted
from dtsright.passes.reader import Arrays, Reader


@dataclass(frozen=True)
class Counter:
    """For tiles of these rows."""

    rows: slice
    missing: int | None

    def __call__(self, tile: Calls | np.ndarray) -> np.ndarray:
        """Per column: how many values are present, their sum, and how many lie outside 0 to 2."""
        if isinstance(tile, Calls):
            return self._every_row.counts(tile)[:, 0] * [[1], [1], [0]]
        values = np.where(present := self.present(tile), tile, 0)
        return np.array([part.sum(axis=0, dtype=np.float64) for part in (present, values, (values < 0) | (values > 2))])

    def present(self, tile: np.ndarray) -> np.ndarray:
        return ~np.isnan(tile) if self.missing is None else tile != self.missing

    @cached_property
    def _every_row(self) -> Any:
        from dtsright.kernels.genotypes import Masks  # only now is Numba needed

        return Masks(np.ones((1, self.rows.stop - self.rows.start), bool))


@dataclass(frozen=True)
class ColumnCounts:
    """Per column: how many values are ``present``, their ``sum``, and how many lie ``outside`` 0 to 2."""

    rows: slice
    copies: bool = False  # whether to count the ``copies`` of the variant that those calls hold, too
    column_bytes = 32

    def for_rows(self, rows: slice) -> Self:
        return replace(self, rows=rows)

    def start(self, slab: slice) -> tuple[slice, np.ndarray]:
        return slab, np.zeros((4, slab.stop - slab.start))

    def add(self, state: tuple[slice, np.ndarray], reader: Reader, rows: slice) -> None:
        slab, matrix = state[0], reader.matrix
        counter = Counter(rows, matrix.missing)
        for columns in cut_at(slab, matrix.edges[1]) if self.copies else reader.spans(slab):
            totals = state[1][:, shifted(columns, slab.start)]
            totals[:3] += counter(tile := reader.read(rows, columns) if self.copies else reader.calls(rows, columns))
            if self.copies:
                totals[3] += (counter.present(cast(np.ndarray, tile)) * matrix.copies(rows, columns)).sum(axis=0)

    def merge(self, state: tuple[slice, np.ndarray], later: tuple[slice, np.ndarray]) -> None:
        np.add(state[1], later[1], out=state[1])

    def finish(self, state: tuple[slice, np.ndarray]) -> Arrays:
        return dict(zip(("present", "sum", "outside", "copies"), state[1], strict=True))
