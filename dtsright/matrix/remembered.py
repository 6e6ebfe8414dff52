"""Decoding a format once in a fit, where memory allows."""

import math
from typing import Any, cast

import numpy as np

from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Index
from dtsright.matrix.spans import chunk_index, relative, shifted, span_of
from dtsright.matrix.values import MISSING_CALL, as_float
from dtsright.matrix.views import View


class Remembered(View):
    """Keeps decoded chunks, packed, while they fit in ``room``. For this process alone: Dask could not spill them."""

    def __init__(self, base: Matrix, room: int) -> None:
        super().__init__(base)
        self.packs, self.by_column, self.room = True, base.by_column, room
        self._kept: dict[tuple[int, int], Calls] = {}

    def calls(self, rows: Index, columns: Index) -> Calls | np.ndarray:
        chunk = self._chunk(rows, columns)
        top, left = chunk[0].start, chunk[1].start
        if (top, left) not in self._kept:
            size = math.prod(span.stop - span.start for span in chunk) // 4
            if size > self.room or not isinstance(columns, slice):
                return self.base.calls(rows, columns)
            if not isinstance(tile := self.base.calls(*chunk), Calls):
                return tile[relative(rows, top)][:, shifted(columns, left)]
            self.room -= tile.codes.nbytes
            self._kept[top, left] = tile
        kept = self._kept[top, left]
        places = kept.places
        places = relative(rows, top - places.start) if isinstance(places, slice) else places[relative(rows, top)]
        return Calls(kept.codes[relative(columns, left)], places)

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        if tuple(span.start for span in self._chunk(rows, columns)) not in self._kept:
            return self.base.read(rows, columns) if isinstance(columns, slice) else self.base.take(rows, columns)
        tile = cast(Calls, self.calls(rows, columns)).unpacked()
        return tile if self.dtype == np.int8 else as_float(tile, MISSING_CALL, self.dtype)

    take = read

    def copies(self, rows: slice, columns: slice) -> np.ndarray:
        return self.base.copies(rows, columns)

    def part(self, rows: slice, columns: slice) -> tuple[Matrix, dict[Any, Any]]:
        return self, {}

    def bind(self, inputs: dict[Any, Any]) -> Matrix:
        return self

    def _chunk(self, rows: Index, columns: Index) -> tuple[slice, ...]:
        numbers = (
            chunk_index(edges, span_of(index).start) for edges, index in zip(self.edges, (rows, columns), strict=True)
        )
        return tuple(slice(*edges[at : at + 2].tolist()) for edges, at in zip(self.edges, numbers, strict=True))
