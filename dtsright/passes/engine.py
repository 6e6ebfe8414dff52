"""The one way to read X: a ``Pass`` says what its tasks do, and ``Engine.run`` does the rest.

That is threads or Dask, the memory budget, progress, the checkpoint, lost workers, and data that change meanwhile.
"""

import math
import os
import sys
import uuid
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np

from dtsright.arguments import DaskClient
from dtsright.execute.executor import Call, Combine, Executor, LostData
from dtsright.execute.process import release_memory, tuned_process
from dtsright.execute.threads import Threads
from dtsright.machine import cores, free_memory
from dtsright.matrix.base import Matrix
from dtsright.matrix.gaps import warn_of_gaps
from dtsright.matrix.packed import Index
from dtsright.matrix.remembered import SLABS, remembered, with_slabs
from dtsright.matrix.spans import chunk_index, cut_at, span_of
from dtsright.matrix.views import origin_of
from dtsright.passes.checkpoint import SHAPE, Checkpoint, digest, locked, request_digest
from dtsright.passes.context import current
from dtsright.passes.kept_slabs import KeptSlabs
from dtsright.passes.plan import SWEEP_SHARE, Plan, checked_budget, cut_columns, plan_sweep, task_count
from dtsright.passes.reader import Arrays, Job, Reader, Receipt, Stamps, changed, joined
from dtsright.progress import Progress, notebook_bar, report

RESCATTERS = 5
REMEMBERED_SHARE, SLAB_SHARE = 0.4, 0.6  # of the budget, for decoded calls: on threads, and on each worker
LEAST_PART = 0.1  # of X: for such a part, workers keep all of X, which the next step would read again
READER_CHUNKS = 4  # but this many chunks' worth stays for the sweeps


class Task(NamedTuple):
    work: Callable[..., Any]  # of a ``Reader``, and then the inputs
    rows: slice  # that it may read
    columns: Index
    inputs: tuple = ()  # in which an executor's handles arrive as their values
    small: bool = False  # whether its result costs less to hold than to fetch on its own


Results = Iterator[tuple[Task, Any]]


class Pass:
    """A reading of X, or of a part of it. The subclasses in this folder each know one way to cut X into tasks."""

    stage: str  # for the progress bar
    column_bytes = 1  # that a task holds for each of its columns, if that is much
    combine: Combine | None = None  # makes one result of all tasks', in a tree, on the workers if there are any
    stays = False  # whether results stay on the workers. Each is then the future of a tuple that starts with it.

    def extent(self, matrix: Matrix) -> tuple[slice, np.ndarray | None]:
        """The rows that it reads, and the sorted columns, or None for all."""
        return slice(0, matrix.shape[0]), None

    def key(self) -> Any:
        """All that its result depends on, beside X, under which a checkpoint files that. With None, it is not saved."""

    def tasks(self, engine: "Engine", plan: Plan) -> list[Task]:
        raise NotImplementedError

    def finish(self, results: Results) -> Iterator[Any]:
        """Makes the pieces of its own result from the tasks' results. With a key, each must be a dict of arrays."""
        return (result for _, result in results)


@dataclass(frozen=True)
class FitRecord:
    """Which fit a checkpoint is of."""

    settings: dict[str, Any]
    data: dict[str, np.ndarray] = field(default_factory=dict)  # its inputs other than X
    folder: str = ""  # within the context's checkpoint


