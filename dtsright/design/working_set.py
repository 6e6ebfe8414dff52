"""The working set: some columns of X, kept so that steps need no pass over the store."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dtsright.design.band import Band
from dtsright.design.spill import Spilled
from dtsright.execute.executor import FAN_IN, Combine, Kept
from dtsright.execute.threads import Threads
from dtsright.machine import cores
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.packed import packed_span
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import COMPILED_TYPES
from dtsright.passes.engine import Engine
from dtsright.passes.plan import SWEEP_SHARE, split_rows
from dtsright.passes.regions import Gather
from dtsright.stats.sample import Sample

STAGE = "Reading the working set"
BAND_ROWS, BAND_BYTES = 20_000, 32 * 2**20  # a sum over a band then takes longer than Dask takes to schedule it
MOST_BANDS = 64  # unless memory needs more
BUSY_COLUMNS, BUSY_CELLS = 256, 2**24  # sums over so large a set repay the trip to the workers
MOST_CLIENT_BYTES = 2**28  # in the memory of a cluster's client; a few columns of millions of rows spill instead
MOST_PARALLEL_SUMS = 4  # each is a task for every band, and may need a copy of it
SAMPLES_KEPT = 3  # on the workers

OnBand = Callable[[Band, Any], Any]  # of a band, and of the part of a sample or of an index that has its rows


class WorkingSet:
    """A set that is held in this process, and ``receive``s its columns from whoever reads them."""

    def __init__(self, matrix: MatrixFacts, rows: slice, room: int, packed: bool) -> None:
        """A ``packed`` one holds all rows."""
        self.rows, self.packed = slice(0, matrix.shape[0]) if packed else rows, packed
        self.room, self.missing, self.threads = room, matrix.missing, Threads()
        self.compiled = matrix.is_large and matrix.dtype in COMPILED_TYPES
        self.clear()

    def clear(self) -> None:
        self._places: dict[int, tuple[int, int]] = {}
        self._arrays: list[list[Any]] = [[]]  # by band
        self.on_workers = False

    @property
    def columns(self) -> np.ndarray:
        return np.array(sorted(self._places), dtype=np.int64)

    def receive(self, columns: np.ndarray, values: np.ndarray | Spilled) -> None:
        if len(columns) and columns[0] not in self._places:  # all of its fits get the same answer
            self._arrays[0].append(values)
            self._note(columns)

    def holds(self, columns: np.ndarray, rows: slice) -> bool:
        return (
            self.rows.start <= rows.start and rows.stop <= self.rows.stop and bool(np.isin(columns, self.columns).all())
        )

    def values(self, columns: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """Bring a (columns, rows) array here, in the matrix's type. An index of rows must be sorted."""
        return self.kept_values(columns, rows).get()

    def kept_values(self, columns: np.ndarray, rows: slice | np.ndarray) -> Kept:
        return self.reduce(Band.values, columns, np.r_[rows], partial(np.concatenate, axis=1))

    def local(self, columns: np.ndarray, rows: np.ndarray) -> Band:
        """The columns, in this process, for these rows at the least."""
        return self._band(columns)

    def reduce(
        self,
        function: OnBand,
        columns: np.ndarray,
        data: Sample | np.ndarray,
        combine: Combine,
        large: bool = False,
        turn: int = 0,
    ) -> Kept:
        """``function`` on each band that has some of the rows, wherever the band is, with its results combined.

        One task combines them all, unless they are ``large``, and so meet in a tree. Sums that start at once differ in
        their ``turn``, which sends them to different workers.
        """
        return Kept(function(self._band(columns), data), Threads())

    @property
    def parallel_sums(self) -> int:
        """How many sums it takes to keep every thread busy, if they start at once."""
        return 1

    def on_threads(self, function: Callable[[slice], Any], parts: list[slice], bytes_each: int) -> Iterator[Any]:
        """Results in order, from as many threads as there is room for. Only one may talk to a cluster."""
        lanes = 1 if self.on_workers else max(min(self.threads.threads, self.room // bytes_each), 1)
        return self.threads.run([(function, part) for part in parts], lanes)

    def _band(self, columns: np.ndarray) -> Band:
        return Band(self.rows, self._arrays[0], self._places_of(columns), self.packed)

    def _note(self, columns: np.ndarray) -> None:
        self._places.update({column: (len(self._arrays[0]) - 1, row) for row, column in enumerate(columns.tolist())})

    def _places_of(self, columns: np.ndarray) -> np.ndarray:
        return np.array([self._places[column] for column in columns.tolist()], dtype=np.int32).reshape(-1, 2).T


class SpillingSet(WorkingSet):
    """One that reads its own columns. Where they are many, it moves to the workers or spills to a file."""

    def __init__(self, engine: Engine, rows: slice, sample: Sample | None = None) -> None:
        """With a ``sample``, of which every other must then be a part, calls stay packed."""
        self.engine, self.sample, room = engine, sample, engine.local_budget // 2
        if not engine.executor.remote:  # then this process must also have room to read a chunk
            spare = int(SWEEP_SHARE * engine.budget) - engine.matrix.chunk_memory
            room = min(max(spare, room // 4), room)
        facts = engine.matrix.facts
        super().__init__(facts, rows, room, facts.stays_packed and sample is not None)
        self._stored = packed_span(self.rows) if self.packed else self.rows
        self.column_bytes = (self._stored.stop - self._stored.start) * engine.matrix.dtype.itemsize
        engine.cleanup.callback(self.clear)
        pool = ThreadPoolExecutor(cores(), "dtsright")  # new threads would cost as much as a sum
        self.threads = Threads(cores(), pool=engine.cleanup.enter_context(pool))

    def clear(self) -> None:
        super().clear()
        self._bands = [self.rows]
        self._whole: list[Any] = []  # futures of ``sample``, by band
        self._sent: list[tuple[Sample, list[Any]]] = []
        self._copy: tuple[np.ndarray, ...] = ()  # a few columns and rows, and their values, brought from the workers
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
            self._move_to_workers(len(new))
        if self.on_workers or (fits and not executor.remote):
            engine.held = min(count * self.column_bytes // executor.workers, engine.budget // 2)
        if self.on_workers:
            for arrays, future in zip(self._arrays, self._read_bands(new), strict=True):
                arrays.append(future)
            return self._note(new)
        fits = fits and not (executor.remote and count * self.column_bytes > MOST_CLIENT_BYTES)
        self.receive(new, Gather(STAGE, new, self.rows, self.packed).array(engine, np.empty if fits else Spilled))

    def _move_to_workers(self, columns: int) -> None:
        """The bands follow from the data, and not from the workers, so neither does the coordinator's work."""
        self.clear()
        engine, height = self.engine, self.rows.stop - self.rows.start
        count = max(
            min(height // BAND_ROWS, MOST_BANDS), columns * self.column_bytes // min(BAND_BYTES, engine.budget // 8), 2
        )
        self._bands = (
            cut_every(self.rows, -(-height // (4 * count)) * 4)  # between bytes of calls
            if engine.matrix.by_column
            else split_rows(engine.matrix, self.rows, count)
        )
        self._arrays, self.on_workers = [[] for _ in self._bands], True

    def _read_bands(self, columns: np.ndarray) -> list[Any]:
        """For each band, the future of a tuple that starts with its array."""
        engine, bands = self.engine, None if self.engine.matrix.by_column else self._bands
        gather = Gather(STAGE, columns, self.rows, self.packed, stays=True, bands=bands)
        pieces = [piece["values"] for _, _, piece in gather.on(engine)]
        if bands:
            return pieces
        # Each column was read once, whole, and is now dealt out to the bands.
        spans = [shifted(packed_span(band) if self.packed else band, self._stored.start) for band in self._bands]
        dealing = [(_band_of, [span, piece]) for span in spans for piece in pieces]
        return engine.executor.combined(dealing, _stacked, len(pieces), combining_workers=range(len(spans)))  # type: ignore[attr-defined]

    def local(self, columns: np.ndarray, rows: np.ndarray) -> Band:
        if not (self.on_workers and len(columns)):
            return super().local(columns, rows)
        if not (self._copy and all(np.isin(*pair).all() for pair in zip((columns, rows), self._copy, strict=False))):
            self._copy = columns, rows, self.values(columns, rows)
        places = np.searchsorted(self._copy[0], columns)
        return Band(self._copy[1], [self._copy[2]], np.array([0 * places, places]))

    @property
    def parallel_sums(self) -> int:
        return min(max(self.engine.executor.threads // len(self._bands), 1), MOST_PARALLEL_SUMS)

    def reduce(
        self,
        function: OnBand,
        columns: np.ndarray,
        data: Sample | np.ndarray,
        combine: Combine,
        large: bool = False,
        turn: int = 0,
    ) -> Kept:
        if not self.on_workers:
            return super().reduce(function, columns, data, combine)
        cluster, rows = self.engine.executor, data.rows if isinstance(data, Sample) else data
        runs = [slice(*np.searchsorted(rows, [band.start, band.stop])) for band in self._bands]
        parts = self._parts_of(data) if isinstance(data, Sample) else [rows[run] for run in runs]
        used = [at for at, run in enumerate(runs) if run.start < run.stop]
        work = partial(_on_band, function, self._places_of(columns), self.packed)
        tasks = [(work, [self._bands[at], parts[at], *self._arrays[at]]) for at in used]
        # A band has a worker of its own, and further sums go to those that have no band.
        first = len(self._bands) * (turn % max(cluster.workers // len(self._bands), 1))
        fan_in, workers = FAN_IN if large else len(tasks), [first + at for at in used]
        return Kept(cluster.reduce(tasks, combine, fan_in=fan_in, workers=workers), cluster)

    def _parts_of(self, sample: Sample) -> list[Any]:
        """Futures of its bands. The covariates are sent only once, with the whole sample."""
        for sent, futures in self._sent:
            if sent is sample:
                return futures
        cluster, whole, workers = self.engine.executor, self.sample, range(len(self._bands))
        if whole is None or len(sample.fixed) != len(whole.fixed):  # the second has terms of its own
            futures = self._shared(sample)
        else:
            self._whole = self._whole or self._shared(whole)
            if sample is whole or all(
                np.array_equal(getattr(sample, name), getattr(whole, name))
                for name in ("rows", "y", "weight", "block", "offset")
            ):
                futures = self._whole
            else:
                bare = replace(sample, fixed=sample.fixed[:0])
                pairs = zip(self._bands, self._whole, strict=True)
                futures = cluster.submit([(_with_fixed, [bare.for_rows(band), own]) for band, own in pairs], workers)
        self._sent = [*self._sent[1 - SAMPLES_KEPT :], (sample, futures)]
        return futures

    def _shared(self, sample: Sample) -> list[Any]:
        """Sends each band's part alone, so that the scheduler never holds them all in one message."""
        return [self.engine.executor.share(sample.for_rows(band), worker) for worker, band in enumerate(self._bands)]


def _band_of(inputs: list[Any]) -> np.ndarray:
    span, (values, _) = inputs
    return values[:, span].copy()


def _stacked(arrays: list[np.ndarray]) -> tuple[np.ndarray]:
    return (np.concatenate(arrays),)


def _with_fixed(inputs: list[Sample]) -> Sample:
    bare, whole = inputs
    return replace(bare, fixed=whole.take(np.searchsorted(whole.rows, bare.rows)).fixed)


def _on_band(function: OnBand, places: np.ndarray, packed: bool, inputs: list[Any]) -> Any:
    rows, data, *gathered = inputs
    return function(Band(rows, [kept[0] for kept in gathered], places, packed), data)
