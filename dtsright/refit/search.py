"""Add and drop steps among the candidate columns, judged by the extended BIC of a working likelihood."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtsright.engine.design import Piece, Sample
from dtsright.refit.newton import Fit, gram, inverse, minimise, solve
from dtsright.refit.workspace import Workspace
from dtsright.stats.likelihoods import Likelihood
from dtsright.stats.threshold import largest

# As shares of the penalty for one more column:
WORTH_TRYING = 0.3  # a column's self-normalised score, squared; so a column that rests on a few rows is never tried
WORTH_FITTING = 0.55  # the best predicted gain among those tried
MOST_AUTO_FEATURES = 1000


@dataclass(frozen=True)
class Selector:
    workspace: Workspace
    sample: Sample
    sparsity: int | None  # None lets the criterion choose

    def penalty(self, size: int) -> float:
        """The price of going from k columns to k + 1: the extended BIC's, log n + 2 log((p - k) / (k + 1)).

        Up to 2 more is added, as with that price alone one fit in 25 keeps a false feature beside a few true ones.
        """
        choices = max((self.workspace.features - size) / (size + 1), 1)
        return float(max(np.log(self.sample.size), 3) + 2 * np.log(choices) + min(np.log(size + 1), 2))

    @property
    def largest_size(self) -> int:
        room = int(self.sample.size - len(self.sample.fixed)) // 3
        return max(self.sparsity or 0, min(room, MOST_AUTO_FEATURES), 1)

    def fit(self, columns: np.ndarray, likelihood: Likelihood, coef: np.ndarray) -> Fit:
        return minimise(self.workspace.design(self.sample, columns), likelihood, coef)

    def improve(self, fit: Fit, candidates: np.ndarray) -> Fit:
        """Add several promising columns, drop what does not pay, and repeat while that helps."""
        fit = self.prune(fit)
        while len(added := self._proposals(fit, candidates)):
            columns = np.union1d(fit.columns, added)
            trial = self.prune(self.fit(columns, fit.likelihood, fit.coef_on(columns)))
            grew = self.sparsity is not None and len(trial.columns) > len(fit.columns)
            if np.array_equal(trial.columns, fit.columns) or not (grew or self._advantage(fit, trial) > 0.5):
                break
            fit = trial
        return fit

    def prune(self, fit: Fit) -> Fit:
        """Drop columns in the order that a quadratic model suggests, as far as the real loss bears it out."""
        passed_over = []  # smaller models that paid, but may have dropped too much
        while len(fit.columns) > (self.sparsity or 0):
            size = len(fit.columns)
            order, costs, starts = self._elimination(fit)
            prices = np.cumsum([self.penalty(size - count) for count in range(1, size + 1)])
            if self.sparsity is not None:
                count = size - self.sparsity
            elif costs[0] > 3 * prices[0] and (costs > prices).all():
                break
            else:
                count = int(np.argmin(costs - prices)) + 1 if (costs < prices).any() else 1
            while True:
                kept = np.delete(np.arange(len(fit.coef)), order[:count])
                trial = self.fit(fit.columns[kept[fit.fixed :] - fit.fixed], fit.likelihood, starts[count - 1][kept])
                cost = self._gain(trial, fit)
                pays = self.sparsity is not None or cost < prices[count - 1]
                if count == 1 or (pays and cost < 1.5 * costs[count - 1] + prices[0] / 2):
                    break
                if pays and self.sparsity is None:
                    passed_over.append(trial)
                count //= 2
            if not pays:
                break
            fit = trial
        return max([fit, *passed_over], key=partial(self._advantage, fit))

    def _advantage(self, before: Fit, after: Fit) -> float:
        prices = [sum(map(self.penalty, range(len(fit.columns)))) for fit in (before, after)]
        return self._gain(before, after) - (prices[1] - prices[0])

    def _gain(self, before: Fit, after: Fit) -> float:
        """The fall in loss, on a chi-squared scale, with a correction for few rows per coefficient."""
        larger = max(before, after, key=lambda fit: len(fit.coef))
        spare = larger.likelihood.spare_share(larger.moments, len(larger.coef), self.sample.size)
        return 2 * (before.loss - after.loss) * spare**2 / larger.dispersion

    def _elimination(self, fit: Fit) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Backward elimination on the quadratic model: positions, cumulative costs, and coefficients after each."""
        covariance, coef = inverse(fit.hessian), fit.coef
        left = np.arange(fit.fixed, len(coef))
        order, costs, starts = [], [], []
        while len(left):
            wald = coef[left] ** 2 / np.maximum(covariance[left, left], 1e-300)
            weakest = len(left) - 1 - _first_best(-wald[::-1])  # of duplicates, the later goes
            position, left = left[weakest], np.delete(left, weakest)
            direction = covariance[position] / max(covariance[position, position], 1e-300)
            coef = coef - coef[position] * direction
            covariance = covariance - np.outer(direction, covariance[position])
            order.append(position)
            costs.append(wald[weakest])
            starts.append(coef)
        total = np.cumsum(costs) / fit.dispersion
        if fit.likelihood.fit_scale:  # the scale grows to absorb what is dropped
            spare = max(self.sample.size - len(coef), 1)
            total = spare * np.log1p(total / spare)
        return np.array(order), total, starts

    def _proposals(self, fit: Fit, candidates: np.ndarray) -> np.ndarray:
        size = len(fit.columns)
        lacking = max((self.sparsity or 0) - size, 0)
        penalty = 0 if lacking else self.penalty(size)
        if self.sparsity is None:
            most = min(max(16, 2 * size), self.largest_size - size)
        else:
            most = lacking or min(8, int(self.sample.size - len(fit.coef)) // 4)
        outside = np.setdiff1d(candidates, fit.columns)
        if most <= 0 or not len(outside):
            return outside[:0]
        tried = self._best_scoring(fit, outside, 48 + 2 * most, WORTH_TRYING * penalty)
        if not len(tried):
            return tried
        chosen, gains = self._forward(fit, tried, most, WORTH_TRYING * penalty)
        return tried[chosen] if len(gains) and max(gains) >= WORTH_FITTING * penalty else tried[:0]

    def _best_scoring(self, fit: Fit, outside: np.ndarray, count: int, least: float) -> np.ndarray:
        design = self.workspace.design(self.sample, np.concatenate([fit.columns, outside]))
        sums, squares = design.sum(partial(_score_sums, fit.likelihood, fit.coef))
        scores = sums**2 / np.maximum(squares, 1e-300)
        best = largest(scores.astype(np.float32), count)
        return outside[np.sort(best[scores[best] >= least / (1 + 2 * least / self.sample.size)])]

    def _forward(self, fit: Fit, tried: np.ndarray, most: int, least: float) -> tuple[list[int], list[float]]:
        """Greedy forward selection on the quadratic model: positions in ``tried``, and the gain from each."""
        design = self.workspace.design(self.sample, np.concatenate([fit.columns, tried]))
        descent, hessian = design.sum(partial(_quadratic_sums, fit.likelihood, fit.coef))
        inside = len(fit.coef)
        through = solve(fit.hessian, hessian[:inside, inside:])
        descent = descent[inside:] - fit.descent @ through
        floor = 1e-7 * np.diag(hessian)[inside:]  # below this, a column repeats the others
        hessian = hessian[inside:, inside:] - hessian[inside:, :inside] @ through
        chosen: list[int] = []
        gains: list[float] = []
        unexplained = 1.0
        while len(chosen) < most and (usable := np.diag(hessian) > floor).any():
            gain = np.where(usable, descent**2 / np.where(usable, np.diag(hessian), 1), -1) / fit.dispersion
            best = _first_best(gain)
            if gain[best] / unexplained < least:
                break
            chosen.append(best)
            gains.append(gain[best] / unexplained)
            if fit.likelihood.fit_scale:
                unexplained = max(unexplained - gain[best] / self.sample.size, 0.2)
            direction = hessian[best] / hessian[best, best]
            descent = descent - descent[best] * direction
            hessian = hessian - np.outer(direction, hessian[best])
        return chosen, gains


def _first_best(values: np.ndarray) -> int:
    """The first of the largest values, allowing for rounding, so that duplicate columns tie."""
    best = values.max()
    return int(np.argmax(values >= best - 1e-7 * abs(best)))


def _score_sums(likelihood: Likelihood, coef: np.ndarray, piece: Piece) -> tuple:
    score = piece.weight * likelihood.terms(coef @ piece.x[: len(coef)], piece.y)[1]
    outside = piece.x[len(coef) :]
    return outside @ score, np.square(outside) @ np.square(score)


def _quadratic_sums(likelihood: Likelihood, coef: np.ndarray, piece: Piece) -> tuple:
    _, score, curvature = likelihood.terms(coef @ piece.x[: len(coef)], piece.y)
    return piece.x @ (piece.weight * score), gram(piece.x, piece.weight * curvature)
