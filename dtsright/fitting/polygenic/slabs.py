"""The sampler's passes over a large X, whose slabs of windows work side by side, for any number of chains at once.

Slabs are cut by the shape of X alone, so the result does not depend on who runs them. Correlated columns on either side
of a cut would both take their signal, and then both give it up. So a slab is two halves, which pair off differently in
odd and even passes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dtsright.design.spill import Shelf
from dtsright.fitting.polygenic import FEWEST_SLABS
from dtsright.fitting.polygenic.summaries import WindowSummary
from dtsright.fitting.polygenic.update import SUMMED, Update, visit
from dtsright.kernels.columns import Columns, PackedColumns, SharedColumns
from dtsright.matrix.spans import cut_at
from dtsright.messages import logger
from dtsright.passes.engine import Engine, Pass, Results, Task
from dtsright.passes.plan import Plan
from dtsright.passes.reader import Arrays, Reader, joined
from dtsright.passes.windows import WINDOW_COLUMNS, WindowPass, cut_windows, read_windows, spanning

STAGE = "Sampling the effects"
MOST_SLAB_WINDOWS = 200  # a task holds a slab's summaries, 26 MB at the most
DISPATCH_CELLS = 2**23  # a pass over so many takes as long as the scheduler takes for a task
SUMMARY_SHARE = 0.4  # of the budget, on threads; more go to disk
MOST_REREADING = 3  # of a chunk in a pass, beyond which it warns


@dataclass
class _Summaries(WindowPass):
    """For each half, its windows' summaries by their summarisers' keys."""

    summarisers: dict[str, Any]
    stays: bool
    stage = "Making the windows' Gram matrices"

    def task_count(self, rows: int, columns: int) -> int:
        return _count_halves(rows, columns)

    def work(self, windows: Iterator[tuple[slice, Columns]]) -> list[dict[str, WindowSummary]]:
        return [self._of(values) for _, values in windows]

    def _of(self, window: Columns) -> dict[str, WindowSummary]:
        if len(self.summarisers) > 1 and isinstance(window, PackedColumns):
            window = SharedColumns(window.tiles)
        return {key: summarise(window) for key, summarise in self.summarisers.items()}


class Slabs(Pass):
    """Run it once for each pass, with the ``updates`` of the chains that go on. They are all at the same pass."""

    stage = STAGE

    def __init__(self) -> None:
        self.updates: Sequence[Update] = ()
        self._summarisers: dict[str, Any] = {}  # by key, as shared
        self._summaries: list[Any] = []  # by half: a future, or a function that takes them from a shelf
        self._made_of: object = None  # the matrix, which is another once a scattered one has been lost

    def key(self) -> Any:
        return "slabs", *self.updates

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        rows, columns = engine.matrix.shape
        halves = cut_windows(columns, _count_halves(rows, columns))
        if self._made_of is not engine.matrix:
            self._summarise(engine, spanning(halves[0]))
        # What is large is sent once: for all passes, for this one, or for its slab.
        summarisers = [self._summarisers[update.summariser.key] for update in self.updates]
        bare = [replace(update, summariser=None, **update.of_columns(slice(0, 0))) for update in self.updates]  # type: ignore[arg-type]
        common, tasks = engine.executor.share(bare), []
        for pair in cut_at(slice(0, len(halves)), np.arange(self.updates[0].seed[1] % 2, len(halves), 2)):
            span = spanning(windows := list(chain(*halves[pair])))
            work = partial(_visit, [update.of_columns(span) for update in self.updates], windows, engine.task_room)
            tasks.append(Task(work, slice(0, rows), span, (common, summarisers, self._summaries[pair])))
        return tasks

    @staticmethod
    def combine(results: list[list[Arrays]]) -> list[Arrays]:
        return [joined(own, SUMMED) for own in zip(*results, strict=True)]

    def finish(self, results: Results) -> Iterator[Arrays]:
        ((_, totals),) = results
        return map(Update.conclude, self.updates, totals)

    def _summarise(self, engine: Engine, half: slice) -> None:
        matrix, remote = engine.matrix, engine.executor.remote
        if not (matrix.by_column or matrix.divisible) and matrix.chunk_shape[1] > MOST_REREADING * 2 * half.stop:
            logger.warning(
                "Each chunk of X spans several slabs of columns, so a pass decodes it several times. "
                "`dtsright convert`, without --compress, makes a store that is quicker for this."
            )
        distinct = {update.summariser.key: update.summariser for update in self.updates}
        self._summarisers = {key: engine.executor.share(summariser) for key, summariser in distinct.items()}
        shelf = Shelf(int(SUMMARY_SHARE * engine.budget))
        self._summaries = [
            made if remote else shelf.put(made, sum(each.nbytes for own in made for each in own.values()))
            for made in engine.run(_Summaries(self._summarisers, stays=remote))
        ]
        self._made_of = matrix


def _count_halves(rows: int, columns: int) -> int:
    """With more slabs than the second term, the scheduler would take longer over them all than a worker over one."""
    most_columns = MOST_SLAB_WINDOWS * WINDOW_COLUMNS
    return 2 * max(FEWEST_SLABS, math.isqrt(rows * columns // DISPATCH_CELLS), -(-columns // most_columns))


def _visit(
    own: list[dict],
    windows: list[slice],
    room: int,
    reader: Reader,
    common: list[Update],
    summarisers: list,
    halves: list,
) -> list[Arrays]:
    updates = [
        replace(bare, summariser=its, **fields) for bare, its, fields in zip(common, summarisers, own, strict=True)
    ]
    summaries = chain(*(half() if callable(half) else half[0] for half in halves))
    by_chain = ([known[each.key] for each in summarisers] for known in summaries)
    states = visit(updates, zip(windows, read_windows(reader, windows, room), by_chain, strict=True))
    return list(map(Update.finish, updates, states))
