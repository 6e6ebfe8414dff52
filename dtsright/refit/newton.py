"""Minimising a working likelihood over the few coefficients of a design."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from scipy.special import expit

from dtsright.engine.design import Design, Piece, Sample
from dtsright.stats.likelihoods import Likelihood

MOST_STEPS = 200
MOST_HALVINGS = 12
ROUNDING = 1e-13  # of a row's loss; a step may raise the sum by that much
DAMPING = 1e-10  # of each diagonal entry
ROUGH = 0.02  # the tolerance while searching: far below the price of a column
EXACT = 1e-10  # the tolerance for a final fit


@dataclass(frozen=True)
class Coefficients:
    columns: np.ndarray  # sorted
    coef: np.ndarray  # standardised: the fixed terms, then one for each column

    @property
    def fixed(self) -> int:
        return len(self.coef) - len(self.columns)

    def coef_on(self, columns: np.ndarray) -> np.ndarray:
        """Laid out for other sorted columns: zero for new ones, without those that left."""
        coef = np.concatenate([self.coef[: self.fixed], np.zeros(len(columns))])
        _, mine, theirs = np.intersect1d(self.columns, columns, assume_unique=True, return_indices=True)
        coef[self.fixed + theirs] = self.coef[self.fixed + mine]
        return coef

    def nonzero(self) -> "Coefficients":
        kept = np.flatnonzero(self.coef[self.fixed :])
        return Coefficients(self.columns[kept], self.coef_on(self.columns[kept]))


@dataclass(frozen=True)
class Fit(Coefficients):
    likelihood: Likelihood
    loss: float
    descent: np.ndarray  # minus the gradient
    hessian: np.ndarray
    moments: np.ndarray

    @property
    def dispersion(self) -> float:
        return self.likelihood.dispersion(self.moments)


def row_scores(design: Design, likelihood: Likelihood, coefs: np.ndarray) -> np.ndarray:
    """Each row's pull on the fit, for one vector of coefficients or a stack of them."""
    return design.collect(partial(piece_scores, likelihood, coefs))


def piece_scores(likelihood: Likelihood, coefs: np.ndarray, piece: Piece) -> np.ndarray:
    return piece.weight * likelihood.terms(coefs @ piece.x, piece.y)[1]


def residuals(coef: np.ndarray, piece: Piece) -> np.ndarray:
    return piece.y - coef @ piece.x


def minimise(design: Design, likelihood: Likelihood, coef: np.ndarray, tolerance: float = ROUGH) -> Fit:
    """Damped Newton steps, until the next would move less than ``sqrt(tolerance)`` standard errors."""
    fit = _evaluate(design, likelihood, coef)
    for _ in range(MOST_STEPS):
        step, scale_step = solve(fit.hessian, fit.descent), fit.likelihood.scale_step(fit.moments)
        if step @ fit.descent + scale_step * fit.moments[0] < tolerance:
            break
        slack = ROUNDING * (design.sample.size + abs(fit.loss))
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            trial = _evaluate(design, fit.likelihood.rescaled(length * scale_step), fit.coef + length * step)
            if trial.loss <= fit.loss + slack:
                break
        else:
            break
        fit = trial
    return fit


def logistic_with_offset(sample: Sample, offset: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """The fixed terms' coefficients. With an intercept, the mean probability is then the share of cases."""
    for _ in range(MOST_STEPS):
        chance = expit(offset + coef @ sample.fixed)
        descent = sample.fixed @ (sample.weight * (sample.y - chance))
        step = solve(gram(sample.fixed, sample.weight * chance * (1 - chance)), descent)
        coef = coef + step / max(np.abs(step @ sample.fixed).max(), 1)  # the curvature holds for about one log odds
        if step @ descent < EXACT**0.5:
            break
    return coef


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a positive semi-definite matrix. A little damping shares a coefficient among duplicate columns."""
    if not len(matrix):
        return np.zeros_like(right)
    diagonal = np.diag(matrix)
    damped = matrix + np.diag(DAMPING * (diagonal + 1e-4 * diagonal.max()) + 1e-200)
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(damped, check_finite=False), right, check_finite=False)


def inverse(matrix: np.ndarray) -> np.ndarray:
    return solve(matrix, np.eye(len(matrix)))


def gram(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if len(x) < 16 or weight.min() < 0:
        return (x * weight) @ x.T
    scaled = x * np.sqrt(weight)
    return scaled @ scaled.T  # NumPy sees the symmetry, and does half the work


def _evaluate(design: Design, likelihood: Likelihood, coef: np.ndarray) -> Fit:
    loss, descent, hessian, moments = design.sum(partial(_newton_sums, likelihood, coef))
    ridge = likelihood.ridge
    return Fit(
        design.columns, coef, likelihood, loss + ridge / 2 * coef @ coef, descent - ridge * coef,
        hessian + ridge * np.eye(len(coef)), moments,
    )  # fmt: skip


def _newton_sums(likelihood: Likelihood, coef: np.ndarray, piece: Piece) -> tuple:
    prediction = coef @ piece.x
    loss, score, curvature = terms = likelihood.terms(prediction, piece.y)
    moments = likelihood.moments(prediction, piece.y, piece.weight, terms)
    return piece.weight @ loss, piece.x @ (piece.weight * score), gram(piece.x, piece.weight * curvature), moments
