"""Minimising a working likelihood over the few coefficients of a design."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from dtsright.engine.design import Design, Piece
from dtsright.engine.sample import Sample
from dtsright.stats.algebra import gram, solve
from dtsright.stats.likelihoods import Likelihood

MOST_STEPS = 200
MOST_HALVINGS = 12
MANY_COEFFICIENTS = 60  # from here, a Hessian costs more than the steps that it saves
SHRINKING = 0.3
ROUNDING = 1e-13  # of a row's loss; a step may raise the sum by that much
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


def minimise(
    design: Design,
    likelihood: Likelihood,
    coef: np.ndarray,
    tolerance: float = ROUGH,
    hessian: np.ndarray | None = None,
) -> Fit:
    """Damped Newton steps, until the next would move less than ``sqrt(tolerance)`` standard errors.

    With many coefficients, one Hessian, ``hessian`` if there is one, serves for as long as the steps keep shrinking.
    """
    many, before = len(coef) > MANY_COEFFICIENTS, np.inf
    fit = _evaluate(design, likelihood, coef, hessian if many else None)
    for _ in range(MOST_STEPS):
        step, scale_step = solve(fit.hessian, fit.descent), fit.likelihood.scale_step(fit.moments)
        if (promised := step @ fit.descent + scale_step * fit.moments[0]) < tolerance:
            break
        slack = ROUNDING * (design.sample.size + abs(fit.loss))
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            keep = many and length == 1 and promised < SHRINKING * before
            moved = fit.likelihood.rescaled(length * scale_step)
            trial = _evaluate(design, moved, fit.coef + length * step, fit.hessian if keep else None, fit)
            if trial.loss <= fit.loss + slack:
                break
        else:
            break
        fit, before = trial, promised if keep else np.inf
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


def _evaluate(
    design: Design, likelihood: Likelihood, coef: np.ndarray, hessian: np.ndarray | None, latest: Fit | None = None
) -> Fit:
    loss, descent, fresh, moments = design.sum(partial(_newton_sums, likelihood, coef, hessian is None))
    ridge = likelihood.ridge
    if hessian is None:
        hessian = fresh + ridge * np.eye(len(coef))
    elif latest and min(moments[3], latest.moments[3]) > 0:
        hessian = hessian * (moments[3] / latest.moments[3])  # it follows the mean curvature
    return Fit(
        design.columns, coef, likelihood, loss + ridge / 2 * coef @ coef, descent - ridge * coef, hessian, moments
    )


def _newton_sums(likelihood: Likelihood, coef: np.ndarray, curved: bool, piece: Piece) -> tuple:
    prediction = coef @ piece.x
    loss, score, curvature = terms = likelihood.terms(prediction, piece.y)
    moments = likelihood.moments(prediction, piece.y, piece.weight, terms)
    return (
        piece.weight @ loss,
        piece.x @ (piece.weight * score),
        gram(piece.x, piece.weight * curvature) if curved else 0.0,
        moments,
    )
