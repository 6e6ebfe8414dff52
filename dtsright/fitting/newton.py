"""Minimising a family's working loss over the few coefficients of a design."""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from dtsright.design.design import CACHE_BYTES, Design
from dtsright.design.working_set import WorkingSet
from dtsright.families.base import Family, Final, Fit
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import Workspace
from dtsright.matrix.base import MatrixFacts
from dtsright.stats.bordered import Bordered
from dtsright.stats.grouped import Grouped, inflation, sparse
from dtsright.stats.regression import Piece
from dtsright.stats.sample import Sample
from dtsright.stats.stack import gathered, mapped, stacked

MOST_STEPS = 200
MOST_HALVINGS = 12
MANY_COEFFICIENTS = 60  # from here, a Hessian costs more than the steps that it saves
DEAR_HESSIAN = 2**26  # or from so many rows times coefficients squared
SHRINKING = 0.3
MEMORY, GROUPED_STEPS = 20, 8  # steps that L-BFGS remembers, and that it gets before a Hessian in groups is renewed
SAME_SCALE = 0.05  # a longer step in log(scale) makes the earlier gradients those of another loss
SUFFICIENT = 0.1  # of the fall that its slope foretells; a step with less may have leapt to where the loss is flat
ROUNDING = 1e-13  # of a row's loss; a step may raise the sum by that much
ROUGH = 0.02  # the tolerance while searching: far below a column's penalty
INFLATION_ROWS, MOST_INFLATED = 4096, 4000  # that give it to 1%; and terms, whose matrix then takes 128 MB
EXACT = 1e-10  # the tolerance for a final fit
EXACT_IN_GROUPS = 1e-6  # there each digit takes a step of its own; this leaves 0.0001 standard errors


def row_scores(design: Design, family: Family, coefs: np.ndarray) -> np.ndarray:
    """Each row's weighted score, for one vector of coefficients or a stack of them."""
    return design.collect(partial(piece_scores, family, coefs))


def piece_scores(family: Family, coefs: np.ndarray, piece: Piece) -> np.ndarray:
    return piece.weight * family.terms(piece.predict(coefs), piece.y)[1]


def profiled(design: Design, family: Family, coef: np.ndarray, exact: bool = False) -> Family:
    """The family with the baseline hazard, if it has one, that suits these coefficients."""
    if not family.is_censored:
        return family
    return family.with_baseline(design.predictions(coef, exact), design.sample)


def minimise(
    design: Design, family: Family, coef: np.ndarray, tolerance: float = ROUGH, hessian: Grouped | None = None
) -> Fit:
    """Newton's method with step halving: b += H⁻¹ Σ w score x, until the next is under √tolerance standard errors.

    Where a Hessian is dear, one serves for as long as the steps keep shrinking: ``hessian``, if there is one. L-BFGS
    then corrects it, also for the correlations between groups and for a baseline hazard, which it lacks.
    """
    dear = len(coef) > MANY_COEFFICIENTS or len(design.sample.rows) * len(coef) ** 2 > DEAR_HESSIAN
    exact, tolerance = tolerance < ROUGH, tolerance * max(len(coef) / MANY_COEFFICIENTS, 1)  # it is a sum over them
    fit = _evaluate(design, family, coef, exact, hessian if dear else None)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY if dear or family.is_censored else 0)
    before, age = np.inf, 0
    for _ in range(MOST_STEPS):
        step, scale_step = _direction(fit, history), fit.family.scale_step(fit.moments)
        if (decrement := step @ fit.descent + scale_step * fit.moments[0]) < tolerance:
            break
        slack, several = ROUNDING * (design.sample.size + abs(fit.loss)), len(fit.hessian.groups) > 1
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            keep = dear and ((length == 1 and decrement < SHRINKING * before) or (several and age < GROUPED_STEPS))
            moved = fit.family.rescaled(length * scale_step)
            trial = _evaluate(design, moved, fit.coef + length * step, exact, fit.hessian if keep else None, fit)
            if trial.loss <= fit.loss + slack - SUFFICIENT * length * max(decrement - 1, 0):
                break
        else:
            break
        change = fit.descent - trial.descent
        if abs(scale_step) > SAME_SCALE or not (keep or several or family.is_censored):
            history.clear()
        elif step @ change > 0:
            history.append((length * step, change))
        fit, before, age = trial, decrement if keep else np.inf, age + 1 if keep else 0
    return fit


