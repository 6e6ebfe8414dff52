"""Iterative screening: rank the columns, fetch the best, select among them, and check what was left outside."""

import math
from dataclasses import dataclass, field, replace
from functools import cache, reduce

import numpy as np

from dtsright.families.base import Family, Fit
from dtsright.fitting.newton import null_fit, row_scores
from dtsright.fitting.outliers import row_sizes, without_far_rows, without_wild_cells
from dtsright.fitting.ranking.request import Ranking
from dtsright.fitting.scales import JUDGING_ROWS, UNTIED, VALUES, on_scale, scale_for_selection, scales_for
from dtsright.fitting.settings import Settings
from dtsright.fitting.sparse.masking import may_be_masked
from dtsright.fitting.sparse.monotone import monotone_scores, threshold, thresholds
from dtsright.fitting.sparse.moves import LENIENCY
from dtsright.fitting.sparse.quadratic import Quadratic
from dtsright.fitting.sparse.start import Start, localise
from dtsright.fitting.sparse.subset import COLUMNS_PER_CHANGE, Exploration, Selector, hardly_differ
from dtsright.fitting.workspace import Workspace
from dtsright.passes.requests import Reads
from dtsright.stats.regression import Coefficients
from dtsright.stats.sample import Sample, thinned_index

START_SPARSITY = 10
ALL_ROWS, START_ROWS = 24_000, 8000  # with more than the first, the first search has only the second
LOOKED_AT = 1000  # rows, to see whether columns are correlated
START_ROWS_PER_FEATURE = 20
PILOT_ABOVE = 80_000  # rows, beyond which the first ranking reads only a share of them
PILOT_SHARE = 1 / 16
MOST_ROUNDS = 16
PATIENCE = 4  # rounds without a better support, where there is reason to think that one is masked
NEAR = 3  # rows up to this many times the typical size cannot lever a fit
BATCH_CELLS, BATCHES = 2**22, (32, 128)  # a round fetches about so many cells, within so many columns
MOST_BATCH_CELLS, FEWEST_COLUMNS = 2**26, 8  # with millions of rows, fewer still
MOST_BATCHES = 4  # in one round, where many columns are clearly worth it
STRETCH, LEADERS = 256, 16  # beyond those, the clear ones among the best few of each stretch of columns
MOST_LEADERS, LEADERS_PER_SELECTED, ROWS_PER_LEADER = 8192, 4, 4
FEW_FEATURES = 2000  # where something may be masked, so few columns are searched at once, in a quarter of the passes
NEARLY_ALL = 1.5  # batches: with no more columns, reading them all beats ranking them
CLEAR_SCORE, ENTERING_SCORE = 0.6, 0.8  # squared scores, in penalties, at which a column is fetched, and starts a round
MARGINAL_SCORE = 1.5  # penalties
SUSPECT_SCORE = 0.7  # of the last check's threshold
ALIKE = 0.94  # the correlation from which one vector of scores stands for another, as ranks do under normal noise
CLEANINGS = 3  # setting rows aside changes the fit, which may show others; it seldom takes two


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
    suspects: np.ndarray  # for the last check; see ``monotone``
    settled: bool = True
    scale: str = VALUES  # of the fit, and of the y that ``clean`` has
    clear_alone: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # columns, in the first ranking


