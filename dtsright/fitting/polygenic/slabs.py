"""Passes that visit X window by window, in slabs that work side by side. What was learnt of each window is kept."""

import logging
import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Protocol

import numpy as np

from dtsright.design.spill import Shelf
from dtsright.matrix.spans import cut_at, cut_every
from dtsright.passes.engine import Engine, Region
from dtsright.passes.plan import DISPATCH_CELLS, FEWEST_SLABS, MOST_SLAB_WINDOWS
from dtsright.passes.reader import Arrays, Reader
from dtsright.passes.windows import Window, read_windows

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
    """One fit's part in a pass. It is sent in three parts, as what is fixed need go only once."""

    @property
    def summariser(self) -> Summariser:
        """The same in every pass."""

    @property
    def turn(self) -> int:
        """The number of the pass."""

    def common(self) -> "Visitor":
        """A copy without the summariser and without what belongs to columns."""

    def own(self, columns: slice) -> Any:
        """What belongs to these columns."""

    def for_slab(self, summariser: Any, own: Any) -> "Visitor":
        """The ``common`` part, made whole."""

    def start(self) -> Any: ...

    def visit(self, state: Any, columns: slice, window: Window, summary: Any) -> None: ...

    def finish(self, state: Any) -> Arrays: ...

    @staticmethod
    def combine(results: list[Arrays]) -> Arrays:
        """Of neighbouring slabs."""

    def conclude(self, total: Arrays) -> Arrays:
        """From all slabs' results, combined."""


def cut_windows(features: int) -> list[slice]:
    return cut_every(slice(0, features), WINDOW_COLUMNS)


