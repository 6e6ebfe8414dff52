"""One fit from start to finish: select a support, set spoiled rows aside, and make the final estimate on it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dtsright.engine.design import Piece, Scaling
from dtsright.engine.sample import Sample
from dtsright.method.history import PROGRESS
from dtsright.refit.hiding import holds_small_effects
from dtsright.refit.mean_target import Final, target_the_mean
from dtsright.refit.needs import Search
from dtsright.refit.newton import EXACT, MANY_COEFFICIENTS, Coefficients, Fit, minimise
from dtsright.refit.quadratic import Quadratic
from dtsright.refit.rounds import MOST_ROUNDS, Settings, null_fit, select
from dtsright.refit.search import Selector, most_features
from dtsright.refit.spoiled import judge_clusters, without_far_rows
from dtsright.refit.start import localise
from dtsright.refit.workspace import Workspace
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.likelihoods import Likelihood, Logistic, StudentT

NO_EFFECT = 0.4  # penalties: a selected column whose final evidence is below this is dropped


@dataclass(frozen=True)
class Learnt:
    variance_explained: (
        float  # by the features, of what the covariates leave; for classes, of the log odds with their noise
    )
    n_effects: float
    noise_df: float | None  # of Student's t


@dataclass(frozen=True)
class Estimate(Coefficients):
    covariance: np.ndarray | None
    sample: Sample  # without the spoiled rows
    likelihood: Likelihood  # a loss that suits this data's noise, and has the mean as its target
    history: pd.DataFrame
    unsettled: str | None  # what did not converge, and the cure
    scaling: Scaling  # of its columns
    learnt: Learnt | None = None  # by a fit of many small effects
    signal_left: bool = False  # whether the other columns together hold much more


def estimate(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Estimate]:
    selection = yield from select(workspace, sample, settings)
    if settings.refit and isinstance(selection.fit.likelihood, StudentT):
        if settings.drop_spoiled:
            sample = without_far_rows(workspace, sample, selection.fit, selection.sizes)
        spoiled, real = yield from judge_clusters(workspace, sample, selection.fit, settings.codes)
        if settings.drop_spoiled and spoiled.any():
            sample = sample.take(~spoiled)
        if (real if settings.drop_spoiled else real | spoiled).any():
            # The features behind them are part of the mean, and a robust search has passed them over.
            selection = yield from select(workspace, sample, replace(settings, eventful=True, drop_spoiled=False))
    fit, run, covariance = selection.fit, selection.start, None
    result: Coefficients
    likelihood = fit.likelihood
    if not settings.refit:
        # The two-phase estimate itself, on a working set that the search has already checked.
        theta = null_fit(workspace, sample, settings).coef_on(selection.candidates)
        sparsity = settings.sparsity or len(fit.columns)
        run = localise(workspace, sample, selection.candidates, theta, sparsity, settings.descent, rough=False)
        result = run.result
    elif isinstance(likelihood, Logistic):
        result, covariance = _final_logistic(workspace, sample, fit)
    else:
        final = _final_regression(Selector(workspace, sample, settings.sparsity, Quadratic(workspace)), fit)
        result, covariance, likelihood = final, final.covariance, final.likelihood
    unsettled = None
    if not run.converged:
        unsettled = "Phase I was still moving after max_iter steps. Raise max_iter, or leave step_size to the data"
    elif not selection.settled:
        unsettled = f"features were still entering after {MOST_ROUNDS} rounds. Set sparsity, or shrinkage='auto'"
    elif not settings.sparsity and 1 < (limit := most_features(sample)) <= min(
        len(fit.columns), workspace.features - 1
    ):
        unsettled = f"it stopped at its limit of {limit} features. Set sparsity, or shrinkage='auto'"
    history, scaling = run.history.frame()[PROGRESS], workspace.scaling(result.columns)
    left = holds_small_effects(selection.left, selection.beyond.gains, workspace.features)
    return Estimate(
        result.columns, result.coef, covariance, sample, likelihood, history, unsettled, scaling, None, left
    )


def _final_logistic(workspace: Workspace, sample: Sample, fit: Fit) -> tuple[Fit, np.ndarray]:
    design = workspace.design(sample, fit.columns)
    fit = minimise(design, fit.likelihood, fit.coef, EXACT, fit.hessian)
    ridge = fit.likelihood.ridge * np.eye(len(fit.coef))
    information, meat = design.sum(partial(_information, fit.likelihood, fit.coef))
    bread = inverse(information + ridge)
    return fit, bread @ (meat + ridge) @ bread


def _final_regression(selector: Selector, fit: Fit) -> Final:
    while True:
        final = target_the_mean(selector.workspace, selector.sample, fit)
        # A column that only changes the noise's spread or skew has no effect on the mean.
        wald = (final.coef**2 / np.maximum(np.diag(final.covariance), 1e-300))[fit.fixed :]
        weak = np.flatnonzero(wald < NO_EFFECT * selector.penalty(len(fit.columns)))
        if selector.sparsity is not None or not len(weak):
            return final
        columns = np.delete(fit.columns, weak if len(wald) > MANY_COEFFICIENTS else np.argmin(wald))
        fit = selector.fit(Coefficients(columns, fit.coef_on(columns)), fit.likelihood)


def _information(likelihood: Likelihood, coef: np.ndarray, piece: Piece) -> tuple:
    curvature = piece.weight * likelihood.terms(coef @ piece.x, piece.y)[2]
    return gram(piece.x, curvature), gram(piece.x, piece.weight * curvature)
