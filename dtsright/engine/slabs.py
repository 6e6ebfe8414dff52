"""Passes that visit X window by window, in slabs that work side by side. What was learnt of each window is kept."""

import logging
from collections.abc import Generator, Iterable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from dtsright.engine.engine import Engine
from dtsright.engine.plan import FEWEST_SLABS, MOST_SLAB_WINDOWS
from dtsright.engine.spill import Shelf
from dtsright.engine.tasks import Arrays, Reader, Receipt
from dtsright.engine.windows import Window, read_windows
from dtsright.matrix.spans import cut_every

logger = logging.getLogger("dtsright")

STAGE = "Sampling the effects"
WINDOW_COLUMNS = 256
SUMMARY_SHARE = 0.4  # of the budget, on threads; more go to disk
MOST_REREADING = 3


class Summariser(Protocol):
    @property
    def key(self) -> str:
        """The same for those that make the same summaries."""

    def __call__(self, window: Window) -> Any: ...


class Visitor(Protocol):
    """One fit's part in a pass."""

    @property
    def summariser(self) -> Summariser: ...

    def for_slab(self, columns: slice) -> "Visitor":
        """A copy that carries only what this slab needs."""

    def start(self) -> Any: ...

    def visit(self, state: Any, columns: slice, window: Window, summary: Any) -> None: ...

    def finish(self, state: Any) -> Arrays: ...

    def merge(self, results: Iterable[Arrays]) -> Arrays:
        """Of all slabs, in order."""


def cut_windows(features: int) -> list[slice]:
    return cut_every(slice(0, features), WINDOW_COLUMNS)


class Slabs:
    """They are cut by the number of columns alone, so the result does not depend on who runs them."""

    def __init__(self, engine: Engine) -> None:
        self.engine, windows = engine, cut_windows(engine.matrix.shape[1])
        count = min(max(FEWEST_SLABS, -(-len(windows) // MOST_SLAB_WINDOWS)), len(windows))
        self.slabs = [windows[group[0] : group[-1] + 1] for group in np.array_split(np.arange(len(windows)), count)]
        self.spans = [slice(slab[0].start, slab[-1].stop) for slab in self.slabs]
        self._kept: dict[str, Any] = {}  # by key: each slab's summaries, as futures or on a shelf
        self._shelf_room = int(SUMMARY_SHARE * engine.budget)
        engine.at_exit(self._kept.clear)

    def forget(self) -> None:
        self._kept.clear()
        self._shelf_room = int(SUMMARY_SHARE * self.engine.budget)

    def run(self, visitors: Sequence[Visitor]) -> list[Arrays]:
        rows = slice(0, self.engine.matrix.shape[0])
        return list(self.engine.recall(("slabs", *visitors), partial(self._run, visitors, rows)))

    def _run(self, visitors: Sequence[Visitor], rows: slice) -> Generator[Arrays, None, None]:
        engine = self.engine
        summarisers = {visitor.summariser.key: visitor.summariser for visitor in visitors}
        keys = list(summarisers)
        room = max(engine.budget // (4 * engine.executor.threads_per_worker), 1)
        regions = [
            (partial(_visit, [visitor.for_slab(span) for visitor in visitors], keys, slab, room), rows, span)
            for slab, span in zip(self.slabs, self.spans, strict=True)
        ]

        def summaries(number: int) -> Any:
            self._summarise(summarisers, rows, room)  # again, if they were lost with a scattered X
            if engine.executor.remote:
                return [self._kept[key][number] for key in keys]
            return lambda: [self._kept[key][number] for key in keys]  # so that only running tasks load theirs

        self._summarise(summarisers, rows, room)
        engine.begin(1)
        by_slab = list(engine.run(regions, STAGE, summaries, self._kept.clear))
        for number, visitor in enumerate(visitors):
            yield visitor.merge(results[number] for results in by_slab)

    def _summarise(self, summarisers: dict[str, Summariser], rows: slice, room: int) -> None:
        engine, stage = self.engine, "Making the windows' Gram matrices"
        if not (new := {key: summariser for key, summariser in summarisers.items() if key not in self._kept}):
            return
        matrix = engine.matrix
        if not (matrix.by_column or matrix.divisible) and matrix.chunk_shape[1] > MOST_REREADING * (
            self.spans[0].stop - self.spans[0].start
        ):
            logger.warning(
                "Each chunk of X spans several slabs of columns, so a pass decodes it several times. "
                "`dtsright convert`, without --compress, makes a store that is quicker for this."
            )
        regions = [
            (partial(_summaries, list(new.values()), slab, room), rows, span)
            for slab, span in zip(self.slabs, self.spans, strict=True)
        ]
        if engine.executor.remote:
            futures = engine.keep(regions, rows, 1, stage)
            for at, key in enumerate(new):
                self._kept[key] = engine.cluster.submit([(partial(_own, at), future) for future in futures])
            return
        shelves = {key: Shelf(0) for key in new}
        engine.begin(1)
        for results in engine.run(regions, stage):
            for shelf, own in zip(shelves.values(), results, strict=True):
                shelf.room = self._shelf_room
                shelf.append(own, sum(summary.nbytes for summary in own))
                self._shelf_room = shelf.room
        self._kept |= shelves


def _own(at: int, kept: tuple[list[Any], Receipt]) -> Any:
    return kept[0][at]


def _summaries(summarisers: list[Summariser], slab: list[slice], room: int, reader: Reader) -> list[list[Any]]:
    by_window = [[summarise(window) for summarise in summarisers] for window in read_windows(reader, slab, room)]
    return [list(own) for own in zip(*by_window, strict=True)]


def _visit(
    visitors: list[Visitor], keys: list[str], slab: list[slice], room: int, reader: Reader, kept: Any
) -> list[Arrays]:
    summaries = dict(zip(keys, kept() if callable(kept) else kept, strict=True))
    states = [visitor.start() for visitor in visitors]
    for number, (columns, window) in enumerate(zip(slab, read_windows(reader, slab, room), strict=True)):
        for visitor, state in zip(visitors, states, strict=True):
            visitor.visit(state, columns, window, summaries[visitor.summariser.key][number])
    return [visitor.finish(state) for visitor, state in zip(visitors, states, strict=True)]
