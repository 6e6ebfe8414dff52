"""Matrices that show another matrix differently, without copying it."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Genotypes, Index
from dtsright.matrix.values import Packing, as_float


class Composite(Matrix):
    """A matrix whose values are stored in others."""

    parts: Sequence[Matrix]

    def tags(self) -> str | None:
        tags = [part.tags() for part in self.parts]
        return None if None in tags else "".join(map(str, tags))

    def orders(self) -> list[np.ndarray]:
        return [order for part in self.parts for order in part.orders()]

    def check_source(self) -> None:
        for part in self.parts:
            part.check_source()

    @property
    def strict(self) -> bool:
        return all(part.strict for part in self.parts)

    @strict.setter
    def strict(self, strict: bool) -> None:
        for part in self.parts:
            part.strict |= strict

    @property
    def hash_all(self) -> bool:
        return any(part.hash_all for part in self.parts)

    @property
    def chunk_memory(self) -> int:
        return max(part.chunk_memory for part in self.parts)


class View(Composite):
    def __init__(self, base: Matrix) -> None:
        self.base = base
        self.dtype, self.edges, self.missing = base.dtype, base.edges, base.missing
        self.divisible, self.portable, self.ploidy = base.divisible, base.portable, base.ploidy
        self.holds_gil, self.is_remote = base.holds_gil, base.is_remote

    @property
    def parts(self) -> Sequence[Matrix]:  # type: ignore[override]
        return [self.base]

    @property
    def gaps(self) -> set[str]:
        return self.base.gaps

    def _in_base(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        return rows, columns

    def verify(self, rows: slice, columns: slice) -> None:
        self.base.verify(*self._in_base(rows, columns))

    def stamp(self, rows: slice, columns: slice) -> int:
        return self.base.stamp(*self._in_base(rows, columns))

    def counting(self, allele: int) -> Matrix | None:
        return (base := self.base.counting(allele)) and self._over(base)

    def part(self, rows: slice, columns: slice) -> tuple[Matrix, dict[Any, Any]]:
        base, inputs = self.base.part(*self._in_base(rows, columns))
        return self._over(base), inputs

    def bind(self, inputs: dict[Any, Any]) -> Matrix:
        return self._over(self.base.bind(inputs))

    def _over(self, base: Matrix) -> Self:
        view = copy.copy(self)
        view.base = base
        return view


class Transposed(View):
    """A view of a file that keeps features in rows."""

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.edges, self.packs = base.edges[::-1], base.packs  # a format that holds a variant in each row

    def _in_base(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        return columns, rows

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.base.read(columns, rows).T


@dataclass(frozen=True)
class _Share:
    """A run of a sorted index."""

    places: slice
    lowest: int
    bits: np.ndarray

    @classmethod
    def of(cls, index: np.ndarray | None, places: slice) -> Self | None:
        if index is None:
            return None
        own = index[places] - index[places.start]
        marks = np.zeros(own[-1] + 1, bool)
        marks[own] = True
        return cls(places, int(index[places.start]), np.packbits(marks))

    def index(self) -> np.ndarray:
        """An index with the run in its place. The pages before it are never touched."""
        index = np.zeros(self.places.stop, np.int64)
        index[self.places] = self.lowest + np.flatnonzero(np.unpackbits(self.bits).view(bool))
        return index


class Subset(View):
    """Some rows and columns, given as sorted indices; ``None`` keeps the whole axis."""

    _latest_share: _Share | None = None  # of the rows, which are the same for every task of most sweeps

    def __init__(self, base: Matrix, rows: np.ndarray | None, columns: np.ndarray | None) -> None:
        super().__init__(base)
        self.rows, self.columns = rows, columns
        self.edges = (_kept_edges(base.edges[0], rows), _kept_edges(base.edges[1], columns))
        self.packs, self.packed, self.by_column = base.packs, base.packed, base.by_column
        self.seamless = base.seamless
        self.only_calls, self._call_edges = base.only_calls, _kept_edges(base.call_edges, columns)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_call_edges": state["edges"][1]} | state)  # pickles of version 0.1 lack it

    @property
    def call_edges(self) -> np.ndarray:
        return self._call_edges

    def part(self, rows: slice, columns: slice) -> tuple[Matrix, dict[Any, Any]]:
        """A task carries only its own share of each index, at a bit an entry."""
        part, inputs = super().part(rows, columns)
        if not ((down := self._latest_share) and down.places == rows):
            self._latest_share = down = _Share.of(self.rows, rows)
        vars(part).update(rows=None, columns=None, _latest_share=None, _shares=(down, _Share.of(self.columns, columns)))
        return part, inputs

    def bind(self, inputs: dict[Any, Any]) -> Matrix:
        bound = super().bind(inputs)
        if shares := vars(bound).pop("_shares", None):
            vars(bound).update(zip(("rows", "columns"), (share and share.index() for share in shares), strict=True))
        return bound

    def _in_base(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        return _span(self.rows, rows), _span(self.columns, columns)

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        stored = columns if self.columns is None else self.columns[columns]
        return self._kept_rows(self.base.take(_span(self.rows, rows), stored), rows)

    take = read

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        down = rows if self.rows is None else self.rows[rows]
        return self.base.calls(down, columns if self.columns is None else self.columns[columns], rough)

    def identity(self) -> str:
        kept = b"/".join(b"" if index is None else index.tobytes() for index in (self.rows, self.columns))
        return hashlib.sha256(self.base.identity().encode() + kept).hexdigest()

    def _kept_rows(self, tile: np.ndarray, rows: slice) -> np.ndarray:
        if self.rows is None:
            return tile
        index = self.rows[rows] - self.rows[rows.start]
        return tile.T.take(index, axis=1).T if tile.strides[0] < tile.strides[1] else tile[index]


def part_of(matrix: Matrix, rows: np.ndarray | None, columns: np.ndarray | None) -> Matrix:
    """A ``Subset``, but never of another, and none where all is kept."""
    if rows is None and columns is None:
        return matrix
    if not isinstance(matrix, Subset):
        return Subset(matrix, rows, columns)
    pairs = (matrix.rows, rows), (matrix.columns, columns)
    return Subset(matrix.base, *(new if old is None else old if new is None else old[new] for old, new in pairs))


def origin_of(matrix: Matrix) -> tuple[tuple[Matrix, str], np.ndarray]:
    """A key that is the same for all views of the same rows of one source; and its columns' numbers in that source."""
    source, rows, columns = (
        (matrix.base, matrix.rows, matrix.columns) if isinstance(matrix, Subset) else (matrix, None, None)
    )
    digest = "" if rows is None else hashlib.sha256(rows.tobytes()).hexdigest()
    return (source, digest), np.arange(source.shape[1]) if columns is None else columns


def _kept_edges(edges: np.ndarray, kept: np.ndarray | None) -> np.ndarray:
    return edges if kept is None else np.unique(np.searchsorted(kept, edges))


def _span(kept: np.ndarray | None, span: slice) -> slice:
    return span if kept is None else slice(int(kept[span.start]), int(kept[span.stop - 1]) + 1)


class Unpacked(View):
    """The values that packed ones stand for."""

    def __init__(self, base: Matrix, packing: Packing) -> None:
        super().__init__(base)
        self.packing = packing
        self.dtype = np.dtype(np.float64) if packing.offset else np.result_type(base.dtype, np.float32)
        self.missing = None

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        return self.packing.unpack(self.base.take(rows, columns), self.dtype)

    take = read

    @property
    def chunk_memory(self) -> int:
        return self.base.chunk_memory + super(Composite, self).chunk_memory // 2


class Heterozygous(View):
    """1 - |x - 1| of genotypes: 1 for one copy, and 0 for none or two."""

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.dtype, self.missing, self.by_column = np.dtype(np.float32), None, base.by_column

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        return 1 - np.abs(as_float(self.base.take(rows, columns), self.base.missing, self.dtype) - 1)

    take = read
