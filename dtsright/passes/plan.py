"""Cutting a sweep into a few tasks that fit the memory budget."""

from dataclasses import dataclass

import numpy as np

from dtsright.arguments import Size
from dtsright.machine import cores
from dtsright.matrix.base import TILE_BYTES, Matrix
from dtsright.matrix.spans import chunk_index, cut_at, cut_every

TASKS_PER_THREAD = 4
SWEEP_SHARE = 0.75  # of the budget; the rest is for scratch arrays
SMALLEST_TASK = 8 * 2**20  # bytes of X; below this, threads cost more than they gain
SMALLEST_REMOTE_TASK = 2**27  # as stored; sending one costs several ms, in the one scheduler
LARGEST_TASK = 2**31  # so that workers that join during a long sweep find tasks to take
SCRATCH_BYTES = 2**16
CLUSTER_CELLS = 2**33  # about twenty seconds of decoding


@dataclass(frozen=True)
class Plan:
    """One task for each band of rows in each slab of columns."""

    tasks: int  # that suit the size of X and the threads; a pass that cuts X its own way should have about as many
    bands: list[slice]
    slabs: list[slice]
    lanes: int  # tasks that one process may run at once
    tile_bytes: int


def checked_budget(memory_budget: Size, default: int, matrix: Matrix) -> int:
    needed = max(matrix.chunk_memory, SCRATCH_BYTES)
    if memory_budget is None and default >= needed:
        return default
    from dask.utils import format_bytes, parse_bytes

    try:
        budget = default if memory_budget is None else parse_bytes(memory_budget)
    except (ValueError, TypeError, AttributeError):
        raise ValueError(f'memory_budget must be a size such as "500MB", not {memory_budget!r}.') from None
    if budget < needed:
        raise ValueError(
            f"A memory budget of {format_bytes(budget)} is too small for one chunk of X, which needs "
            f"{format_bytes(needed)} ({needed} bytes). Raise memory_budget or the workers' memory limit, "
            "or write smaller chunks with `dtsright convert`."
        )
    return budget


def task_count(size: int, threads: int, on_cluster: bool, packed: bool) -> int:
    """The number of tasks for reading ``size`` bytes, however many chunks they are in."""
    most = max(TASKS_PER_THREAD * threads, size // LARGEST_TASK)
    if on_cluster:
        return min(threads * max(size // (4 if packed else 1) // (threads * SMALLEST_REMOTE_TASK), 1), most)
    return int(np.clip(size // SMALLEST_TASK, 1, most))


def plan_sweep(matrix: Matrix, rows: slice, column_bytes: int, room: int, lanes: int, tasks: int) -> Plan:
    """Plan about ``tasks`` tasks, each of which keeps ``column_bytes`` of running sums per column.

    Cutting through a chunk means reading it twice, so less parallelism comes before narrower slabs.
    """
    chunk_width = matrix.chunk_shape[1]

    def widest(readers: int, states: int) -> int:
        return (room - readers * matrix.chunk_memory) // (states * column_bytes)

    # Beside each lane's state there is the merged one and, on threads, one that waits its turn.
    while lanes > 1 and widest(lanes, lanes + 2) < chunk_width:
        lanes -= 1
    width = widest(lanes, lanes + 1 + (lanes > 1))
    if width < chunk_width:
        width = max(widest(1, 1), room // (4 * column_bytes), 1)
        return Plan(tasks, [rows], _slabs(matrix.edges[1], width), 1, min(TILE_BYTES, room // 8))
    if len(matrix.edges[1]) > tasks or (len(matrix.edges[0]) <= tasks and not matrix.divisible):
        width = min(width, chunk_width * -(-(len(matrix.edges[1]) - 1) // tasks))
    slabs = _slabs(matrix.edges[1], width)
    return Plan(
        tasks, split_rows(matrix, rows, tasks // len(slabs)), slabs, lanes, min(TILE_BYTES, room // (4 * lanes))
    )


def split_rows(matrix: Matrix, rows: slice, count: int) -> list[slice]:
    """About ``count`` runs of like length, cut between chunks where that is possible or necessary."""
    runs = cut_at(rows, matrix.edges[0])
    count = max(count, 1)
    if matrix.divisible and len(runs) < count:
        return [part for run in runs for part in cut_every(run, -(-(rows.stop - rows.start) // count))]
    groups = np.array_split(np.arange(len(runs)), min(count, len(runs)))
    return [slice(runs[group[0]].start, runs[group[-1]].stop) for group in groups]


def cut_columns(matrix: Matrix, columns: np.ndarray, rows: slice, tasks: int) -> list[tuple[slice, slice]]:
    """About ``tasks`` pairs of positions in ``columns`` and rows, cut between chunks."""
    bands = split_rows(matrix, rows, tasks)
    starts = np.unique(np.searchsorted(columns, matrix.edges[1]))
    evenly = np.linspace(0, len(columns), max(tasks // len(bands), 1), endpoint=False)
    groups = cut_at(slice(0, len(columns)), np.unique(starts[np.searchsorted(starts, evenly)]))
    return [(group, band) for group in groups for band in bands]


def _slabs(edges: np.ndarray, width: int) -> list[slice]:
    """Each slab has as many whole chunks as fit the width, or a part of one that does not."""
    slabs: list[slice] = []
    while (start := slabs[-1].stop if slabs else 0) < edges[-1]:
        first, last = chunk_index(edges, start), chunk_index(edges, start + width)
        slabs.append(slice(start, int(edges[last]) if last > first else start + width))
    return slabs


def processes_pay(matrix: Matrix) -> bool:
    """Whether a local cluster would beat threads: only if they must take turns, for longer than it takes to start."""
    return matrix.holds_gil and matrix.portable and matrix.shape[0] * matrix.shape[1] * (cores() - 1) > CLUSTER_CELLS
