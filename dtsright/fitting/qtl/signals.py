"""A trait's independent signals, by forward selection with swaps, and the evidence for each variant in their places."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from dtsright.fitting.association.quantity import Quantity
from dtsright.fitting.credible.joint import Signal
from dtsright.fitting.qtl.permutations import Chance
from dtsright.fitting.qtl.region import Region
from dtsright.fitting.sparse.stepwise import backward, best_pair, best_swap
from dtsright.stats.algebra import inverse, solve

# The p-value for the whole window that a first signal needs; and a further one, which no q-value then checks.
SIGNIFICANT, FURTHER = 0.05, 0.02
MOST_SIGNALS, ROWS_PER_SIGNAL = 10, 10
REFITS = 2  # steps of a bounded score's regression, after each change of the leads
SWAPPED_AMONG, SPLIT_AMONG = 50, 400  # variants for each lead
LEAST_GAIN = 1e-3  # the χ² that a swap must gain
LEAST_LEFT = 0.02  # of a variant's variance, beside the leads; with less, it only marks their few odd samples


@dataclass(frozen=True)
class _Fit:
    """Places are in the window. A bounded score is taken as linear around the fit, as in reweighted least squares."""

    leads: np.ndarray
    effects: np.ndarray  # in the units of y, for directions of length 1
    correlations: np.ndarray  # (variants, leads)
    residual: np.ndarray  # each direction's product with the scores
    noise: float  # the scores' standard deviation
    degrees: int

    @property
    def gram(self) -> np.ndarray:
        return self.correlations[self.leads]

    def gains(self) -> np.ndarray:
        """Each variant's squared partial correlation with the scores."""
        through = solve(self.gram, self.correlations.T)
        left = 1 - np.einsum("ji,ij->j", self.correlations, through)
        score = self.residual - self.residual[self.leads] @ through
        return np.where(left > LEAST_LEFT, score**2, 0) / np.maximum(left, LEAST_LEFT) / (self.noise**2 * self.degrees)

    def in_place_of(self, at: int) -> np.ndarray:
        """Each variant's z, with this lead left out and the others' effects fitted anew."""
        others = np.delete(self.correlations, at, axis=1)
        through = solve(others[held := np.delete(self.leads, at)], others.T)
        score, left = self.residual + self.correlations @ self.effects, 1 - np.einsum("ji,ij->j", others, through)
        return (
            np.where(left > LEAST_LEFT, score - score[held] @ through, 0)
            / np.sqrt(np.maximum(left, LEAST_LEFT))
            / self.noise
        )


def find_signals(
    region: Region, window: slice, trait: Quantity, lead: int, chance: Chance
) -> tuple[list[Signal], float]:
    """From the ``lead``, which is significant. The clearest come first, and their columns are places in the region.

    The second result is the unit of their effects, in that of y.
    """
    fit = _swapped(region, window, trait, np.array([lead]))
    for _ in range(min(MOST_SIGNALS, fit.degrees // ROWS_PER_SIGNAL) - 1):
        gains = fit.gains()
        leads, gain = np.append(fit.leads, gains.argmax()), gains.max()
        if chance.p_value(gain) >= FURTHER:
            leads, gain = max((_split(region, window, fit, at) for at in range(len(fit.leads))), key=itemgetter(1))
        if chance.p_value(gain) >= FURTHER:
            break
        fit = _swapped(region, window, trait, leads)
        weakest, cost = next(backward(fit.gram, fit.gram @ fit.effects / fit.noise, np.arange(len(fit.leads))))
        if chance.p_value(cost / (cost + fit.degrees)) >= FURTHER:  # it only stood between two others
            fit = _swapped(region, window, trait, np.delete(fit.leads, weakest))
    signals, is_tested = [], region.lengths(window) > 0
    for at, (place, effect) in enumerate(zip(fit.leads.tolist(), fit.effects / fit.noise, strict=True)):
        r, residual = fit.correlations[:, at], fit.residual / fit.noise
        evidence, r2 = np.where(is_tested, (residual + r * effect) ** 2 / 2, -np.inf), np.minimum(r**2, 1)
        signals.append(Signal(window.start + place, effect, np.r_[window], evidence, r2, residual, fit.degrees))
    return sorted(signals, key=lambda each: -abs(each.effect)), fit.noise


def _among(region: Region, window: slice, fit: _Fit, places: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """These places and the leads; their Gram matrix; and their z without any lead."""
    directions = region.directions(window.start + (some := np.union1d(fit.leads, places)))
    return some, directions @ directions.T, (fit.residual + fit.correlations @ fit.effects)[some] / fit.noise


def _split(region: Region, window: slice, fit: _Fit, at: int) -> tuple[np.ndarray, float]:
    """The leads with the best two in the place of one, which may go with both; and the share that this explains."""
    some, gram, target = _among(
        region, window, fit, [np.argsort(-np.abs(fit.in_place_of(at)), kind="stable")[:SPLIT_AMONG]]
    )
    before = some.searchsorted(fit.leads)
    after = np.r_[kept := np.delete(before, at), best_pair(gram, target, kept, np.full(len(some), LEAST_LEFT))]
    old, new = (target[own] @ solve(gram[np.ix_(own, own)], target[own]) for own in (before, after))
    is_sound = len(after) > len(before) and inverse(gram[np.ix_(after, after)]).diagonal().max() < 1 / LEAST_LEFT
    return some[after], max(new - old, 0) / fit.degrees * is_sound


def _swapped(region: Region, window: slice, trait: Quantity, leads: np.ndarray) -> _Fit:
    """The fit of these leads, once no other variant would do better in the place of one."""
    fit = _fitted(region, window, trait, leads)
    if len(leads) == 1:
        return fit
    best = [np.argsort(-np.abs(fit.in_place_of(at)), kind="stable")[:SWAPPED_AMONG] for at in range(len(leads))]
    some, gram, target = _among(region, window, fit, best)
    inside, least = some.searchsorted(leads), np.full(len(some), LEAST_LEFT)
    for _ in range(MOST_SIGNALS):
        swapped, gain = best_swap(gram, target, inside, least)
        if gain < LEAST_GAIN:
            break
        inside = swapped
    return fit if np.array_equal(some[inside], leads) else _fitted(region, window, trait, some[inside])


def _fitted(region: Region, window: slice, trait: Quantity, leads: np.ndarray) -> _Fit:
    directions, effects = region.directions(window.start + leads), np.zeros(len(leads))
    null = trait.null(None)
    for _ in range(REFITS):
        effects += solve(directions @ directions.T, directions @ null.score)
        null = trait.null(effects @ directions)
    products, degrees = (
        region.products(window, np.vstack([directions, null.score])).astype(float),
        null.degrees - len(leads),
    )
    return _Fit(
        leads, effects, products[:, :-1], products[:, -1], float(np.sqrt(null.score @ null.score / degrees)), degrees
    )
