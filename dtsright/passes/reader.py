"""How a task reads X, on a thread or on a Dask worker alike."""

import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, cast

import numpy as np

from dtsright.kernels.columns import Columns, DenseColumns, PackedColumns
from dtsright.kernels.genotypes import alike, repacked
from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Genotypes, Index, packed_span, side_by_side
from dtsright.matrix.spans import chunk_index, cut_at, cut_every, shifted, span_of

REPACKED_CHUNKS = 16  # at once, as the plan for that costs as much as ten variants
VARIANTS_AT_ONCE = 256  # of packed calls, as turning their totals into floats costs as much as adding 30 variants

Arrays = dict[str, np.ndarray]
Stamps = dict[tuple[int, int], int]  # by a chunk's place in the grid


@dataclass
class Reader:
    """Reads tiles for one task, verifies each chunk on first use, and counts bytes."""

    matrix: Matrix
    tile_bytes: int
    stamps: Stamps  # of the chunks verified so far
    bytes_read: int = 0

    def tiles(self, band: slice, columns: Index) -> Iterator[tuple[slice, slice, Columns]]:
        """A band of the sorted ``columns``, in parts: rows, positions in ``columns``, and their exact values."""
        index = np.r_[columns]
        for rows in self.matrix.row_tiles(band, self.tile_bytes):
            pending: list[Genotypes] = []
            first = 0
            for group in self.groups(index, self.matrix.is_large):
                tile = self.calls(rows, shifted(group, -columns.start) if isinstance(columns, slice) else index[group])
                if pending and not (isinstance(tile, Calls) and group.stop - first <= VARIANTS_AT_ONCE):
                    yield rows, slice(first, group.start), PackedColumns(pending)
                    pending, first = [], group.start
                if not isinstance(tile, np.ndarray):
                    pending.append(tile)
                else:
                    yield rows, group, DenseColumns(_finite(tile.T, rows, index[group]), self.matrix.missing)
                    first = group.stop
            if pending:
                yield rows, slice(first, len(index)), PackedColumns(pending)

    def spans(self, slab: slice) -> list[slice]:
        """The runs of columns in which to ask for ``calls``."""
        return cut_at(slab, self.matrix.call_edges if self.matrix.is_large else self.matrix.edges[1])

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        self._touch(rows, columns)
        return self.matrix.take(rows, columns)

    def calls(self, rows: slice, columns: Index, rough: bool = False, always: bool = False) -> Genotypes | np.ndarray:
        """``Matrix.calls``, if the matrix holds genotypes and, unless ``always``, is large enough for the kernels."""
        if not (self.matrix.packs and (always or self.matrix.is_large)):
            return self.read(rows, columns)
        self._touch(rows, columns)
        return self.matrix.calls(rows, columns, rough)

    def groups(self, columns: np.ndarray, packed: bool = False) -> list[slice]:
        """Runs of sorted ``columns`` that share a chunk or, if they are to stay ``packed``, one use of ``calls``."""
        edges = self.matrix.call_edges if packed else self.matrix.edges[1]
        if packed and self.matrix.seamless:
            return cut_every(slice(0, len(columns)), int(np.diff(edges).max()))
        return cut_at(slice(0, len(columns)), np.unique(np.searchsorted(columns, edges)))

    def _touch(self, rows: slice, wanted: Index) -> None:
        columns = span_of(wanted)
        down, across = self.matrix.edges
        i, j = chunk_index(down, rows.start), chunk_index(across, columns.start)
        stamp = self.matrix.stamp(rows, columns)
        if self.stamps.get((i, j)) != stamp:
            self.matrix.verify(rows, columns)
            if self.stamps.setdefault((i, j), stamp) != stamp:
                raise changed((i, j))
        if not self.matrix.divisible:
            rows, columns = slice(down[i], down[i + 1]), slice(across[j], across[j + 1])
        if self.matrix.by_column:
            columns = wanted if isinstance(wanted, slice) else slice(0, len(wanted))
        self.bytes_read += int(rows.stop - rows.start) * int(columns.stop - columns.start) * self.matrix.dtype.itemsize


