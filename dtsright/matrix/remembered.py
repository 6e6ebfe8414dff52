"""Decoding a format once in a fit, where memory allows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Genotypes, Index
from dtsright.matrix.spans import chunk_index, relative, span_of
from dtsright.matrix.values import MISSING_CALL, as_float
from dtsright.matrix.views import View


class Remembered(View):
    """Keeps decoded chunks, compact, while they fit in ``room``. For this process alone: Dask could not spill them."""

    def __init__(self, base: Matrix, room: int) -> None:
        super().__init__(base)
        self.packs, self.by_column, self.room = True, base.by_column, room
        self.only_calls = base.only_calls
        self._kept: dict[tuple[int, int], Genotypes] = {}
        self._plain: set[tuple] = set()  # chunks that a way of reading gave only as plain numbers

    def calls(self, rows: Index, columns: Index) -> Calls | np.ndarray:
        kept = self._part(rows, columns, self.base.calls)
        return kept if isinstance(kept, Calls) else self.base.calls(rows, columns)

    def compact(self, rows: Index, columns: Index) -> Genotypes | np.ndarray:
        return self._part(rows, columns, self.base.compact) or self.base.compact(rows, columns)

    def _part(self, rows: Index, columns: Index, read: Callable[..., Any] | None) -> Genotypes | None:
        """Of a chunk that is kept, or that ``read`` gives in a form to keep. A few columns do not repay a chunk."""
        chunk = self._chunk(rows, columns)
        corner, cells = (chunk[0].start, chunk[1].start), math.prod(span.stop - span.start for span in chunk)
        if read and (corner, read) not in self._plain and corner not in self._kept and isinstance(columns, slice):
            if cells // 4 > self.room:
                return None
            if isinstance(tile := read(*chunk), np.ndarray):
                self._plain.add((corner, read))
                return None
            self.room -= tile.stored.nbytes
            self._kept[corner] = tile
        kept = self._kept.get(corner)
        return kept and kept.take(relative(columns, corner[1])).of_rows(relative(rows, corner[0]))

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        if not isinstance(kept := self._part(rows, columns, None), Calls):
            return self.base.read(rows, columns) if isinstance(columns, slice) else self.base.take(rows, columns)
        return kept.unpacked() if self.dtype == np.int8 else as_float(kept.unpacked(), MISSING_CALL, self.dtype)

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
