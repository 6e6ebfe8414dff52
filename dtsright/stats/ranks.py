"""Ranks, and what they say of a distribution's shape."""

import numpy as np

from dtsright.extras import special
from dtsright.stats.sample import Sample

EXACT_RANKS, KNOTS = 2**20, 4096  # more values are interpolated, which saves most of the time and the memory
TIE_ROWS = 8000  # that are looked at
MANY_TIES = 0.1  # of the rows, at one value
SKEW_QUANTILES = np.array([0.02, 0.1, 0.25])
SKEWED = 4  # standard errors
LEAST_SKEW = 0.05  # a log-normal's with a sigma of 0.05, which no scale improves on


def normal_ranks(values: np.ndarray) -> np.ndarray:
    """The rank-based inverse normal transformation, Φ⁻¹((rank - 1/2) / n). Ties share their mean rank."""
    if len(values) > EXACT_RANKS:
        return np.interp(values, *rank_knots(values, KNOTS))
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return special.ndtri((2 * np.cumsum(counts) - counts) / (2 * len(values)))[places]


def rank_knots(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many of the values, in order, and their normal ranks, which are evenly spaced."""
    ordered, count = np.sort(values), len(values)
    edge = special.ndtri(0.5 / count)
    places = slice(None) if count <= most else (count * special.ndtr(np.linspace(edge, -edge, most))).astype(np.int64)
    knots = np.unique(ordered[places])
    ranks = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")
    return knots, special.ndtri(ranks / (2 * count))


def commonest(sample: Sample) -> tuple[float, float]:
    """The commonest y of the rows that have a weight, and their share that has it."""
    some = sample.thinned(TIE_ROWS)
    values, counts = np.unique(some.y[some.weight > 0], return_counts=True)
    return float(values[np.argmax(counts)]), float(counts.max() / counts.sum())


def is_skewed(values: np.ndarray) -> bool:
    """Goes by Hinkley's (upper + lower - 2 median) / (upper - lower), which a few wild values cannot move.

    Their standard error is about 1.2 / √n under normal tails, and up to 1 / √(n q) at quantile q under heavy ones.
    """
    lower, upper = np.quantile(values, [SKEW_QUANTILES, 1 - SKEW_QUANTILES])
    skew = np.abs(upper + lower - 2 * np.median(values)) / np.maximum(upper - lower, 1e-300)
    return bool((skew > np.maximum(SKEWED * 0.6 / np.sqrt(len(values) * SKEW_QUANTILES), LEAST_SKEW)).any())
