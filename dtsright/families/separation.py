"""Separation: a term, or a sum of terms, has values that occur in only one class, so the likelihood has no maximum."""

from functools import partial

import numpy as np

from dtsright.families.base import Family, Fit
from dtsright.stats.algebra import inverse
from dtsright.stats.regression import Piece, Rows
from dtsright.stats.stack import quadratic_forms

SUSPECT_ERROR = 2.5  # in log odds. One sample of the other class among a term's rows would make it about 1.
CONFIRMED = 2  # times the standard error with Firth's penalty
MOST_STEPS, LONGEST_STEP = 100, 2  # the second in log odds
CONVERGED = 1e-8  # the Newton decrement


def firth(family: Family, design: Rows, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the terms that separate the classes. If none does, the coefficients are the fit's own.

    Otherwise they maximise the log likelihood plus ½ log det H (Firth, 1993), which adds h (½ - p) to a row's score,
    where h is its leverage. With several groups of columns, H is that of the fixed terms and the suspects.
    """
    groups, nothing = design.groups, np.empty(0, np.int64)
    sizes, *blocks = design.sum(partial(_sizes_and_information, family, fit.coef, groups))
    values = sizes[1] / np.maximum(sizes[0], 1e-300)  # for a rare variant, about a carrier's value
    errors = np.zeros(len(fit.coef))
    for group, block in zip(groups, blocks, strict=True):
        errors[group] = np.maximum(errors[group], np.sqrt(np.diag(_covariance(family, block))))
    if not len(suspects := np.flatnonzero(errors * values > SUSPECT_ERROR)):
        return fit.coef, nothing
    terms = groups[0] if len(groups) == 1 else np.union1d(np.arange(fit.fixed), suspects)
    coef = fit.coef.copy()
    for _ in range(MOST_STEPS):
        _, information = design.sum(partial(_sizes_and_information, family, coef, [terms]))
        covariance = _covariance(family, information)
        descent, hessian = design.sum(partial(_penalised_sums, family, coef, terms, covariance))
        descent -= family.ridge * coef[terms]
        step = _covariance(family, hessian) @ descent
        coef[terms] += step / max(np.abs(step * values[terms]).max() / LONGEST_STEP, 1)
        if step @ descent < CONVERGED:
            break
    separating = np.intersect1d(suspects, terms[errors[terms] > CONFIRMED * np.sqrt(np.diag(covariance))])
    return (coef, separating) if len(separating) else (fit.coef, nothing)


def _covariance(family: Family, information: np.ndarray) -> np.ndarray:
    return inverse(information + family.ridge * np.eye(len(information)))


def _sizes_and_information(family: Family, coef: np.ndarray, groups: list[np.ndarray], piece: Piece) -> tuple:
    weight = piece.weight * family.terms(piece.predict(coef), piece.y)[2]
    return piece.sizes(), *(piece.gram(group, weight) for group in groups)


def _penalised_sums(family: Family, coef: np.ndarray, terms: np.ndarray, covariance: np.ndarray, piece: Piece) -> tuple:
    prediction = piece.predict(coef, exact=True)
    _, score, curvature = family.terms(prediction, piece.y)
    leverage = piece.weight * curvature
    for run, x in piece.runs(terms):
        leverage[run] *= quadratic_forms(x, covariance)
    chance = family.mean(prediction)
    descent = piece.products(piece.weight * score + leverage * (0.5 - chance), exact=True)[terms]
    return descent, piece.gram(terms, piece.weight * curvature + leverage * chance * (1 - chance))
