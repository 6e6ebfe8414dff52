"""Best-subset selection among the candidate columns, by the extended BIC.

With correlated columns, or many effects for few rows, the first forward steps do not improve the criterion, or take the
wrong column. So on a quadratic approximation it steps forward well past the criterion's stop, and then backward. The
best support on that path is fitted with the working loss, and is taken only if that improves the criterion.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from dtsright.engine.workspace import Workspace
from dtsright.families.base import Family, Fit
from dtsright.fitting.newton import minimise
from dtsright.fitting.sparse import criterion
from dtsright.fitting.sparse.quadratic import LeastSquares, Quadratic
from dtsright.fitting.sparse.stepwise import backward, best_pair, best_swap, forward
from dtsright.stats.algebra import solve
from dtsright.stats.regression import Coefficients
from dtsright.stats.sample import Sample

OVERSHOOT, MOST_OVERSHOOT = 20, 120  # steps past the best support: this many more than its size, up to the most
FAR_BEHIND = 10  # penalties: backward steps stop when they are this far behind the best support
LENIENCY = 50  # the model is rough with few rows, so a column's penalty on it is halved at this many rows a penalty
LEAST_SHARE, MOST_SHARE = 0.55, 0.9  # shares of the penalty
FEWEST_CARRIERS = 0.3  # penalties: a column that rests on fewer rows could fit their outliers, and is never tried
DENSE_CARRIERS = 0.05  # of the rows: any column that is not rare has more than this
WORTH_TAKING = 0.5  # on a chi-squared scale; less may be rounding, and would let the search go round in circles
WORTH_A_FIT = 2  # the same, for a drop from a large support, which always has dozens of columns near their penalty
CLOSE = 0.9  # a correlation that a column has with only a few others
EXCESS_COLUMNS = 10  # columns that the overfitted support has beyond the best, for each round so far
MOST_EXCESS_COLUMNS = 40
CLEAR = 3  # penalties: where the weakest column is worth this, no drop needs a real fit to refute it
UNDERSTATED = 1.5  # a drop that costs over this many times the model's estimate has gone too far


@dataclass(frozen=True)
class Exploration:
    """What lies beyond the best support."""

    overfitted: Coefficients  # a larger support than the best; columns that it unmasks rank well against its residuals
    gains: np.ndarray  # of the forward steps past the best support, on a chi-squared scale


@dataclass(frozen=True)
class Selector:
    workspace: Workspace
    sample: Sample
    sparsity: int | None  # None lets the criterion choose
    quadratic: Quadratic

    def penalty(self, size: int) -> float:
        return criterion.penalty(self.sample.size, self.workspace.features, size)

    @property
    def largest_size(self) -> int:
        return max(self.sparsity or 0, criterion.most_features(self.sample))

    def fit(self, start: Coefficients, family: Family, hessian: np.ndarray | None = None) -> Fit:
        return minimise(self.workspace.design(self.sample, start.columns), family, start.coef, hessian=hessian)

    def improve(
        self, fit: Fit, candidates: np.ndarray, overfitted: np.ndarray | None = None, excess: int = 1
    ) -> tuple[Fit, Exploration]:
        """Local search: from each start, take the best support of a forward-backward path, until none is better.

        ``overfitted`` is a further start. The one returned has ``excess`` times EXCESS_COLUMNS more than the best.
        """
        fit, tried, judged = self.prune(fit), set(), candidates[:0]
        while True:
            models = self.quadratic.models(self.sample, fit, candidates)
            tried.add(fit.columns.tobytes())
            for model, start in self._starts(models, fit, overfitted):
                path = self._explore(model, fit, start)
                proposal = model.solution(path.best)
                stale = len(fit.columns) > MOST_OVERSHOOT and np.isin(proposal.columns, judged).all()
                if stale or proposal.columns.tobytes() in tried:
                    continue
                tried.add(proposal.columns.tobytes())
                judged = np.union1d(judged, proposal.columns)
                trial = self.prune(self.fit(proposal, fit.family, models[0].hessian(proposal.columns) * fit.dispersion))
                grew = self.sparsity is not None and len(trial.columns) > len(fit.columns)
                if grew or (
                    self._advantage(fit, trial) > WORTH_TAKING and not np.array_equal(trial.columns, fit.columns)
                ):
                    fit = trial
                    break
            else:
                beyond = _beyond(model, path, fit, min(EXCESS_COLUMNS * excess, MOST_EXCESS_COLUMNS))
                return fit if overfitted is None else self._with_close_pair(models[0], fit), beyond

    def _with_close_pair(self, model: LeastSquares, fit: Fit) -> Fit:
        """Two close correlates that all but cancel (a suppressor pair) count as one choice among the columns."""
        if self.sparsity is not None or len(fit.columns) + 2 > self.largest_size:
            return fit
        pair = best_pair(model.gram, model.target, inside := model.positions(fit.columns), self._usable(fit), CLOSE)
        if len(pair) < 2:
            return fit
        trial, unit = self.fit(model.solution(np.r_[inside, pair]), fit.family), self.penalty(len(fit.columns))
        return trial if self._gain(fit, trial) > unit + max(math.log(self.sample.size) + 2, unit / 2) else fit

    def prune(self, fit: Fit) -> Fit:
        """Backward elimination. Wald statistics give the order, and likelihood ratios say how far to go.

        Several columns go at once, and half as many if their refit costs much more than the Hessian foretold.
        """
        passed_over = []  # smaller models that were better, but may have dropped too much
        while len(fit.columns) > (self.sparsity or 0):
            size = len(fit.columns)
            order, costs, penalties = self._elimination(fit)
            if self.sparsity is not None:
                count = size - self.sparsity
            elif not len(order) or _all_stay(costs, penalties, size):
                break
            else:
                count = int(np.argmin(costs - penalties)) + 1 if (costs < penalties).any() else 1
            while True:
                kept = np.delete(np.arange(len(fit.coef)), order[:count])
                hessian = fit.hessian[np.ix_(kept, kept)]
                start = Coefficients(
                    fit.columns[kept[fit.fixed :] - fit.fixed], solve(hessian, fit.hessian[kept] @ fit.coef)
                )
                trial = self.fit(start, fit.family, hessian)
                cost = self._gain(trial, fit)
                improves = self.sparsity is not None or cost < penalties[count - 1]
                if count == 1 or (improves and cost < UNDERSTATED * costs[count - 1] + penalties[0] / 2):
                    break
                if improves and self.sparsity is None:
                    passed_over.append(trial)
                count //= 2
            if not improves:
                break
            fit = trial
        return max([fit, *passed_over], key=partial(self._advantage, fit))

    def _advantage(self, before: Fit, after: Fit) -> float:
        """The fall in the extended BIC."""
        low, high = sorted((len(before.columns), len(after.columns)))
        penalty = sum(map(self.penalty, range(low, high)))
        return self._gain(before, after) - (penalty if len(after.columns) == high else -penalty)

    def _gain(self, before: Fit, after: Fit) -> float:
        return criterion.likelihood_ratio(before, after, self.sample.size)

    def _elimination(self, fit: Fit) -> tuple[list[int], np.ndarray, np.ndarray]:
        """Backward steps on the fit's own Hessian: positions, and the cumulative rise in loss and fall in penalty."""
        size, residual_df = len(fit.columns), max(self.sample.size - len(fit.coef), 1)
        order, costs, penalties, total = [], [0.0], [0.0], 0.0
        for position, cost in backward(fit.hessian, fit.hessian @ fit.coef, np.arange(len(fit.coef)), fit.fixed):
            order.append(position)
            total += cost / fit.dispersion
            # A fitted scale grows to absorb what is dropped.
            costs.append(residual_df * math.log1p(total / residual_df) if fit.family.fit_scale else total)
            penalties.append(penalties[-1] + self.penalty(size - len(order)))
            if (
                len(order) >= size - (self.sparsity or size)
                and size > MOST_OVERSHOOT
                and costs[-1] > penalties[-1] + FAR_BEHIND * penalties[1]
            ):
                break
        return order, np.array(costs[1:]), np.array(penalties[1:])

    def _usable(self, fit: Fit) -> np.ndarray:
        fewest = min(FEWEST_CARRIERS * self.penalty(len(fit.columns)), DENSE_CARRIERS * self.sample.size)
        return self.quadratic.carriers >= (0 if len(fit.columns) < (self.sparsity or 0) else fewest)

    def _starts(
        self, models: tuple[LeastSquares, ...], fit: Fit, overfitted: np.ndarray | None
    ) -> Iterator[tuple[LeastSquares, np.ndarray]]:
        """The support itself and its best swap; where columns may be masked, also its best pair, and ``overfitted``."""
        yield from (
            (model, fit.columns)
            for model in models[: 1 if overfitted is None and len(fit.columns) > MOST_OVERSHOOT else 2]
        )
        model, inside = models[0], models[0].positions(fit.columns)
        if len(fit.columns) <= MOST_OVERSHOOT:
            swapped, gain = best_swap(model.gram, model.target, inside, fit.fixed, self._usable(fit))
            if gain > WORTH_TAKING:
                yield model, model.columns[np.sort(swapped[fit.fixed :]) - fit.fixed]
        if overfitted is not None:
            model = models[-1]
            pair = best_pair(model.gram, model.target, model.positions(fit.columns), self._usable(fit))
            yield model, np.union1d(fit.columns, model.columns[pair - fit.fixed])
            yield model, overfitted

    def _explore(self, model: LeastSquares, fit: Fit, start: np.ndarray) -> "_Path":
        """Forward selection from ``start`` past the criterion's stop, then backward elimination, on ``model``.

        A support of k columns whose squared error is lower by d scores (a share of) its penalties less its evidence.
        That is d, or the profile likelihood's -n log(1 - d / n) where a scale is fitted.
        """
        fixed, rows, unit = fit.fixed, self.sample.size, self.penalty(len(fit.columns))
        share = float(np.clip(1 / (1 + LENIENCY * unit / rows), LEAST_SHARE, MOST_SHARE))
        inside = model.positions(start)
        # How far the squared error is below the fit's.
        coef = solve(model.gram[np.ix_(inside, inside)], model.target[inside])
        fall = coef @ model.target[inside] - model.coef @ (2 * model.target - model.gram @ model.coef)

        def evidence(fall: float) -> float:
            return -rows * math.log(max(1 - fall / rows, 1e-6)) if fit.family.fit_scale else fall

        def value(size: int, fall: float) -> float:
            correction = fit.family.residual_share(fit.moments, fixed + max(size, len(fit.columns)), rows)
            if self.sparsity is None:
                return penalties[size] - evidence(fall) * correction**2
            return -fall if size == self.sparsity else np.inf

        most = max(
            min(self.largest_size + OVERSHOOT * (self.sparsity is not None), int(rows - fixed) * 2 // 3),
            self.largest_size,
            len(start),
        )
        penalties = share * np.cumsum([0, *map(self.penalty, range(min(most, len(model.columns))))])
        usable = self._usable(fit)
        added, size = inside.tolist(), len(start)
        falls, best = [fall], (value(size, fall), size, 0)
        for position, gain in islice(forward(model.gram, model.target, inside, usable), most - size):
            added.append(position)
            size, fall = size + 1, fall + gain
            falls.append(fall)
            best = min(best, (value(size, fall), size, 0))
            best_size = self.sparsity or min(best[1], len(fit.columns) + max(best[1] - len(start), 0))
            if size >= max(best_size + min(best_size + OVERSHOOT, MOST_OVERSHOOT), len(start) + OVERSHOOT // 2):
                break
        if best[0] == np.inf:  # there are fewer usable columns than the sparsity
            best = 0, size, 0
        dropped: list[int] = []
        for position, cost in backward(model.gram, model.target, np.array(added, int), fixed):
            dropped.append(position)
            size, fall = size - 1, fall - cost
            best = min(best, (value(size, fall), size, len(dropped)))
            if size <= (self.sparsity or 0) or (
                MOST_OVERSHOOT < size < best[1] and value(size, fall) > best[0] + FAR_BEHIND * unit
            ):
                break
        chosen = np.setdiff1d(added, dropped[: best[2]]) if best[2] else added[: fixed + best[1]]
        return _Path(np.array(chosen, int), added, dropped, np.diff([*map(evidence, falls)]))


def _all_stay(costs: np.ndarray, penalties: np.ndarray, size: int) -> bool:
    """Whether the Wald statistics alone show that no drop improves the criterion."""
    if size > MOST_OVERSHOOT:
        return bool((costs > penalties - WORTH_A_FIT).all())
    return bool(costs[0] > CLEAR * penalties[0] and (costs > penalties).all())


@dataclass(frozen=True)
class _Path:
    """Positions in a model, the fixed terms among them."""

    best: np.ndarray
    added: list[int]  # the start, and then each forward step
    dropped: list[int]
    gains: np.ndarray  # of the forward steps


def _beyond(model: LeastSquares, path: _Path, fit: Fit, extra: int) -> Exploration:
    excess = max(len(path.added) - len(fit.coef) - extra, 0)
    overfitted = np.setdiff1d(path.added, path.dropped[:excess]).astype(int)
    return Exploration(model.solution(overfitted), path.gains)
