"""The last stage of a regression: how hard to discount large residuals, so that the target stays the mean.

The loss is log(1 + (r / width)**2). A narrow width is efficient under heavy tails, but under skewed noise it estimates
something other than the mean; a wide one is least squares. Of a doubling grid of widths, the slopes take the most
precise one that shows no bias against any wider one, which is Lepski's rule. The intercept then does the same alone.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from dtsright.engine.design import Design, Piece
from dtsright.engine.sample import Sample
from dtsright.matrix.spans import cut_every
from dtsright.refit.newton import EXACT, Coefficients, Fit, minimise, residuals
from dtsright.refit.workspace import Workspace
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.likelihoods import StudentT

WIDTHS = 2.0 ** np.arange(11)  # in units of the selection fit's own width
FALSE_ALARMS = 0.001  # the chance of widening under symmetric noise
ALARMS_IF_SKEWED = 0.1  # once the residuals are plainly skewed, the slopes need less evidence
HINT = 0.3  # a chance so high that the test shows only a hint of skew
HINT_LEVEL = 5  # of WIDTHS, which a shrunken fit uses on such a hint: nearly least squares
PRECISE_LEVELS = 5  # wider losses than these are no more precise even under normal noise
TIE = 1.002  # a wider loss is less robust, so it must be this much more precise
WIDTH_TESTS = 3  # the widths overlap so much that they count as about this many tests
LEAST_SLOPE = 0.01  # the true slope turns negative in the tails, which would send a step uphill
OFFSET_STEPS = 50
OFFSET_TOLERANCE = 1e-9  # in widths
MOST_LEVERAGE = 0.9  # so that a row that decides a coefficient alone has a finite variance
RUN_ROWS = 2**14  # the contrasts of so many rows fit in cache
FOLLOW_UP = 1.5  # once skew is certain, a bias of this many standard errors is enough to keep widening


@dataclass(frozen=True)
class Final(Coefficients):
    covariance: np.ndarray
    likelihood: StudentT  # for fits that, like shrunken ones, use one width for the slopes and the intercept
    width: float  # of the slopes' loss
    offset: float  # by which the intercept was then moved to the mean


def target_the_mean(workspace: Workspace, sample: Sample, fit: Fit) -> Final:
    design = workspace.design(sample, fit.columns)
    fit = minimise(design, fit.likelihood, fit.coef, EXACT, fit.hessian)
    base = fit.likelihood
    assert isinstance(base, StudentT)
    widths = base.width * WIDTHS
    residual = design.collect(partial(residuals, fit.coef))
    level = _most_precise(residual, sample.weight, widths)
    location = _location_sums(residual, sample.weight, widths, 0)
    skewed = _biased(location, FALSE_ALARMS)
    slopes = slice(int(workspace.centred), None)

    def loss(width: float) -> StudentT:
        # df sets the loss's overall size; this keeps it near the likelihood's, whatever the width.
        df = base.df * (width / base.width) ** 2
        return StudentT(base.scale, df, fit_scale=False)

    def at(level: int, start: Fit) -> Fit:
        return minimise(design, loss(widths[level]), start.coef, EXACT, start.hessian) if level else start

    fit, alarms = at(level, fit), ALARMS_IF_SKEWED if skewed else FALSE_ALARMS
    suspects = _biased_slopes(design, fit, widths[level:], slopes, alarms)
    while suspects.any() and level < len(widths) - 1:
        level += 1
        fit = at(level, fit)
        suspects &= _biased_slopes(design, fit, widths[level:], slopes, None)

    offset, intercept_width = 0.0, widths[level]
    if workspace.centred and skewed:
        offset, intercept_width = _mean_offset(
            design.collect(partial(residuals, fit.coef)), sample.weight, widths[level:]
        )
    covariance = _covariance(design, fit, widths[level], offset, intercept_width if offset else None)
    coef = fit.coef + offset * (np.arange(len(fit.coef)) == 0)
    # A lopsided tail may be signal that a larger model can explain, so a hint of one is enough to keep it in play.
    shared = max(intercept_width, widths[HINT_LEVEL if _biased(location, HINT) else 1])
    return Final(fit.columns, coef, covariance, loss(shared), widths[level], offset)


def offset_to_mean(residual: np.ndarray, weight: np.ndarray, width: float) -> float:
    """What moves a robust fit's intercept to the mean, as far as its residuals show that to be elsewhere."""
    return _mean_offset(residual, weight, width * WIDTHS)[0]