class Slabs:
    """They are cut by the shape of X alone, so the result does not depend on who runs them.

    Correlated columns on either side of a cut would both take their signal, and then both give it up. So a slab is two
    halves, which pair off differently in odd and even passes.
    """

    def __init__(self, engine: Engine) -> None:
        rows, features = engine.matrix.shape
        self.engine, windows = engine, cut_windows(features)
        # With more slabs than this, the scheduler would take longer over them all than a worker over one.
        slabs = max(FEWEST_SLABS, math.isqrt(rows * features // DISPATCH_CELLS), -(-len(windows) // MOST_SLAB_WINDOWS))
        runs = np.array_split(np.arange(len(windows)), min(2 * slabs, len(windows)))
        self.halves = [windows[run[0] : run[-1] + 1] for run in runs]
        self._summarisers: dict[str, Any] = {}  # by key, as shared
        self._kept: dict[str, Any] = {}  # by key: each half's summaries, as futures or on a shelf
        self._shelf_room = int(SUMMARY_SHARE * engine.budget)
        engine.at_exit(self.forget)

    def forget(self) -> None:
        self._kept.clear()
        self._summarisers.clear()
        self._shelf_room = int(SUMMARY_SHARE * self.engine.budget)

    def run(self, visitors: Sequence[Visitor]) -> list[Arrays]:
        """Fits that share a pass take their first one together, so they are all at the same turn."""
        return list(self.engine.recall(("slabs", *visitors), partial(self._run, visitors)))

    def _run(self, visitors: Sequence[Visitor]) -> Generator[Arrays, None, None]:
        engine, keys = self.engine, [visitor.summariser.key for visitor in visitors]
        for key, visitor in zip(keys, visitors, strict=True):
            if key not in self._summarisers:
                self._summarisers[key] = engine.executor.share(visitor.summariser)
        self._summarise(keys)
        pairs = cut_at(slice(0, len(self.halves)), np.arange(visitors[0].turn % 2, len(self.halves), 2))
        regions = []
        for pair in pairs:
            windows = [window for half in self.halves[pair] for window in half]
            own = [visitor.own(_span(windows)) for visitor in visitors]
            regions.append(self._region(partial(_visit, own, windows, engine.window_room), windows))
        common = engine.executor.share(tuple(visitor.common() for visitor in visitors))

        def inputs(number: int) -> list[Any]:
            self._summarise(keys)  # again, if they were lost with a scattered X

            def summaries() -> list[Any]:
                return [[self._kept[key][half] for half in range(len(self.halves))[pairs[number]]] for key in keys]

            # On threads, only running tasks should load theirs.
            return [
                common,
                [self._summarisers[key] for key in keys],
                summaries() if engine.executor.remote else summaries,
            ]

        engine.begin(1)
        combine = partial(_combine, [visitor.combine for visitor in visitors])
        for visitor, total in zip(
            visitors, engine.reduce(regions, STAGE, combine, inputs, self._kept.clear), strict=True
        ):
            yield visitor.conclude(total)

    def _region(self, work: Any, windows: list[slice]) -> Region:
        return work, slice(0, self.engine.matrix.shape[0]), _span(windows)

    def _summarise(self, keys: list[str]) -> None:
        engine, stage = self.engine, "Making the windows' Gram matrices"
        if not (new := [key for key in dict.fromkeys(keys) if key not in self._kept]):
            return
        matrix, span = engine.matrix, _span(self.halves[0])
        if not (matrix.by_column or matrix.divisible) and matrix.chunk_shape[1] > MOST_REREADING * 2 * (
            span.stop - span.start
        ):
            logger.warning(
                "Each chunk of X spans several slabs of columns, so a pass decodes it several times. "
                "`dtsright convert`, without --compress, makes a store that is quicker for this."
            )
        regions = [self._region(partial(_summaries, half, engine.window_room), half) for half in self.halves]
        summarisers = [self._summarisers[key] for key in new]
        if engine.executor.remote:
            futures = engine.keep(regions, slice(0, matrix.shape[0]), 1, stage, lambda _: summarisers)
            self._kept |= {key: [_Summaries(future, at) for future in futures] for at, key in enumerate(new)}
            return
        shelves = {key: Shelf(0) for key in new}
        engine.begin(1)
        for results in engine.run(regions, stage, lambda _: summarisers):
            for shelf, own in zip(shelves.values(), results, strict=True):
                shelf.room = self._shelf_room
                shelf.append(own, sum(summary.nbytes for summary in own))
                self._shelf_room = shelf.room
        self._kept |= shelves


def _span(windows: list[slice]) -> slice:
    return slice(windows[0].start, windows[-1].stop)


@dataclass(frozen=True)
class _Summaries:
    """One summariser's, among those that a task has made."""

    made: Any  # the task's future, and on a worker its result
    number: int

    def __iter__(self) -> Iterator[Any]:
        return iter(self.made[0][self.number])


def _summaries(windows: list[slice], room: int, reader: Reader, summarisers: list[Summariser]) -> list[list[Any]]:
    by_window = [[summarise(window) for summarise in summarisers] for window in read_windows(reader, windows, room)]
    return [list(own) for own in zip(*by_window, strict=True)]


def _visit(own: list[Any], windows: list[slice], room: int, reader: Reader, inputs: list[Any]) -> list[Arrays]:
    common, summarisers, kept = inputs
    visitors = [visitor.for_slab(*parts) for visitor, *parts in zip(common, summarisers, own, strict=True)]
    summaries = [list(chain(*halves)) for halves in (kept() if callable(kept) else kept)]
    states = [visitor.start() for visitor in visitors]
    for number, (columns, window) in enumerate(zip(windows, read_windows(reader, windows, room), strict=True)):
        for visitor, state, known in zip(visitors, states, summaries, strict=True):
            visitor.visit(state, columns, window, known[number])
    return [visitor.finish(state) for visitor, state in zip(visitors, states, strict=True)]


def _combine(combines: list[Any], results: list[list[Arrays]]) -> list[Arrays]:
    return [combine(list(own)) for combine, own in zip(combines, zip(*results, strict=True), strict=True)]
