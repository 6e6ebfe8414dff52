"""The sweep behind the estimators: how strongly each column goes with each of several residual vectors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dtsright.fitting.ranking.collinearity import Collinearity
from dtsright.fitting.ranking.genotype_moments import GenotypeMoments
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import COMPILED_TYPES, MOST_COMPILED, as_float
from dtsright.passes.reader import Arrays, Reader, bad_value
from dtsright.passes.sweep import Sweep
from dtsright.stats.score_test import CONCENTRATED, chi_squared_variance
from dtsright.stats.threshold import largest

PIECE_CELLS = 2**16

INFLATED, INFLATION = "swollen", "swelling"  # as checkpoints name them
FACTS = "facts"  # (masks, 3, columns): the mean and variance, which hold for genotypes only, and 1 - R²
DISPLACED = 2  # standard deviations between two means of a column
HEAD_ROWS = 8  # in each of three runs; their range is about three standard deviations
LEVELS_PER_RMS = 10  # a byte then holds a robust loss's residuals


def whole_numbers(residual: np.ndarray) -> tuple[np.ndarray, float]:
    """Rounded, as the kernels for genotypes need for their speed, and what 1 then stands for.

    That moves a self-normalised score by about 0.04. Scores only nominate columns, for exact fits to judge. The
    rounding is dithered, so that small residuals, such as those of a rare disease's controls, still add up.
    """
    step = float(np.sqrt(residual @ residual / len(residual))) / LEVELS_PER_RMS or 1.0
    levels = np.random.default_rng(0).random(len(residual), np.float32)
    for run in cut_every(slice(0, len(levels)), PIECE_CELLS):  # a copy of the whole would be the client's peak
        levels[run] += residual[run] / step
    return np.floor(levels, out=levels), step


@dataclass
class _Moments:
    """Sums of z = x - shift against the weights [r, used, r**2]. The shift keeps float32 products accurate."""

    slab: slice
    shift: np.ndarray
    usual_range: np.ndarray  # in the first rows; 0 if it is not known
    first: np.ndarray  # of z
    second: np.ndarray  # of z**2, against [used, r**2] alone
    absent: np.ndarray  # of the indicator that x is missing
    totals: np.ndarray  # of the weights themselves
    collinear: dict[int, np.ndarray]  # by mask: the sums of its Collinearity
    started: bool = False
    gaps: bool = False  # whether a missing value has been seen


@dataclass(frozen=True)
class Scores(Sweep):
    """For each residual r, the ``count`` best ``columns`` of each slab and their ``scores``.

    With x centred and its missing values at the mean, the score is |sum(x r)| / sqrt(sum(x**2 r**2)). It is
    self-normalised: near a standard normal for an unrelated column, however heavy the tails. Its square could
    not exceed a rare variant's carriers, so where large residuals gather in those, see ``chi_squared_variance``. Where
    ``by_deviation`` is set, the divisor is the column's standard deviation instead. Otherwise, with covariates, which r
    is free of, it is divided by √(1 - R²) too, so that it is the score of what they leave of x.

    One wild cell can inflate the divisor until no score shows. So it also gives the INFLATED columns, in order of
    their INFLATION: the standard deviation in the divisor, over the column's usual range.
    """

    rows: slice
    used: np.ndarray  # (masks, rows): which count towards means
    residuals: np.ndarray  # (vectors, rows); whole numbers if the matrix is large
    masks: np.ndarray  # for each vector, which of ``used`` is its own
    by_deviation: np.ndarray  # per vector
    count: int
    centre: bool
    clear: float = np.inf  # every column with a higher score is given, even beyond the count
    collinearity: tuple[Collinearity | None, ...] = ()  # by mask, if there are covariates
    known: tuple[np.ndarray | None, ...] = ()  # by mask: the FACTS that an earlier sweep of these rows gave
    counts: np.ndarray | None = None  # of every column, if all rows are used and a filter has counted them
    stage, by_row = "Ranking the features", ("used", "residuals")

    def key(self) -> tuple[Any, ...]:
        given = self.rows, self.used, self.residuals, self.masks, self.by_deviation, self.count, self.centre
        return type(self).__name__, *given, *(each.rows for each in self.collinearity if each)

    @cached_property
    def _known(self) -> np.ndarray | None:
        return np.array(self.known) if self.known and all(facts is not None for facts in self.known) else None

    @property
    def _pending(self) -> dict[int, Collinearity]:
        return {mask: each for mask, each in enumerate(self.collinearity) if each and self._known is None}

    @property
    def column_bytes(self) -> int:  # type: ignore[override]
        collinear = sum(len(each.start(0)) for each in self._pending.values())
        return 8 * (2 + 3 * len(self.used) + 5 * len(self.residuals) + collinear)

    def start(self, slab: slice) -> _Moments:
        width, even = slab.stop - slab.start, len(self.used) + len(self.residuals)
        first, absent = np.zeros((2, len(self.residuals) + even, width))
        return _Moments(
            slab,
            np.zeros(width),
            np.zeros(width),
            first,
            np.zeros((even, width)),
            absent,
            np.zeros(len(first)),
            {mask: each.start(width) for mask, each in self._pending.items()},
        )

    def add(self, state: _Moments, reader: Reader, rows: slice) -> None:
        own, matrix, vectors = shifted(rows, self.rows.start), reader.matrix, len(self.residuals)
        residuals = self.residuals[:, own].astype(np.result_type(matrix.dtype, np.float32))
        weights = np.vstack([residuals, self.used[:, own], residuals**2])
        state.totals += weights.sum(axis=1, dtype=np.float64)
        of_genotypes = None
        for columns in reader.spans(state.slab):
            place, tile = shifted(columns, state.slab.start), reader.calls(rows, columns, rough=True)
            first, second, absent = state.first[:, place], state.second[:, place], state.absent[:, place]
            for mask, each in self._pending.items():
                each.add(state.collinear[mask][:, place], tile, rows, matrix.missing, self.centre)
            if not isinstance(tile, np.ndarray):
                of_genotypes = of_genotypes or GenotypeMoments(self.used[:, own], residuals, self.masks)
                whole = rows.stop - rows.start == matrix.shape[0]
                known = self._known[:, :2, columns] if whole and self._known is not None else None
                counts = self.counts[:, None, columns] if whole and self.counts is not None else None
                for total, part in zip((first, second), of_genotypes(tile, known, counts), strict=True):
                    total += part
                continue
            if not state.started and tile.dtype.itemsize > 1 and not matrix.packs:
                state.shift[place] = _typical_row(tile, matrix.missing)
                state.usual_range[place] = _usual_range(tile, matrix.missing)
            if matrix.is_large and vectors <= MOST_COMPILED and tile.dtype in COMPILED_TYPES:
                self._accumulate_compiled(tile, matrix.missing, state, place, weights)
            else:
                _accumulate(tile, matrix.missing, state.shift[place], weights, first, second, absent)
            if not np.isfinite(second[0]).all():
                raise _out_of_range(tile, rows.start, columns.start, int(np.argmin(np.isfinite(second[0]))))
        state.started = True

    def merge(self, state: _Moments, later: _Moments) -> None:
        step, present, even = later.shift - state.shift, later.totals[:, None] - later.absent, len(self.residuals)
        state.second += later.second + step * (2 * later.first[even:] + step * present[even:])
        state.first += later.first + step * present
        state.absent += later.absent
        state.totals += later.totals
        for mask, sums in later.collinear.items():
            state.collinear[mask] += sums

    def conclude(self, state: _Moments) -> Arrays:
        vectors, found = len(self.residuals), []
        left = {mask: each.left(state.collinear[mask], self.centre) for mask, each in self._pending.items()}
        if self._known is not None:
            left = dict(enumerate(self._known[:, 2, state.slab]))
        for vector, mask in enumerate(self.masks):
            own = [vector, vectors + mask, vectors + len(self.used) + vector]
            first, second, totals = state.first[own], state.second[np.array(own[1:]) - vectors], state.totals[own, None]
            present = totals - state.absent[own]
            step = self._to_centre(first, second, present, self.by_deviation[vector])
            second, first = second - step * (2 * first[1:] - step * present[1:]), first - step * present
            origin, centred = state.shift + step, second[1]
            if not self.centre:  # missing values now stand at the mean, and move with the rest
                second, first = second + origin * (2 * first[1:] + origin * totals[1:]), first + origin * totals
            squares = second[0] / totals[1]
            if not self.by_deviation[vector]:
                expected = squares * totals[2]
                few = second[1] > CONCENTRATED * expected
                squares = np.where(few, chi_squared_variance(second[1], expected), second[1])
            varies = (squares > 0) & (second[0] > totals[1] * (1e-24 * origin**2 + 1e-12 * step**2))
            scores = np.where(varies, np.abs(first[0]), 0) / np.sqrt(np.where(varies, squares, 1))
            if mask in left and not self.by_deviation[vector]:
                scores /= np.sqrt(left[mask])
            deviation = np.sqrt(np.maximum(centred, 0) / np.maximum(present[2], 1e-300))
            inflation = deviation / np.where(state.usual_range > 0, state.usual_range, np.inf)
            found.append((scores, inflation))
        clear = (
            int((scores > self.clear).sum())
            for (scores, _), skip in zip(found, self.by_deviation, strict=True)
            if not skip
        )
        result, counts = {}, (max([self.count, *clear]), self.count)
        for (places, values), count, rows in zip(
            (("columns", "scores"), (INFLATED, INFLATION)), counts, zip(*found, strict=True), strict=True
        ):
            best = [largest(row, count) for row in rows]
            result[places] = state.slab.start + np.array(best)
            result[values] = np.array([row[own] for row, own in zip(rows, best, strict=True)])
        if self.known and self._known is None:
            result[FACTS] = self._facts(state, left)
        return result

    def _facts(self, state: _Moments, left: dict[int, np.ndarray]) -> np.ndarray:
        masks = slice(len(self.residuals), len(self.residuals) + len(self.used))
        counts = np.maximum(state.totals[masks, None], 1)
        mean = state.first[masks] / counts
        shares = [left.get(mask, np.ones(mean.shape[1])) for mask in range(len(mean))]
        variance = np.maximum(state.second[: len(mean)] / counts - mean**2, 0)
        return np.stack([mean, np.where(variance > 1e-12, variance, 0), shares], axis=1).astype(np.float32)

    def _to_centre(self, first: np.ndarray, second: np.ndarray, present: np.ndarray, by_deviation: bool) -> np.ndarray:
        """The step from the shift to the mean; or, if rows with next to no residual have moved that, to the others'."""
        plain, weighted = first[1] / np.maximum(present[1], 1), first[2] / np.maximum(present[2], 1e-300)
        displaced = (plain - weighted) ** 2 * present[2] > DISPLACED**2 * (second[1] - weighted * first[2])
        return np.where(displaced & self.centre & ~by_deviation, weighted, plain)

    def _accumulate_compiled(
        self, tile: np.ndarray, missing: int | None, state: _Moments, place: slice, weights: np.ndarray
    ) -> None:
        from dtsright.kernels.scores import tile_sums  # Numba takes half a second and 100 MB to load

        vectors, masks, shift = len(self.residuals), len(self.used), state.shift[place]
        for vector, mask in enumerate(self.masks):
            used, own = weights[vectors + mask], [vector, vectors + masks + vector]
            sums = tile_sums(tile, missing, state.gaps or missing is not None, shift, used, weights[vector])
            if not state.gaps and np.isnan(sums[0]).any():
                state.gaps = True
                sums = tile_sums(tile, missing, True, shift, used, weights[vector])
            if mask not in self.masks[:vector]:
                state.first[vectors + mask, place] += sums[0]
                state.second[mask, place] += sums[3]
                state.absent[vectors + mask, place] += sums[5]
            state.first[own, place] += sums[1:3]
            state.second[masks + vector, place] += sums[4]
            state.absent[own, place] += sums[6:]