def pull_and_slope(residual: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """r / (1 + (r / width)**2), and its slope."""
    near = 1 / (1 + np.square(residual * (1 / width)))
    return residual * near, near * (2 * near - 1)


def location_variances(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The variance of the estimate of a location, at each width."""
    sums = np.zeros((len(widths), 2))
    for run in cut_every(slice(0, len(residual)), RUN_ROWS):
        for total, width in zip(sums, widths, strict=True):
            pull, slope = pull_and_slope(residual[run], width)
            total += weight[run] @ pull**2, weight[run] @ slope
    return sums[:, 0] / np.maximum(sums[:, 1], 1e-100) ** 2


def _most_precise(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> int:
    return int(
        np.argmin(location_variances(residual, weight, widths[:PRECISE_LEVELS]) * TIE ** np.arange(PRECISE_LEVELS))
    )


def _contrasts(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each wider width, what a row adds to the difference between the estimate there and at the first."""
    pull, slope = pull_and_slope(residual, widths[0])
    unit = max(weight @ slope, 1e-300)
    contrasts = np.empty((len(widths) - 1, len(residual)))
    for number, width in enumerate(widths[1:]):
        wider, wider_slope = pull_and_slope(residual, width)
        contrasts[number] = weight * (wider - pull * (weight @ wider_slope / unit))
    return contrasts


def _location_sums(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray, offset: float) -> np.ndarray:
    runs = (slice(at, at + RUN_ROWS) for at in range(0, len(residual), RUN_ROWS))
    parts = (_contrasts(residual[run] - offset, weight[run], widths) for run in runs)
    return sum(np.array([part.sum(axis=1), np.einsum("ij,ij->i", part, part)]) for part in parts)  # type: ignore[return-value]


def _slope_sums(coef: np.ndarray, widths: np.ndarray, slopes: slice, piece: Piece) -> tuple:
    contrasts = _contrasts(residuals(coef, piece), piece.weight, widths)
    x = piece.x[slopes]
    return contrasts @ x.T, np.square(contrasts) @ np.square(x).T


def _biased(sums: np.ndarray | list[np.ndarray], alarms: float | None) -> np.ndarray:
    """Per coefficient, whether any self-normalised contrast is too large."""
    size = np.abs(sums[0]) / np.sqrt(np.maximum(sums[1], 1e-300))
    tests = WIDTH_TESTS * max(size[:1].size, 1)
    return (size > (FOLLOW_UP if alarms is None else -ndtri(alarms / (2 * tests)))).any(axis=0)


def _biased_slopes(design: Design, fit: Fit, widths: np.ndarray, slopes: slice, alarms: float | None) -> np.ndarray:
    return _biased(design.sum(partial(_slope_sums, fit.coef, widths, slopes)), alarms)


def _mean_offset(residual: np.ndarray, weight: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
    offset, level = 0.0, 0
    while level < len(widths) - 1 and _biased(_location_sums(residual, weight, widths[level:], offset), None):
        level += 1
        for _ in range(OFFSET_STEPS):
            pull, slope = pull_and_slope(residual - offset, widths[level])
            step = weight @ pull / (weight @ np.maximum(slope, LEAST_SLOPE))
            offset += step
            if abs(step) < OFFSET_TOLERANCE * widths[0]:
                break
    return offset, widths[level]


def _covariance(design: Design, fit: Fit, width: float, offset: float, intercept_width: float | None) -> np.ndarray:
    """The sandwich estimate, with each row's residual inflated by its leverage."""
    assert isinstance(fit.likelihood, StudentT)
    (bread,) = design.sum(partial(_bread, fit.coef, width))
    if len(bread) and np.linalg.eigvalsh(bread).min() <= 0:
        bread = fit.hessian * (
            width**2 / (fit.likelihood.df + 1)
        )  # the floored curvature, on the scale of pull_and_slope
    bread = inverse(bread)
    (meat,) = design.sum(partial(_meat, fit.coef, width, bread))
    covariance = bread @ meat @ bread
    if intercept_width is not None:
        # The columns are centred, so the intercept is all but independent of the slopes.
        pull, slope = pull_and_slope(design.collect(partial(residuals, fit.coef)) - offset, intercept_width)
        weight = design.sample.weight
        covariance[0, 0] = max(covariance[0, 0], np.square(weight * pull).sum() / (weight @ slope) ** 2)
    return covariance


def _bread(coef: np.ndarray, width: float, piece: Piece) -> tuple:
    return (gram(piece.x, piece.weight * pull_and_slope(residuals(coef, piece), width)[1]),)


def _meat(coef: np.ndarray, width: float, bread: np.ndarray, piece: Piece) -> tuple:
    pull, slope = pull_and_slope(residuals(coef, piece), width)
    leverage = piece.weight * slope * np.einsum("ij,ij->j", bread @ piece.x, piece.x)
    return (gram(piece.x, np.square(piece.weight * pull / (1 - leverage.clip(0, MOST_LEVERAGE)))),)
