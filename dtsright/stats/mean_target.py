"""How hard a robust regression may discount large residuals, while its target stays the mean.

The loss is Cauchy's, log(1 + (r / width)²), with the score ψ(r) = r / (1 + (r / width)²). A narrow width is efficient
under heavy tails, but under skewed noise it estimates something other than the mean; a wide one is least squares. Of a
doubling grid of widths, the slopes take the most precise one that shows no bias against any wider one, which is
Lepski's rule. The intercept then does the same alone.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dtsright.stats.algebra import gram, inverse
from dtsright.stats.grouped import joint_covariance
from dtsright.stats.ranks import KNOTS, rank_knots
from dtsright.stats.regression import Piece, Rows, Summand, residuals
from dtsright.stats.score_test import bonferroni_z
from dtsright.stats.stack import quadratic_forms

WIDTHS = 2.0 ** np.arange(11)  # in units of the selection fit's own width
FALSE_ALARMS = 0.001  # the chance of widening under symmetric noise
ALARMS_IF_SKEWED = 0.1  # once the residuals are plainly skewed, the slopes need less evidence
HINT = 0.3  # a chance so high that the test shows only a hint of skew
HINT_LEVEL = 5  # of WIDTHS, which a shrunken fit uses on such a hint: nearly least squares
PRECISE_LEVELS = 5  # wider losses than these are no more precise even under normal noise
TIE = 1.002  # a wider loss is less robust, so it must be this much more precise
WIDTH_TESTS = 3  # the widths overlap so much that they count as about this many tests
LEAST_SLOPE = 0.01  # the true slope turns negative in the tails, which would send a step uphill
LEAST_CURVATURE = 0.1  # likewise, as a share of a row's weight in IRLS
OFFSET_STEPS = 50
OFFSET_TOLERANCE = 1e-9  # in widths
MOST_LEVERAGE = 0.9  # so that a row that decides a coefficient alone has a finite variance
RUN_ROWS = 2**14  # the contrasts of so many rows fit in cache
LOPSIDED = 1.5  # times the chi-squared for FALSE_ALARMS, which allows for noise whose size varies
FOLLOW_UP = 1.5  # once skew is certain, a bias of this many standard errors is enough to keep widening


def score_and_slope(residual: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """ψ(r) and ψ'(r)."""
    near = 1 / (1 + np.square(residual * (1 / width)))
    return residual * near, near * (2 * near - 1)