def _typical_row(tile: np.ndarray, missing: int | None) -> np.ndarray:
    """A value from each column that is neither missing nor, probably, an outlier."""
    head = tile[:7].astype(np.float64)
    known = np.isfinite(head) & (head != missing)
    ordered = np.sort(np.where(known, head, np.nan), axis=0)
    return np.nan_to_num(ordered[known.sum(axis=0) // 2 % len(head), np.arange(head.shape[1])])


def _usual_range(tile: np.ndarray, missing: int | None) -> np.ndarray:
    """The middle one of three, as a wild cell may be among them."""
    if len(tile) < 3 * HEAD_ROWS:
        return np.zeros(tile.shape[1])
    runs = as_float(tile[: 3 * HEAD_ROWS], missing).reshape(3, HEAD_ROWS, -1)
    a, b, c = np.fmax.reduce(runs, axis=1) - np.fmin.reduce(runs, axis=1)
    return np.nan_to_num(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))


def _accumulate(
    tile: np.ndarray,
    missing: int | None,
    shift: np.ndarray,
    weights: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    absent: np.ndarray,
) -> None:
    even = weights[-len(second) :]
    shift = shift.astype(weights.dtype)
    height = min(len(tile), 64 if len(weights) < 16 and tile.strides[0] > tile.strides[1] else 512)
    height = max(height, min(1024, PIECE_CELLS // tile.shape[1]))
    # Dask's workers hand freed memory straight back, so a new array for each piece would cost more than the sums.
    scratch = np.empty(PIECE_CELLS, weights.dtype)
    marks = np.empty(PIECE_CELLS, weights.dtype)
    flags = np.empty(PIECE_CELLS, bool)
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


def _out_of_range(tile: np.ndarray, top: int, left: int, column: int) -> ValueError:
    row = int(np.nanargmax(np.abs(tile[:, column])))
    if np.isinf(tile[row, column]):
        return bad_value(np.inf, top + row, left + column)
    return ValueError(
        f"X has a value too large to square, {tile[row, column]:.3g}, at row {top + row}, column {left + column} "
        "(counting from 0). If it marks a missing value, use NaN instead; otherwise rescale the column."
    )
