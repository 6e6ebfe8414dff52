"""One fit from start to finish: select a support, set spoiled rows aside, and make the final estimate on it."""

from dataclasses import dataclass, replace

import numpy as np

from dtsright.families.base import Final, Fit
from dtsright.fitting.estimate import Estimate
from dtsright.fitting.newton import MANY_COEFFICIENTS, final_estimate, minimise, null_fit, profiled, row_scores
from dtsright.fitting.outliers import judge_rows, without_far_rows
from dtsright.fitting.scales import VALUES
from dtsright.fitting.settings import Settings
from dtsright.fitting.sparse.criterion import most_features
from dtsright.fitting.sparse.masking import holds_small_effects
from dtsright.fitting.sparse.monotone import hidden_columns
from dtsright.fitting.sparse.quadratic import Quadratic
from dtsright.fitting.sparse.screening import MOST_ROUNDS, Selection, select
from dtsright.fitting.sparse.start import localise
from dtsright.fitting.sparse.subset import Selector
from dtsright.fitting.workspace import Workspace
from dtsright.method.history import PROGRESS
from dtsright.passes.requests import Reads
from dtsright.stats.algebra import without_terms
from dtsright.stats.regression import Coefficients
from dtsright.stats.sample import Sample

SKEWED = 1.5  # the skewness of a response with a fifth of cases
SHORTFALL = 3.5  # standard errors, which under skew are too small just where the estimate is
NO_EFFECT = 0.4  # penalties: a selected column whose final evidence is below this is dropped


@dataclass(frozen=True)
class Found:
    """A selection after its last check, on y's own values."""

    selection: Selection
    fit: Fit
    hidden: np.ndarray  # the columns that only the last check found
    expected: Coefficients | None = None  # for the mean, if the selection was on another scale


def sparse_fit(workspace: Workspace, sample: Sample, settings: Settings) -> Reads[Estimate]:
    found = yield from _find(workspace, sample, settings)
    if settings.refit:
        if settings.drop_spoiled:
            sample = without_far_rows(workspace, sample, found.fit, found.selection.sizes)
        spoiled, real = yield from judge_rows(workspace, sample, found.fit, settings.codes, found.hidden)
        if settings.drop_spoiled and spoiled.any():
            sample = sample.take(~spoiled)
        if (real if settings.drop_spoiled else real | spoiled).any():
            # The features behind them are part of the mean, and a robust search has passed them over.
            found = yield from _find(workspace, sample, replace(settings, robust=False, drop_spoiled=False))
    selection, fit, run = found.selection, found.fit, found.selection.start
    result: Coefficients
    noticed = found.hidden
    if settings.refit:
        final = _final(Selector(workspace, sample, settings.sparsity, Quadratic(workspace)), fit, found.expected)
        result, covariance, family, separating = final, final.covariance, final.family, final.separating
        if len(dropped := np.setdiff1d(fit.columns, final.columns)):
            noticed = np.union1d(noticed, hidden_columns(workspace, sample, final, dropped, dropped[:0]))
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
        result.columns, result.coef, covariance, sample, family, history, unsettled, scaling, None, left, separating,
        np.setdiff1d(noticed, result.columns),
    )  # fmt: skip


def _find(workspace: Workspace, sample: Sample, settings: Settings) -> Reads[Found]:
    selection = yield from select(workspace, sample, settings)
    fit, clean, hidden = selection.fit, selection.clean, np.empty(0, np.int64)
    if settings.checks_last and len(suspects := np.setdiff1d(selection.suspects, fit.columns)):
        hidden = hidden_columns(workspace, clean, fit, (yield from workspace.fetch(suspects)), selection.clear_alone)
    if len(hidden):
        columns = np.union1d(fit.columns, hidden)
        fit = minimise(workspace.design(clean, columns), fit.family, fit.coef_on(columns))
    if selection.scale == VALUES:
        return Found(selection, fit, hidden)
    values = sample if len(clean.rows) == len(sample.rows) else sample.take(np.searchsorted(sample.rows, clean.rows))
    # By Stein's lemma, slopes on y are those on a normal scale times the slope of y on that scale.
    scaled = clean.weight * without_terms(clean.y, clean.fixed, clean.weight)
    expected = Coefficients(fit.columns, fit.coef * (scaled @ values.y) / (scaled @ clean.y))
    null = null_fit(workspace, values, settings)
    fit = minimise(workspace.design(values, fit.columns), null.family, null.coef_on(fit.columns))
    return Found(selection, fit, hidden, expected)


def _has_signal_left(workspace: Workspace, selection: Selection) -> Reads[bool]:
    """Rare cases skew the rows' scores, so that a rare variant's is far from normal. Chance is then measured."""
    if not holds_small_effects(selection.left, selection.beyond.gains, workspace.features):
        return False
    sample, fit = selection.clean, selection.fit
    scores = row_scores(workspace.design(sample, fit.columns), fit.family, fit.coef)
    if not len(selection.left) or abs(np.mean(scores**3)) <= SKEWED * np.mean(scores**2) ** 1.5:
        return True
    permuted = np.random.default_rng(0).permutation(scores)
    (chance,) = yield from workspace.rank(sample.rows, permuted[None], len(selection.left))
    return holds_small_effects(selection.left, selection.beyond.gains, workspace.features, chance.scores)


def _final(selector: Selector, fit: Fit, expected: Coefficients | None) -> Final:
    """The family's final estimate, after backward elimination by its Wald statistics b² / var(b).

    The search's loss also rewards a column that only changes the noise's scale or skew, and has no effect on the mean.
    But the mean of a skewed y is far less sure than its ranks, so there a column must also fall short of ``expected``.
    """
    while True:
        final = final_estimate(selector.workspace, selector.sample, fit)
        is_weak = final.wald < NO_EFFECT * selector.penalty(len(fit.columns))
        if expected is not None:
            due = expected.coef_on(fit.columns)
            shortfall = (due - final.coef) * np.sign(due) / np.sqrt(np.maximum(final.covariance.diagonal(), 1e-300))
            is_weak &= shortfall[fit.fixed :] > SHORTFALL
        weak = np.flatnonzero(is_weak)
        if selector.sparsity is not None or not len(weak):
            return final
        dropped = weak if len(final.wald) > MANY_COEFFICIENTS else weak[np.argmin(final.wald[weak], keepdims=True)]
        hessian, coef = fit.hessian.without((fit.fixed + dropped).tolist(), fit.coef)
        fit = selector.fit(Coefficients(np.delete(fit.columns, dropped), coef), fit.family, hessian)
