"""The sweep behind the genotype filters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtsright.engine.tasks import Arrays, Reader
from dtsright.matrix.spans import shifted


@dataclass(frozen=True)
class ColumnCounts:
    """Per column: how many values are ``present``, their ``sum``, how many lie ``outside`` 0 to 2, and the ``copies``
    of the variant that they hold.
    """

    rows: slice
    column_bytes = 32

    def for_rows(self, rows: slice) -> Self:
        return replace(self, rows=rows)

    def start(self, slab: slice) -> tuple[slice, np.ndarray]:
        return slab, np.zeros((4, slab.stop - slab.start))

    def add(self, state: tuple[slice, np.ndarray], reader: Reader, rows: slice) -> None:
        slab, totals = state
        for columns, tile in reader.tiles(rows, slab):
            present = ~np.isnan(tile) if reader.matrix.missing is None else tile != reader.matrix.missing
            values = np.where(present, tile, 0)
            outside = (values < 0) | (values > 2)
            copies = present * (reader.matrix.copies(rows, columns) if reader.matrix.ploidy else np.int8(2))
            totals[:, shifted(columns, slab.start)] += [
                part.sum(axis=0, dtype=np.float64) for part in (present, values, outside, copies)
            ]

    def merge(self, state: tuple[slice, np.ndarray], later: tuple[slice, np.ndarray]) -> None:
        np.add(state[1], later[1], out=state[1])

    def finish(self, state: tuple[slice, np.ndarray]) -> Arrays:
        return dict(zip(("present", "sum", "outside", "copies"), state[1], strict=True))
