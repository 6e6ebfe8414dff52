"""One group's proposal for a better support, found on its quadratic approximation.

With correlated columns, or many effects for few rows, the first forward steps do not improve the criterion, or take the
wrong column. So it steps forward well past the criterion's stop, and then backward.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice

import numpy as np

from dtsright.families.base import Family
from dtsright.fitting.sparse import criterion
from dtsright.fitting.sparse.quadratic import Group, LeastSquares
from dtsright.fitting.sparse.stepwise import REPEATS, backward, best_pair, best_swap, forward
from dtsright.stats.bordered import Bordered
from dtsright.stats.regression import Coefficients

OVERSHOOT, MOST_OVERSHOOT = 20, 120  # steps past the best support: this many more than its size, up to the most
FAR_BEHIND = 10  # penalties: backward steps stop when they are this far behind the best support
LENIENCY = 50  # the model is rough with few rows, so a column's penalty on it is halved at this many rows a penalty
LEAST_SHARE, MOST_SHARE = 0.55, 0.9  # shares of the penalty
FEWEST_CARRIERS = 0.3  # penalties: a column that rests on fewer rows could fit their outliers, and is never tried
DENSE_CARRIERS = 0.05  # of the rows: any column that is not rare has more than this
LONGEST_LEAP = 3  # in the η of a column's carriers, over which a quadratic model of a likelihood is of some use
RARE_CARRIERS = 0.1  # of the rows, by that measure; a normal column has 0.16
WORTH_TAKING = 0.5  # on a chi-squared scale; less may be rounding, and would let the search go round in circles


class Origin(Enum):
    """Where a path starts, in the order in which they are tried."""

    SUPPORT = auto()
    SECOND_MODEL = auto()  # the support too
    SWAP = auto()  # its best one
    PAIR = auto()  # it, with the best pair of columns
    OVERFITTED = auto()


@dataclass(frozen=True)
class Proposal:
    """A group's part of one. Its coefficients hold if no other group moves."""

    best: Coefficients
    hessian: Bordered  # on a chi-squared scale
    gain: float  # in the criterion, by the model
    overfitted: Coefficients  # a larger support than the best; columns that it unmasks rank well against its residuals
    tried: np.ndarray  # the columns that its path took in
    gains: np.ndarray  # of the forward steps, on a chi-squared scale
    fixed_alone: np.ndarray  # see LeastSquares