def batch_size(rows: int) -> int:
    """How many columns a round fetches. With many rows the ranking is sure and columns are dear, so it is fewer."""
    return int(min(np.clip(BATCH_CELLS // rows, *BATCHES), max(MOST_BATCH_CELLS // rows, FEWEST_COLUMNS)))


def takes_all_columns(features: int, batch: int) -> bool:
    return features <= NEARLY_ALL * batch


def select(workspace: Workspace, sample: Sample, settings: Settings) -> Reads[Selection]:
    """Iterative sure independence screening.

    A round ranks every column x by its self-normalised score z = Σ x s / √(Σ x² s²) against the rows' scores s at the
    current fit, and adds the best to the candidates. It ends when no z² outside them comes near the penalty, or when
    the support stays as it was.
    """
    null = null_fit(workspace, sample, settings)
    scales = scales_for(workspace, sample, null) if settings.refit and settings.robust else [VALUES]
    stage = _FirstStage(workspace, sample, settings, null, [scale for scale in scales if scale != UNTIED])
    batch = max(batch_size(len(sample.rows)), 2 * (settings.sparsity or 0))
    if takes_all_columns(workspace.features, batch):
        return stage.select((yield from workspace.fetch(np.arange(workspace.features))))
    selector, null = stage.on(scales[0])
    sample = selector.sample
    pilot = len(sample.rows) > PILOT_ABOVE and settings.descent.seed is None and not workspace.matrix.by_column
    first = sample.take(slice(int(PILOT_SHARE * len(sample.rows)))) if pilot else sample
    scores, penalty = _scores(workspace, first, null.family, [null]), selector.penalty(0)
    (ranking,) = yield from workspace.rank(
        first.rows, scores, MOST_BATCHES * batch, clear=math.sqrt(CLEAR_SCORE * penalty)
    )
    # Only the start can judge an inflated column, as it leaves out the rows with wild cells.
    strongest = np.r_[_worth_fetching(ranking, batch, MOST_BATCHES * batch, penalty), ranking.inflated[:batch]]
    candidates = yield from workspace.fetch(np.r_[strongest, _leading(ranking, penalty, sample, 0)])
    selection, idle = stage.select(candidates, np.intersect1d(strongest, candidates)), 0
    clear_alone = ranking.columns[ranking.scores**2 > threshold(workspace.features)]

    for number in range(2, MOST_ROUNDS + 2):
        selector = stage.on(selection.scale)[0]
        sample = selector.sample
        fit, ordinary = selection.fit, _near(sample, selection.sizes, LOOKED_AT)
        masked = may_be_masked(workspace, ordinary, sample.size, fit, selection.beyond, candidates)
        if masked and workspace.features <= FEW_FEATURES:
            candidates = yield from workspace.fetch(np.arange(workspace.features))
            return _improved(selector, replace(selection, suspects=candidates), candidates, masked, number, settings)
        if not masked and selection.beyond.promising is not None:  # a ranking can bring the others back
            candidates = np.union1d(selection.beyond.promising, fit.columns)
            selection = replace(selection, candidates=candidates)
        most, penalty = MOST_BATCHES * batch, selector.penalty(len(fit.columns))
        scores = _checking_scores(workspace, sample, selection, masked, settings)
        rankings = yield from workspace.rank(
            selection.clean.rows, scores, len(candidates) + most, clear=math.sqrt(CLEAR_SCORE * penalty)
        )
        suspects = _suspects(workspace, rankings, clear_alone)
        selection = replace(selection, left=rankings[0].scores, suspects=suspects, clear_alone=clear_alone)
        rankings = [ranking.without(candidates) for ranking in rankings[: 1 + masked]]
        # A marginal score understates what a column adds, the more so with few rows.
        entering = (
            ENTERING_SCORE * penalty / (1 + LENIENCY * penalty / sample.size)
            if len(fit.columns) >= (settings.sparsity or 0)
            else 0
        )
        wanted = [_worth_fetching(ranking, batch, most, penalty) for ranking in rankings[1:]]
        if rankings[0].scores.max(initial=0) ** 2 > entering:
            wanted.append(_worth_fetching(rankings[0], batch // (1 + masked), most, penalty))
            wanted.append(_leading(rankings[0], penalty, sample, len(fit.columns)))
        if not sum(map(len, wanted)) or (not masked and _only_marginal(rankings[0], penalty, len(fit.columns))):
            return selection
        candidates = np.union1d(candidates, (yield from workspace.fetch(np.concatenate(wanted))))
        if len(fit.columns) or masked:
            selection = _improved(selector, selection, candidates, masked, number, settings)
        else:
            selection = replace(stage.select(candidates), left=selection.left, suspects=selection.suspects)
        idle = idle + 1 if hardly_differ(selection.fit.columns, fit.columns) else 0
        if idle >= (PATIENCE if masked else 1):
            return selection
    return replace(selection, settled=idle > 0)


class _FirstStage:
    """Selection from scratch, which also chooses among the ``scales``. The likeliest is their first."""

    def __init__(self, workspace: Workspace, sample: Sample, settings: Settings, null: Fit, scales: list[str]) -> None:
        self.workspace, self.sample, self.settings, self.null, self.scales = workspace, sample, settings, null, scales
        self._searches: dict[str, tuple[Selector, Fit]] = {}

    def on(self, scale: str) -> tuple[Selector, Fit]:
        """A selector, and its null fit."""
        if scale not in self._searches:
            workspace, sample = self.workspace, on_scale(scale, self.sample, self.null)
            null = self.null if scale == VALUES else null_fit(workspace, sample, self.settings)
            self._searches[scale] = Selector(workspace, sample, self.settings.sparsity, Quadratic(workspace)), null
        return self._searches[scale]

    def select(self, candidates: np.ndarray, strongest: np.ndarray | None = None) -> Selection:
        @cache
        def on(scale: str) -> Selection:
            return replace(_from_scratch(*self.on(scale), candidates, self.settings, strongest), scale=scale)

        judged = next((on(scale) for scale in (self.scales[0], VALUES) if len(on(scale).fit.columns)), None)
        if judged is None or len(self.scales) == 1:
            return on(self.scales[0])
        rows = _near(self.sample, judged.sizes, JUDGING_ROWS)
        return on(scale_for_selection(self.workspace, rows, self.settings, self.null, judged.fit, self.scales))


def _suspects(workspace: Workspace, rankings: list[Ranking], clear_alone: np.ndarray) -> np.ndarray:
    columns = np.concatenate([ranking.columns for ranking in rankings])
    squares = np.concatenate([ranking.scores**2 for ranking in rankings])
    return np.unique(columns[squares > SUSPECT_SCORE * thresholds(workspace.features, columns, clear_alone)])


def _improved(
    selector: Selector, selection: Selection, candidates: np.ndarray, masked: bool, excess: int, settings: Settings
) -> Selection:
    overfitted = selection.beyond.overfitted.columns if masked else None
    candidates = np.union1d(candidates, selection.candidates)
    fit, beyond = replace(selector, sample=selection.clean).improve(selection.fit, candidates, overfitted, excess)
    return _cleaned(selector, replace(selection, fit=fit, beyond=beyond, candidates=candidates), settings)


def _near(sample: Sample, sizes: np.ndarray, most: int) -> Sample:
    """At most ``most`` of the rows that are not far, or of all if nearly all are."""
    near = sizes <= NEAR
    if near.all() or near.sum() <= 2 * (START_SPARSITY + len(sample.fixed)):
        return sample.thinned(most)
    some = thinned_index(len(near), most * len(near) // int(near.sum()))
    return sample.take(some[near[some]])


def _checking_scores(
    workspace: Workspace, sample: Sample, selection: Selection, masked: bool, settings: Settings
) -> np.ndarray:
    clean, fit = selection.clean, selection.fit
    scores = _scores(workspace, clean, fit.family, [fit, selection.beyond.overfitted][: 1 + masked])
    for test in monotone_scores(workspace, clean, fit) if settings.checks_last else ():
        if abs(test.values @ scores[0]) >= ALIKE * np.linalg.norm(test.values) * np.linalg.norm(scores[0]):
            scores[0] = test.values  # each further vector costs a third of a pass
        else:
            scores = np.vstack([scores, test.values])
    # Rows that are large throughout would drown a weak signal, or hide it if they are spoiled.
    sizes = (
        selection.sizes
        if len(clean.rows) == len(sample.rows)
        else selection.sizes[np.searchsorted(sample.rows, clean.rows)]
    )
    far = np.flatnonzero(sizes > NEAR)
    scores[:, far] /= sizes[far] / NEAR
    return scores


def _from_scratch(
    selector: Selector, null: Fit, candidates: np.ndarray, settings: Settings, strongest: np.ndarray | None = None
) -> Selection:
    """TS-RIGHT and a first round of selection on some of the rows, none of them far; then selection on all."""
    workspace, sample = selector.workspace, selector.sample
    strongest = candidates if strongest is None else strongest  # enough for a start
    sizes = row_sizes(workspace, sample, strongest)
    sparsity = settings.sparsity or min(START_SPARSITY, selector.largest_size)
    enough = max(START_ROWS, START_ROWS_PER_FEATURE * sparsity)
    some = _near(sample, sizes, enough).normalised() if len(sizes) > ALL_ROWS else _near(sample, sizes, len(sizes))
    some = without_wild_cells(workspace, some, strongest)
    some = sample if len(some.rows) <= 2 * (sparsity + null.fixed) else some
    few = some.thinned(max(settings.family.start_rows, START_ROWS_PER_FEATURE * sparsity))
    start = localise(workspace, few, strongest, null, sparsity, settings.descent, rough=True)
    first = replace(selector, sample=some)
    empty, fit = first.fit(null, null.family), first.fit(start.result, null.family)
    # A bounded loss is flat far from the data, so a search could not come back from a start that has diverged.
    fit, beyond = first.improve(
        fit if fit.loss <= empty.loss else empty,
        strongest if len(sizes) > ALL_ROWS and some is not sample else candidates,
    )
    if len(sizes) > ALL_ROWS and some is not sample:
        prediction = workspace.design(some, fit.columns).predictions(fit.coef)
        fit = replace(fit, family=fit.family.with_lighter_tail(prediction, some.y, some.weight))
    return _cleaned(selector, Selection(fit, beyond, some, candidates, sizes, start, np.empty(0), candidates), settings)


def _cleaned(selector: Selector, selection: Selection, settings: Settings) -> Selection:
    """Select again on all rows but those that the fit shows to be spoiled, unless those are the rows that it used."""
    for _ in range(CLEANINGS):
        clean, fit = selector.sample, selection.fit
        if settings.drop_spoiled:
            clean = without_far_rows(selector.workspace, clean, fit, selection.sizes)
        if np.array_equal(clean.rows, selection.clean.rows):
            break
        again = replace(selector, sample=clean)
        fit, beyond = again.improve(again.fit(fit, fit.family), selection.candidates)
        selection = replace(selection, fit=fit, beyond=beyond, clean=clean)
    return selection


def _worth_fetching(ranking: Ranking, batch: int, most: int, penalty: float) -> np.ndarray:
    clear = int((ranking.scores**2 > CLEAR_SCORE * penalty).sum())
    count = min(max(batch, clear + batch // 2), most)
    return ranking.columns[:count][ranking.scores[:count] > 0]


def _leading(ranking: Ranking, penalty: float, sample: Sample, selected: int) -> np.ndarray:
    """A strong locus has hundreds of clear neighbours, which would crowd the weaker loci out of a plain ranking."""
    clear = ranking.columns[ranking.scores**2 > CLEAR_SCORE * penalty]
    order = np.argsort(clear // STRETCH, kind="stable")
    stretches, place = clear[order] // STRETCH, np.empty(len(clear), int)
    place[order] = np.arange(len(clear)) - np.searchsorted(stretches, stretches)
    most = min(max(MOST_LEADERS, LEADERS_PER_SELECTED * selected), len(sample.rows) // ROWS_PER_LEADER)
    return clear[np.argsort(place, kind="stable")[: min(most, int((place < LEADERS).sum()))]]


def _only_marginal(ranking: Ranking, penalty: float, selected: int) -> bool:
    """Whether a large support would gain just a few columns from another round, and none by much."""
    entering = np.unique(ranking.columns[ranking.scores**2 > penalty] // STRETCH)
    return (
        len(entering) < selected // COLUMNS_PER_CHANGE and ranking.scores.max(initial=0) ** 2 < MARGINAL_SCORE * penalty
    )


def _scores(workspace: Workspace, sample: Sample, family: Family, fits: list[Coefficients]) -> np.ndarray:
    columns = reduce(np.union1d, (fit.columns for fit in fits))
    return row_scores(workspace.design(sample, columns), family, np.array([fit.coef_on(columns) for fit in fits]))
