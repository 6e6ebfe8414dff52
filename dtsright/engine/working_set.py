"""The working set: a few columns of X, kept so that steps need no pass over the store."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from dtsright.engine.engine import Engine
from dtsright.engine.plan import SWEEP_SHARE, split_rows
from dtsright.engine.process import tuned_process
from dtsright.engine.spill import Spilled
from dtsright.engine.threads import Threads
from dtsright.machine import cores
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import as_run, cut_every, shifted
from dtsright.matrix.values import COMPILED_TYPES

STAGE = "Reading the working set"
BAND_BYTES = 32 * 2**20
BUSY_COLUMNS, BUSY_CELLS = 256, 2**24  # sums over so large a set repay the trip to the workers
MOST_CLIENT_BYTES = 2**28  # in the memory of a cluster's client; a few columns of millions of rows spill instead


class RowData(Protocol):
    def for_rows(self, rows: slice) -> Self: ...


@dataclass(frozen=True)
class _Rows:
    index: np.ndarray

    def for_rows(self, rows: slice) -> "_Rows":
        return _Rows(self.index[slice(*np.searchsorted(self.index, [rows.start, rows.stop]))])


@dataclass(frozen=True)
class Band:
    """Some columns of the working set, over a run of rows."""

    rows: slice
    arrays: list[Any]  # one (columns, rows) array for each time that columns were added
    places: np.ndarray  # (2, chosen columns): which array, and which row of it

    def values(self, rows: np.ndarray) -> np.ndarray:
        """A (chosen columns, rows) array in the stored type."""
        own, numbers = rows - self.rows.start, np.unique(self.places[0])
        if len(numbers) == 1:
            return _part(self.arrays[numbers[0]], self.places[1], own)
        result = np.empty((self.places.shape[1], len(rows)), self.arrays[0].dtype)
        for number in numbers:
            chosen = self.places[0] == number
            result[chosen] = _part(self.arrays[number], self.places[1, chosen], own)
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


class HeldSet:
    """A working set that this process holds, and that someone else fills."""

    def __init__(self, matrix: MatrixFacts, rows: slice, room: int, lanes: int) -> None:
        self.rows, self.room, self.lanes, self.missing = rows, room, lanes, matrix.missing
        self.compiled = matrix.is_large and matrix.dtype in COMPILED_TYPES
        self.pool: ThreadPoolExecutor | None = None
        self.clear()

    def clear(self) -> None:
        self._places: dict[int, tuple[int, int]] = {}
        self._arrays: list[list[Any]] = [[]]  # by band
        self.on_workers = False

    @property
    def columns(self) -> np.ndarray:
        return np.array(sorted(self._places), dtype=np.int64)

    def receive(self, columns: np.ndarray, values: np.ndarray | Spilled) -> None:
        self._arrays[0].append(values)
        self._note(columns)

    def holds(self, columns: np.ndarray, rows: slice) -> bool:
        return (
            self.rows.start <= rows.start and rows.stop <= self.rows.stop and bool(np.isin(columns, self.columns).all())
        )

    def values(self, columns: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """Bring a (columns, rows) array here, in the stored type. An index of rows must be sorted."""
        index = _Rows(np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows)
        return np.concatenate([part for part in self.map(_values, columns, index) if part is not None], axis=1)

    def local(self, columns: np.ndarray) -> Band:
        return Band(self.rows, self._arrays[0], self._places_of(columns))

    def map(self, function: Callable[[Band, Any], Any], columns: np.ndarray, data: RowData) -> Iterator[Any]:
        """``function(band, data for its rows)`` for each band, in row order, wherever the band is."""
        return iter([function(self.local(columns), data)])

    def on_threads(self, function: Callable[[slice], Any], parts: list[slice], bytes_each: int) -> Iterator[Any]:
        """Results in order, from as many threads as there is room for. Only one may talk to a cluster."""
        lanes = 1 if self.on_workers else max(min(self.lanes, self.room // bytes_each), 1)
        tasks = [(partial(_quietly, function), part) for part in parts]
        return Threads.run(tasks, lanes, self.pool if lanes == self.lanes else None)

    def _note(self, columns: np.ndarray) -> None:
        self._places.update({column: (len(self._arrays[0]) - 1, row) for row, column in enumerate(columns.tolist())})

    def _places_of(self, columns: np.ndarray) -> np.ndarray:
        return np.array([self._places[column] for column in columns.tolist()], dtype=np.int64).reshape(-1, 2).T


class WorkingSet(HeldSet):
    """Held by this process while it is small. Beyond that it stays on the workers or, beyond the budget, spills."""

    def __init__(self, engine: Engine, rows: slice) -> None:
        self.engine, room = engine, engine.local_budget // 2
        if not engine.executor.remote:  # then this process must also have room to read a chunk
            spare = int(SWEEP_SHARE * engine.budget) - engine.matrix.chunk_memory
            room = min(max(spare, room // 4), room)
        super().__init__(engine.matrix.facts, rows, room, cores())
        self.column_bytes = (rows.stop - rows.start) * engine.matrix.dtype.itemsize
        self.pool = ThreadPoolExecutor(self.lanes, "dtsright")  # new threads would cost as much as a sum
        engine.at_exit(self.clear)
        engine.at_exit(self.pool.shutdown)

    def clear(self) -> None:
        super().clear()
        self._bands = [self.rows]
        self._sent: dict[int, tuple[RowData, list[Any]]] = {}
        self.engine.held = 0

    def add(self, columns: np.ndarray) -> None:
        new = np.setdiff1d(columns, self.columns).astype(np.int64)
        if not len(new):
            return
        engine, executor, count = self.engine, self.engine.executor, len(self._places) + len(new)
        fits = count * self.column_bytes <= self.room
        busy = count >= BUSY_COLUMNS and count * (self.rows.stop - self.rows.start) >= BUSY_CELLS
        if executor.remote and (busy or not fits) and not self.on_workers:
            new = np.union1d(new, self.columns)
            self.clear()
            self.on_workers = True
            bands = max(executor.threads, len(new) * self.column_bytes // min(BAND_BYTES, engine.budget // 8))
            # Where a column costs no more in parts, its chunk may be cut.
            self._bands = (
                cut_every(self.rows, -(-(self.rows.stop - self.rows.start) // bands))
                if engine.matrix.by_column
                else split_rows(engine.matrix, self.rows, bands)
            )
            self._arrays = [[] for _ in self._bands]
        if self.on_workers or (fits and not executor.remote):
            engine.held = min(count * self.column_bytes // executor.workers, engine.budget // 2)
        if self.on_workers:
            regions = [engine.column_region(new, band) for band in self._bands]
            futures = engine.keep(regions, self.rows, engine.matrix.share_read(self.rows, new), STAGE)
            for arrays, future in zip(self._arrays, futures, strict=True):
                arrays.append(future)
            return self._note(new)
        shape = len(new), self.rows.stop - self.rows.start
        fits = fits and not (executor.remote and count * self.column_bytes > MOST_CLIENT_BYTES)
        array: Any = np.empty(shape, engine.matrix.dtype) if fits else Spilled(shape, engine.matrix.dtype)
        for group, rows, piece in engine.gather(new, self.rows, STAGE):
            array[group, shifted(rows, self.rows.start)] = piece
        self.receive(new, array)

    def map(self, function: Callable[[Band, Any], Any], columns: np.ndarray, data: RowData) -> Iterator[Any]:
        if not self.on_workers:
            return super().map(function, columns, data)
        cluster = self.engine.cluster
        if id(data) not in self._sent:
            # Tasks, unlike scattered data, are run again when their worker dies.
            sent = cluster.submit([(partial(_constant, data.for_rows(band)), None) for band in self._bands])
            self._sent = dict([*list(self._sent.items())[-2:], (id(data), (data, sent))])
        places = self._places_of(columns)
        tasks = [
            (partial(_on_band, function, band, places), [part, *arrays])
            for band, arrays, part in zip(self._bands, self._arrays, self._sent[id(data)][1], strict=True)
        ]
        return cluster.run(tasks)


def _quietly(function: Callable[[slice], Any], part: slice) -> Any:
    with np.errstate(all="ignore"):  # a thread does not inherit this
        return function(part)


def _values(band: Band, rows: _Rows) -> np.ndarray | None:
    return band.values(rows.index) if len(rows.index) else None


def _constant(value: Any, _: None) -> Any:
    return value


def _on_band(function: Callable[[Band, Any], Any], rows: slice, places: np.ndarray, inputs: list[Any]) -> Any:
    data, *gathered = inputs
    with tuned_process():
        return function(Band(rows, [array for array, _ in gathered], places), data)