def _direction(fit: Fit, history: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion of L-BFGS, from earlier steps and their changes in the gradient."""
    right, shares = fit.descent, []
    for step, change in reversed(history):
        shares.append(step @ right / (step @ change))
        right = right - shares[-1] * change
    direction = fit.hessian.solve(right)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += (share - change @ direction / (step @ change)) * step
    return direction


def null_fit(workspace: Workspace, sample: Sample, settings: Settings) -> Fit:
    """The fit of the intercept and the covariates alone."""
    family = settings.family.for_sample(sample, settings.robust)
    coef = np.zeros(len(sample.fixed))
    coef[: int(workspace.centred)] = family.first_intercept(sample)
    return minimise(workspace.design(sample, np.empty(0, np.int64)), family, coef)


def columnless(sample: Sample, centred: bool = True) -> Workspace:
    """A workspace for fits of the fixed terms alone, where there is no working set."""
    facts = MatrixFacts((int(sample.rows[-1]) + 1, 0), np.dtype(float), None, False, False, False)
    held = WorkingSet(facts, slice(0, facts.shape[0]), room=2 * CACHE_BYTES, packed=False)
    return Workspace(facts, held, sample, centred)


def fit_without_columns(sample: Sample, settings: Settings) -> Fit:
    """``null_fit``, with an intercept, for a caller that has no working set."""
    return null_fit(columnless(sample), sample, settings)


def final_estimate(workspace: Workspace, sample: Sample, fit: Fit) -> Final:
    design = workspace.design(sample, fit.columns)

    def refit(family: Family, start: Fit) -> Fit:
        return minimise(
            design, family, start.coef, EXACT if len(design.groups) == 1 else EXACT_IN_GROUPS, start.hessian
        )

    fit = refit(fit.family.for_final_fit(), fit)
    if len(design.groups) == 1 or len(fit.coef) > MOST_INFLATED:
        return fit.family.final_estimate(design, fit, refit, workspace.centred)
    # Its covariance takes the groups for independent. Hidden factors and ancestry make them correlate a little.
    some = sample.thinned(INFLATION_ROWS + 2 * len(fit.coef))
    inflated = workspace.on_few_rows(some, fit.columns, partial(_inflation, fit.family, fit.coef, design.groups, some))
    final, factors = fit.family.final_estimate(design, fit, refit, workspace.centred), inflated.get()
    roots = sparse.diags_array(np.sqrt(np.r_[np.ones(fit.fixed), factors[fit.fixed :]]))
    return replace(final, covariance=roots @ final.covariance @ roots, wald=final.wald / factors[fit.fixed :])


def _inflation(family: Family, coef: np.ndarray, groups: list[np.ndarray], some: Sample, x: np.ndarray) -> np.ndarray:
    terms = stacked(mapped(gathered(some.fixed), lambda values: values.astype(x.dtype)), x)
    return inflation(groups, terms, some.weight * family.terms(some.with_offset(coef @ terms), some.y)[2])


def _evaluate(
    design: Design, family: Family, coef: np.ndarray, exact: bool, hessian: Grouped | None, latest: Fit | None = None
) -> Fit:
    family = profiled(design, family, coef, exact)
    ridge, summand = family.ridge, partial(_newton_sums, family, coef, exact, design.fixed)
    if hessian is None:
        groups = design.groups
        runs = design.sums_by_group(groups, lambda own: partial(summand, groups[own]))
        loss, descent, moments = runs[0][:3]
        blocks = Bordered.each([runs[0][3], *(strip for run in runs for strip in run[4:])], ridge=ridge)
        hessian = Grouped(design.fixed, groups, blocks)
    else:
        loss, descent, moments = design.sum(partial(summand, []), small=True)
        if latest and min(moments[3], latest.moments[3]) > 0:
            hessian = hessian.scaled(moments[3] / latest.moments[3])  # it follows the mean curvature
    return Fit(design.columns, coef, family, loss + ridge / 2 * coef @ coef, descent - ridge * coef, hessian, moments)


def _newton_sums(
    family: Family, coef: np.ndarray, exact: bool, fixed: int, groups: list[np.ndarray], piece: Piece
) -> tuple:
    prediction = piece.predict(coef, exact)
    loss, score, curvature = terms = family.terms(prediction, piece.y)
    moments = family.moments(prediction, piece.y, piece.weight, terms)
    blocks = piece.grams(fixed, groups, piece.weight * curvature) if groups else ()
    return piece.weight @ loss, piece.products(piece.weight * score, exact), moments, *blocks
