"""The extended BIC: twice the loss, on a chi-squared scale, plus a penalty for each column."""

import math

from dtsright.families.base import Fit
from dtsright.stats.sample import Sample

ROWS_PER_FEATURE = 3  # at the least


def most_features(sample: Sample) -> int:
    """The most features that the criterion may choose."""
    return max(int(sample.size - len(sample.fixed)) // ROWS_PER_FEATURE, 1)


def penalty(rows: float, features: int, size: int) -> float:
    """The penalty for going from k = ``size`` of the p columns to k + 1: log n + 2 log((p - k) / (k + 1)).

    Up to 2 more is added, as without it one fit in 25 keeps a false feature beside a few true ones.
    """
    choices = max((features - size) / (size + 1), 1)
    return max(math.log(rows), 3) + 2 * math.log(choices) + min(math.log(size + 1), 2)


def likelihood_ratio(before: Fit, after: Fit, rows: float) -> float:
    """2 (loss before - loss after) / dispersion, times (1 - k / n)² as a small-sample correction for k coefficients."""
    larger = max(before, after, key=lambda fit: len(fit.coef))
    share = larger.family.residual_share(larger.moments, len(larger.coef), rows)
    return 2 * (before.loss - after.loss) * share**2 / larger.dispersion
