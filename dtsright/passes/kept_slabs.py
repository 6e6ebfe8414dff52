"""The slabs of genotypes that a cluster's workers keep, between passes and between the steps of a command.

The workers share the columns out in order. That gives each slab a home, and each task too, so little has to move. When
a worker is lost, Dask makes its slabs again, and the others move to their new homes from memory.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dtsright.execute.executor import Executor
from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Index
from dtsright.matrix.remembered import Slab, as_kept
from dtsright.matrix.spans import cut_at
from dtsright.matrix.views import origin_of
from dtsright.stats.sample import spaced_index

SLAB_BYTES, MOST_SLABS = 2**25, 1024  # each is a task, and an input of other tasks
FEWEST_EACH = 4  # slabs for each thread, and in a worker's room
PROBED_CHUNKS, PROBED_COLUMNS = 3, 8
MOSTLY = 0.5  # of a slab's columns, or of a matrix's
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however few are taken


class KeptSlabs:
    def __init__(self, executor: Executor, matrix: Matrix, room: int) -> None:
        """Each worker keeps up to ``room`` bytes. Nothing is decoded until a task needs it."""
        self.matrix, self.room, self._place = as_kept(matrix)[0], room, executor.place
        self._origin, self._columns = origin_of(self.matrix)
        self._shared = executor.share(self.matrix) if self.matrix.by_column else None
        self._column_bytes, self.are_exact = self._probe(executor)
        edges, total = self.matrix.call_edges, self._column_bytes * len(self._columns)
        size = min(max(SLAB_BYTES, total / MOST_SLABS), total / executor.threads / FEWEST_EACH, room / FEWEST_EACH)
        starts = np.unique(edges[:-1] * self._column_bytes // max(size, 1), return_index=True)[1]
        self._edges = np.append(edges[starts], edges[-1])
        self._firsts = self._columns[self._edges[:-1]]
        self._handles: dict[int, Any] = {}

    def are_of(self, executor: Executor, matrix: Matrix) -> bool:
        """Whether they are on this cluster, and have this matrix's source and rows."""
        return executor.place == self._place and origin_of(as_kept(matrix)[0])[0] == self._origin

    def serve(self, executor: Executor, matrix: Matrix) -> bool:
        """Whether new ones for this matrix would be no better."""
        columns = origin_of(matrix)[1]
        if not (self.are_of(executor, matrix) and np.isin(columns, self._columns, kind="table").all()):
            return False
        return len(columns) >= MOSTLY * len(self._columns) or self.all_fit(executor)

    def all_fit(self, executor: Executor) -> bool:
        return len(self._homes(executor)) == len(self._firsts)

    def inputs(
        self, executor: Executor, columns: np.ndarray, tasks: Sequence[Index], eager: bool | None
    ) -> tuple[list[list[Any]], list[int]]:
        """For tasks that read these places among ``columns`` of the source: the handles of each, and its worker.

        A slab is decoded for a task that reads most of it; if ``eager``, for any that reads it; and with None, never.
        """
        homes, workers = self._homes(executor), _shared_out((np.arange(len(tasks)) + 0.5) / len(tasks), executor)
        self._handles = {slab: handle for slab, handle in self._handles.items() if slab in homes}
        needs = [{slab: own for slab, own in self._split(columns[each]).items() if slab in homes} for each in tasks]
        if eager or (eager is not None and self.are_exact):  # rounded dosages are of no use to an exact pass
            wanted = {slab for need in needs for slab, own in need.items() if eager or self._is_most(slab, own)}
            self._decode(executor, sorted(wanted - set(self._handles)), homes)
        keys, excerpts = [], dict[Any, Any]()  # so that a few columns travel to another worker, and not their slab
        for need, worker in zip(needs, workers, strict=True):
            keys.append(own_keys := list[Any]())
            for slab, own in need.items():
                if slab in self._handles:
                    whole = homes[slab] == worker or self._is_most(slab, own)
                    own_keys.append(slab if whole else (slab, own.tobytes()))
                    excerpts |= {} if whole else {own_keys[-1]: (_excerpt, [self._handles[slab], own])}
        made = executor.submit([*excerpts.values()], [homes[slab] for slab, _ in excerpts]) if excerpts else []
        handles = self._handles | dict(zip(excerpts, made, strict=True))
        return [[handles[key] for key in own] for own in keys], workers if any(keys) else []

    def _homes(self, executor: Executor) -> dict[int, int]:
        """The worker of each slab that there is room for. With fewer workers, they are mostly among those with more."""
        sizes, homes, used = np.diff(self._edges) * self._column_bytes, {}, dict[int, float]()
        workers = _shared_out((self._edges[:-1] + self._edges[1:]) / (2 * self._edges[-1]), executor)
        for slab in np.argsort(np.arange(len(sizes)) * GOLDEN % 1).tolist() if self._column_bytes else ():
            if (after := used.get(workers[slab], 0) + sizes[slab]) <= self.room:
                homes[slab], used[workers[slab]] = workers[slab], after
        return homes

    def _split(self, columns: np.ndarray) -> dict[int, np.ndarray]:
        columns = np.sort(columns)
        places = [*np.searchsorted(columns, self._firsts).tolist(), len(columns)]
        return {slab: columns[start:stop] for slab, (start, stop) in enumerate(pairwise(places)) if start < stop}

    def _is_most(self, slab: int, columns: np.ndarray) -> bool:
        return bool(len(columns) >= MOSTLY * (self._edges[slab + 1] - self._edges[slab]))

    def _decode(self, executor: Executor, slabs: list[int], homes: dict[int, int]) -> None:
        spare, calls = max(executor.workers * self.room / len(self._columns), self._column_bytes), []
        for span in (slice(*self._edges[slab : slab + 2].tolist()) for slab in slabs):
            calls.append((partial(_decoded, span, int(spare * (span.stop - span.start))), self._part(span)))
        if calls:
            self._handles |= zip(slabs, executor.submit(calls, [homes[slab] for slab in slabs]), strict=True)

    def _part(self, span: slice) -> tuple[Any, dict[Any, Any]]:
        return (self._shared, {}) if self._shared else self.matrix.part(slice(0, self.matrix.shape[0]), span)

    def _probe(self, executor: Executor) -> tuple[float, bool]:
        """The bytes of a column, or 0 if it cannot be packed; and whether those are calls."""
        matrix, height = self.matrix, self.matrix.shape[0]
        if matrix.only_calls:
            return -(-height // 4), True
        runs = cut_at(slice(0, matrix.shape[1]), matrix.call_edges)
        spans = [runs[at] for at in spaced_index(len(runs), PROBED_CHUNKS)]
        found = list(executor.run([(partial(_probed, span), self._part(span)) for span in spans], small=True))
        return height * max(size for size, _ in found), all(is_exact for _, is_exact in found)


def _shared_out(positions: np.ndarray, executor: Executor) -> list[int]:
    """The worker for each position between 0 and 1."""
    return [executor.nth_worker(number) for number in (positions * executor.workers).astype(int).tolist()]


def _bound(part: tuple[Matrix, dict[Any, Any]]) -> Matrix:
    (matrix := part[0].bind(part[1])).check_source()
    return matrix


def _decoded(span: slice, room: int, part: tuple[Matrix, dict[Any, Any]]) -> Slab:
    return Slab.decoded(_bound(part), span, room)


def _excerpt(inputs: list[Any]) -> Slab:
    return inputs[0].excerpt(inputs[1])


def _probed(span: slice, part: tuple[Matrix, dict[Any, Any]]) -> tuple[float, bool]:
    matrix, columns = _bound(part), span.start + spaced_index(span.stop - span.start, PROBED_COLUMNS)
    if isinstance(tile := matrix.calls(slice(0, height := int(matrix.edges[0][1])), columns, True), np.ndarray):
        return 0, False
    return tile.stored.shape[1] / height, isinstance(tile, Calls)
