"""Views that look among decoded chunks first: those that this process keeps, or those that a task is given."""

import threading
from bisect import bisect_right
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Genotypes, Index
from dtsright.matrix.spans import as_run, chunk_index, cut_at, relative, span_of
from dtsright.matrix.values import MISSING_CALL, as_float
from dtsright.matrix.views import Subset, View, origin_of, part_of

SLABS = "slabs"  # their name among a task's inputs


class _Chunk(NamedTuple):
    tile: Genotypes
    columns: np.ndarray  # that it has, by their numbers in the source
    reader: object = None  # the view that decoded it


def as_kept(matrix: Matrix) -> tuple[Matrix, np.ndarray | None]:
    """The view whose chunks are kept, and the rows of that which the matrix has."""
    if isinstance(matrix, Subset) and matrix.only_calls:  # all rows are decoded anyway, so a holdout can have them too
        return part_of(matrix.base, None, matrix.columns), matrix.rows
    return matrix, None


def _in_source(matrix: Matrix, columns: Index) -> np.ndarray:
    return np.r_[columns] if not isinstance(matrix, Subset) or matrix.columns is None else matrix.columns[columns]


class _Looking(View):
    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.packs, self.packed, self.by_column, self.only_calls = True, base.packed, base.by_column, base.only_calls
        self._call_edges = base.call_edges

    @property
    def call_edges(self) -> np.ndarray:
        return self._call_edges

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        kept = self._part(rows, columns, rough)
        return kept if kept and (rough or isinstance(kept, Calls)) else self.base.calls(rows, columns, rough)

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        if not isinstance(kept := self._part(rows, columns, None), Calls):
            return self.base.take(rows, columns)
        return kept.unpacked() if self.dtype == np.int8 else as_float(kept.unpacked(), MISSING_CALL, self.dtype)

    take = read

    def _part(self, rows: Index, columns: Index, rough: bool | None) -> Genotypes | None:
        """Takes from a kept chunk. Unless ``rough`` is None it may decode one, but not for a few of its columns."""
        down, wanted = _chunk_around(self.edges[0], rows), _in_source(self.base, columns)
        if not ((chunk := self._kept(down, int(wanted[0]))) and np.isin(wanted, chunk.columns, kind="table").all()):
            if rough is None or not isinstance(columns, slice):
                return None
            if not (chunk := self._decoded(down, _chunk_around(self.call_edges, columns), rough)):
                return None
        return chunk.tile.take(as_run(np.searchsorted(chunk.columns, wanted))).of_rows(relative(rows, down.start))

    def _kept(self, down: slice, column: int) -> _Chunk | None:
        """The chunk that would have this column of the source."""
        raise NotImplementedError

    def _decoded(self, down: slice, across: slice, rough: bool) -> Any:
        """A new chunk, if it is one to keep."""


def _chunk_around(edges: np.ndarray, index: Index) -> slice:
    at = chunk_index(edges, span_of(index).start)
    return slice(*edges[at : at + 2].tolist())


class DecodedChunks:
    def __init__(self) -> None:
        self.kept: dict[Hashable, _Chunk] = {}
        self._size, self._lock = 0, threading.Lock()

    def make_room(self, size: int, room: int, reader: object) -> bool:
        """An earlier view's chunks give way, as they may be mostly of columns that a filter has since dropped."""
        with self._lock:
            if size <= room < self._size + size and any(chunk.reader is not reader for chunk in self.kept.values()):
                self.kept = {key: chunk for key, chunk in self.kept.items() if chunk.reader is reader}
                self._size = sum(chunk.tile.stored.nbytes for chunk in self.kept.values())
            return self._size + size <= room

    def keep(self, key: Hashable, chunk: _Chunk) -> None:
        with self._lock:
            self._size += chunk.tile.stored.nbytes - (old.tile.stored.nbytes if (old := self.kept.get(key)) else 0)
            self.kept[key] = chunk


def remembered(matrix: Matrix, chunks: DecodedChunks, room: int) -> Matrix:
    """A view that keeps what it decodes among the ``chunks``, while they fit in ``room``, and looks there first."""
    kept, rows = as_kept(matrix)
    return part_of(_Remembered(kept, chunks, room), rows, None)


