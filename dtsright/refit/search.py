"""The search for a support among the candidate columns, judged by the extended BIC of a working likelihood.

With correlated columns, or many effects for few rows, the first steps never pay, or pay for the wrong column. So it
overshoots: on a least-squares model it steps forward well past the criterion's stop, and then backward. The best
support met is fitted with the real loss, which has the last word.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from dtsright.engine.sample import Sample
from dtsright.refit.newton import Coefficients, Fit, minimise
from dtsright.refit.quadratic import LeastSquares, Quadratic
from dtsright.refit.workspace import Workspace
from dtsright.stats.algebra import solve
from dtsright.stats.likelihoods import Likelihood
from dtsright.stats.stepwise import backward, best_pair, best_swap, forward

MOST_AUTO_FEATURES = 1000
ROWS_PER_FEATURE = 3  # at the least
OVERSHOOT, MOST_OVERSHOOT = 20, 120  # steps past the best support: this many more than its size, up to the most
HOPELESS = 10  # penalties: backward steps stop when they are this far behind the best support
LENIENCY = 50  # the model is rough with few rows, so a column's price on it is halved at this many rows a penalty
LEAST_PRICE, MOST_PRICE = 0.55, 0.9  # shares of the penalty
FEWEST_CARRIERS = 0.3  # penalties: a column that rests on fewer rows could fit their outliers, and is never tried
DENSE_CARRIERS = 0.05  # of the rows: any column that is not rare has more than this
WORTH_TAKING = 0.5  # on a chi-squared scale; less may be rounding, and would let the search go round in circles
WORTH_A_FIT = 2  # the same, for a drop from a large support, which always has dozens of columns near their price
CLOSE = 0.9  # a correlation that a column has with only a few others
LOOSER = 10  # columns that the loose support has beyond the best, for each round so far
MOST_LOOSER = 40
CLEAR = 3  # penalties: where the weakest column is worth this, no drop needs a real fit to refute it
UNDERSTATED = 1.5  # a drop that costs over this many times the model's estimate has gone too far


@dataclass(frozen=True)
class Exploration:
    """What lies beyond the best support."""

    loose: Coefficients  # a larger support than pays yet; what hides behind it shows in a ranking against it
    gains: np.ndarray  # of the forward steps past the best support, on a chi-squared scale


def most_features(sample: Sample) -> int:
    """That the criterion may choose."""
    return max(min(int(sample.size - len(sample.fixed)) // ROWS_PER_FEATURE, MOST_AUTO_FEATURES), 1)


@dataclass(frozen=True)
class Selector:
    workspace: Workspace
    sample: Sample
    sparsity: int | None  # None lets the criterion choose
    quadratic: Quadratic

    def penalty(self, size: int) -> float:
        """The price of going from k columns to k + 1: the extended BIC's, log n + 2 log((p - k) / (k + 1)).

        Up to 2 more is added, as with that price alone one fit in 25 keeps a false feature beside a few true ones.
        """
        choices = max((self.workspace.features - size) / (size + 1), 1)
        return max(math.log(self.sample.size), 3) + 2 * math.log(choices) + min(math.log(size + 1), 2)

    @property
    def largest_size(self) -> int:
        return max(self.sparsity or 0, most_features(self.sample))

    def fit(self, start: Coefficients, likelihood: Likelihood, hessian: np.ndarray | None = None) -> Fit:
        return minimise(self.workspace.design(self.sample, start.columns), likelihood, start.coef, hessian=hessian)

    def improve(
        self, fit: Fit, candidates: np.ndarray, loose: np.ndarray | None = None, looseness: int = 1
    ) -> tuple[Fit, Exploration]:
        """Move to better supports while there are any. ``loose`` is a further place to start from."""
        fit, tried, judged = self.prune(fit), set(), candidates[:0]
        while True:
            models = self.quadratic.models(self.sample, fit, candidates)
            tried.add(fit.columns.tobytes())
            for model, start in self._starts(models, fit, loose):
                path = self._explore(model, fit, start)
                proposal = model.solution(path.best)
                stale = len(fit.columns) > MOST_OVERSHOOT and np.isin(proposal.columns, judged).all()
                if stale or proposal.columns.tobytes() in tried:
                    continue
                tried.add(proposal.columns.tobytes())
                judged = np.union1d(judged, proposal.columns)
                trial = self.prune(
                    self.fit(proposal, fit.likelihood, models[0].hessian(proposal.columns) * fit.dispersion)
                )
                grew = self.sparsity is not None and len(trial.columns) > len(fit.columns)
                if grew or (
                    self._advantage(fit, trial) > WORTH_TAKING and not np.array_equal(trial.columns, fit.columns)
                ):
                    fit = trial
                    break
            else:
                beyond = _beyond(model, path, fit, min(LOOSER * looseness, MOST_LOOSER))
                return fit if loose is None else self._with_close_pair(models[0], fit), beyond

    def _with_close_pair(self, model: LeastSquares, fit: Fit) -> Fit:
        """Two close correlates that all but cancel are one choice among the columns, and pay for one."""
        if self.sparsity is not None or len(fit.columns) + 2 > self.largest_size:
            return fit
        pair = best_pair(model.gram, model.target, inside := model.positions(fit.columns), self._usable(fit), CLOSE)
        if len(pair) < 2:
            return fit
        trial, unit = self.fit(model.solution(np.r_[inside, pair]), fit.likelihood), self.penalty(len(fit.columns))
        return trial if self._gain(fit, trial) > unit + max(math.log(self.sample.size) + 2, unit / 2) else fit

    def prune(self, fit: Fit) -> Fit:
        """Drop columns in the order that a quadratic model suggests, as far as the real loss bears it out."""
        passed_over = []  # smaller models that paid, but may have dropped too much
        while len(fit.columns) > (self.sparsity or 0):
            size = len(fit.columns)
            order, costs, prices = self._elimination(fit)
            if self.sparsity is not None:
                count = size - self.sparsity
            elif not len(order) or _all_stay(costs, prices, size):
                break
            else:
                count = int(np.argmin(costs - prices)) + 1 if (costs < prices).any() else 1
            while True:
                kept = np.delete(np.arange(len(fit.coef)), order[:count])
                hessian = fit.hessian[np.ix_(kept, kept)]
                start = Coefficients(
                    fit.columns[kept[fit.fixed :] - fit.fixed], solve(hessian, fit.hessian[kept] @ fit.coef)
                )
                trial = self.fit(start, fit.likelihood, hessian)
                cost = self._gain(trial, fit)
                pays = self.sparsity is not None or cost < prices[count - 1]
                if count == 1 or (pays and cost < UNDERSTATED * costs[count - 1] + prices[0] / 2):
                    break
                if pays and self.sparsity is None:
                    passed_over.append(trial)
                count //= 2
            if not pays:
                break
            fit = trial
        return max([fit, *passed_over], key=partial(self._advantage, fit))

    def _advantage(self, before: Fit, after: Fit) -> float:
        low, high = sorted((len(before.columns), len(after.columns)))
        price = sum(map(self.penalty, range(low, high)))
        return self._gain(before, after) - (price if len(after.columns) == high else -price)

    def _gain(self, before: Fit, after: Fit) -> float:
        """The fall in loss, on a chi-squared scale, with a correction for few rows per coefficient."""
        larger = max(before, after, key=lambda fit: len(fit.coef))
        spare = larger.likelihood.spare_share(larger.moments, len(larger.coef), self.sample.size)
        return 2 * (before.loss - after.loss) * spare**2 / larger.dispersion

    def _elimination(self, fit: Fit) -> tuple[list[int], np.ndarray, np.ndarray]:
        """Backward steps on the fit's own Hessian, while there is hope: positions, and cumulative costs and prices."""
        size, spare = len(fit.columns), max(self.sample.size - len(fit.coef), 1)
        order, costs, prices, total = [], [0.0], [0.0], 0.0
        for position, cost in backward(fit.hessian, fit.hessian @ fit.coef, np.arange(len(fit.coef)), fit.fixed):
            order.append(position)
            total += cost / fit.dispersion
            # A fitted scale grows to absorb what is dropped.
            costs.append(spare * math.log1p(total / spare) if fit.likelihood.fit_scale else total)
            prices.append(prices[-1] + self.penalty(size - len(order)))
            if (
                len(order) >= size - (self.sparsity or size)
                and size > MOST_OVERSHOOT
                and costs[-1] > prices[-1] + HOPELESS * prices[1]
            ):
                break
        return order, np.array(costs[1:]), np.array(prices[1:])

    def _usable(self, fit: Fit) -> np.ndarray:
        fewest = min(FEWEST_CARRIERS * self.penalty(len(fit.columns)), DENSE_CARRIERS * self.sample.size)
        return self.quadratic.carriers >= (0 if len(fit.columns) < (self.sparsity or 0) else fewest)

    def _starts(
        self, models: tuple[LeastSquares, ...], fit: Fit, loose: np.ndarray | None
    ) -> Iterator[tuple[LeastSquares, np.ndarray]]:
        """The dearer ones are only for a fit that may have missed something."""
        yield from (
            (model, fit.columns) for model in models[: 1 if loose is None and len(fit.columns) > MOST_OVERSHOOT else 2]
        )
        model, inside = models[0], models[0].positions(fit.columns)
        if len(fit.columns) <= MOST_OVERSHOOT:
            swapped, gain = best_swap(model.gram, model.target, inside, fit.fixed, self._usable(fit))
            if gain > WORTH_TAKING:
                yield model, model.columns[np.sort(swapped[fit.fixed :]) - fit.fixed]
        if loose is not None:
            model = models[-1]
            pair = best_pair(model.gram, model.target, model.positions(fit.columns), self._usable(fit))
            yield model, np.union1d(fit.columns, model.columns[pair - fit.fixed])
            yield model, loose

    def _explore(self, model: LeastSquares, fit: Fit, start: np.ndarray) -> "_Path":
        fixed, rows, unit = fit.fixed, self.sample.size, self.penalty(len(fit.columns))
        share = float(np.clip(1 / (1 + LENIENCY * unit / rows), LEAST_PRICE, MOST_PRICE))
        inside = model.positions(start)
        # How far the squared error is below the fit's.
        coef = solve(model.gram[np.ix_(inside, inside)], model.target[inside])
        fall = coef @ model.target[inside] - model.coef @ (2 * model.target - model.gram @ model.coef)

        def evidence(fall: float) -> float:
            return -rows * math.log(max(1 - fall / rows, 1e-6)) if fit.likelihood.fit_scale else fall

        def value(size: int, fall: float) -> float:
            spare = fit.likelihood.spare_share(fit.moments, fixed + max(size, len(fit.columns)), rows)
            if self.sparsity is None:
                return prices[size] - evidence(fall) * spare**2
            return -fall if size == self.sparsity else np.inf

        most = max(
            min(self.largest_size + OVERSHOOT * (self.sparsity is not None), int(rows - fixed) * 2 // 3),
            self.largest_size,
            len(start),
        )
        prices = share * np.cumsum([0, *map(self.penalty, range(min(most, len(model.columns))))])
        usable = self._usable(fit)
        added, size = inside.tolist(), len(start)
        falls, best = [fall], (value(size, fall), size, 0)
        for position, gain in islice(forward(model.gram, model.target, inside, usable), most - size):
            added.append(position)
            size, fall = size + 1, fall + gain
            falls.append(fall)
            best = min(best, (value(size, fall), size, 0))
            paying = self.sparsity or min(best[1], len(fit.columns) + max(best[1] - len(start), 0))
            if size >= max(paying + min(paying + OVERSHOOT, MOST_OVERSHOOT), len(start) + OVERSHOOT // 2):
                break
        if best[0] == np.inf:  # there are fewer usable columns than the sparsity
            best = 0, size, 0
        dropped: list[int] = []
        for position, cost in backward(model.gram, model.target, np.array(added, int), fixed):
            dropped.append(position)
            size, fall = size - 1, fall - cost
            best = min(best, (value(size, fall), size, len(dropped)))
            if size <= (self.sparsity or 0) or (
                MOST_OVERSHOOT < size < best[1] and value(size, fall) > best[0] + HOPELESS * unit
            ):
                break
        chosen = np.setdiff1d(added, dropped[: best[2]]) if best[2] else added[: fixed + best[1]]
        return _Path(np.array(chosen, int), added, dropped, np.diff([*map(evidence, falls)]))


def _all_stay(costs: np.ndarray, prices: np.ndarray, size: int) -> bool:
    """Whether the model's word is enough that no drop pays."""
    if size > MOST_OVERSHOOT:
        return bool((costs > prices - WORTH_A_FIT).all())
    return bool(costs[0] > CLEAR * prices[0] and (costs > prices).all())


@dataclass(frozen=True)
class _Path:
    """Positions in a model, the fixed terms among them."""

    best: np.ndarray
    added: list[int]  # the start, and then each forward step
    dropped: list[int]
    gains: np.ndarray  # of the forward steps


def _beyond(model: LeastSquares, path: _Path, fit: Fit, extra: int) -> Exploration:
    excess = max(len(path.added) - len(fit.coef) - extra, 0)
    loose = np.setdiff1d(path.added, path.dropped[:excess]).astype(int)
    return Exploration(model.solution(loose), path.gains)
