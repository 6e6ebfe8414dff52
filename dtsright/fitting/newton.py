"""Minimising a family's working loss over the few coefficients of a design."""

from functools import partial

import numpy as np

from dtsright.engine.design import Design
from dtsright.engine.workspace import Workspace
from dtsright.families.base import Family, Final, Fit
from dtsright.fitting.settings import Settings
from dtsright.stats.algebra import gram, solve
from dtsright.stats.regression import Piece
from dtsright.stats.sample import Sample

MOST_STEPS = 200
MOST_HALVINGS = 12
MANY_COEFFICIENTS = 60  # from here, a Hessian costs more than the steps that it saves
SHRINKING = 0.3
ROUNDING = 1e-13  # of a row's loss; a step may raise the sum by that much
ROUGH = 0.02  # the tolerance while searching: far below a column's penalty
EXACT = 1e-10  # the tolerance for a final fit


def row_scores(design: Design, family: Family, coefs: np.ndarray) -> np.ndarray:
    """Each row's weighted score, for one vector of coefficients or a stack of them."""
    return design.collect(partial(piece_scores, family, coefs))


def piece_scores(family: Family, coefs: np.ndarray, piece: Piece) -> np.ndarray:
    return piece.weight * family.terms(coefs @ piece.x, piece.y)[1]


def minimise(
    design: Design,
    family: Family,
    coef: np.ndarray,
    tolerance: float = ROUGH,
    hessian: np.ndarray | None = None,
) -> Fit:
    """Newton's method with step halving: b += H⁻¹ Σ w score x, until the next is under √tolerance standard errors.

    With many coefficients, one Hessian, ``hessian`` if there is one, serves for as long as the steps keep shrinking.
    """
    many, before = len(coef) > MANY_COEFFICIENTS, np.inf
    fit = _evaluate(design, family, coef, hessian if many else None)
    for _ in range(MOST_STEPS):
        step, scale_step = solve(fit.hessian, fit.descent), fit.family.scale_step(fit.moments)
        if (decrement := step @ fit.descent + scale_step * fit.moments[0]) < tolerance:
            break
        slack = ROUNDING * (design.sample.size + abs(fit.loss))
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            keep = many and length == 1 and decrement < SHRINKING * before
            moved = fit.family.rescaled(length * scale_step)
            trial = _evaluate(design, moved, fit.coef + length * step, fit.hessian if keep else None, fit)
            if trial.loss <= fit.loss + slack:
                break
        else:
            break
        fit, before = trial, decrement if keep else np.inf
    return fit


def null_fit(workspace: Workspace, sample: Sample, settings: Settings) -> Fit:
    """Of the intercept and the covariates alone."""
    family = settings.family.for_sample(sample, settings.robust)
    return minimise(workspace.design(sample, np.empty(0, np.int64)), family, np.zeros(len(sample.fixed)))


def final_estimate(workspace: Workspace, sample: Sample, fit: Fit) -> Final:
    design = workspace.design(sample, fit.columns)

    def refit(family: Family, start: Fit) -> Fit:
        return minimise(design, family, start.coef, EXACT, start.hessian)

    fit = refit(fit.family, fit)
    return fit.family.final_estimate(design, fit, refit, workspace.centred)


def _evaluate(
    design: Design, family: Family, coef: np.ndarray, hessian: np.ndarray | None, latest: Fit | None = None
) -> Fit:
    loss, descent, fresh, moments = design.sum(partial(_newton_sums, family, coef, hessian is None))
    ridge = family.ridge
    if hessian is None:
        hessian = fresh + ridge * np.eye(len(coef))
    elif latest and min(moments[3], latest.moments[3]) > 0:
        hessian = hessian * (moments[3] / latest.moments[3])  # it follows the mean curvature
    return Fit(design.columns, coef, family, loss + ridge / 2 * coef @ coef, descent - ridge * coef, hessian, moments)


def _newton_sums(family: Family, coef: np.ndarray, curved: bool, piece: Piece) -> tuple:
    prediction = coef @ piece.x
    loss, score, curvature = terms = family.terms(prediction, piece.y)
    moments = family.moments(prediction, piece.y, piece.weight, terms)
    return (
        piece.weight @ loss,
        piece.x @ (piece.weight * score),
        gram(piece.x, piece.weight * curvature) if curved else 0.0,
        moments,
    )
