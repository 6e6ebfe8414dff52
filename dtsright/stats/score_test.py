"""Score tests: the limit for many at once, and a variance that holds even if a score rests on a few rows."""

import numpy as np

from dtsright.extras import special

CONCENTRATED = 3  # times the expected Σ x² s², from which it rests on a few rows; less may be noise whose size varies
LEAST_EXCESS = 1.01  # below it, the formula loses its digits


def bonferroni_z(alarms: float, tests: int) -> float:
    """The |z| that any of so many null tests passes with at most this chance."""
    return float(-special.ndtri(alarms / (2 * tests)))


def chi_squared_variance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A score's variance, from Σ x² s², and from what that would be if x and the scores s were unrelated.

    For a rare variant and a rare outcome these are the carriers' cases, O and E. With E for a variance, one case in
    one carrier has a z² of 1 / prevalence. With O, z² cannot exceed the number of cases. The likelihood ratio is
    2 (O log(O / E) - O + E), and this is the variance that turns the score O - E into it.
    """
    ratio = np.maximum(observed / np.maximum(expected, 1e-300), LEAST_EXCESS).clip(max=1e100)
    return expected * (ratio - 1) ** 2 / (2 * (ratio * np.log(ratio) - ratio + 1))
