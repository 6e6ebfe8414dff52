"""Rounds of selection: rank the columns, fetch the best, search among them, and check what was left outside."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dtsright.engine.sample import Sample, thinned_index
from dtsright.refit.hiding import may_be_hidden
from dtsright.refit.needs import Fetch, Rank, Ranking, Search
from dtsright.refit.newton import Coefficients, Fit, minimise, row_scores
from dtsright.refit.quadratic import Quadratic
from dtsright.refit.search import LENIENCY, MOST_AUTO_FEATURES, Exploration, Selector
from dtsright.refit.spoiled import row_sizes, without_far_rows, without_wild_cells
from dtsright.refit.start import Descent, Start, localise
from dtsright.refit.workspace import Workspace
from dtsright.stats.likelihoods import Likelihood, Logistic, StudentT
from dtsright.stats.losses import LOGISTIC

START_SPARSITY = 10
ALL_ROWS, START_ROWS = 24_000, 8000  # with more than the first, the first search has only the second
LOCALISING_ROWS = 4000  # enough for a start in regression; cases may be too rare for so few
LOOKED_AT = 1000  # rows, to see whether columns are correlated
START_ROWS_PER_FEATURE = 20
PILOT_ABOVE = 80_000  # rows, beyond which the first ranking reads only a share of them
PILOT_SHARE = 1 / 16
MOST_ROUNDS = 16
PATIENCE = 4  # rounds without a better support, where there is reason to think that one is hidden
COLUMNS_PER_CHANGE = 50  # a round that changes fewer than one in so many would leave the next ranking as it was
NEIGHBOURS = 6  # on each side of a selected column, as far as two batches go
NEAR = 3  # rows up to this many times the typical size cannot lever a fit
BATCH_CELLS, BATCHES = 2**22, (32, 128)  # a round fetches about so many cells, within so many columns
MOST_BATCH_CELLS, FEWEST_COLUMNS = 2**26, 8  # with millions of rows, fewer still
MOST_BATCHES = 4  # in one round, where many columns are clearly worth it; or as many columns as are selected, twice
FEW_FEATURES = 2000  # where something may be hidden, so few columns are searched all at once
NEARLY_ALL = 1.5  # batches: with no more columns, reading them all beats ranking them
CLEAR_SCORE, PAYING_SCORE = 0.6, 0.8  # squared scores, in penalties, at which a column is fetched, and starts a round
TIED_DF, LEAST_DF, MOST_DF = 5, 3, 1e4  # the loss's degrees of freedom are TIED_DF times the odds of the commonest y
CLEANINGS = 3  # setting rows aside changes the fit, which may show others; it seldom takes two
FLIPPED_LABELS = 0.1  # expected in the whole sample
NO_COLUMNS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Settings:
    sparsity: int | None  # None is automatic
    refit: bool
    descent: Descent
    drop_spoiled: bool = True
    codes: tuple[float, ...] = ()  # values of y that may stand for a missing one
    seed: int = 0  # for sampling
    eventful: bool = False  # whether far responses are known to be real, so that the loss must not discount them


@dataclass(frozen=True)
class Selection:
    """A support, before the final estimate on it."""

    fit: Fit
    beyond: Exploration
    clean: Sample  # without the far rows that fail to follow the fit
    candidates: np.ndarray
    sizes: np.ndarray  # of the sample's rows; see row_sizes
    start: Start
    left: np.ndarray  # the best scores outside the support, in the last ranking
    settled: bool = True


def batch_size(rows: int) -> int:
    """How many columns a round fetches. With many rows the ranking is sure and columns are dear, so it is fewer."""
    return int(min(np.clip(BATCH_CELLS // rows, *BATCHES), max(MOST_BATCH_CELLS // rows, FEWEST_COLUMNS)))


def takes_all_columns(features: int, batch: int) -> bool:
    return features <= NEARLY_ALL * batch


def select(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Selection]:
    selector = Selector(workspace, sample, settings.sparsity, Quadratic(workspace))
    null = null_fit(workspace, sample, settings)
    batch = max(batch_size(len(sample.rows)), 2 * (settings.sparsity or 0))
    if takes_all_columns(workspace.features, batch):
        return _from_scratch(selector, null, (yield Fetch(np.arange(workspace.features))), settings)
    pilot = len(sample.rows) > PILOT_ABOVE and settings.descent.seed is None and not workspace.matrix.by_column
    first = sample.take(slice(int(PILOT_SHARE * len(sample.rows)))) if pilot else sample
    (ranking,) = yield Rank(first.rows, _scores(workspace, first, null.likelihood, [null]), MOST_BATCHES * batch)
    nominees = _worth_fetching(ranking, batch, MOST_BATCHES * batch, selector.penalty(0))
    # Only the start can judge a swollen column, as it leaves out the rows with wild cells.
    candidates = yield Fetch(np.r_[nominees, ranking.swollen[:batch]])
    selection, idle = _from_scratch(selector, null, candidates, settings), 0

    for number in range(2, MOST_ROUNDS + 2):
        fit, doubt = (
            selection.fit,
            may_be_hidden(
                workspace,
                _near(sample, selection.sizes, LOOKED_AT),
                sample.size,
                selection.fit,
                selection.beyond,
                candidates,
            ),
        )
        if doubt and workspace.features <= FEW_FEATURES and not workspace.matrix.is_large:
            candidates = yield Fetch(np.arange(workspace.features))
            return _improved(selector, selection, candidates, doubt, number, settings)
        most = max(MOST_BATCHES * batch, 2 * len(fit.columns))
        rankings = yield _check(workspace, sample, selection, doubt, len(candidates) + most)
        selection = replace(selection, left=rankings[0].scores)
        rankings = [ranking.without(candidates) for ranking in rankings]
        penalty = selector.penalty(len(fit.columns))
        # A marginal score understates what a column adds, the more so with few rows.
        bar = (
            PAYING_SCORE * penalty / (1 + LENIENCY * penalty / sample.size)
            if len(fit.columns) >= (settings.sparsity or 0)
            else 0
        )
        wanted = [_worth_fetching(ranking, batch, most, penalty) for ranking in rankings[1:]]
        if rankings[0].scores.max(initial=0) ** 2 > bar:
            wanted.append(_worth_fetching(rankings[0], batch // (1 + doubt), most, penalty))
        if doubt:
            wanted.append(np.setdiff1d(_neighbours(fit.columns, workspace.features, batch), candidates))
        if not sum(map(len, wanted)):
            return selection
        candidates = np.union1d(candidates, (yield Fetch(np.concatenate(wanted))))
        if len(fit.columns) or doubt:
            selection = _improved(selector, selection, candidates, doubt, number, settings)
        else:
            selection = replace(_from_scratch(selector, null, candidates, settings), left=selection.left)
        idle = idle + 1 if _hardly_differ(selection.fit.columns, fit.columns) else 0
        if idle >= (PATIENCE if doubt else 1) or (
            len(selection.fit.columns) >= MOST_AUTO_FEATURES and not settings.sparsity
        ):
            return selection
    return replace(selection, settled=idle > 0)


def null_fit(workspace: Workspace, sample: Sample, settings: Settings) -> Fit:
    likelihood: Likelihood = Logistic(flip_rate=FLIPPED_LABELS / max(sample.size, 100))
    if settings.descent.loss != LOGISTIC:
        # With few degrees of freedom, the scale would collapse onto a response that mostly takes one value.
        tied = np.unique(sample.thinned(START_ROWS).y, return_counts=True)[1].max() / min(len(sample.y), START_ROWS)
        df = MOST_DF if settings.eventful else np.clip(TIED_DF * tied / max(1 - tied, 1e-9), LEAST_DF, MOST_DF)
        likelihood = StudentT(scale=1.0, df=float(df))
    return minimise(workspace.design(sample, NO_COLUMNS), likelihood, np.zeros(len(sample.fixed)))


def _improved(
    selector: Selector, selection: Selection, candidates: np.ndarray, doubt: bool, looseness: int, settings: Settings
) -> Selection:
    loose = selection.beyond.loose.columns if doubt else None
    candidates = np.union1d(candidates, selection.candidates)
    fit, beyond = replace(selector, sample=selection.clean).improve(selection.fit, candidates, loose, looseness)
    return _cleaned(selector, replace(selection, fit=fit, beyond=beyond, candidates=candidates), settings)


def _neighbours(columns: np.ndarray, features: int, batch: int) -> np.ndarray:
    """Two selected columns may stand in for one beside them, which then has too little left of its own to rank."""
    reach = min(NEIGHBOURS, batch // max(len(columns), 1))
    return np.unique(columns[:, None] + np.arange(-reach, reach + 1)).clip(0, features - 1)


def _hardly_differ(columns: np.ndarray, before: np.ndarray) -> bool:
    changes = max(len(columns), len(before)) - len(np.intersect1d(columns, before))
    return changes <= len(before) // COLUMNS_PER_CHANGE


def _near(sample: Sample, sizes: np.ndarray, most: int) -> Sample:
    """At most ``most`` of the rows that are not far, or of all if nearly all are."""
    near = sizes <= NEAR
    if near.all() or near.sum() <= 2 * (START_SPARSITY + len(sample.fixed)):
        return sample.thinned(most)
    some = thinned_index(len(near), most * len(near) // int(near.sum()))
    return sample.take(some[near[some]])


def _check(workspace: Workspace, sample: Sample, selection: Selection, doubt: bool, count: int) -> Rank:
    clean, fit = selection.clean, selection.fit
    scores = _scores(workspace, clean, fit.likelihood, [fit, selection.beyond.loose][: 1 + doubt])
    # Rows that are large throughout would drown a weak signal, or hide it if they are spoiled.
    sizes = (
        selection.sizes
        if len(clean.rows) == len(sample.rows)
        else selection.sizes[np.searchsorted(sample.rows, clean.rows)]
    )
    far = np.flatnonzero(sizes > NEAR)
    scores[:, far] /= sizes[far] / NEAR
    return Rank(clean.rows, scores, count)


def _from_scratch(selector: Selector, null: Fit, candidates: np.ndarray, settings: Settings) -> Selection:
    """TS-RIGHT and a first round of selection on some of the rows, none of them far; then selection on all."""
    workspace, sample = selector.workspace, selector.sample
    sizes = row_sizes(workspace, sample, candidates)
    sparsity = settings.sparsity or min(START_SPARSITY, selector.largest_size)
    enough = max(START_ROWS, START_ROWS_PER_FEATURE * sparsity)
    some = _near(sample, sizes, enough).normalised() if len(sizes) > ALL_ROWS else _near(sample, sizes, len(sizes))
    some = without_wild_cells(workspace, some, candidates)
    some = sample if len(some.rows) <= 2 * (sparsity + null.fixed) else some
    few = (
        some
        if settings.descent.loss == LOGISTIC
        else some.thinned(max(LOCALISING_ROWS, START_ROWS_PER_FEATURE * sparsity))
    )
    start = localise(workspace, few, candidates, null.coef_on(candidates), sparsity, settings.descent, rough=True)
    first = replace(selector, sample=some)
    fit, beyond = first.improve(first.fit(start.result, null.likelihood), candidates)
    return _cleaned(selector, Selection(fit, beyond, some, candidates, sizes, start, np.empty(0)), settings)


def _cleaned(selector: Selector, selection: Selection, settings: Settings) -> Selection:
    """Select again on all rows but those that the fit shows to be spoiled, unless those are the rows that it used."""
    for _ in range(CLEANINGS):
        clean, fit = selector.sample, selection.fit
        if settings.drop_spoiled:
            clean = without_far_rows(selector.workspace, clean, fit, selection.sizes)
        if np.array_equal(clean.rows, selection.clean.rows):
            break
        again = replace(selector, sample=clean)
        fit, beyond = again.improve(again.fit(fit, fit.likelihood), selection.candidates)
        selection = replace(selection, fit=fit, beyond=beyond, clean=clean)
    return selection


def _worth_fetching(ranking: Ranking, batch: int, most: int, penalty: float) -> np.ndarray:
    clear = int((ranking.scores**2 > CLEAR_SCORE * penalty).sum())
    count = min(max(batch, clear + batch // 2), most)
    return ranking.columns[:count][ranking.scores[:count] > 0]


def _scores(workspace: Workspace, sample: Sample, likelihood: Likelihood, fits: list[Coefficients]) -> np.ndarray:
    columns = reduce(np.union1d, (fit.columns for fit in fits))
    return row_scores(workspace.design(sample, columns), likelihood, np.array([fit.coef_on(columns) for fit in fits]))
