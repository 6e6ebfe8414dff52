"""Measures of predictions, each with a 95% interval over the samples that it was measured on.

The intervals come from each sample's influence on the measure, on a scale where that is near normal.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from dtsright.extras import special
from dtsright.stats.algebra import gram, inverse, solve
from dtsright.stats.survival import concordant_pairs

LEVEL = 0.95
SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")  # together, they count a tie as a half
MOST_STEPS, LONGEST_STEP = 100, 4  # of Newton's method; the second on the scale of the linear prediction

RowFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the linear prediction and y


class Measure(NamedTuple):
    value: float
    lower: float = np.nan
    upper: float = np.nan

    def widened(self, error: float) -> "Measure":
        """Widens the interval for a further, independent standard error."""
        below, above = np.hypot(
            [self.value - self.lower, self.upper - self.value], special.ndtri((1 + LEVEL) / 2) * error
        )
        return Measure(self.value, self.value - below, self.value + above)


class Statistic(NamedTuple):
    """To first order, the ``value`` errs by the mean of the rows' ``influence``."""

    value: float
    influence: np.ndarray

    def __sub__(self, other: "Statistic") -> "Statistic":
        return Statistic(self.value - other.value, self.influence - other.influence)

    def measure(self) -> Measure:
        return around(self.value, _error(self.influence), len(self.influence))

    def chance_measure(self) -> Measure:
        """For a probability, whose log odds are nearer to normal."""
        if not 0 < self.value < 1:
            return Measure(self.value)
        error = _error(self.influence) / (self.value * (1 - self.value))
        return around(special.logit(self.value), error, len(self.influence), special.expit)

    def square_measure(self) -> Measure:
        """For a gain in R², which cannot be negative. Its root is near normal, even where it is small."""
        if not (root := np.sqrt(max(self.value, 0))) > 0:
            return Measure(root, root, root)
        _, lower, upper = around(root, _error(self.influence) / (2 * root), len(self.influence))
        return Measure(self.value, max(lower, 0) ** 2, min(upper, 1) ** 2)


def around(value: float, error: float, rows: int, back: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Measure:
    margin = special.stdtrit(max(rows - 2, 1), (1 + LEVEL) / 2) * error
    middle, *ends = back(value + np.array([0, -margin, margin])).tolist()
    return Measure(middle, *sorted(ends))


def _error(influence: np.ndarray) -> float:
    return float(influence.std(ddof=1) / np.sqrt(len(influence)))


def mean_loss(losses: np.ndarray, power: float = 1) -> Measure:
    """The mean of positive losses, to this power."""
    if not (mean := losses.mean()):
        return Measure(0.0, 0.0, 0.0)
    return around(np.log(mean), _error(losses / mean), len(losses), lambda log: np.exp(power * log))


def r_squared(y: np.ndarray, prediction: np.ndarray) -> Measure:
    """1 - Σ(y - prediction)² / Σ(y - mean y)²."""
    return explained(y, (y - prediction) ** 2, (y - y.mean()) ** 2)


def explained(y: np.ndarray, errors: np.ndarray, deviations: np.ndarray) -> Measure:
    """1 - a prediction's losses over those of the mean."""
    if not (errors.any() and np.ptp(y)):
        return Measure(1.0, 1.0, 1.0) if np.ptp(y) else Measure(np.nan)
    influence = errors / errors.mean() - deviations / deviations.mean()
    return around(np.log(errors.sum() / deviations.sum()), _error(influence), len(y), lambda log: 1 - np.exp(log))


def squared_correlation(y: np.ndarray, prediction: np.ndarray) -> Measure:
    if not np.ptp(y) or np.ptp(prediction) <= 1e-12 * np.abs(prediction).max():
        return Measure(0.0 if np.ptp(y) else np.nan)
    a, b = ((values - values.mean()) / values.std() for values in (y, prediction))
    r = float(np.clip(a @ b / len(y), -1 + 1e-15, 1 - 1e-15))
    error = _error(a * b - r * (a**2 + b**2) / 2) / (1 - r**2)
    _, lower, upper = around(np.arctanh(abs(r)), error, len(y), np.tanh)
    return Measure(r**2, max(lower, 0) ** 2, upper**2)


def auc(y: np.ndarray, score: np.ndarray) -> Statistic:
    """The chance that a case scores above a control. The influences give DeLong's variance."""
    is_case, placed = y == 1, np.zeros(len(y))
    if not 0 < is_case.sum() < len(y):
        return Statistic(np.nan, placed)
    for own in (is_case, ~is_case):
        others = np.sort(score[~own])
        placed[own] = sum(np.searchsorted(others, score[own], side) for side in SIDES) / (2 * len(others))
    area, share = float(placed[is_case].mean()), is_case.mean()
    influence = np.where(is_case, (placed - area) / share, (1 - placed - area) / (1 - share))
    return Statistic(area, influence if 1 < is_case.sum() < len(y) - 1 else influence * np.nan)


def concordance(y: np.ndarray, score: np.ndarray, weight: np.ndarray | None = None) -> Statistic:
    """Harrell's C: the chance that, of two rows at risk together, the one with the higher score has its event first."""
    right, pairs = concordant_pairs(y, score, np.ones(len(y)) if weight is None else weight)
    if not pairs.sum() > 0:
        return Statistic(np.nan, pairs)
    return Statistic(share := float(right.sum() / pairs.sum()), 2 * (right - share * pairs) / pairs.mean())


def standard_design(terms: np.ndarray) -> np.ndarray:
    """An intercept, and those of the (terms, rows) that vary, standardised."""
    varying = terms[np.ptp(terms, axis=1) > 0]
    centred = varying - varying.mean(axis=1, keepdims=True)
    return np.vstack([np.ones(terms.shape[1]), centred / centred.std(axis=1, keepdims=True)])


def linear_prediction(coef: np.ndarray, design: np.ndarray) -> np.ndarray:
    """BLAS may round equal rows differently, which would break their ties."""
    return sum((value * term for value, term in zip(coef, design, strict=True)), np.zeros(design.shape[1]))


def regression(
    terms: np.ndarray, y: np.ndarray, derivative: RowFunction, curvature: RowFunction, offset: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """A generalised linear model on (terms, rows): its coefficients, and its Hessian."""
    coef = np.zeros(len(terms))
    for _ in range(MOST_STEPS):
        linear = offset + coef @ terms
        descent, weight = -terms @ derivative(linear, y), curvature(linear, y)
        step = solve(hessian := gram(terms, weight), descent)
        changing = not np.allclose(curvature(linear + step @ terms, y), weight)
        coef += step / max(changing * np.abs(step @ terms).max() / LONGEST_STEP, 1)
        if not changing:
            break
    return coef, hessian


def calibration(y: np.ndarray, linear: np.ndarray, derivative: RowFunction, curvature: RowFunction) -> list[Measure]:
    """The slope of y on the linear prediction, ideally 1; and the intercept at a slope of 1, ideally 0 (Cox, 1958)."""
    found, ones = [], np.ones(len(y))
    for terms, offset in ((np.array([ones, linear - linear.mean()]), 0.0), (ones[None], linear)):
        if not np.ptp(y) or np.abs(terms[-1]).max() < 1e-9:
            found.append(Measure(np.nan))
            continue
        coef, hessian = regression(terms, y, derivative, curvature, offset)
        found.append(around(coef[-1], np.sqrt(inverse(hessian)[-1, -1]), len(y)))
    return found