@dataclass(frozen=True)
class Move:
    """What a group must know of the whole search. Calling it with the group gives the proposal."""

    origin: Origin
    support: np.ndarray  # the fit's
    overfitted: np.ndarray | None
    excess: int  # columns that the next overfitted support should have beyond the best
    family: Family
    moments: np.ndarray
    rows: float
    features: int
    sparsity: int | None
    most: int  # columns in all groups together
    alone: bool  # whether there is only one group
    frozen: frozenset[int] = frozenset()  # groups that keep their columns

    def __call__(self, group: Group) -> Proposal:
        model = group.models[0 if self.origin in (Origin.SUPPORT, Origin.SWAP) else -1]
        own = np.intersect1d(self.support, model.columns, assume_unique=True)
        least = np.where(self._usable(group), REPEATS * model.whole.squares, np.inf)
        start = None if group.number in self.frozen else self._start(model, own, least)
        gain, gains = 0.0, np.empty(0)
        if start is None:
            best = larger = tried = own
        else:
            best, larger, tried, gain, gains = self._path(model, own, start, least)
        # A refit of all groups costs far more than a model's step, so each goes as far as it can on its own.
        for _ in range(0 if self.alone or start is None else len(best)):
            swapped, further = best_swap(model.gram, model.target, model.positions(best), least)
            if further <= WORTH_TAKING:
                break
            best, gain = model.columns_at(swapped), gain + further
        best_fit, larger_fit = (self._bounded(model.solution(columns), group) for columns in (best, larger))
        return Proposal(best_fit, group.models[0].hessian(best), gain, larger_fit, tried, gains, model.fixed_alone)

    def _bounded(self, solution: Coefficients, group: Group) -> Coefficients:
        """For carriers with O events where E are expected, the model leaps by O / E - 1. The truth is log(O / E).

        The working loss is flat that far out, so Newton's method would never come back.
        """
        if self.family.is_least_squares:
            return solution
        at = group.models[0].positions(solution.columns)
        fixed, slopes = np.split(solution.coef, [solution.fixed])
        before, carried = group.models[0].coef[solution.fixed + at], group.carried[at]
        leap = (slopes - before) * carried
        far = (np.abs(leap) > LONGEST_LEAP) & (group.carriers[at] < RARE_CARRIERS * self.rows)
        bounded = before + np.sign(leap) * np.log1p(np.abs(leap)) / carried
        return Coefficients(solution.columns, np.concatenate([fixed, np.where(far, bounded, slopes)]))

    def _penalty(self, size: int) -> float:
        return criterion.penalty(self.rows, self.features, size)

    def _usable(self, group: Group) -> np.ndarray:
        fewest = min(FEWEST_CARRIERS * self._penalty(len(self.support)), DENSE_CARRIERS * self.rows)
        return group.carriers >= (0 if len(self.support) < (self.sparsity or 0) else fewest)

    def _start(self, model: LeastSquares, own: np.ndarray, least: np.ndarray) -> np.ndarray | None:
        inside = model.positions(own)
        if self.origin is Origin.SWAP:
            swapped, gain = best_swap(model.gram, model.target, inside, least)
            return model.columns_at(swapped) if gain > WORTH_TAKING else None
        if self.origin is Origin.PAIR:
            return model.columns_at(np.concatenate([inside, best_pair(model.gram, model.target, inside, least)]))
        if self.origin is Origin.OVERFITTED and self.overfitted is not None:
            return np.intersect1d(self.overfitted, model.columns, assume_unique=True)
        return own

    def _path(
        self, model: LeastSquares, own: np.ndarray, start: np.ndarray, least: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]:
        """Forward selection from ``start`` past the criterion's stop, then backward elimination.

        A support of k columns whose squared error is lower by d scores (a share of) its penalties less its evidence.
        That is d, or the profile likelihood's -n log(1 - d / n) where a scale is fitted. Gives the best support, an
        overfitted one, the largest, the best one's gain, and the forward steps' evidence.
        """
        fixed = model.fixed
        rows = self.rows
        unit = self._penalty(len(self.support))
        others = len(self.support) - len(own)
        share = float(np.clip(1 / (1 + LENIENCY * unit / rows), LEAST_SHARE, MOST_SHARE if self.alone else 1))
        inside = model.positions(start)
        fall = model.fall(inside)

        def evidence(fall: float) -> float:
            return -rows * math.log(max(1 - fall / rows, 1e-6)) if self.family.fit_scale else fall

        def value(size: int, fall: float) -> float:
            if self.sparsity is not None:
                return -fall if size == self.sparsity else np.inf
            correction = self.family.residual_share(self.moments, fixed + others + max(size, len(own)), rows)
            return penalties[size] - evidence(fall) * correction**2

        most = min(self.most + OVERSHOOT * (self.sparsity is not None), int(rows - fixed) * 2 // 3)
        most = max(most - others, self.most - others, len(start), len(own))
        penalties = share * np.cumsum([0, *map(self._penalty, range(others, others + min(most, len(model.columns))))])
        added, size = inside.tolist(), len(start)
        falls, best = [fall], (value(size, fall), size, 0)
        for position, gain in islice(forward(model.gram, model.target, inside, least), most - size):
            added.append(position)
            size, fall = size + 1, fall + gain
            falls.append(fall)
            best = min(best, (value(size, fall), size, 0))
            best_size = self.sparsity or min(best[1], len(own) + max(best[1] - len(start), 0))
            overshoot = min(best_size + OVERSHOOT * self.alone, MOST_OVERSHOOT)  # with many groups, it adds up
            if size >= max(best_size + overshoot, len(start) + OVERSHOOT // 2):
                break
        if best[0] == np.inf:  # there are fewer usable columns than the sparsity
            best = 0, size, 0
        dropped: list[int] = []
        for position, cost in backward(model.gram, model.target, np.array(added, int)):
            dropped.append(position)
            size, fall = size - 1, fall - cost
            best = min(best, (value(size, fall), size, len(dropped)))
            if size <= (self.sparsity or 0) or (
                MOST_OVERSHOOT < others + size < others + best[1] and value(size, fall) > best[0] + FAR_BEHIND * unit
            ):
                break
        chosen = np.setdiff1d(added, dropped[: best[2]]) if best[2] else added[: best[1]]
        larger = np.setdiff1d(added, dropped[: max(len(added) - len(own) - self.excess, 0)])
        chosen, larger, tried = (model.columns_at(np.array(positions, int)) for positions in (chosen, larger, added))
        return chosen, larger, tried, penalties[len(own)] - best[0], np.diff([*map(evidence, falls)])