def location_variances(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The variance of the M-estimate of a location at each width: Σ w ψ(r)² / (Σ w ψ'(r))²."""
    sums = np.zeros((len(widths), 2))
    for run in _runs(len(residual)):
        for total, width in zip(sums, widths, strict=True):
            score, slope = score_and_slope(residual[run], width)
            total += weight[run] @ score**2, weight[run] @ slope
    return sums[:, 0] / np.maximum(sums[:, 1], 1e-100) ** 2


def _runs(count: int) -> list[slice]:
    return [slice(at, at + RUN_ROWS) for at in range(0, count, RUN_ROWS)]


def most_precise(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> int:
    return int(
        np.argmin(location_variances(residual, weight, widths[:PRECISE_LEVELS]) * TIE ** np.arange(PRECISE_LEVELS))
    )


def _contrasts(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each wider width, what a row adds to the difference between the estimate there and at the first."""
    score, slope = score_and_slope(residual, widths[0])
    unit = max(weight @ slope, 1e-300)
    contrasts = np.empty((len(widths) - 1, len(residual)))
    for number, width in enumerate(widths[1:]):
        wider, wider_slope = score_and_slope(residual, width)
        contrasts[number] = weight * (wider - score * (weight @ wider_slope / unit))
    return contrasts


def location_contrasts(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray, offset: float) -> np.ndarray:
    parts = (_contrasts(residual[run] - offset, weight[run], widths) for run in _runs(len(residual)))
    return sum(np.array([part.sum(axis=1), np.einsum("ij,ij->i", part, part)]) for part in parts)  # type: ignore[return-value]


def _slope_sums(coef: np.ndarray, widths: np.ndarray, slopes: slice, fixed: int, piece: Piece) -> tuple:
    contrasts = _contrasts(residuals(coef, piece), piece.weight, widths)
    together = piece.predict(np.where(np.arange(len(coef)) < fixed, 0, coef))
    return (
        np.column_stack([piece.products(contrasts)[:, slopes], contrasts @ together]),
        np.column_stack([piece.square_products(squares := np.square(contrasts))[:, slopes], squares @ together**2]),
    )


def is_biased(sums: np.ndarray | list[np.ndarray], alarms: float | None) -> np.ndarray:
    """Per coefficient, whether |Σ c| / √(Σ c²) is too large for any contrast c, at this rate of false alarms."""
    size = np.abs(sums[0]) / np.sqrt(np.maximum(sums[1], 1e-300))
    tests = WIDTH_TESTS * max(size[:1].size, 1)
    return (size > (FOLLOW_UP if alarms is None else bonferroni_z(alarms, tests))).any(axis=0)


def biased_slopes(
    design: Rows, coef: np.ndarray, widths: np.ndarray, slopes: slice, alarms: float | None
) -> np.ndarray:
    """Each slope, and last the features' slopes together, as each may be too unsure to show that all fall short."""
    sums = partial(_slope_sums, coef, widths, slopes, len(design.sample.fixed))
    return is_biased(design.sum(sums, small=True), alarms)


def lopsided_slopes(design: Rows, coef: np.ndarray, residual: np.ndarray, slopes: slice) -> np.ndarray:
    """Marks, as ``biased_slopes`` does, the slopes that go with the residuals' normal ranks.

    A contrast's z² cannot exceed the number of its rows, so it misses a dozen far residuals among a variant's carriers.
    """
    score, variance = design.sum(partial(_rank_sums, coef, *rank_knots(residual, KNOTS)), small=True)
    limit = bonferroni_z(FALSE_ALARMS, max(len(coef), 1)) ** 2
    return np.r_[(score**2 > LOPSIDED * limit * variance)[slopes], False]


def _rank_sums(coef: np.ndarray, knots: np.ndarray, ranks: np.ndarray, piece: Piece) -> tuple:
    score = piece.weight * np.interp(residuals(coef, piece), knots, ranks)
    return piece.products(score), piece.square_products(np.square(piece.weight)[None])[0]


def mean_offset(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
    """The location at the first width that shows no bias, and that width."""
    offset, level = 0.0, 0
    while level < len(widths) - 1 and is_biased(location_contrasts(residual, weight, widths[level:], offset), None):
        level += 1
        for _ in range(OFFSET_STEPS):
            score, slope = score_and_slope(residual - offset, widths[level])
            step = weight @ score / (weight @ np.maximum(slope, LEAST_SLOPE))
            offset += step
            if abs(step) < OFFSET_TOLERANCE * widths[0]:
                break
    return offset, widths[level]


def sandwich(design: Rows, coef: np.ndarray, width: float) -> Any:
    """The HC3 covariance A⁻¹ B A⁻¹, with A = Σ w ψ'(r) x x' and B = Σ (w ψ(r) / (1 - h))² x x', for the leverage h.

    ψ' is negative in the tails. Where that leaves A indefinite, it is kept from being so.
    """
    groups = design.groups

    def by_group(summand: Callable[[slice], Summand]) -> list[np.ndarray]:
        return list(chain(*design.sums_by_group(groups, summand)))

    breads = by_group(lambda own: partial(_breads, coef, width, groups[own], -np.inf))
    if any(len(bread) and np.linalg.eigvalsh(bread).min() <= 0 for bread in breads):
        breads = by_group(lambda own: partial(_breads, coef, width, groups[own], LEAST_CURVATURE))
    breads = list(map(inverse, breads))
    meats = by_group(lambda own: partial(_meats, coef, width, groups[own], breads[own]))
    blocks = [bread @ meat @ bread for bread, meat in zip(breads, meats, strict=True)]
    return joint_covariance(len(design.sample.fixed), groups, blocks, design.sample.size)


def _breads(coef: np.ndarray, width: float, groups: list[np.ndarray], least: float, piece: Piece) -> tuple:
    near = 1 / (1 + np.square(residuals(coef, piece) / width))
    weight = piece.weight * near * np.maximum(2 * near - 1, least)
    return tuple(piece.gram(group, weight) for group in groups)


def _meats(coef: np.ndarray, width: float, groups: list[np.ndarray], breads: list[np.ndarray], piece: Piece) -> tuple:
    score, slope = (piece.weight * part for part in score_and_slope(residuals(coef, piece), width))
    meats = [np.zeros(bread.shape) for bread in breads]
    for group, bread, meat in zip(groups, breads, meats, strict=True):
        for run, x in piece.runs(group):
            leverage = slope[run] * quadratic_forms(x, bread.astype(x.dtype, copy=False))
            meat += gram(x, np.square(score[run] / (1 - leverage.clip(0, MOST_LEVERAGE))).astype(x.dtype))
    return tuple(meats)
