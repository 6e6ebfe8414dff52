"""Passes over chosen columns, in regions that are cut between the chunks of X."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from dtsright.kernels.genotypes import unpacked
from dtsright.matrix.base import Matrix
from dtsright.matrix.memory import DenseMatrix
from dtsright.matrix.packed import Calls, packed_span
from dtsright.matrix.spans import shifted
from dtsright.passes.engine import Engine, Pass, Results, Task
from dtsright.passes.plan import SMALLEST_REMOTE_TASK, SMALLEST_TASK, Plan, cut_columns
from dtsright.passes.reader import Arrays, Reader, read_calls, read_columns

MOST_GATHERING_TASKS = 8  # each one's columns are then dealt out to every band of rows, in a task for each


class RegionPass(Pass):
    """Each task has a group of positions in ``columns``, and a band of rows. It gives a dict of arrays."""

    columns: np.ndarray
    _places: list[tuple[slice, slice]]

    def task(self, group: slice, band: slice) -> Task:
        raise NotImplementedError

    def extent(self, matrix: Matrix) -> tuple[slice, np.ndarray]:
        return slice(0, matrix.shape[0]), self.columns

    def cut(self, engine: Engine, plan: Plan) -> list[tuple[slice, slice]]:
        return cut_columns(engine.matrix, self.columns, self.extent(engine.matrix)[0], plan.tasks)

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        self._places = self.cut(engine, plan)
        return [self.task(*place) for place in self._places]

    def finish(self, results: Results) -> Iterator[Arrays]:
        for number, (_, result) in enumerate(results):
            group, band = self._places[number]
            place = np.array([group.start, group.stop, band.start, band.stop])
            yield {"place": place} | (result if isinstance(result, dict) else {"values": result})

    def on(self, engine: Engine) -> Iterator[tuple[slice, slice, dict[str, Any]]]:
        """Runs it, and gives each group and band with its result. One that is no dict is called "values"."""
        for piece in engine.run(self) if len(self.columns) else ():
            first, last, top, bottom = piece["place"].tolist()
            yield slice(first, last), slice(top, bottom), piece


@dataclass
class Gather(RegionPass):
    """The stored values, as (columns, rows). If ``packed``, the rows are all of them, and come as bytes of calls."""

    stage: str
    columns: np.ndarray
    rows: slice
    packed: bool = False
    stays: bool = False
    bands: list[slice] | None = None  # one task for each, if the cut must be so

    def extent(self, matrix: Matrix) -> tuple[slice, np.ndarray]:
        return self.rows, self.columns

    def key(self) -> Any:
        return None if self.stays else (self.columns, self.rows, *["packed"] * self.packed)

    @property
    def stored(self) -> slice:
        """The places along a column that it gives."""
        return packed_span(self.rows) if self.packed else self.rows

    def cut(self, engine: Engine, plan: Plan) -> list[tuple[slice, slice]]:
        if self.bands:
            return [(slice(0, len(self.columns)), band) for band in self.bands]
        matrix, remote, tasks, most = engine.matrix, engine.executor.remote, plan.tasks, plan.tile_bytes
        size = len(self.columns) * (self.stored.stop - self.stored.start) * matrix.dtype.itemsize
        if matrix.by_column:  # then it reads no more than it gives
            smallest = SMALLEST_REMOTE_TASK if matrix.packed and remote else SMALLEST_TASK
            tasks = min(tasks, MOST_GATHERING_TASKS, size // smallest + 1)
            most = engine.task_room // 2 if remote else most
        places = cut_columns(matrix, self.columns, self.rows, max(tasks, size // max(most, 1)))
        return [(group, self.stored if self.packed else band) for group, band in places]

    def task(self, group: slice, band: slice) -> Task:
        own = self.columns[group]
        return (
            Task(partial(read_calls, own), self.rows, own)
            if self.packed
            else Task(partial(read_columns, band, own), band, own)
        )

    def empty(self, dtype: np.dtype, kind: Any = np.empty) -> Any:
        """An array for all of it, from a matrix of this type."""
        return kind(
            (len(self.columns), self.stored.stop - self.stored.start), np.dtype(np.uint8) if self.packed else dtype
        )

    def array(self, engine: Engine, kind: Any = np.empty) -> Any:
        """Runs it, into an array that ``kind`` makes from a shape and a type."""
        array = self.empty(engine.matrix.dtype, kind)
        for group, band, piece in self.on(engine):
            array[group, shifted(band, self.stored.start)] = piece["values"]
        return array


@dataclass
class SomeRows(RegionPass):
    """The stored values of some sorted ``rows``, as (columns, rows)."""

    stage: str
    columns: np.ndarray
    rows: np.ndarray

    def key(self) -> Any:
        return self.stage, self.columns, self.rows

    def task(self, group: slice, band: slice) -> Task:
        own = self.rows[slice(*self.rows.searchsorted([band.start, band.stop]))]
        return Task(partial(_of_rows, own - band.start, band, self.columns[group]), band, self.columns[group])

    def array(self, engine: Engine) -> np.ndarray:
        array = np.empty((len(self.columns), len(self.rows)), engine.matrix.dtype)
        for group, band, piece in self.on(engine):
            array[group, slice(*self.rows.searchsorted([band.start, band.stop]))] = piece["values"]
        return array


def _of_rows(rows: np.ndarray, band: slice, columns: np.ndarray, reader: Reader) -> np.ndarray:
    packed = reader.matrix.facts.stays_packed

    def part(own: np.ndarray) -> np.ndarray:
        if packed:
            return unpacked(cast(Calls, reader.calls(band, own)).of_rows(rows))
        return read_columns(band, own, reader)[:, rows]

    return np.concatenate([part(columns[group]) for group in reader.groups(columns, packed)])


def copy_of(engine: Engine, columns: np.ndarray, stage: str) -> Matrix:
    """These sorted columns, in this process's memory."""
    copy = DenseMatrix(Gather(stage, columns, slice(0, engine.matrix.shape[0])).array(engine).T)
    copy.missing, copy.by_column = engine.matrix.missing, engine.matrix.by_column
    return copy
