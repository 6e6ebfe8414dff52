"""The engine: plans passes over one matrix, runs them, and counts what they read."""

import sys
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from dtsright.arguments import DaskClient, Size
from dtsright.execute.process import tuned_process
from dtsright.execute.threads import Task, Threads
from dtsright.execute.tree import FAN_IN, Combine, fold
from dtsright.files import StrPath
from dtsright.machine import free_memory
from dtsright.matrix.base import Matrix
from dtsright.matrix.gaps import warn_of_gaps
from dtsright.matrix.memory import DenseMatrix
from dtsright.matrix.packed import packed_span
from dtsright.matrix.remembered import Remembered
from dtsright.matrix.spans import chunk_index, span_of
from dtsright.passes.checkpoint import SHAPE, Checkpoint, digest, locked, request_digest
from dtsright.passes.plan import (
    SMALLEST_REMOTE_TASK,
    SMALLEST_TASK,
    SWEEP_SHARE,
    Plan,
    checked_budget,
    cut_columns,
    plan_sweep,
    task_count,
    usual_budget,
)
from dtsright.passes.reader import (
    Arrays,
    Job,
    LostData,
    Reader,
    Receipt,
    Reduction,
    Stamps,
    changed,
    checksum,
    read_calls,
    read_columns,
    reduce_region,
)
from dtsright.progress import Progress, count_pass, notebook_bar, report

if TYPE_CHECKING:
    from dtsright.execute.cluster import Cluster

Kept = Callable[[int], Any] | None
Region = tuple[Callable[..., Any], slice, slice]  # work, and the rows and columns that it reads
ColumnWork = Callable[[slice, slice], Callable[..., Any]]
RESCATTERS = 5
MOST_GATHERING_TASKS = 8  # each one's columns are then dealt out to every band of rows, in a task for each
HEAVY_TASK_CELLS = 2**28  # about half a second of products with dozens of vectors
REMEMBERED_SHARE = 0.4  # of the budget, for decoded calls
READER_CHUNKS = 4  # but this many chunks' worth stays for the sweeps


