"""Decoding a format once in a command or a fit, where memory allows. Not on workers, as Dask cannot spill it."""

import threading
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Genotypes, Index
from dtsright.matrix.spans import as_run, chunk_index, relative, span_of
from dtsright.matrix.values import MISSING_CALL, as_float
from dtsright.matrix.views import Subset, View, origin_of, part_of


class _Chunk(NamedTuple):
    tile: Genotypes
    columns: np.ndarray  # that it has, by their numbers in the source
    reader: object  # the view that decoded it


class DecodedChunks:
    def __init__(self) -> None:
        self.kept: dict[Hashable, _Chunk] = {}
        self._size, self._lock = 0, threading.Lock()

    def make_room(self, size: int, room: int, reader: object) -> bool:
        """An earlier view's chunks give way, as they may be mostly of columns that a filter has since dropped."""
        with self._lock:
            if self._size + size > room and any(chunk.reader is not reader for chunk in self.kept.values()):
                self.kept = {key: chunk for key, chunk in self.kept.items() if chunk.reader is reader}
                self._size = sum(chunk.tile.stored.nbytes for chunk in self.kept.values())
            return self._size + size <= room

    def keep(self, key: Hashable, chunk: _Chunk) -> None:
        with self._lock:
            self._size += chunk.tile.stored.nbytes - (old.tile.stored.nbytes if (old := self.kept.get(key)) else 0)
            self.kept[key] = chunk


def remembered(matrix: Matrix, chunks: DecodedChunks, room: int) -> Matrix:
    """A view that keeps what it decodes among the ``chunks``, while they fit in ``room``, and looks there first."""
    if isinstance(matrix, Subset) and matrix.only_calls:  # all rows are decoded anyway, so a holdout can have them too
        return part_of(_Remembered(part_of(matrix.base, None, matrix.columns), chunks, room), matrix.rows, None)
    return _Remembered(matrix, chunks, room)


class _Remembered(View):
    def __init__(self, base: Matrix, chunks: DecodedChunks, room: int) -> None:
        super().__init__(base)
        self.packs, self.by_column, self.only_calls = True, base.by_column, base.only_calls
        self.chunks, self.room, (self._source, self._columns) = chunks, room, origin_of(base)
        self._token = object()  # stands for it in its chunks, where it would make a cycle
        self._plain: set[Hashable] = set()  # chunks that a way of reading gave only as plain numbers

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        kept = self._part(rows, columns, rough)
        return kept if kept and (rough or isinstance(kept, Calls)) else self.base.calls(rows, columns, rough)

    def _part(self, rows: Index, columns: Index, rough: bool | None) -> Genotypes | None:
        """Takes from a kept chunk. Unless ``rough`` is None it may decode one, but not for a few of its columns."""
        down, across = map(_chunk_around, self.edges, (rows, columns))
        wanted = self._columns[columns]
        key = self._source, down.start, chunk_index(self._source[0].edges[1], wanted[0])
        if not ((chunk := self.chunks.kept.get(key)) and np.isin(wanted, chunk.columns, kind="table").all()):
            size = (down.stop - down.start) * (across.stop - across.start) // 4
            if rough is None or (key, rough) in self._plain or not isinstance(columns, slice):
                return None
            if not self.chunks.make_room(size, self.room, self._token):
                return None
            if isinstance(tile := self.base.calls(down, across, rough), np.ndarray):
                self._plain.add((key, rough))
                return None
            self.chunks.keep(key, chunk := _Chunk(tile, self._columns[across], self._token))
        return chunk.tile.take(as_run(np.searchsorted(chunk.columns, wanted))).of_rows(relative(rows, down.start))

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        if not isinstance(kept := self._part(rows, columns, None), Calls):
            return self.base.take(rows, columns)
        return kept.unpacked() if self.dtype == np.int8 else as_float(kept.unpacked(), MISSING_CALL, self.dtype)

    take = read


def _chunk_around(edges: np.ndarray, index: Index) -> slice:
    at = chunk_index(edges, span_of(index).start)
    return slice(*edges[at : at + 2].tolist())
