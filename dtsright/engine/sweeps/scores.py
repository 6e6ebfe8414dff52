"""The sweep behind the estimators: how strongly each column goes with each of several residual vectors."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dtsright.engine.tasks import Arrays, Reader, bad_value
from dtsright.matrix.base import Matrix
from dtsright.matrix.spans import cut_every, shifted
from dtsright.stats.threshold import largest

PIECE_CELLS = 2**16
COMPILED_ABOVE = 2**28  # cells of X; for less, compiling takes longer than it saves
MOST_COMPILED = 6  # residual vectors; for more, matrix products are quicker
COMPILED_TYPES = ("int8", "uint8", "int16", "float32", "float64")


@dataclass
class _Moments:
    """Sums of z = x - shift against the weights [used, r, r**2]. The shift keeps float32 products accurate."""

    slab: slice
    shift: np.ndarray
    first: np.ndarray  # of z
    second: np.ndarray  # of z**2, against [used, r**2] alone
    absent: np.ndarray  # of the indicator that x is missing
    totals: np.ndarray  # of the weights themselves
    started: bool = False
    gaps: bool = False  # whether a missing value has been seen

    def move_to(self, shift: np.ndarray) -> None:
        step = self.shift - shift
        present = self.totals[:, None] - self.absent
        even = _even_powers(len(self.first))
        self.second += step * (2 * self.first[even] + step * present[even])
        self.first += step * present
        self.shift = shift


def is_large(matrix: Matrix) -> bool:
    return matrix.shape[0] * matrix.shape[1] > COMPILED_ABOVE


def coarsened(residuals: np.ndarray) -> np.ndarray:
    """Rounded to four bits, so that many rows share each value, which the genotype kernel needs for its speed.

    That moves a self-normalised score by about 0.02. Scores only nominate columns, for exact fits to judge.
    """
    typical = np.sqrt(np.mean(np.square(residuals), axis=1, keepdims=True))
    step = np.ldexp(np.ones(1, residuals.dtype), np.frexp(np.maximum(np.abs(residuals), typical / 2))[1] - 4)
    return np.round(residuals / step) * step


def _even_powers(weights: int) -> np.ndarray:
    return np.r_[0, (weights + 1) // 2 : weights]


@dataclass(frozen=True)
class Scores:
    """For each residual r, the ``count`` best ``columns`` of each slab and their ``scores``.

    With x centred and its missing values at the mean, the score is |sum(x r)| / sqrt(sum(x**2 r**2)). It is
    self-normalised: near a standard normal for an unrelated column, however heavy the tails. Where ``by_spread`` is
    set, the divisor is the column's standard deviation instead.
    """

    rows: slice
    used: np.ndarray  # for each of ``rows``, whether it counts towards means
    residuals: np.ndarray  # (vectors, rows)
    by_spread: np.ndarray  # per vector
    count: int
    centre: bool
    compiled: bool = False

    @property
    def column_bytes(self) -> int:
        return 8 * (4 + 5 * len(self.residuals))

    def for_rows(self, rows: slice) -> Self:
        own = shifted(rows, self.rows.start)
        return replace(self, rows=rows, used=self.used[own], residuals=self.residuals[:, own])

    def start(self, slab: slice) -> _Moments:
        width, vectors = slab.stop - slab.start, len(self.residuals)
        first, absent = np.zeros((1 + 2 * vectors, width)), np.zeros((1 + 2 * vectors, width))
        return _Moments(slab, np.zeros(width), first, np.zeros((1 + vectors, width)), absent, np.zeros(len(first)))

    def add(self, state: _Moments, reader: Reader, rows: slice) -> None:
        own = shifted(rows, self.rows.start)
        residuals = self.residuals[:, own].astype(np.result_type(reader.matrix.dtype, np.float32))
        weights = np.vstack([self.used[own], residuals, residuals**2])
        state.totals += weights.sum(axis=1, dtype=np.float64)
        for columns, tile in reader.tiles(rows, state.slab):
            place = shifted(columns, state.slab.start)
            if not state.started and tile.dtype.itemsize > 1:
                state.shift[place] = _typical_row(tile, reader.matrix.missing)
            sums = state.first[:, place], state.second[:, place], state.absent[:, place]
            if self.compiled and len(residuals) <= MOST_COMPILED and tile.dtype.name in COMPILED_TYPES:
                _accumulate_compiled(tile, reader.matrix.missing, state, state.shift[place], weights, *sums)
            else:
                _accumulate(tile, reader.matrix.missing, state.shift[place], weights, *sums)
            if not np.isfinite(sums[1][0]).all():
                raise _out_of_range(tile, rows.start, columns.start, int(np.argmin(np.isfinite(sums[1][0]))))
        state.started = True

    def merge(self, state: _Moments, later: _Moments) -> None:
        later.move_to(state.shift)
        state.first += later.first
        state.second += later.second
        state.absent += later.absent
        state.totals += later.totals

    def finish(self, state: _Moments) -> Arrays:
        state.move_to(state.shift + state.first[0] / np.maximum(state.totals[0] - state.absent[0], 1))
        if not self.centre:
            state.absent[:] = 0  # missing values now stand at the mean, and move with the rest
            state.move_to(np.zeros_like(state.shift))
        vectors = len(self.residuals)
        squares = np.where(self.by_spread[:, None], state.second[0] / state.totals[0], state.second[1:])
        varies = (squares > 0) & (state.second[0] > 1e-24 * state.totals[0] * state.shift**2)
        scores = np.where(varies, np.abs(state.first[1 : 1 + vectors]), 0) / np.sqrt(np.where(varies, squares, 1))
        best = np.array([largest(row, self.count) for row in scores])
        return {"columns": state.slab.start + best, "scores": np.take_along_axis(scores, best, axis=1)}


def _typical_row(tile: np.ndarray, missing: int | None) -> np.ndarray:
    """A value from each column that is neither missing nor, probably, an outlier."""
    head = tile[:7].astype(np.float64)
    known = np.isfinite(head) & (head != missing)
    ordered = np.sort(np.where(known, head, np.nan), axis=0)
    return np.nan_to_num(ordered[known.sum(axis=0) // 2 % len(head), np.arange(head.shape[1])])


def _accumulate(
    tile: np.ndarray,
    missing: int | None,
    shift: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    absent: np.ndarray,
) -> None:
    even = weights[_even_powers(len(weights))]
    shift = shift.astype(weights.dtype)
    height = min(len(tile), 64 if len(weights) < 16 and tile.strides[0] > tile.strides[1] else 512)
    height = max(height, min(1024, PIECE_CELLS // tile.shape[1]))
    # Dask's workers hand freed memory straight back, so a new array for each piece would cost more than the sums.
    scratch, marks, flags = (
        np.empty(PIECE_CELLS, weights.dtype),
        np.empty(PIECE_CELLS, weights.dtype),
        np.empty(PIECE_CELLS, bool),
    )
    order: Any = "C" if tile.strides[0] > tile.strides[1] else "F"
    for down in cut_every(slice(0, len(tile)), height):
        for across in cut_every(slice(0, tile.shape[1]), PIECE_CELLS // height):
            piece = tile[down, across]
            z, lost, gaps = (array[: piece.size].reshape(piece.shape, order=order) for array in (scratch, marks, flags))
            z[:] = piece
            z -= shift[across]
            if (np.isnan(z, out=gaps) if missing is None else np.equal(piece, missing, out=gaps)).any():
                np.copyto(z, 0, where=gaps)
                lost[:] = gaps
                absent[:, across] += weights[:, down] @ lost
            first[:, across] += weights[:, down] @ z
            z *= z
            second[:, across] += even[:, down] @ z


def _accumulate_compiled(
    tile: np.ndarray,
    missing: int | None,
    state: _Moments,
    shift: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    absent: np.ndarray,
) -> None:
    from dtsright.engine.sweeps.score_kernels import tile_sums

    vectors = len(weights) // 2
    for vector in range(1, vectors + 1):
        sums = tile_sums(tile, missing, state.gaps or missing is not None, shift, weights[0], weights[vector])
        if not state.gaps and np.isnan(sums[0]).any():
            state.gaps = True
            sums = tile_sums(tile, missing, True, shift, weights[0], weights[vector])
        if vector == 1:
            first[0] += sums[0]
            second[0] += sums[3]
            absent[0] += sums[5]
        first[vector::vectors] += sums[1:3]
        second[vector] += sums[4]
        absent[vector::vectors] += sums[6:]


def _out_of_range(tile: np.ndarray, top: int, left: int, column: int) -> ValueError:
    row = int(np.nanargmax(np.abs(tile[:, column])))
    if np.isinf(tile[row, column]):
        return bad_value(np.inf, top + row, left + column)
    return ValueError(
        f"X has a value too large to square, {tile[row, column]:.3g}, at row {top + row}, column {left + column} "
        "(counting from 0). If it marks a missing value, use NaN instead; otherwise rescale the column."
    )