class Engine:
    """Use it as a context manager, for one fit."""

    def __init__(
        self, matrix: Matrix, client: DaskClient = None, memory_budget: Size = None, here: bool = False
    ) -> None:
        """With ``here``, tasks run in this process even if there is a client."""
        self.executor = _executor(None, False) if here else _executor(client, "distributed" in sys.modules)
        memory_budget = usual_budget.get() if memory_budget is None else memory_budget
        self.budget = checked_budget(memory_budget, self.executor.memory, matrix)  # of a process that reads
        self.local_budget = free_memory() if memory_budget is None else self.budget
        self.matrix = self.executor.adopt(matrix)
        if not self.executor.remote and matrix.packs and not matrix.packed and matrix.is_large:
            room = min(int(REMEMBERED_SHARE * self.budget), self.budget - READER_CHUNKS * matrix.chunk_memory)
            self.matrix = Remembered(matrix, room)
            self.budget = self.local_budget = self.budget - max(room, 0)
        self.held = 0  # bytes of working set in a process that also reads
        self.bytes_read = self.sweeps = self._pass = 0
        self._source = matrix
        self._stamps: dict[int, dict[int, int]] = {}  # by a chunk's row and column in the grid
        self._gaps: set[str] = set()
        self._shared_matrix: Any = None  # a future
        self._checkpoint: Checkpoint | None = None
        self._context = ExitStack()

    def __enter__(self) -> Self:
        self._context.enter_context(notebook_bar())
        self._context.enter_context(tuned_process())
        self._context.enter_context(np.errstate(all="ignore"))  # results are checked for what overflow leaves
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        self._context.close()
        self._shared_matrix = None
        if error is None:
            warn_of_gaps(self._gaps)

    def at_exit(self, release: Callable[[], None]) -> None:
        self._context.callback(release)

    @property
    def cluster(self) -> "Cluster":
        assert self.executor.remote
        return cast("Cluster", self.executor)

    @property
    def passes(self) -> float:
        return self._source.passes_spent + self._source.read_cost * self.bytes_read / self.matrix.nbytes

    @property
    def window_room(self) -> int:
        """Bytes of windows that one task may read at once."""
        return max(self.budget // (4 * self.executor.threads_per_worker), 1)

    def checkpoint_to(self, directory: StrPath | None, data: dict[str, np.ndarray], settings: dict[str, Any]) -> None:
        """``data`` has the fit's inputs other than X."""
        if directory is not None:
            self._context.enter_context(locked(directory))
            matrix = self._source
            about_x: dict[str, Any] = {
                SHAPE: matrix.shape,
                "X (its values, or its files' dates)": digest(matrix.identity(), matrix.missing),
            }
            if (tags := matrix.tags()) is None:
                about_x["X (its checksum)"] = self._checksum()
            elif tags:
                about_x["X (its ETags)"] = digest(tags)
            digests = {name: digest(value) for name, value in data.items()}
            self._checkpoint = Checkpoint(directory, about_x | digests, settings | {"strict": matrix.strict})
            self._gaps |= self._checkpoint.gaps()

    def _checksum(self) -> str:
        columns = np.arange(self.matrix.shape[1])
        parts = self.over_columns(
            columns, lambda group, band: partial(checksum, band, group), "Checking X against the checkpoint"
        )
        return str(sum(part for _, _, part in parts))

    def plan(self, rows: slice, column_bytes: int) -> Plan:
        self.executor.count_workers()
        room = int(SWEEP_SHARE * self.budget) - self.held
        return plan_sweep(
            self.matrix, rows, column_bytes, room, self.executor.threads_per_worker, self._task_count(rows)
        )

    def sweep(self, reduction: Reduction, stage: str) -> Arrays:
        self.begin(self.matrix.share_read(reduction.rows))
        slabs = list(self.recall(reduction, partial(self._sweep, reduction, stage)))
        return {name: np.concatenate([slab[name] for slab in slabs], axis=-1) for name in slabs[0]}

    def gather(
        self, columns: np.ndarray, rows: slice, stage: str, packed: bool = False
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Read sorted ``columns`` in pieces: yields positions in ``columns``, rows, and a (columns, rows) array.

        If ``packed``, the rows are all of them, and what is yielded are bytes of calls, and their positions.
        """
        self.begin(self.matrix.share_read(rows, columns))
        request = (columns, rows, "packed") if packed else (columns, rows)
        for piece in self.recall(request, partial(self._gather, columns, rows, stage, packed)):
            first, last, top, bottom = piece["place"].tolist()
            yield slice(first, last), slice(top, bottom), piece["values"]

    def gather_on_workers(
        self, columns: np.ndarray, rows: slice, stage: str, packed: bool
    ) -> list[tuple[slice, slice, Any]]:
        """Like ``gather``, but with futures of each array and its receipt."""
        places, regions = self._gathering(columns, rows, packed)
        futures = self.keep(regions, rows, self.matrix.share_read(rows, columns), stage)
        return [(*place, future) for place, future in zip(places, futures, strict=True)]

    def begin(self, share: float) -> None:
        """Count a sweep that reads this share of X, even if a checkpoint has its result."""
        self.sweeps += 1
        self._pass = count_pass(share)

    def recall(self, request: Any, compute: Callable[[], Generator[Arrays, None, None]]) -> Iterator[Arrays]:
        """From the checkpoint, if it has the answer to this request."""
        return self._checkpoint.recall(request_digest(request), compute) if self._checkpoint else compute()

    def _sweep(self, reduction: Reduction, stage: str) -> Generator[Arrays, None, None]:
        plan = self.plan(reduction.rows, reduction.column_bytes)
        whole = len(plan.bands) == 1  # then a task sees all rows of its slab, and finishes it inside the cluster
        parts = [reduction.for_rows(band) for band in plan.bands]
        regions = [(partial(_reduce_part, band, slab, whole), band, slab) for slab in plan.slabs for band in plan.bands]
        if len(plan.slabs) > 1:
            parts = list(map(self.executor.share, parts))
        else:  # each is for one task
            regions = [(partial(work, part=part), *rest) for part, (work, *rest) in zip(parts, regions, strict=True)]  # type: ignore[misc]
        kept = (lambda number: parts[number % len(parts)]) if len(plan.slabs) > 1 else None
        with closing(self._run(regions, plan, stage, kept, small=whole)) as results:
            for state in results:
                for _ in plan.bands[1:]:
                    reduction.merge(state, next(results))
                yield state if whole else reduction.finish(state)

    def _gathering(
        self, columns: np.ndarray, rows: slice, packed: bool
    ) -> tuple[list[tuple[slice, slice]], list[Region]]:
        size = len(columns) * (rows.stop - rows.start) * self.matrix.dtype.itemsize // (4 if packed else 1)
        tasks = self._task_count(rows)
        most = self.plan(rows, 1).tile_bytes
        if self.matrix.by_column:  # then it reads no more than it gives
            smallest = SMALLEST_REMOTE_TASK if self.matrix.packed and self.executor.remote else SMALLEST_TASK
            tasks = min(tasks, MOST_GATHERING_TASKS, size // smallest + 1)
            most = self.window_room // 2 if self.executor.remote else most
        places = cut_columns(self.matrix, columns, rows, max(tasks, size // max(most, 1)))
        if not packed:
            return places, [self.column_region(columns[group], band) for group, band in places]
        regions: list[Region] = [
            (partial(read_calls, columns[group]), rows, span_of(columns[group])) for group, _ in places
        ]
        return [(group, packed_span(rows)) for group, _ in places], regions

    def _gather(self, columns: np.ndarray, rows: slice, stage: str, packed: bool) -> Generator[Arrays, None, None]:
        places, regions = self._gathering(columns, rows, packed)
        with closing(self._run(regions, self.plan(rows, 1), stage)) as results:
            for values, (group, band) in zip(results, places, strict=True):
                yield {"place": np.array([group.start, group.stop, band.start, band.stop]), "values": values}

    def over_columns(
        self, columns: np.ndarray, work: ColumnWork, stage: str, shared: Any = None, also: np.ndarray | None = None
    ) -> Iterator[tuple[slice, slice, Any]]:
        """Run ``work(positions in columns, rows)``'s task on each region of sorted ``columns``. Yields all three.

        With something ``shared``, which is sent once, the work is heavy, and each task gets that after its reader.
        A task may read the columns ``also``, wherever they are.
        """
        rows = slice(0, self.matrix.shape[0])
        self.begin(self.matrix.share_read(rows, columns))
        tasks = self._task_count(rows)
        if shared is not None:
            tasks, shared = max(tasks, len(columns) * rows.stop // HEAVY_TASK_CELLS), self.executor.share(shared)
        places = cut_columns(self.matrix, columns, rows, tasks)
        regions = [
            (work(group, band), band, span_of(columns[group] if also is None else np.r_[columns[group], also]))
            for group, band in places
        ]
        with closing(
            self._run(regions, self.plan(rows, 1), stage, None if shared is None else lambda _: shared)
        ) as results:
            for result, (group, band) in zip(results, places, strict=True):
                yield group, band, result

    def copy_of(self, columns: np.ndarray, stage: str) -> Matrix:
        """These sorted columns, in this process's memory."""
        values = np.empty((len(columns), self.matrix.shape[0]), self.matrix.dtype)
        for group, band, piece in self.gather(columns, slice(0, values.shape[1]), stage):
            values[group, band] = piece
        held = DenseMatrix(values.T)
        held.missing, held.by_column = self.matrix.missing, self.matrix.by_column
        return held

    def keep(self, regions: Sequence[Region], rows: slice, share: float, stage: str, kept: Kept = None) -> list[Any]:
        """Futures of results that stay on the workers, each with its receipt. Dask makes a lost one again."""
        self.begin(share)
        futures = self.cluster.submit(self._tasks(regions, self.plan(rows, 1), kept))
        report(Progress(stage, self.sweeps, 0, len(regions), self._pass))
        receipt_of = itemgetter(1)  # one function for all, so that it is pickled once
        for done, receipt in enumerate(self.cluster.run_small([(receipt_of, future) for future in futures]), 1):
            self._record(receipt)
            report(Progress(stage, self.sweeps, done, len(regions), self._pass))
        return futures

    def column_region(self, columns: np.ndarray, band: slice) -> Region:
        return partial(read_columns, band, columns), band, slice(int(columns[0]), int(columns[-1]) + 1)

    def _tasks(self, regions: Sequence[Region], plan: Plan, kept: Kept, first: int = 0) -> list[Task]:
        sweep = uuid.uuid4().hex
        tasks: list[Task] = []
        for number, (work, rows, columns) in enumerate(regions[first:], first):
            job = Job(work, self._stamps_in(rows, columns), plan.tile_bytes, sweep, plan.lanes)
            tasks.append((job, [*self._part(rows, columns), *([kept(number)] if kept else [])]))
        return tasks

    def _part(self, rows: slice, columns: slice) -> tuple[Any, dict[Any, Any]]:
        """Every task on a file of variants needs the same list of samples, so that goes once."""
        if not (self.executor.remote and self.matrix.by_column):
            return self.matrix.part(rows, columns)
        if self._shared_matrix is None:
            whole, _ = self.matrix.part(*(slice(0, size) for size in self.matrix.shape))
            self._shared_matrix = self.cluster.share(whole)
        return self._shared_matrix, {}

    def _record(self, receipt: Receipt) -> None:
        self.bytes_read += receipt.bytes_read
        if not receipt.gaps <= self._gaps:
            self._gaps |= receipt.gaps
            if self._checkpoint:
                self._checkpoint.save_gaps(self._gaps)
        for (i, j), stamp in receipt.stamps.items():
            if self._stamps.setdefault(i, {}).setdefault(j, stamp) != stamp:
                raise changed((i, j))

    def run(
        self, regions: Sequence[Region], stage: str, kept: Kept = None, on_loss: Callable[[], None] | None = None
    ) -> Iterator[Any]:
        """Each region's result, in order. Its work also gets ``kept(its number)``, if there is that function."""
        return self._run(regions, self.plan(slice(0, self.matrix.shape[0]), 1), stage, kept, on_loss)

    def reduce(
        self,
        regions: Sequence[Region],
        stage: str,
        combine: Combine,
        kept: Kept,
        on_loss: Callable[[], None] | None = None,
    ) -> Any:
        """Like ``run``, but the results are combined in a tree, on the workers if there are any."""
        if not self.executor.remote:
            return fold(self.run(regions, stage, kept), combine)
        plan, rescatters, both = self.plan(slice(0, self.matrix.shape[0]), 1), 0, partial(_with_receipts, combine)
        while True:
            try:
                report(Progress(stage, self.sweeps, 0, len(regions), self._pass))
                futures = deque(self.cluster.combined(self._tasks(regions, plan, kept), both))
                root = self.cluster.tree(list(futures), both)
                for done in range(FAN_IN, len(regions) + FAN_IN, FAN_IN):
                    self.cluster.wait(futures.popleft())
                    report(Progress(stage, self.sweeps, min(done, len(regions)), len(regions), self._pass))
                result, *receipts = self.cluster.fetch(root)
            except LostData:
                self._scatter_again(rescatters := rescatters + 1, on_loss)
                continue
            for receipt in receipts:
                self._record(receipt)
            return result

    def _scatter_again(self, turn: int, on_loss: Callable[[], None] | None) -> None:
        """While a loss is being handled."""
        if self._source.portable or turn > RESCATTERS:
            raise
        self.matrix = self.executor.adopt(self._source)
        if on_loss:
            on_loss()

    def _run(
        self,
        regions: Sequence[Region],
        plan: Plan,
        stage: str,
        kept: Kept = None,
        on_loss: Callable[[], None] | None = None,
        small: bool = False,
    ) -> Generator[Any, None, None]:
        done = rescatters = 0
        report(Progress(stage, self.sweeps, done, len(regions), self._pass))
        while done < len(regions):
            try:
                tasks = self._tasks(regions, plan, kept, done)
                bundled = small and self.executor.remote and len(tasks) > FAN_IN
                with closing(
                    self.cluster.run_small(tasks) if bundled else self.executor.run(tasks, plan.lanes)
                ) as results:
                    for result, receipt in results:
                        self._record(receipt)
                        done += 1
                        report(Progress(stage, self.sweeps, done, len(regions), self._pass))
                        yield result
            except LostData:
                self._scatter_again(rescatters := rescatters + 1, on_loss)

    def _task_count(self, rows: slice) -> int:
        size = self.matrix.nbytes * (rows.stop - rows.start) // self.matrix.shape[0]
        tasks = task_count(size, self.executor.threads, self.executor.remote, self.matrix.packed)
        if getattr(self.matrix, "futures", None):  # a task holds all its persisted chunks at once
            tasks = max(tasks, size * self.executor.threads_per_worker // (self.budget // 4))
        return tasks

    def _stamps_in(self, rows: slice, columns: slice) -> Stamps:
        down, across = (
            range(chunk_index(edges, span.start), chunk_index(edges, span.stop - 1) + 1)
            for edges, span in zip(self.matrix.edges, (rows, columns), strict=True)
        )
        return {(i, j): known[j] for i in down if (known := self._stamps.get(i)) for j in across if j in known}


def _reduce_part(band: slice, slab: slice, finish: bool, reader: Reader, part: Reduction) -> Any:
    return reduce_region(part, band, slab, finish, reader)


def _with_receipts(combine: Combine, results: list[tuple]) -> tuple:
    """Each is a result, followed by its receipts."""
    return combine([result[0] for result in results]), *(receipt for result in results for receipt in result[1:])


def _executor(client: DaskClient, may_be_active: bool) -> "Threads | Cluster":
    if client is None and not may_be_active:  # Dask takes half a second to import
        return Threads()
    from dtsright.execute.cluster import Cluster, find_client

    return Threads() if (client := find_client(client)) is None else Cluster(client)
