"""Tails of a score U = Σ x s that rests on few rows, by the saddlepoint; and Firth's estimate of its effect.

A row's score has the cumulant function k(θ), so U has K(t) = Σ k(t x). Many variants are solved at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dtsright.extras import special

KEPT_ROWS = 512  # of a variant; they give its skew to a few percent
LEAST_REST = 1e-4  # of the variance, as a normal term, which keeps the saddlepoint finite at the edge of U's range
FIRST_STEP, FARTHEST = 2, 50  # in θ
MOST_STEPS, SOLVED = 60, 1e-4  # the second in standard errors, and in θ
CARRYING = 0.25  # of a typical |x|; the rows below that, the non-carriers, add little to a tail
WIDEST_LATTICE = 6  # in θ; beyond it U is at the edge of its range, where the saddlepoint has the whole last atom
LARGEST_CORRECTION = 1.5  # of r* beyond r
NUDGE = 1e-4  # in θ, for a numerical derivative
GRID = np.sinh(np.linspace(-1, 1, 400) * np.arcsinh(FARTHEST / 0.1)) * 0.1  # of θ: fine near 0, which it skips
BIN = 0.02  # standard deviations


class Cumulants(Protocol):
    def slopes(self, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """k'(θ) and k''(θ)."""

    def rate(self, tilt: np.ndarray) -> np.ndarray:
        """θ k'(θ) - k(θ)."""


class RowLoss(Protocol):
    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray: ...
    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray: ...
    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray: ...


class OfLoss:
    """k(θ) = loss(η + θ) - loss(η) + θ s. With a canonical link, that is the cumulant function of a likelihood's score.

    For any loss, K'(β) = U is the equation of the effect β.
    """

    def __init__(self, loss: RowLoss, linear: np.ndarray, y: np.ndarray) -> None:
        self.loss, self.linear, self.y, self.score = loss, linear, y, loss.score(linear, y)

    def slopes(self, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = self.linear + tilt
        return self.score - self.loss.score(moved, self.y), self.loss.curvature(moved, self.y)

    def rate(self, tilt: np.ndarray) -> np.ndarray:
        loss, moved = self.loss, self.linear + tilt
        return loss.value(self.linear, self.y) - loss.value(moved, self.y) - tilt * loss.score(moved, self.y)


class Empirical:
    """k(θ) = log mean exp(θ e), as a table, for scores e of mean 0 and variance 1 (as in SPACox: Bi et al., 2020)."""

    def __init__(self, scores: np.ndarray) -> None:
        bins = np.unique(np.round(scores / BIN), return_inverse=True)[1]
        counts = np.bincount(bins)
        values, shares = np.bincount(bins, scores) / counts, counts / len(scores)
        values -= shares @ values
        values /= np.sqrt(shares @ values**2)
        exponents = np.outer(GRID, values) + np.log(shares)
        total = special.logsumexp(exponents, axis=1)
        tilted = np.exp(exponents - total[:, None])
        mean = tilted @ values
        # Divided by powers of θ, they are nearly flat where it matters, and so are interpolated well.
        self._first, self._rate = mean / GRID, (GRID * mean - total) / GRID**2
        self._second = (tilted * (values - mean[:, None]) ** 2).sum(axis=1)

    def slopes(self, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tilt * np.interp(tilt, GRID, self._first), np.interp(tilt, GRID, self._second)

    def rate(self, tilt: np.ndarray) -> np.ndarray:
        return tilt**2 * np.interp(tilt, GRID, self._rate)


@dataclass(frozen=True)
class Carriers:
    """The rows that matter to each of several variants, end to end. The other rows are one normal term."""

    rows: np.ndarray
    x: np.ndarray
    count: np.ndarray  # of the rows that each stands for
    owner: np.ndarray  # its variant
    rest: np.ndarray  # by variant: the variance of the normal term

    @classmethod
    def drawn(cls, x: np.ndarray, weight: np.ndarray, variance: np.ndarray) -> "Carriers":
        """From the (variants, rows) ``x``, for which Σ weight x² is ``variance``.

        Rows are drawn systematically, in proportion to x², so a rare variant keeps all its carriers. Those that stand
        for several are weighted to make up the variance.
        """
        sums = np.cumsum(np.square(x), axis=1, dtype=float)
        points = (np.arange(KEPT_ROWS) + 0.5) / KEPT_ROWS
        found = np.array([np.searchsorted(own, points * own[-1]) for own in sums])
        owner, place = np.nonzero(np.diff(found, axis=1, prepend=-1))
        values = x[owner, rows := found[owner, place]].astype(float)
        count = np.maximum(sums[owner, -1] / (KEPT_ROWS * values**2), 1)
        parts, for_several = count * values**2 * weight[rows], count > 1
        certain, sampled = (np.bincount(owner, parts * own) for own in (~for_several, for_several))
        wanted = np.maximum((1 - LEAST_REST) * variance - certain, 0) * (sampled > 0)
        count[for_several] *= (wanted / np.where(sampled > 0, sampled, 1))[owner[for_several]]
        return cls(rows, values, count, owner, np.maximum(variance - certain - wanted, LEAST_REST * variance))

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.count * values, self._starts)

    @cached_property
    def largest(self) -> np.ndarray:
        return np.maximum.reduceat(np.abs(self.x), self._starts)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    def root(self, equation: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], farthest: float) -> np.ndarray:
        """Newton's method within a bracket. ``equation`` gives a rising function's values and slopes."""
        unit = 1 / self.largest
        t, low, high = np.zeros(len(unit)), -farthest * unit, farthest * unit
        for _ in range(MOST_STEPS):
            value, slope = equation(t)
            low, high, longest = np.where(value < 0, t, low), np.where(value > 0, t, high), FIRST_STEP * unit + abs(t)
            moved = t - np.clip(value / slope, -longest, longest)
            before, t = t, np.where((moved < low) | (moved > high), (low + high) / 2, moved)
            if (np.abs(t - before) * np.maximum(np.sqrt(slope), 1 / unit) < SOLVED).all():
                break
        return t


