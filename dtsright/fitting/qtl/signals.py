"""A trait's independent signals, by forward selection with swaps, and the evidence for each variant in their places."""

from dataclasses import dataclass

import numpy as np

from dtsright.fitting.association.quantity import Quantity
from dtsright.fitting.credible.joint import Signal
from dtsright.fitting.qtl.permutations import Chance
from dtsright.fitting.qtl.region import Region
from dtsright.fitting.sparse.stepwise import backward, best_swap
from dtsright.stats.algebra import solve

SIGNIFICANT = 0.05  # a signal's p-value for the whole window, given the others
MOST_SIGNALS, ROWS_PER_SIGNAL = 10, 10
REFITS = 2  # steps of a bounded score's regression, after each change of the leads
SWAPPED_AMONG, LEAST_GAIN = 50, 1e-3  # variants for each lead; and the χ² that a swap must gain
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
        if chance.p_value((gains := fit.gains()).max()) >= SIGNIFICANT:
            break
        fit = _swapped(region, window, trait, np.append(fit.leads, gains.argmax()))
        weakest, cost = next(backward(fit.gram, fit.gram @ fit.effects / fit.noise, np.arange(len(fit.leads))))
        if chance.p_value(cost / (cost + fit.degrees)) >= SIGNIFICANT:  # it only stood between two others
            fit = _swapped(region, window, trait, np.delete(fit.leads, weakest))
    signals, is_tested = [], region.lengths(window) > 0
    for at, (place, effect) in enumerate(zip(fit.leads.tolist(), fit.effects / fit.noise, strict=True)):
        evidence, r2 = (
            np.where(is_tested, fit.in_place_of(at) ** 2 / 2, -np.inf),
            np.minimum(fit.correlations[:, at] ** 2, 1),
        )
        signals.append(
            Signal(window.start + place, effect, np.r_[window], evidence, r2, fit.residual / fit.noise, fit.degrees)
        )
    return sorted(signals, key=lambda each: -each.evidence.max()), fit.noise


def _swapped(region: Region, window: slice, trait: Quantity, leads: np.ndarray) -> _Fit:
    """The fit of these leads, once no other variant would do better in the place of one."""
    fit = _fitted(region, window, trait, leads)
    if len(leads) == 1:
        return fit
    best = [np.argsort(-np.abs(fit.in_place_of(at)), kind="stable")[:SWAPPED_AMONG] for at in range(len(leads))]
    directions = region.directions(window.start + (some := np.union1d(leads, best)))
    gram, target = directions @ directions.T, (fit.residual + fit.correlations @ fit.effects)[some] / fit.noise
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
