"""Censored times: their risk sets, Efron's estimate of the baseline hazard, and Harrell's concordance.

The distinct times of events are numbered from 1. A row is at risk from its ``first`` to its ``last`` of them. Both are
0 for a row that is at risk at none.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtsright.stats.algebra import bounded_exp, gram, solve

TIMES = np.dtype([("time", "f8"), ("event", "f8"), ("entry", "f8")])  # without delay, entry is minus infinity
RANKED = np.dtype([*TIMES.descr, ("first", "i4"), ("last", "i4")])
CANCELLED = 1e-8  # of two sums: their difference then has too few digits left
MOST_STEPS, LONGEST_STEP, SETTLED = 40, 2, 1e-6  # of Newton's method; the last two in the log hazard


def values_of(y: np.ndarray) -> np.ndarray:
    """One number for each row of any response, with NaN where it is missing."""
    return y["time"] if y.dtype.names else y


def event_times(y: np.ndarray) -> np.ndarray:
    return np.unique(y["time"][y["event"] > 0])


def ranked(y: np.ndarray) -> np.ndarray:
    result, times = np.zeros(len(y), RANKED), event_times(y)
    for name in ("time", "event", "entry"):
        result[name] = y[name]
    before, last = (np.searchsorted(times, y[name], "right") for name in ("entry", "time"))
    result["first"], result["last"] = (np.where(last > before, ranks, 0) for ranks in (before + 1, last))
    return result


@dataclass(frozen=True)
class Baseline:
    """The baseline hazard, indexed by the number of each time of an event."""

    hazard: np.ndarray
    tied: np.ndarray  # the part of it that a row with an event then is spared, as it is among the first to go
    log_hazard: np.ndarray  # as such a row's likelihood has it

    @cached_property
    def before(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.hazard[:-1]))

    def exposure(self, y: np.ndarray) -> np.ndarray:
        """The hazard that each row went through. Its last is added apart, as it may be tiny beside the sums."""
        last = y["last"].astype(np.intp)
        return (self.before[last] - self.before[y["first"]]) + (self.hazard[last] - y["event"] * self.tied[last])

    def __reduce__(self) -> tuple:
        return Baseline, (self.hazard, self.tied, self.log_hazard)


class RiskSets:
    """Who is at risk when. By Efron's rule, d tied events happen in turn, and at each 1 / d of every tied row goes."""

    def __init__(self, y: np.ndarray, count: int) -> None:
        """``count`` is that of the numbers, with 0."""
        self.first, self.last, self.count = y["first"].astype(np.intp), y["last"].astype(np.intp), count
        self.events = np.flatnonzero(y["event"])
        self.ties = np.bincount(self.last[self.events], minlength=count)
        self.starts = np.append(0, np.cumsum(self.ties))  # of each time's turns
        self.turns = np.repeat(np.arange(count), self.ties)  # the time of each
        self.gone = (np.arange(len(self.turns)) - self.starts[self.turns]) / self.ties[self.turns]

    def at_turns(self, risk: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each turn's share of the events' ``weight``, and the sum of the rows' ``risk`` that it faces."""
        times = self.last[self.events]
        weights, tied = (np.bincount(times, values[self.events], self.count) for values in (weight, risk))
        faced = self._at_risk(risk)[self.turns] - self.gone * tied[self.turns]
        return weights[self.turns] / self.ties[self.turns], faced

    def baseline(self, risk: np.ndarray, weight: np.ndarray) -> Baseline:
        share, faced = self.at_turns(risk, weight)
        hazard = share / faced
        sums = (np.bincount(self.turns, values, self.count) for values in (hazard, hazard * self.gone, np.log(hazard)))
        total, tied, logs = sums
        return Baseline(total, tied, logs / (ties := np.maximum(self.ties, 1)) + np.log(ties))

    def _at_risk(self, risk: np.ndarray) -> np.ndarray:
        leaving = np.bincount(self.last, risk, self.count)
        if self.first.max() <= 1:
            return np.cumsum(leaving[::-1])[::-1]
        passing = risk * (self.first < self.last)
        stay, late = (
            np.append(np.cumsum(np.bincount(ends, passing, self.count)[:0:-1])[::-1], 0)
            for ends in (self.last, self.first)
        )
        total = leaving + (stay - late)
        if (total < CANCELLED * stay)[self.turns].any():
            return leaving + _covering(self.first, self.last, risk, self.count)
        return total


def _covering(start: np.ndarray, stop: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each place, the sum of the values whose ranges hold it. A segment tree does that without subtracting."""
    total, places = np.zeros(count), np.arange(count)
    while (live := start < stop).any():
        start, stop, values = start[live], stop[live], values[live]
        nodes = np.bincount(start, values * (start & 1), count) + np.bincount(stop - 1, values * (stop & 1), count)
        total += nodes[places]
        start, stop, places = (start + 1) >> 1, stop >> 1, places >> 1
    return total


def cox_regression(terms: np.ndarray, y: np.ndarray, offset: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on the partial likelihood, for centred (terms, rows): the coefficients, and the Hessian."""
    sets, coef, ones = risk_sets(y := ranked(y)), np.zeros(len(terms)), np.ones(len(y))
    for _ in range(MOST_STEPS):
        risk = bounded_exp(offset + coef @ terms)
        expected = risk * sets.baseline(risk, ones).exposure(y)
        sums = np.array([sets.at_turns(risk * term, ones)[1] for term in (ones, *terms)])
        means = sums[1:] / sums[0]
        # Rounding must not leave it indefinite where a term is the same throughout each risk set.
        hessian = gram(terms, expected) * (1 + CANCELLED) - means @ means.T
        step = solve(hessian, terms @ (y["event"] - expected))
        coef += step / max((length := np.abs(step @ terms).max(initial=0)) / LONGEST_STEP, 1)
        if length < SETTLED:
            break
    return coef, hessian


def risk_sets(y: np.ndarray) -> RiskSets:
    """Of ranked times."""
    return RiskSets(y, int(y["last"].max()) + 1)


def concordant_pairs(y: np.ndarray, score: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the weight of its pairs in which the higher score had the earlier event, and of all its pairs.

    A pair is an event and a row that was at risk then, and outlasted it or was censored then. Equal scores count half.
    """
    times, rank = np.unique(y["time"], return_inverse=True)
    leaves, enters = 2 * rank + (y["event"] == 0), 2 * np.searchsorted(times, y["entry"], "right") - 1
    events, level = np.flatnonzero(y["event"]), np.unique(score, return_inverse=True)[1]
    events = events[np.argsort(leaves[events])]
    start, stop = (np.searchsorted(leaves[events], ends) for ends in (enters, leaves))
    lower, pairs = _lower_within(level[events], weight[events], start, stop, level)
    right = pairs - lower
    for ends, sign in ((leaves, 1), (enters, -1)):
        order = np.argsort(ends)
        start = np.searchsorted(ends[order], leaves[events], "right")
        lower, later = _lower_within(level[order], weight[order], start, np.full(len(events), len(y)), level[events])
        right[events] += sign * lower
        pairs[events] += sign * later
    return weight * right, weight * pairs


def _lower_within(
    levels: np.ndarray, weight: np.ndarray, start: np.ndarray, stop: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each range: the weight of the levels below its limit, with half of those at it; and its whole weight.

    This is a wavelet matrix: each bit in turn sorts the levels, and the ranges follow those that agree with the limit.
    """

    def within(values: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(values))
        return sums[stop] - sums[start]

    lower, whole = np.zeros(len(limit)), within(weight)
    for bit in reversed(range(int(max(levels.max(initial=0), limit.max(initial=0))).bit_length())):
        clear, high = (levels >> bit) & 1 == 0, (limit >> bit) & 1 == 1
        lower += high * within(weight * clear)
        count = np.append(0, np.cumsum(clear))
        start, stop = (np.where(high, count[-1] + ends - count[ends], count[ends]) for ends in (start, stop))
        levels, weight = (np.append(values[clear], values[~clear]) for values in (levels, weight))
    return lower + within(weight) / 2, whole


def at_risk(y: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many rows have entered before each of the ``times``, and have not left before it."""
    return np.searchsorted(np.sort(y["entry"]), times) - np.searchsorted(np.sort(y["time"]), times)


def survival_band(y: np.ndarray) -> np.ndarray:
    """The 95% limits of ``kaplan_meier``'s shares, by Greenwood's variance on the scale of log(-log share)."""
    times, shares = kaplan_meier(y)
    events, faced = np.unique(y["time"][y["event"] > 0], return_counts=True)[1], at_risk(y, times)
    with np.errstate(all="ignore"):  # a share of 0 has no limits
        error = np.sqrt(np.cumsum(events / (faced * (faced - events)))) / -np.log(shares)
    return np.where(shares > 0, shares ** np.exp(np.outer([1.96, -1.96], error)), 0)


def kaplan_meier(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times of events, and the share that survives each."""
    times, ones = event_times(y), np.ones(len(y))
    sets = risk_sets(ranked(y))
    return times, np.cumprod(1 - 1 / sets.at_turns(ones, ones)[1])[sets.starts[2:] - 1]
