"""The engine: plans passes over one matrix, runs them, and counts what they read."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, Self

import numpy as np

from dtsright.data.matrix import TILE_BYTES, Matrix, chunk_index, cut_at
from dtsright.engine.executors import Cluster, Task, Threads, choose_executor, free_memory
from dtsright.engine.plan import SMALLEST_TASK, TASKS_PER_THREAD, Plan, checked_budget, plan_sweep, split_rows
from dtsright.engine.worker import Arrays, Job, Reader, Receipt, Reduction, read_columns, reduce_region, serial_blas
from dtsright.progress import Progress, report

SWEEP_SHARE = 0.75  # of the budget; the rest is for scratch arrays

Region = tuple[Callable[[Reader], Any], slice, slice]  # work, and the rows and columns that it reads


class Engine:
    def __init__(self, matrix: Matrix, client: Any = None, memory_budget: Any = None, here: bool = False) -> None:
        self.executor = Threads() if here else choose_executor(client)
        self.budget = checked_budget(memory_budget, self.executor.memory, matrix)
        self.local_budget = free_memory() if memory_budget is None else self.budget
        self.matrix = self.executor.adopt(matrix)
        self.bytes_read = 0
        self.sweeps = 0
        self.held = 0  # bytes of working set in a process that also reads
        self._context = ExitStack()
        self._verified = np.zeros([len(edges) - 1 for edges in self.matrix.edges], bool)

    def __enter__(self) -> Self:
        self._context.enter_context(serial_blas())
        self._context.enter_context(np.errstate(all="ignore"))  # results are checked for what overflow leaves
        return self

    def __exit__(self, *_: Any) -> None:
        self._context.close()

    @property
    def passes(self) -> float:
        return self.bytes_read / self.matrix.nbytes

    def plan(self, rows: slice, column_bytes: int) -> Plan:
        room = int(SWEEP_SHARE * self.budget) - self.held
        return plan_sweep(
            self.matrix, rows, column_bytes, room, self.executor.threads_per_worker, self._task_count(rows)
        )

    def sweep(self, reduction: Reduction, stage: str) -> Arrays:
        plan = self.plan(reduction.rows, reduction.column_bytes)
        whole = len(plan.bands) == 1  # then a task sees all rows of its slab, and finishes it inside the cluster
        parts = [reduction.for_rows(band) for band in plan.bands]
        regions = [
            (partial(reduce_region, part, band, slab, whole), band, slab)
            for slab in plan.slabs
            for part, band in zip(parts, plan.bands, strict=True)
        ]
        finished = []
        with closing(self._run(regions, plan, stage)) as results:
            for state in results:
                for _ in plan.bands[1:]:
                    reduction.merge(state, next(results))
                finished.append(state if whole else reduction.finish(state))
        return {name: np.concatenate([slab[name] for slab in finished], axis=-1) for name in finished[0]}

    def gather(self, columns: np.ndarray, rows: slice, stage: str) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Read sorted ``columns`` in pieces: yields positions in ``columns``, rows, and a (columns, rows) array."""
        plan = self.plan(rows, 1)
        size = len(columns) * (rows.stop - rows.start) * self.matrix.dtype.itemsize
        tasks = max(self._task_count(rows), size // min(plan.tile_bytes, TILE_BYTES))
        bands = split_rows(self.matrix, rows, tasks)
        starts = np.unique(np.searchsorted(columns, self.matrix.edges[1]))
        groups = cut_at(slice(0, len(columns)), starts[:: max(1, len(starts) * len(bands) // tasks)])
        places = [(group, band) for group in groups for band in bands]
        regions = [self.column_region(columns[group], band) for group, band in places]
        with closing(self._run(regions, plan, stage)) as results:
            for piece, (group, band) in zip(results, places, strict=True):
                yield group, band, piece

    def column_region(self, columns: np.ndarray, band: slice) -> Region:
        return partial(read_columns, band, columns), band, slice(int(columns[0]), int(columns[-1]) + 1)

    def tasks(self, regions: Sequence[Region], plan: Plan) -> list[Task]:
        sweep = uuid.uuid4().hex
        tasks: list[Task] = []
        for work, rows, columns in regions:
            matrix, inputs = self.matrix.part(rows, columns)
            tasks.append(
                (Job(work, matrix, self._verified_in(rows, columns), plan.tile_bytes, sweep, plan.lanes), inputs)
            )
        return tasks

    def record(self, receipt: Receipt) -> None:
        self.bytes_read += receipt.bytes_read
        for chunk in receipt.verified:
            self._verified[chunk] = True

    def _run(self, regions: Sequence[Region], plan: Plan, stage: str) -> Any:
        self.sweeps += 1
        report(Progress(stage, self.sweeps, 0, len(regions)))
        with closing(self.executor.run(self.tasks(regions, plan), plan.lanes)) as results:  # type: ignore[type-var]
            for done, (result, receipt) in enumerate(results, 1):
                self.record(receipt)
                report(Progress(stage, self.sweeps, done, len(regions)))
                yield result

    def _task_count(self, rows: slice) -> int:
        size = self.matrix.nbytes * (rows.stop - rows.start) // self.matrix.shape[0]
        tasks = TASKS_PER_THREAD * self.executor.threads
        if not isinstance(self.executor, Cluster):
            return int(np.clip(size // SMALLEST_TASK, 1, tasks))
        if getattr(self.matrix, "futures", None):  # a task holds all its persisted chunks at once
            return max(tasks, size * self.executor.threads_per_worker // (self.budget // 4))
        return int(np.clip(size // SMALLEST_TASK, self.executor.threads, tasks))

    def _verified_in(self, rows: slice, columns: slice) -> frozenset[tuple[int, int]]:
        down, across = self.matrix.edges
        top, left = chunk_index(down, rows.start), chunk_index(across, columns.start)
        window = self._verified[
            top : chunk_index(down, rows.stop - 1) + 1, left : chunk_index(across, columns.stop - 1) + 1
        ]
        return frozenset(map(tuple, (np.argwhere(window) + (top, left)).tolist()))