@dataclass(frozen=True)
class Receipt:
    stamps: Stamps
    gaps: set[str]
    bytes_read: int


@dataclass(frozen=True)
class Job:
    """A task's work, with a reader. It is called with the matrix, that matrix's inputs, and the task's."""

    work: Callable[..., Any]
    stamps: Stamps
    tile_bytes: int
    sweep: str
    lanes: int

    def __call__(self, argument: list[Any]) -> tuple[Any, Receipt]:
        matrix, inputs, *own = argument
        reader = Reader(matrix.bind(inputs), self.tile_bytes, dict(self.stamps))
        reader.matrix.check_source()
        with _lanes_of(self.sweep, self.lanes):
            result = self.work(reader, *own)
        return result, Receipt(
            dict(reader.stamps.items() - self.stamps.items()), set(reader.matrix.gaps), reader.bytes_read
        )


def read_columns(band: slice, columns: np.ndarray, reader: Reader) -> np.ndarray:
    """The sorted ``columns`` of a band, one to a row, in the stored type."""
    matrix = reader.matrix
    result = np.empty((len(columns), band.stop - band.start), matrix.dtype)
    groups = reader.groups(columns)
    for rows in matrix.row_tiles(band, reader.tile_bytes):
        for group in groups:
            result[group, shifted(rows, band.start)] = reader.read(rows, columns[group]).T
    return _finite(result, band, columns)


def _finite(values: np.ndarray, rows: slice, columns: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and np.isinf(values).any():
        column, row = np.argwhere(np.isinf(values))[0]
        raise bad_value(np.inf, rows.start + row, columns[column])
    return values


def read_calls(columns: np.ndarray, reader: Reader) -> np.ndarray:
    """The codes of all rows of the sorted ``columns``, from a matrix that has ``only_calls``."""
    rows, groups = slice(0, reader.matrix.shape[0]), reader.groups(columns)
    result = np.empty((len(columns), packed_span(rows).stop), np.uint8)
    for run in cut_every(slice(0, len(groups)), REPACKED_CHUNKS):
        own = result[groups[run.start].start :]
        for tiles in alike([cast(Calls, reader.calls(rows, columns[group], always=True)) for group in groups[run]]):
            joined = side_by_side([tile for tile, _ in tiles])
            own[tiles[0][1].start : tiles[-1][1].stop] = repacked(cast(Calls, joined)).codes
    return result


def joined(pieces: Iterable[Arrays], summed: Collection[str] = ()) -> Arrays:
    """Each array of all pieces, joined along its last axis; or if it is among the ``summed``, added up."""
    pieces = list(pieces)
    parts = {name: [piece[name] for piece in pieces] for name in pieces[0]}
    return {
        name: reduce(np.add, own) if name in summed else np.concatenate(own, axis=-1) for name, own in parts.items()
    }


def changed(chunk: tuple[int, int]) -> OSError:
    return OSError(
        f"The data changed during the fit: chunk {chunk} was rewritten. Let the writer finish, then fit again."
    )


def bad_value(value: float, row: int, column: int) -> ValueError:
    place = f"at row {row}, column {column} (counting from 0)"
    if np.isnan(value):
        return ValueError(
            f"X has a missing value (NaN) {place}. The paper's method needs complete data. "
            "The estimators impute, as does the command without --method paper."
        )
    return ValueError(f"X has an infinite value {place}. Replace it with a number, or with NaN if it is unknown.")


_lock = threading.Lock()
_lanes: weakref.WeakValueDictionary[str, threading.Semaphore] = weakref.WeakValueDictionary()


def _lanes_of(sweep: str, lanes: int) -> threading.Semaphore:
    """Keeps a worker with many threads inside the budget."""
    with _lock:
        return _lanes.setdefault(sweep, threading.Semaphore(lanes))
