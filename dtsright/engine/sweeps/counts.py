"""The sweep behind the genotype filters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtsright.engine.tasks import Arrays, Reader
from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import cut_at, shifted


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
        every_row = None
        for columns in cut_at(slab, matrix.edges[1]) if self.copies else reader.spans(slab):
            totals = state[1][:, shifted(columns, slab.start)]
            tile = reader.read(rows, columns) if self.copies else reader.calls(rows, columns)
            if isinstance(tile, Calls):
                from dtsright.engine.kernels.genotypes import Masks  # only now is Numba needed

                every_row = every_row or Masks(np.ones((1, rows.stop - rows.start), bool))
                totals[:2] += every_row.counts(tile)[:2, 0]
                continue
            present = ~np.isnan(tile) if matrix.missing is None else tile != matrix.missing
            values = np.where(present, tile, 0)
            totals[:3] += [
                part.sum(axis=0, dtype=np.float64) for part in (present, values, (values < 0) | (values > 2))
            ]
            if self.copies:
                totals[3] += (present * matrix.copies(rows, columns)).sum(axis=0)

    def merge(self, state: tuple[slice, np.ndarray], later: tuple[slice, np.ndarray]) -> None:
        np.add(state[1], later[1], out=state[1])

    def finish(self, state: tuple[slice, np.ndarray]) -> Arrays:
        return dict(zip(("present", "sum", "outside", "copies"), state[1], strict=True))
