"""A small regression problem on the working set. Sums over its rows run wherever those rows are held."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np

from dtsright.design.band import Band
from dtsright.design.packed_piece import CELLS_PER_PRODUCT, PackedPiece
from dtsright.design.working_set import OnBand, WorkingSet
from dtsright.execute.executor import Kept
from dtsright.execute.threads import Threads
from dtsright.kernels.columns import DenseColumns
from dtsright.matrix.spans import cut_at, cut_every
from dtsright.passes.reader import bad_value
from dtsright.stats.regression import Piece, Scaling, Summand
from dtsright.stats.sample import Sample
from dtsright.stats.stack import coded_terms, gathered, stacked

PIECE_CELLS = 2**17
FEWEST_PIECE_ROWS, WIDE_PIECE_ROWS = 256, 1024  # a shorter piece spends its time adding up square results
PARALLEL_CELLS = 2**21  # a sum over fewer is done before threads have started
BLOCK_PIECES = 4  # a piece with blocks is longer, as it is visited once and has more to set up
STORED_PIECES = 32  # and longer still if it is not widened, so that threads seldom wait for the GIL
PARTS = 8  # of a larger one, whatever the number of threads, so that the rounding is the same
PACKED_ROWS, FEWEST_PACKED = 20_000, 8  # rows in a piece of packed calls; with fewer columns, floats are as quick
COPIED_ROWS, COPIED_CELLS = 10_000, 2**23  # so small a part of a set is copied from the workers, rather than visited
CACHE_BYTES = 128 * 2**20


class Design:
    def __init__(
        self,
        working_set: WorkingSet,
        sample: Sample,
        columns: np.ndarray,
        scaling: Scaling | None = None,
        grouping: Callable[[], list[np.ndarray]] | None = None,
        dense: bool = False,
    ) -> None:
        """Without ``scaling`` the columns are used as they are, and must be complete. There are then no fixed terms."""
        self.working_set, self.sample, self.columns, self._grouping = working_set, sample, columns, grouping
        self.fixed, rows = len(sample.fixed), len(sample.rows)
        self.size = self.fixed + len(columns)
        few = rows <= COPIED_ROWS and 2 * rows < working_set.rows.stop - working_set.rows.start
        self._remote = working_set.on_workers and len(columns) > 0 and not (few and rows * len(columns) <= COPIED_CELLS)
        self._packed = working_set.packed and len(columns) >= FEWEST_PACKED and not (dense or few)
        self._cut = partial(_piece, columns, scaling, working_set.missing, working_set.compiled)
        pieces = (
            STORED_PIECES if working_set.compiled and scaling is None else 1 if sample.block is None else BLOCK_PIECES
        )
        self._width = width = self.size - (coded := coded_terms(sample.fixed))  # the terms that take memory
        cells = max(
            PIECE_CELLS * pieces, WIDE_PIECE_ROWS * width, min(CELLS_PER_PRODUCT * coded**2, PACKED_ROWS * width)
        )
        cells = min(cells, working_set.room // 64)
        height = max(FEWEST_PIECE_ROWS, min(self.size, WIDE_PIECE_ROWS), cells // max(width, 8))
        if self._packed:
            self._cut = partial(_packed_piece, scaling)
            height = max(min(PACKED_ROWS, working_set.room // (4 * width)), FEWEST_PIECE_ROWS)
        self._height = rows // (rows // height + 1) + 1  # pieces of like length
        self._cache: dict[int, Piece] = {}

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """Groups of terms, each with all the fixed ones. Columns of different groups are hardly correlated."""
        groups = self._grouping() if self._grouping else [np.arange(len(self.columns))]
        return [np.concatenate([np.arange(self.fixed), self.fixed + group]) for group in groups]

    def sum(self, function: Summand, small: bool = False) -> list[Any]:
        return self._kept_sum(function, not small).get()

    def sums_by_group(self, groups: list[np.ndarray], summand: Callable[[slice], Summand]) -> list[list[Any]]:
        return [kept.get() for _, kept in self.kept_by_group(groups, summand)]

    def kept_by_group(self, groups: list[np.ndarray], summand: Callable[[slice], Summand]) -> list[tuple[slice, Kept]]:
        """Runs of the groups, each with its sum, which is left where the rows are."""
        count = self.working_set.parallel_sums if self._remote else 1
        costs = np.cumsum([len(group) ** 2 for group in groups])
        runs = cut_at(slice(0, len(groups)), np.unique(np.searchsorted(costs, costs[-1] * np.arange(count) / count)))
        return [(run, self._kept_sum(summand(run), True, turn)) for turn, run in enumerate(runs)]

    def _kept_sum(self, function: Summand, large: bool, turn: int = 0) -> Kept:
        if self._remote:
            return self.working_set.reduce(self._on_band(function, _add), self.columns, self.sample, _add, large, turn)
        return Kept(_add(self._map(function, _add)), Threads())

    def collect(self, function: Callable[[Piece], np.ndarray]) -> np.ndarray:
        """Join results that have one entry per row on their last axis."""
        if self._remote:
            return self.working_set.reduce(self._on_band(function, _join), self.columns, self.sample, _join).get()
        whole, done = np.empty(0), 0
        for part in self._map(function, _join):  # a list of them would double the memory
            if not done:
                whole = np.empty((*part.shape[:-1], len(self.sample.rows)), part.dtype)
            whole[..., done : done + part.shape[-1]] = part
            done += part.shape[-1]
        return whole

    def predictions(self, coefs: np.ndarray, exact: bool = False) -> np.ndarray:
        return self.collect(methodcaller("predict", coefs, exact))

    def _on_band(self, function: Callable[[Piece], Any], combine: Callable[[Iterable[Any]], Any]) -> OnBand:
        return partial(_over_pieces, self._cut, self._height, function, combine)

    def _map(self, function: Callable[[Piece], Any], combine: Callable[[Iterable[Any]], Any]) -> Iterable[Any]:
        working_set, band, cells = self.working_set, self._band, self._width * len(self.sample.rows)
        runs = cut_every(slice(0, len(self.sample.rows)), self._height)
        keep = (cells // 4 if self._packed else 8 * (cells + len(self.sample.rows))) <= min(
            CACHE_BYTES, working_set.room // 4
        )

        def on_run(run: slice) -> Any:
            piece = self._cache.get(run.start) or self._cut(band, self.sample.take(run))
            if keep:
                self._cache[run.start] = piece
            return function(piece)

        if cells < PARALLEL_CELLS:
            return map(on_run, runs)
        piece_bytes = self._width * self._height * (1 if self._packed else 32)
        return working_set.on_threads(
            lambda part: combine(map(on_run, runs[part])),
            cut_every(slice(0, len(runs)), -(-len(runs) // PARTS)),
            max(piece_bytes, 32 * self.size * min(self.size, WIDE_PIECE_ROWS) * (not self._packed)),
        )

    @cached_property
    def _band(self) -> Band:
        return self.working_set.local(self.columns, self.sample.rows)


def _over_pieces(cut: Callable, height: int, function: Callable, combine: Callable, band: Band, sample: Sample) -> Any:
    count = len(sample.rows)
    runs = cut_every(slice(0, count), -(-count // max(round(count / height), 1)))
    return combine(function(cut(band, sample.take(run))) for run in runs)


def _packed_piece(scaling: Any, band: Any, part: Sample) -> Piece:
    return PackedPiece(
        part.fixed, part.y, np.ascontiguousarray(part.weight), None, band.calls(part.rows), scaling, offset=part.offset
    )


def _add(results: Iterable[Any]) -> list[Any]:
    results = iter(results)
    totals = [copy.copy(term) for term in next(results)]
    for result in results:
        for at, term in enumerate(result):
            totals[at] += term
    return totals


def _join(results: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(results), axis=-1)


def _piece(
    columns: np.ndarray,
    scaling: Scaling | None,
    missing: int | None,
    compiled: bool,
    band: Band,
    part: Sample,
) -> Piece:
    if part.block is not None and (np.diff(part.block) < 0).any():
        part = part.take(np.argsort(part.block, kind="stable"))
    if scaling is None:
        stored = band.values(part.rows)
        if len(gaps := np.argwhere(DenseColumns(stored, missing).gaps())):
            raise bad_value(np.nan, part.rows[gaps[0, 1]], columns[gaps[0, 0]])
        return Piece(np.ascontiguousarray(stored, None if compiled else np.float64), part.y, part.weight, part.block)
    written = 0 if coded_terms(part.fixed) else len(part.fixed)
    x = np.empty((written + len(columns), len(part.rows)))
    x[:written] = part.fixed[:written]
    if len(columns):
        DenseColumns(band.values(part.rows), missing, compiled).standardised(scaling, out=x[written:])
    terms = stacked(gathered(part.fixed), x) if coded_terms(part.fixed) else x
    return Piece(terms, part.y, np.ascontiguousarray(part.weight), part.block, offset=part.offset)