def saddlepoint_z(carriers: Carriers, cumulants: Cumulants, score: np.ndarray, of_events: bool) -> np.ndarray:
    """The z whose two-sided p is the ``score``'s.

    Its own tail is Φ(-r*), for Barndorff-Nielsen's r* = r + log(t √K'' / r) / r, where K'(t) = U and r² = 2 (t U - K).
    The other tail adds as much again, as far as it can reach: among five carriers, no lack of cases is a surprise.
    Events are whole, so their tail is made a mid-p, which is (θ / 2) coth(θ / 2) times as large for a carrier's tilt θ.
    """
    x, owner = carriers.x, carriers.owner

    def equation(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = cumulants.slopes(t[owner] * x)
        return carriers.total(x * first) + carriers.rest * t - score, carriers.total(x**2 * second) + carriers.rest

    excess, curvature = equation(t := carriers.root(equation, FARTHEST))
    r = np.sqrt(
        np.maximum(2 * (carriers.total(cumulants.rate(t[owner] * x)) - t * excess) + carriers.rest * t**2, 1e-6)
    )
    correction = np.log(np.abs(t) * np.sqrt(curvature) / r) / r
    tail = special.log_ndtr(-r - np.clip(correction, -LARGEST_CORRECTION, LARGEST_CORRECTION))
    if of_events:
        half = np.clip(np.abs(t) * np.sqrt(carriers.total(x**4) / carriers.total(x**2)), NUDGE, WIDEST_LATTICE) / 2
        tail += np.log(half / np.tanh(half))
    carries = np.abs(x) > CARRYING * (carriers.total(x**2) / carriers.total(np.abs(x)))[owner]
    least_opposite = -carriers.total(
        carries * cumulants.rate((-np.sign(score) * FARTHEST / carriers.largest)[owner] * x)
    )
    both = tail + np.log(2 - np.exp(np.minimum(least_opposite - tail, 0)))
    return -np.sign(score) * special.ndtri_exp(np.minimum(both, np.log(0.5)) - np.log(2))


def effect(
    carriers: Carriers, cumulants: Cumulants, score: np.ndarray, total: float, firth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The β for which K'(β) = U, and its information I. The intercept, whose information is ``total``, follows it.

    On a logarithmic scale, ``firth`` adds the slope of ½ log I to U, which keeps β finite when no carrier is a control.
    """
    x, nudge = carriers.x, NUDGE / carriers.largest
    _, at_null = cumulants.slopes(np.zeros(len(x)))

    def profile(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = cumulants.slopes(tilt := beta[carriers.owner] * x)
        shift, across = carriers.total(first - tilt * at_null), carriers.total(x * (second - at_null))
        whole, information = total + carriers.total(second - at_null), carriers.total(x**2 * second) + carriers.rest
        whole = np.maximum(whole, LEAST_REST * total)
        slope = carriers.total(x * first) + carriers.rest * beta - shift * across / whole
        return slope, np.maximum(information - across**2 / whole, LEAST_REST * information)

    def equation(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, information = profile(beta)
        if firth:
            slope -= np.log(profile(beta + nudge)[1] / information) / (2 * nudge)
        return slope - score, information

    beta = carriers.root(equation, FARTHEST if firth else np.inf)
    return beta, profile(beta)[1]
