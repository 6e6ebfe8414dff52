"""A small regression problem on the working set. Sums over its rows run wherever those rows are held."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtsright.engine.tasks import bad_value
from dtsright.engine.working_set import Band, HeldSet
from dtsright.matrix.spans import cut_every
from dtsright.stats.regression import Piece, Scaling
from dtsright.stats.sample import Sample

PIECE_CELLS = 2**17
FEWEST_PIECE_ROWS, WIDE_PIECE_ROWS = 256, 1024  # a shorter piece spends its time adding up square results
PARALLEL_CELLS = 2**21  # a sum over fewer is done before threads have started
BLOCK_PIECES = 4  # a piece with blocks is longer, as it is visited once and has more to set up
STORED_PIECES = 32  # and longer still if it is not widened, so that threads seldom wait for the GIL
PARTS = 8  # of a larger one, whatever the number of threads, so that the rounding is the same
CACHE_BYTES = 128 * 2**20


class Design:
    def __init__(
        self, working_set: HeldSet, sample: Sample, columns: np.ndarray, scaling: Scaling | None = None
    ) -> None:
        """Without ``scaling`` the columns are used as they are, and must be complete. There are then no fixed terms."""
        self.working_set, self.sample, self.columns = working_set, sample, columns
        self.fixed = len(sample.fixed)
        self.size = self.fixed + len(columns)
        self._cut = partial(_piece, columns, scaling, working_set.missing, working_set.compiled)
        pieces = (
            STORED_PIECES if working_set.compiled and scaling is None else 1 if sample.block is None else BLOCK_PIECES
        )
        cells = min(max(PIECE_CELLS * pieces, WIDE_PIECE_ROWS * self.size), working_set.room // 64)
        height = max(FEWEST_PIECE_ROWS, self.size, cells // max(self.size, 8))
        self._height = len(sample.rows) // (len(sample.rows) // height + 1) + 1  # pieces of like length
        self._cache: dict[int, Piece] = {}

    def sum(self, function: Callable[[Piece], tuple[Any, ...]]) -> list[Any]:
        return _add(self._map(function, _add))

    def collect(self, function: Callable[[Piece], np.ndarray]) -> np.ndarray:
        """Join results that have one entry per row on their last axis."""
        whole, done = np.empty(0), 0
        for part in self._map(function, _join):  # a list of them would double the memory
            if not done:
                whole = np.empty((*part.shape[:-1], len(self.sample.rows)), part.dtype)
            whole[..., done : done + part.shape[-1]] = part
            done += part.shape[-1]
        return whole

    def _map(self, function: Callable[[Piece], Any], combine: Callable[[Iterable[Any]], Any]) -> Iterable[Any]:
        working_set = self.working_set
        if working_set.on_workers:
            results = working_set.map(
                partial(_on_band, self._cut, self._height, function, combine), self.columns, self.sample
            )
            return (result for result in results if result is not None)
        runs = cut_every(slice(0, len(self.sample.rows)), self._height)
        keep = 8 * (self.size + 1) * len(self.sample.rows) <= min(CACHE_BYTES, working_set.room // 4)

        def on_run(run: slice) -> Any:
            piece = self._cache.get(run.start) or self._cut(self._band, self.sample.take(run))
            if keep:
                self._cache[run.start] = piece
            return function(piece)

        if self.size * len(self.sample.rows) < PARALLEL_CELLS:
            return map(on_run, runs)
        return working_set.on_threads(
            lambda part: combine(map(on_run, runs[part])),
            cut_every(slice(0, len(runs)), -(-len(runs) // PARTS)),
            32 * self.size * max(self._height, self.size),
        )

    @cached_property
    def _band(self) -> Band:
        return self.working_set.local(self.columns)


def _on_band(cut: Callable, height: int, function: Callable, combine: Callable, band: Band, sample: Sample) -> Any:
    runs = cut_every(slice(0, len(sample.rows)), height)
    with np.errstate(all="ignore"):
        return combine(function(cut(band, sample.take(run))) for run in runs) if runs else None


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
    columns: np.ndarray, scaling: Scaling | None, missing: int | None, compiled: bool, band: Band, part: Sample
) -> Piece:
    if part.block is not None and (np.diff(part.block) < 0).any():
        part = part.take(np.argsort(part.block, kind="stable"))
    if scaling is None:
        stored = band.values(part.rows)
        if len(gaps := np.argwhere(_gaps(stored, missing))):
            raise bad_value(np.nan, part.rows[gaps[0, 1]], columns[gaps[0, 0]])
        return Piece(np.ascontiguousarray(stored, None if compiled else np.float64), part.y, part.weight, part.block)
    x = np.empty((len(part.fixed) + len(columns), len(part.rows)))
    x[: len(part.fixed)] = part.fixed
    values = x[len(part.fixed) :]
    if len(columns) and compiled:
        from dtsright.engine.kernels.dense import standardise

        standardise(
            band.values(part.rows),
            np.nan if missing is None else float(missing),
            scaling.centre,
            scaling.scale,
            scaling.fill,
            values,
        )
    elif len(columns):
        values[:] = stored = band.values(part.rows)
        if (gaps := _gaps(stored, missing)).any():
            np.copyto(values, scaling.fill[:, None], where=gaps)
        values -= scaling.centre[:, None]
        values *= 1 / scaling.scale[:, None]
    return Piece(x, part.y, np.ascontiguousarray(part.weight), part.block)


def _gaps(stored: np.ndarray, missing: int | None) -> np.ndarray:
    return np.isnan(stored) if missing is None else stored == missing
