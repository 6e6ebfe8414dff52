"""Best-subset selection among the candidate columns, by the extended BIC.

Each group of correlated candidates proposes a support on its own quadratic approximation. Their union is fitted with
the working loss, and is taken only if that improves the criterion. A small problem is the case of one group.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from dtsright.families.base import Family, Fit
from dtsright.fitting.newton import minimise
from dtsright.fitting.sparse import criterion
from dtsright.fitting.sparse.moves import FAR_BEHIND, MOST_OVERSHOOT, WORTH_TAKING, Move, Origin, Proposal
from dtsright.fitting.sparse.quadratic import Approximation, Quadratic
from dtsright.fitting.sparse.stepwise import backward
from dtsright.fitting.workspace import Workspace
from dtsright.stats.bordered import Bordered
from dtsright.stats.grouped import Grouped
from dtsright.stats.regression import Coefficients
from dtsright.stats.sample import Sample

WORTH_A_FIT = 2  # on a chi-squared scale, for a drop from a large support, which has dozens of columns near the penalty
EXCESS_COLUMNS = 10  # columns that the overfitted support has beyond the best, for each round so far
MOST_EXCESS_COLUMNS = 40
CLEAR = 3  # penalties: where the weakest column is worth this, no drop needs a real fit to refute it
UNDERSTATED = 1.5  # a drop that costs over this many times the model's estimate has gone too far
COLUMNS_PER_CHANGE = 50  # a step that changes fewer than one in so many would leave the next as it was


@dataclass(frozen=True)
class Exploration:
    """What lies beyond the best support; see ``Proposal``."""

    overfitted: Coefficients
    gains: np.ndarray
    promising: np.ndarray | None  # with several groups, the candidates that are worth their place in a Gram matrix


def hardly_differ(columns: np.ndarray, before: np.ndarray) -> bool:
    changes = max(len(columns), len(before)) - len(np.intersect1d(columns, before))
    return changes <= len(before) // COLUMNS_PER_CHANGE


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

    def fit(self, start: Coefficients, family: Family, hessian: Grouped | None = None) -> Fit:
        return minimise(self.workspace.design(self.sample, start.columns), family, start.coef, hessian=hessian)

    def improve(
        self, fit: Fit, candidates: np.ndarray, overfitted: np.ndarray | None = None, excess: int = 1
    ) -> tuple[Fit, Exploration]:
        """Local search: from each origin, take the groups' proposals, until none is better.

        ``overfitted`` is a further origin. The one returned has ``excess`` times EXCESS_COLUMNS more than the best.
        """
        fit, tried = self.prune(fit), set[bytes]()
        while True:
            second = fit.family.fit_scale and (overfitted is not None or len(fit.columns) <= MOST_OVERSHOOT)
            # A given sparsity is a constraint on all groups together, so then there is only one.
            models = self.quadratic.at(self.sample, fit, candidates, self.sparsity is None, second)
            extra = -(-min(EXCESS_COLUMNS * excess, MOST_EXCESS_COLUMNS) // len(models.groups))
            move = Move(
                Origin.SUPPORT, fit.columns, overfitted, extra, fit.family, fit.moments, self.sample.size,
                self.workspace.features, self.sparsity, self.largest_size, len(models.groups) == 1,
            )  # fmt: skip
            tried.add(fit.columns.tobytes())
            before = fit
            for origin in _origins(move):
                proposals = models.map(replace(move, origin=origin))
                if origin is Origin.SUPPORT or any(len(proposal.gains) for proposal in proposals):
                    beyond = _beyond(proposals)
                if (fit := self._judged(before, models, replace(move, origin=origin), proposals, tried)) is not before:
                    break
            if fit is before or hardly_differ(fit.columns, before.columns):
                return fit, beyond

    def _judged(self, fit: Fit, models: Approximation, move: Move, proposals: list[Proposal], tried: set[bytes]) -> Fit:
        """The proposals' fit if it is better, and otherwise ``fit``.

        Groups that correlate may spoil each other's gains. The half with the smaller gains is then held back.
        """
        while (key := (union := _union([p.best for p in proposals], proposals)).columns.tobytes()) not in tried:
            tried.add(key)
            trial = self.prune(self.fit(union, fit.family, _hessian(union, proposals).scaled(fit.dispersion)))
            grew = self.sparsity is not None and len(trial.columns) > len(fit.columns)
            if grew or (self._advantage(fit, trial) > WORTH_TAKING and not np.array_equal(trial.columns, fit.columns)):
                return trial
            gains = np.array([proposal.gain for proposal in proposals])
            if (moving := int((gains > WORTH_TAKING).sum())) <= 1 or hardly_differ(union.columns, fit.columns):
                break
            proposals = models.map(replace(move, frozen=frozenset(np.argsort(-gains)[moving // 2 :].tolist())))
        return fit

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
                hessian, coef = fit.hessian.without(order[:count], fit.coef)
                columns = np.delete(fit.columns, np.array(order[:count]) - fit.fixed)
                trial = self.fit(Coefficients(columns, coef), fit.family, hessian)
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
        for position, cost in _weakest_first(fit):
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


def _weakest_first(fit: Fit) -> Iterator[tuple[int, float]]:
    def steps(group: np.ndarray, block: Bordered) -> Iterator[tuple[int, float]]:
        own = group[fit.fixed :]
        for at, cost in backward(block.reduced, block.reduced @ fit.coef[own], np.arange(len(own))):
            yield int(own[at]), cost * fit.hessian.factor

    return heapq.merge(*map(steps, fit.hessian.groups, fit.hessian.blocks), key=itemgetter(1))


def _origins(move: Move) -> Iterator[Origin]:
    """The dearer ones are only for a small support, or for one that may mask columns."""
    small, masked = move.alone and len(move.support) <= MOST_OVERSHOOT, move.overfitted is not None
    yield Origin.SUPPORT
    if move.family.fit_scale and (small or masked):
        yield Origin.SECOND_MODEL
    if small:
        yield Origin.SWAP
    if masked:
        yield from (Origin.PAIR, Origin.OVERFITTED)


def _union(parts: Sequence[Coefficients], proposals: Sequence[Proposal]) -> Coefficients:
    """The fixed terms make up for every group's change, and take their own step once."""
    if len(parts) == 1:
        return parts[0]
    fixed, columns, alone = parts[0].fixed, np.concatenate([part.columns for part in parts]), proposals[0].fixed_alone
    terms = alone + sum(part.coef[:fixed] - alone for part in parts)
    order = np.argsort(columns)
    return Coefficients(
        columns[order], np.concatenate([terms, np.concatenate([part.coef[fixed:] for part in parts])[order]])
    )


def _hessian(union: Coefficients, proposals: Sequence[Proposal]) -> Grouped:
    fixed, filled = union.fixed, [proposal for proposal in proposals if len(proposal.best.columns)] or proposals[:1]
    groups = [np.r_[:fixed, fixed + np.searchsorted(union.columns, proposal.best.columns)] for proposal in filled]
    return Grouped(fixed, groups, [proposal.hessian for proposal in filled])


def _beyond(proposals: Sequence[Proposal]) -> Exploration:
    gains = np.fromiter(heapq.merge(*(proposal.gains for proposal in proposals), reverse=True), float)
    promising = np.unique(np.concatenate([proposal.tried for proposal in proposals]))
    return Exploration(
        _union([proposal.overfitted for proposal in proposals], proposals),
        gains,
        promising if len(proposals) > 1 else None,
    )


def _all_stay(costs: np.ndarray, penalties: np.ndarray, size: int) -> bool:
    """Whether the Wald statistics alone show that no drop improves the criterion."""
    if size > MOST_OVERSHOOT:
        return bool((costs > penalties - WORTH_A_FIT).all())
    return bool(costs[0] > CLEAR * penalties[0] and (costs > penalties).all())
