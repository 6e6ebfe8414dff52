"""One fit from start to finish: rank the columns, localise by TS-RIGHT, refit, and check what was left outside."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtsright.engine.design import Piece, Sample
from dtsright.method.history import History
from dtsright.refit.mean_target import Final, target_the_mean
from dtsright.refit.newton import EXACT, Coefficients, Fit, gram, inverse, minimise, row_scores
from dtsright.refit.search import Selector
from dtsright.refit.spoiled import judge_clusters, row_sizes, without_far_rows
from dtsright.refit.start import Descent, Start, localise
from dtsright.refit.workspace import Fetch, Rank, Ranking, Search, Workspace
from dtsright.stats.likelihoods import Likelihood, Logistic, StudentT
from dtsright.stats.losses import LOGISTIC

START_SPARSITY = 10
START_ROWS = 8000  # enough to localise; the refit then has all rows
PILOT_ABOVE = 80_000  # rows, beyond which the first ranking reads only a share of them
PILOT_SHARE = 1 / 16
MOST_ROUNDS = 12
NEAR = 3  # rows up to this many times the typical size cannot lever a fit
NO_COLUMNS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Settings:
    sparsity: int | None  # None is automatic
    refit: bool
    descent: Descent
    drop_spoiled: bool = True
    codes: tuple[float, ...] = ()  # values of y that may stand for a missing one
    eventful: bool = False  # whether far responses are known to be real, so that the loss must not discount them


@dataclass(frozen=True)
class Selection:
    """A support, before the final estimate on it."""

    fit: Fit
    candidates: np.ndarray
    sizes: np.ndarray  # of the sample's rows; see row_sizes
    start: Start
    settled: bool = True


@dataclass(frozen=True)
class Estimate(Coefficients):
    covariance: np.ndarray | None
    sample: Sample  # without the spoiled rows
    likelihood: Likelihood  # a loss that suits this data's noise, and has the mean as its target
    history: History
    unsettled: str | None  # what did not converge, and the cure


def batch_size(rows: int) -> int:
    """How many columns a round fetches. With many rows the ranking is sure and columns are dear, so it is fewer."""
    return int(np.clip(2**22 // rows, 32, 128))


def takes_all_columns(features: int, batch: int) -> bool:
    return features <= 1.5 * batch


def select(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Selection]:
    selector = Selector(workspace, sample, settings.sparsity)
    null = _null_fit(selector, settings)
    batch = max(batch_size(len(sample.rows)), 2 * (settings.sparsity or 0))
    if takes_all_columns(workspace.features, batch):
        return _from_scratch(selector, null, (yield Fetch(np.arange(workspace.features))), settings)[0]
    pilot = len(sample.rows) > PILOT_ABOVE and settings.descent.seed is None and not workspace.engine.matrix.by_column
    rows = slice(int(PILOT_SHARE * len(sample.rows)) if pilot else None)
    (ranking,) = yield Rank(sample.rows[rows], _scores(workspace, sample, null)[None, rows], 4 * batch)
    candidates = yield Fetch(_worth_fetching(ranking, batch, selector.penalty(0)))
    selection, clean = _from_scratch(selector, null, candidates, settings)

    for _ in range(MOST_ROUNDS):
        fit = selection.fit
        # Rows that are large throughout would drown a weak signal, or hide it if they are spoiled.
        damping = np.maximum(selection.sizes[np.searchsorted(sample.rows, clean.rows)] / NEAR, 1)
        scores = _scores(workspace, clean, fit) / damping
        (ranking,) = yield Rank(clean.rows, scores[None], len(candidates) + 4 * batch)
        new = ~np.isin(ranking.columns, candidates)
        ranking = Ranking(ranking.columns[new], ranking.scores[new])
        penalty = selector.penalty(len(fit.columns))
        # A marginal score understates what a column adds, the more so with few rows.
        bar = 0.8 * penalty / (1 + 50 * penalty / sample.size) if len(fit.columns) >= (settings.sparsity or 0) else 0
        if ranking.scores.max(initial=0) ** 2 <= bar:
            return selection
        candidates = np.union1d(candidates, (yield Fetch(_worth_fetching(ranking, batch, penalty))))
        if len(fit.columns):
            improved = replace(selector, sample=clean).improve(fit, candidates)
            improved, clean = _cleaned(selector, clean, improved, candidates, selection.sizes, settings)
            selection = replace(selection, fit=improved, candidates=candidates)
        else:
            selection, clean = _from_scratch(selector, null, candidates, settings)
        if np.array_equal(selection.fit.columns, fit.columns):
            return selection
    return replace(selection, settled=False)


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
        theta = _null_fit(Selector(workspace, sample, None), settings).coef_on(selection.candidates)
        sparsity = settings.sparsity or len(fit.columns)
        run = localise(workspace, sample, selection.candidates, theta, sparsity, settings.descent, rough=False)
        result = run.result
    elif isinstance(likelihood, Logistic):
        result, covariance = _final_logistic(workspace, sample, fit)
    else:
        final = _final_regression(Selector(workspace, sample, settings.sparsity), fit)
        result, covariance, likelihood = final, final.covariance, final.likelihood
    unsettled = None
    if not run.converged:
        unsettled = "Phase I was still moving after max_iter steps. Raise max_iter, or leave step_size to the data"
    elif not selection.settled:
        unsettled = f"features were still entering after {MOST_ROUNDS} rounds. Set sparsity, or use a CV estimator"
    return Estimate(result.columns, result.coef, covariance, sample, likelihood, run.history, unsettled)


def _final_logistic(workspace: Workspace, sample: Sample, fit: Fit) -> tuple[Fit, np.ndarray]:
    design = workspace.design(sample, fit.columns)
    fit = minimise(design, fit.likelihood, fit.coef, EXACT)
    (meat,) = design.sum(partial(_weighted_information, fit.likelihood, fit.coef))
    bread = inverse(fit.hessian)
    return fit, bread @ (meat + fit.likelihood.ridge * np.eye(len(meat))) @ bread


def _final_regression(selector: Selector, fit: Fit) -> Final:
    while True:
        final = target_the_mean(selector.workspace, selector.sample, fit)
        # A column that only changes the noise's spread or skew has no effect on the mean.
        wald = (final.coef**2 / np.maximum(np.diag(final.covariance), 1e-300))[fit.fixed :]
        if selector.sparsity is not None or (wald >= 0.4 * selector.penalty(len(fit.columns))).all():
            return final
        columns = np.delete(fit.columns, np.argmin(wald))
        fit = selector.fit(columns, fit.likelihood, fit.coef_on(columns))


def _null_fit(selector: Selector, settings: Settings) -> Fit:
    sample = selector.sample
    likelihood: Likelihood = Logistic(flip_rate=0.1 / max(sample.size, 100))
    if settings.descent.loss is not LOGISTIC:
        # With few degrees of freedom, the scale would collapse onto a response that mostly takes one value.
        tied = np.unique(sample.thinned(START_ROWS).y, return_counts=True)[1].max() / min(len(sample.y), START_ROWS)
        tied = 1 if settings.eventful else tied
        likelihood = StudentT(scale=1.0, df=float(np.clip(5 * tied / max(1 - tied, 1e-9), 3, 1e4)))
    return selector.fit(NO_COLUMNS, likelihood, np.zeros(len(sample.fixed)))


def _from_scratch(
    selector: Selector, null: Fit, candidates: np.ndarray, settings: Settings
) -> tuple[Selection, Sample]:
    """TS-RIGHT and a first round of selection on some of the rows, none of them far; then selection on all."""
    workspace, sample = selector.workspace, selector.sample
    sizes = row_sizes(workspace, sample, candidates)
    sparsity = settings.sparsity or min(START_SPARSITY, selector.largest_size)
    near = sample.take(sizes <= NEAR) if (sizes <= NEAR).sum() > 2 * (sparsity + null.fixed) else sample
    if len(near.rows) > 3 * START_ROWS:
        near = near.thinned(max(START_ROWS, 20 * sparsity)).normalised()
    start = localise(workspace, near, candidates, null.coef_on(candidates), sparsity, settings.descent, rough=True)
    first = replace(selector, sample=near)
    fit = first.improve(first.fit(start.result.columns, null.likelihood, start.result.coef), candidates)
    fit, clean = _cleaned(selector, near, fit, candidates, sizes, settings)
    return Selection(fit, candidates, sizes, start), clean


def _cleaned(
    selector: Selector, used: Sample, fit: Fit, candidates: np.ndarray, sizes: np.ndarray, settings: Settings
) -> tuple[Fit, Sample]:
    """Select again on all rows but those that the fit shows to be spoiled, unless those are the rows it ``used``."""
    for _ in range(3):
        clean = (
            without_far_rows(selector.workspace, selector.sample, fit, sizes)
            if settings.drop_spoiled
            else selector.sample
        )
        if np.array_equal(clean.rows, used.rows):
            break
        used, again = clean, replace(selector, sample=clean)
        fit = again.improve(again.fit(fit.columns, fit.likelihood, fit.coef), candidates)
    return fit, used


def _worth_fetching(ranking: Ranking, batch: int, penalty: float) -> np.ndarray:
    clear = int((ranking.scores**2 > 0.6 * penalty).sum())
    count = min(max(batch, clear + batch // 2), 4 * batch)
    return ranking.columns[:count][ranking.scores[:count] > 0]


def _scores(workspace: Workspace, sample: Sample, fit: Fit) -> np.ndarray:
    return row_scores(workspace.design(sample, fit.columns), fit.likelihood, fit.coef)


def _weighted_information(likelihood: Likelihood, coef: np.ndarray, piece: Piece) -> tuple:
    return (gram(piece.x, piece.weight**2 * likelihood.terms(coef @ piece.x, piece.y)[2]),)
