"""Passes over windows: a few neighbouring columns at a time, with all their rows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dtsright.kernels.columns import Columns, PackedColumns, as_columns
from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Genotypes
from dtsright.matrix.spans import cut_at, cut_every, shifted
from dtsright.passes.engine import Engine, Pass, Task
from dtsright.passes.plan import Plan
from dtsright.passes.reader import Arrays, Reader, joined, read_columns

WINDOW_COLUMNS = 256
CHUNKS_AT_ONCE = 4  # so that the chunks at the edges of a read, which are read twice, are few
TASK_CELLS, FEWEST_TASKS = 2**27, 4  # the first is about a quarter of a second


class WindowPass(Pass):
    """A subclass says what a ``window`` gives. The pass itself is sent to the workers once, with whatever it holds.

    The tasks follow from the shape of X alone, so no result depends on who runs them.
    """

    span = slice(None)  # of the columns that it reads
    rough = True  # whether the dosages of a large X may be rounded to a byte

    def window(self, columns: slice, values: Columns) -> Arrays:
        """Arrays whose last axis has these columns of X."""
        raise NotImplementedError

    def work(self, windows: Iterator[tuple[slice, Columns]]) -> Any:
        """What a task gives for its windows."""
        return joined(self.window(columns, values) for columns, values in windows)

    def task_count(self, rows: int, columns: int) -> int:
        return max(rows * columns // TASK_CELLS, FEWEST_TASKS)

    def runs(self, rows: int, columns: int) -> list[list[slice]]:
        """Each task's windows, which are neighbours, for an X of this shape."""
        first, stop, _ = self.span.indices(columns)
        return cut_windows(stop - first, self.task_count(rows, stop - first), first)

    def extent(self, matrix: Matrix) -> tuple[slice, np.ndarray | None]:
        return slice(0, matrix.shape[0]), None if self.span == slice(None) else np.r_[self.span]

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        rows, shared = engine.matrix.shape[0], engine.executor.share(self)
        runs = self.runs(*engine.matrix.shape)
        return [Task(partial(_work, run, engine.task_room), slice(0, rows), spanning(run), (shared,)) for run in runs]


def _work(windows: list[slice], room: int, reader: Reader, each: WindowPass) -> Any:
    return each.work(zip(windows, read_windows(reader, windows, room, each.rough), strict=True))


def cut_windows(columns: int, count: int = 1, first: int = 0) -> list[list[slice]]:
    """The windows of so many columns from the ``first``, in up to ``count`` runs of like length."""
    windows = cut_every(slice(first, first + columns), WINDOW_COLUMNS)
    return [windows[run[0] : run[-1] + 1] for run in np.array_split(np.arange(len(windows)), min(count, len(windows)))]


def spanning(windows: Sequence[slice]) -> slice:
    return slice(windows[0].start, windows[-1].stop)


def read_windows(reader: Reader, windows: Sequence[slice], room: int, rough: bool = True) -> Iterator[Columns]:
    """Neighbouring windows are read together, as far as ``room`` allows, where a chunk is dear to read in part."""
    matrix, width = reader.matrix, windows[0].stop - windows[0].start
    column_bytes = matrix.shape[0] * matrix.dtype.itemsize
    wanted = 1 if matrix.by_column or matrix.divisible else CHUNKS_AT_ONCE * matrix.chunk_shape[1] // width
    for run in cut_every(slice(0, len(windows)), max(min(wanted, room // (width * column_bytes)), 1)):
        span = spanning(windows[run])
        if (rough or matrix.only_calls) and (tiles := _compact_tiles(reader, span)):
            for window in windows[run]:
                shared = (
                    (slice(max(own.start, window.start), min(own.stop, window.stop)), own, tile) for own, tile in tiles
                )
                yield PackedColumns(
                    [tile.take(shifted(both, own.start)) for both, own, tile in shared if both.start < both.stop]
                )
        else:
            values = read_columns(slice(0, matrix.shape[0]), np.r_[span], reader)
            yield from (as_columns(values[shifted(window, span.start)], matrix.missing) for window in windows[run])


def _compact_tiles(reader: Reader, span: slice) -> list[tuple[slice, Genotypes]] | None:
    """Columns with their tile of all rows; None unless the source gives such tiles, or calls that simply stack."""
    matrix, tiles = reader.matrix, []
    if not (matrix.packs and matrix.is_large):
        return None
    for columns in [span] if matrix.seamless else reader.spans(span):
        down = [reader.calls(rows, columns, rough=True) for rows in cut_at(slice(0, matrix.shape[0]), matrix.edges[0])]
        calls = [tile for tile in down if isinstance(tile, Calls)]
        if len(down) == 1 and not isinstance(down[0], np.ndarray):
            tiles.append((columns, down[0]))
        elif len(calls) == len(down):
            tiles.append((columns, _stacked(calls)))
        else:
            return None
    return tiles


def _stacked(tiles: list[Calls]) -> Calls:
    starts = np.cumsum([0, *(tile.samples for tile in tiles)])
    places = np.concatenate([start + np.r_[tile.places] for start, tile in zip(starts, tiles, strict=False)])
    is_run = np.array_equal(places, np.arange(len(places)))
    return Calls(np.hstack([tile.codes for tile in tiles]), slice(0, len(places)) if is_run else places)