class Engine:
    """Runs passes over one matrix, in the current context. Use it as a context manager."""

    def __init__(
        self, matrix: Matrix, fit: FitRecord | None = None, whole: Matrix | None = None, once: bool = False
    ) -> None:
        """Only a ``fit`` says where it runs, numbers its passes, and repays sending a matrix in memory to a cluster.

        The matrix may be a part of the ``whole`` X, by which passes are counted. If it is read only ``once``, it uses
        what earlier steps have kept, and keeps nothing itself.
        """
        self.context, self.source, self._fit, self._once = current(), matrix, fit, once
        self._whole, self._share = whole or matrix, matrix.nbytes / whole.nbytes if whole else 1.0
        self.executor = _executor(self.context.client) if fit or matrix.portable else Threads(cores(), free_memory())
        self.budget = checked_budget(
            self.context.memory_budget, self.executor.memory, matrix
        )  # of a process that reads
        self.local_budget = free_memory() if self.context.memory_budget is None else self.budget
        self.matrix = self.executor.adopt(matrix)
        self._slab_room: int | None = None  # on each worker, if they keep slabs of such a matrix
        if matrix.packs and matrix.is_large:
            self._keep_decoded()
        self.held = 0  # bytes of working set in a process that also reads
        self._bytes_read = self._sweeps = 0
        self._stamps: dict[int, dict[int, int]] = {}  # by a chunk's row and column in the grid
        self._gaps: set[str] = set()
        self._shared_matrix: Any = None  # a future
        self._checkpoint: Checkpoint | None = None
        self.cleanup = ExitStack()

    def _keep_decoded(self) -> None:
        """Takes room from the budget for what is decoded. On threads, the page cache does as well for a local .bed."""
        matrix, executor = self.source, self.executor
        share = 0 if self._once else SLAB_SHARE if executor.remote else REMEMBERED_SHARE
        room = max(min(int(share * self.budget), self.budget - READER_CHUNKS * matrix.chunk_memory), 0)
        if executor.remote and matrix.portable:
            self.matrix, self._slab_room = with_slabs(matrix), room
            most = math.prod(self._whole.shape) // (4 if matrix.only_calls else 1)
            self.budget -= min(room, most // executor.workers)
        elif not executor.remote and (matrix.is_remote or not matrix.packed):
            self.matrix = remembered(matrix, self.context.decoded.chunks, room)
            self.budget = self.local_budget = self.budget - room

    def __enter__(self) -> Self:
        with self.cleanup as stack:
            stack.enter_context(notebook_bar())
            stack.enter_context(tuned_process())
            if self._fit:
                self.context.announce(self.executor)
            if self.context.checkpoint is not None and (self._fit or self.source.portable):
                self._open_checkpoint(os.fspath(self.context.checkpoint))
            self.cleanup = stack.pop_all()
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        self.cleanup.close()
        self._shared_matrix = None
        if error is None:
            warn_of_gaps(self._gaps)

    @property
    def passes(self) -> float:
        source = self.source
        return self._share * (source.passes_spent + source.read_cost * self._bytes_read / self.matrix.nbytes)

    @property
    def task_room(self) -> int:
        """Bytes of X that one task may hold at once."""
        return max(self.budget // (4 * self.executor.threads_per_worker), 1)

    def run(self, each: Pass) -> Iterator[Any]:
        """The pieces of a pass's result, as they come. Few are held at a time, so they can stream into a file."""
        checkpoint = self._checkpoint
        request = request_digest(key) if checkpoint and (key := each.key()) is not None else None
        if checkpoint and request and (saved := checkpoint.saved(request)):
            self._begin(each)
            yield from saved
            return
        with closing(self._results(each)) as results:
            pieces = each.finish(results)
            yield from checkpoint.saving(request, pieces) if checkpoint and request else pieces

    def saved(self, key: Any) -> Arrays | None:
        """What ``save`` was given under this key, in this run or an earlier one."""
        pieces = self._checkpoint.saved(request_digest(key)) if self._checkpoint else None
        return joined(pieces) if pieces else None

    def save(self, key: Any, result: Arrays) -> None:
        """Files one task's result in the checkpoint, if there is one, for a pass that is too long to do again."""
        if self._checkpoint:
            list(self._checkpoint.saving(request_digest(key), [result]))

    def _begin(self, each: Pass) -> Progress:
        self._sweeps += 1
        if not self._fit:
            return Progress(each.stage, self._sweeps, 0, 0)
        share = self._share * self.matrix.share_read(*each.extent(self.matrix))
        return Progress(each.stage, self._sweeps, 0, 0, self.context.number_pass(share), self.executor.place)

    def _results(self, each: Pass) -> Generator[tuple[Task, Any], None, None]:
        """If a worker dies with its part of a scattered matrix, that is scattered again, and the pass goes on."""
        if self.executor.remote and self.matrix.is_large:
            release_memory()  # a coordinator's large arrays differ from step to step, so their gaps would add up
        plan = self._plan(each)
        tasks, done = each.tasks(self, plan), 0
        progress = replace(self._begin(each), total=len(tasks))  # only now, as making the tasks may take a pass too
        report(progress)
        for turn in range(RESCATTERS + 1):
            try:
                with closing(self._outcomes(each, tasks[done:], plan, progress)) as outcomes:
                    for result, *receipts in outcomes:
                        self._record(receipts)
                        report(replace(progress, done=(done := done + len(receipts))))
                        yield tasks[done - 1], result
                return
            except LostData:
                if self.source.portable or turn == RESCATTERS:
                    raise
                self.matrix = self.executor.adopt(self.source)
                tasks = tasks if done else each.tasks(self, plan)  # their inputs may have been lost too

    def _outcomes(self, each: Pass, tasks: list[Task], plan: Plan, progress: Progress) -> Generator[tuple, None, None]:
        """Each is a result, followed by the receipts of the tasks that made it."""
        executor, lanes, (slabs, workers) = self.executor, plan.lanes, self._slabs_for(tasks)
        calls = self._calls(tasks, plan, slabs)
        if each.combine:
            combine = partial(_with_receipts, each.combine)
            total = executor.reduce(
                calls, combine, lanes, workers=workers, done=lambda count: report(replace(progress, done=count))
            )
            yield executor.fetch(total)
        elif each.stays:
            handles, receipt_of = executor.submit(calls, workers), itemgetter(1)  # one function, pickled once
            yield from zip(handles, executor.run([(receipt_of, handle) for handle in handles], small=True), strict=True)
        else:
            yield from executor.run(calls, lanes, tasks[0].small and executor.remote, workers)

    def _plan(self, each: Pass) -> Plan:
        matrix, executor, (rows, _) = self.matrix, self.executor, each.extent(self.matrix)
        executor.count_workers()
        size = matrix.nbytes * (rows.stop - rows.start) // matrix.shape[0]
        tasks = task_count(size, executor.threads, executor.remote, matrix.packed)
        if getattr(matrix, "futures", None):  # a task holds all its persisted chunks at once
            tasks = max(tasks, size * executor.threads_per_worker // (self.budget // 4))
        room = int(SWEEP_SHARE * self.budget) - self.held
        return plan_sweep(matrix, rows, each.column_bytes, room, executor.threads_per_worker, tasks)

    def _slabs_for(self, tasks: Sequence[Task]) -> tuple[list[list[Any]], list[int]]:
        """The kept slabs that each task needs, and its worker."""
        executor, decoded, source, room = self.executor, self.context.decoded, self.source, self._slab_room
        if room and not (decoded.slabs and decoded.slabs.serve(executor, source)):
            decoded.slabs = KeptSlabs(executor, self._whole if self._share >= LEAST_PART else source, room)
            if not decoded.slabs.serve(executor, source):
                decoded.slabs = KeptSlabs(executor, source, room)
        if room is None or not (decoded.slabs and decoded.slabs.are_of(executor, source)):
            return [[] for _ in tasks], []
        eager = self._fit is not None if room else None
        return decoded.slabs.inputs(executor, origin_of(source)[1], [task.columns for task in tasks], eager)

    def _calls(self, tasks: Sequence[Task], plan: Plan, slabs: list[list[Any]]) -> list[Call]:
        sweep, calls = uuid.uuid4().hex, list[Call]()
        for (work, rows, columns, inputs, _), kept in zip(tasks, slabs, strict=True):
            job = Job(work, self._stamps_in(rows, span_of(columns)), plan.tile_bytes, sweep, plan.lanes)
            matrix, bound = self._part(rows, span_of(columns))
            calls.append((job, [matrix, bound | {SLABS: kept} if kept else bound, *inputs]))
        return calls

    def _part(self, rows: slice, columns: slice) -> tuple[Any, dict[Any, Any]]:
        """What a task needs of the matrix. On a file of variants all need the same samples, so those go once."""
        if self.executor.remote and not self.matrix.by_column:
            return self.matrix.part(rows, columns)
        self._shared_matrix = self._shared_matrix or self.executor.share(self.matrix)
        return self._shared_matrix, {}

    def _stamps_in(self, rows: slice, columns: slice) -> Stamps:
        down, across = (
            range(chunk_index(edges, span.start), chunk_index(edges, span.stop - 1) + 1)
            for edges, span in zip(self.matrix.edges, (rows, columns), strict=True)
        )
        return {(i, j): known[j] for i in down if (known := self._stamps.get(i)) for j in across if j in known}

    def _record(self, receipts: list[Receipt]) -> None:
        for receipt in receipts:
            self._bytes_read += receipt.bytes_read
            if not receipt.gaps <= self._gaps:
                self._gaps |= receipt.gaps
                if self._checkpoint:
                    self._checkpoint.save_gaps(self._gaps)
            for (i, j), stamp in receipt.stamps.items():
                if self._stamps.setdefault(i, {}).setdefault(j, stamp) != stamp:
                    raise changed((i, j))

    def _open_checkpoint(self, directory: str) -> None:
        """Passes that are no fit's, such as a filter's or a holdout's, are filed under the identity of their matrix."""
        matrix, tags = self.source, self.source.tags()
        if tags is None and not self._fit:  # the checksum would cost as much as the pass
            return
        about = {SHAPE: matrix.shape, "X (its values, or its files' dates)": digest(matrix.identity(), matrix.missing)}
        about |= {"X (its ETags)": digest(tags)} if tags else {}
        about |= {"the order of the samples": digest(*orders)} if (orders := matrix.orders()) else {}
        fit = self._fit or FitRecord({}, folder=os.path.join("other", digest(about, matrix.strict)))
        self.cleanup.enter_context(
            locked(directory := os.path.join(directory, fit.folder) if fit.folder else directory)
        )
        if tags is None:
            about["X (its checksum)"] = str(sum(self.run(_Checksum())))
        about |= {name: digest(value) for name, value in fit.data.items()}
        self._checkpoint = Checkpoint(directory, about, fit.settings | {"strict": matrix.strict})
        self._gaps |= self._checkpoint.gaps()


class _Checksum(Pass):
    """A sum over the chunks, so that it is the same however they fall to tasks."""

    stage = "Checking X against the checkpoint"

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        height, width = engine.matrix.shape
        places = cut_columns(engine.matrix, np.arange(width), slice(0, height), plan.tasks)
        return [Task(partial(self._sum, band, slab), band, slab) for slab, band in places]

    @staticmethod
    def _sum(band: slice, slab: slice, reader: Reader) -> int:
        down, across = map(cut_at, (band, slab), reader.matrix.edges)
        return sum(
            zlib.crc32(
                np.ascontiguousarray(reader.read(rows, run)).data, zlib.crc32(b"%d %d" % (rows.start, run.start))
            )
            for rows in down
            for run in across
        )


def _with_receipts(combine: Combine, outcomes: list[tuple]) -> tuple:
    return combine([result for result, *_ in outcomes]), *(receipt for _, *receipts in outcomes for receipt in receipts)


def _executor(client: DaskClient) -> Executor:
    if client is not None or "distributed" in sys.modules:  # Dask takes half a second to import
        from dtsright.execute.cluster import Cluster, find_client

        if (client := find_client(client)) is not None:
            return Cluster(client)
    return Threads(cores(), free_memory())
