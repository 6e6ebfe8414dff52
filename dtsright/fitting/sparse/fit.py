"""One fit from start to finish: select a support, set spoiled rows aside, and make the final estimate on it."""

from dataclasses import replace

import numpy as np

from dtsright.engine.needs import Rank, Search
from dtsright.engine.workspace import Workspace
from dtsright.families.base import Final, Fit
from dtsright.fitting.estimate import Estimate
from dtsright.fitting.newton import MANY_COEFFICIENTS, final_estimate, null_fit, profiled, row_scores
from dtsright.fitting.outliers import judge_rows, without_far_rows
from dtsright.fitting.settings import Settings
from dtsright.fitting.sparse.criterion import most_features
from dtsright.fitting.sparse.masking import holds_small_effects
from dtsright.fitting.sparse.quadratic import Quadratic
from dtsright.fitting.sparse.screening import MOST_ROUNDS, Selection, select
from dtsright.fitting.sparse.start import localise
from dtsright.fitting.sparse.subset import Selector
from dtsright.method.history import PROGRESS
from dtsright.stats.regression import Coefficients
from dtsright.stats.sample import Sample

SKEWED = 1.5  # the skewness of a response with a fifth of cases
NO_EFFECT = 0.4  # penalties: a selected column whose final evidence is below this is dropped


def sparse_fit(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Estimate]:
    selection = yield from select(workspace, sample, settings)
    if settings.refit:
        if settings.drop_spoiled:
            sample = without_far_rows(workspace, sample, selection.fit, selection.sizes)
        spoiled, real = yield from judge_rows(workspace, sample, selection.fit, settings.codes)
        if settings.drop_spoiled and spoiled.any():
            sample = sample.take(~spoiled)
        if (real if settings.drop_spoiled else real | spoiled).any():
            # The features behind them are part of the mean, and a robust search has passed them over.
            selection = yield from select(workspace, sample, replace(settings, robust=False, drop_spoiled=False))
    fit, run = selection.fit, selection.start
    result: Coefficients
    if settings.refit:
        final = _final(Selector(workspace, sample, settings.sparsity, Quadratic(workspace)), fit)
        result, covariance, family, separating = final, final.covariance, final.family, final.separating
    else:
        # The two-phase estimate itself, on a working set that the search has already checked.
        null, sparsity = null_fit(workspace, sample, settings), settings.sparsity or len(fit.columns)
        run = localise(workspace, sample, selection.candidates, null, sparsity, settings.descent, rough=False)
        result, covariance, separating = run.result, None, np.empty(0, np.int64)
        family = profiled(workspace.design(sample, result.columns), fit.family, result.coef)
    unsettled, limit = None, most_features(sample)
    if not run.converged:
        unsettled = "Phase I was still moving after max_iter steps. Raise max_iter, or leave step_size to the data"
    elif not selection.settled:
        unsettled = f"features were still entering after {MOST_ROUNDS} rounds. Set sparsity, or shrinkage='auto'"
    elif not settings.sparsity and 1 < limit <= min(len(fit.columns), workspace.features - 1):
        unsettled = f"it stopped at its limit of {limit} features. Set sparsity, or shrinkage='auto'"
    history, scaling = run.history.frame()[PROGRESS], workspace.scaling(result.columns)
    left = settings.sparsity is None and (yield from _has_signal_left(workspace, selection))
    return Estimate(
        result.columns, result.coef, covariance, sample, family, history, unsettled, scaling, None, left, separating
    )


def _has_signal_left(workspace: Workspace, selection: Selection) -> Search[bool]:
    """Rare cases skew the rows' scores, so that a rare variant's is far from normal. Chance is then measured."""
    if not holds_small_effects(selection.left, selection.beyond.gains, workspace.features):
        return False
    sample, fit = selection.clean, selection.fit
    scores = row_scores(workspace.design(sample, fit.columns), fit.family, fit.coef)
    if not len(selection.left) or abs(np.mean(scores**3)) <= SKEWED * np.mean(scores**2) ** 1.5:
        return True
    permuted = np.random.default_rng(0).permutation(scores)
    (chance,) = yield Rank(sample.rows, permuted[None], len(selection.left))
    return holds_small_effects(selection.left, selection.beyond.gains, workspace.features, chance.scores)


def _final(selector: Selector, fit: Fit) -> Final:
    """The family's final estimate, after backward elimination by its Wald statistics b² / var(b).

    The search's loss also rewards a column that only changes the noise's scale or skew, and has no effect on the mean.
    """
    while True:
        final = final_estimate(selector.workspace, selector.sample, fit)
        weak = np.flatnonzero(final.wald < NO_EFFECT * selector.penalty(len(fit.columns)))
        if selector.sparsity is not None or not len(weak):
            return final
        dropped = weak if len(final.wald) > MANY_COEFFICIENTS else np.argmin(final.wald, keepdims=True)
        hessian, coef = fit.hessian.without((fit.fixed + dropped).tolist(), fit.coef)
        fit = selector.fit(Coefficients(np.delete(fit.columns, dropped), coef), fit.family, hessian)