class _Remembered(_Looking):
    def __init__(self, base: Matrix, chunks: DecodedChunks, room: int) -> None:
        super().__init__(base)
        self.chunks, self.room, (self._source, _) = chunks, room, origin_of(base)
        self._source_edges = self._source[0].call_edges
        self._token = object()  # stands for it in its chunks, where it would make a cycle
        self._plain: set[Hashable] = set()  # chunks that a way of reading gave only as plain numbers

    def _key(self, down: slice, column: int) -> Hashable:
        return self._source, down.start, chunk_index(self._source_edges, column)

    def _kept(self, down: slice, column: int) -> _Chunk | None:
        return self.chunks.kept.get(self._key(down, column))

    def _decoded(self, down: slice, across: slice, rough: bool) -> _Chunk | None:
        columns = _in_source(self.base, across)
        key, size = self._key(down, int(columns[0])), (down.stop - down.start) * len(columns) // 4
        if (key, rough) in self._plain or not self.chunks.make_room(size, self.room, self._token):
            return None
        if isinstance(tile := self.base.calls(down, across, rough), np.ndarray):
            self._plain.add((key, rough))
            return None
        self.chunks.keep(key, chunk := _Chunk(tile, columns, self._token))
        return chunk


@dataclass(frozen=True, repr=False, eq=False)
class Slab:
    """Neighbouring columns, decoded. It is a task's result, so Dask can move it, spill it, or make it again."""

    chunks: list[tuple[int, _Chunk]]  # each with its first row
    gaps: set[str]

    @classmethod
    def decoded(cls, matrix: Matrix, span: slice, room: int) -> "Slab":
        """As much as fits, since calls may turn to dosages half way through a file."""
        chunks: list[tuple[int, _Chunk]] = []
        for across in cut_at(span, matrix.call_edges):
            for down in cut_at(slice(0, matrix.shape[0]), matrix.edges[0]):
                if room <= 0 or isinstance(tile := matrix.calls(down, across, rough=True), np.ndarray):
                    return cls(chunks, set(matrix.gaps))
                chunks.append((down.start, _Chunk(tile, _in_source(matrix, across).copy())))
                room -= tile.stored.nbytes
        return cls(chunks, set(matrix.gaps))

    def excerpt(self, columns: np.ndarray) -> "Slab":
        """Those that it has of these columns of the source."""
        places = ((top, chunk, np.flatnonzero(np.isin(chunk.columns, columns))) for top, chunk in self.chunks)
        return Slab(
            [(top, _Chunk(its.tile.take(at), its.columns[at])) for top, its, at in places if len(at)], self.gaps
        )

    def __sizeof__(self) -> int:
        return sum(chunk.tile.stored.nbytes + chunk.columns.nbytes for _, chunk in self.chunks)


def with_slabs(matrix: Matrix) -> Matrix:
    """A view that looks first in the slabs that are bound to it, in the order of their columns."""
    kept, rows = as_kept(matrix)
    return part_of(_WithSlabs(kept), rows, None)


class _WithSlabs(_Looking):
    _slabs: tuple[Slab, ...] = ()
    _bands: dict[int, list[_Chunk]] | None = None  # by their first row

    def bind(self, inputs: dict[Any, Any]) -> Matrix:
        bound = self._over(self.base.bind({name: value for name, value in inputs.items() if name != SLABS}))
        bound._slabs, bound._bands = tuple(inputs.get(SLABS, ())), {}
        for top, chunk in (each for slab in bound._slabs for each in slab.chunks):
            bound._bands.setdefault(top, []).append(chunk)
        return bound

    @property
    def gaps(self) -> set[str]:
        return self.base.gaps.union(*(slab.gaps for slab in self._slabs))

    def _kept(self, down: slice, column: int) -> _Chunk | None:
        chunks = (self._bands or {}).get(down.start, [])
        return chunks[at - 1] if (at := bisect_right(chunks, column, key=lambda chunk: chunk.columns[0])) else None
