"""Leave-one-out predictions, which cost no pass.

Had a row been left out, its prediction would have had some posterior variance v. Taking the row in moves that
prediction by v s, for the row's score s. So the fit's own prediction η gives the leave-one-out one as η - v s.
"""

from dataclasses import dataclass

import numpy as np

from dtsright.families.base import Family
from dtsright.stats.algebra import without_terms
from dtsright.stats.sample import Sample

NUDGE = 1e-3  # of the noise's standard deviation, for a numerical derivative
DITHER_PASSES = 2  # with one sign
FIRST_DITHER, DITHER = 0.3, 0.1  # of the scores' size. The first passes hardly count in the mean, and move much.
RESPONSE_RANGE = 0.2  # the standard deviation of its prior, around 1
FALL_ERRORS, SLIGHT_FALL = 1.5, 0.02  # standard errors, on either side of a fall; and a share of the correlation
MOST_LEVERAGE, HALVINGS = 0.98, 30


@dataclass(frozen=True)
class LeftOut:
    """What the other rows say of each row."""

    linear: np.ndarray  # its whole linear prediction
    genetic: np.ndarray  # the features' part of that, beyond what the fixed terms explain
    variance: float  # of its error, in an average row
    doubt: float = 0.0  # the standard error of the v that was taken off
    shift: np.ndarray | float = 0.0  # by which so much more of it would move the predictions


class Watch:
    """Tells when the leave-one-out predictions have clearly become worse than they were."""

    def __init__(self, null_scores: np.ndarray) -> None:
        self.target, self.assured = null_scores / (np.linalg.norm(null_scores) or 1), -np.inf

    def has_fallen(self, left_out: LeftOut, noise_variance: float) -> bool:
        """Judges the predictions by their correlation with the rows' scores at the null fit."""
        size, rows = float(np.linalg.norm(left_out.genetic)), len(self.target)
        if not size:
            return False
        accuracy = self.target @ left_out.genetic / size
        error = FALL_ERRORS * np.hypot(1 / np.sqrt(rows), left_out.doubt * np.sqrt(rows / noise_variance) / size)
        self.assured = max(self.assured, (1 - SLIGHT_FALL) * accuracy - error)
        return bool(accuracy + error < self.assured)


class Dither:
    """Measures v, where the windows' posterior variances only add up to a bound on it.

    Long-range LD and relatives let windows stand in for each other, so their sum is as a rule a sixth too high. So a
    little noise is added to the scores, and the predictions' response to it is compared with that sum (Hutchinson's
    estimate of a trace). The noise changes its sign every few passes, so it all but cancels in their mean.
    """

    def __init__(self, sample: Sample, seed: int) -> None:
        weight, signs = sample.weight, np.random.default_rng(seed).choice([-1.0, 1.0], len(sample.weight))
        # Free of the fixed terms, whose moves would pass for a response. Cox's intercept may drift without end.
        self.noise = without_terms(signs, sample.fixed, weight) * weight / np.linalg.norm(weight)
        self.foretold: list[float] = []
        self.seen: list[float] = []
        self.before, self.jitter = np.zeros(len(weight)), 0.0

    def added(self, score: np.ndarray, passes: int) -> np.ndarray:
        turn = passes // DITHER_PASSES
        return score + (-1) ** turn * (FIRST_DITHER if turn < 2 else DITHER) * np.linalg.norm(score) * self.noise

    def note(self, passes: int, linear: np.ndarray, own: np.ndarray) -> None:
        """``own`` is the v s that the sum foretells. Just after a change of sign, the windows have yet to adjust."""
        if not passes % DITHER_PASSES:
            self.foretold.append(own @ self.noise)
            self.seen.append(linear @ self.noise)
            self.jitter, self.before = float(np.std(linear - own - self.before) / np.sqrt(2)), linear - own

    def response(self) -> tuple[float, float]:
        """The true v as a share of the sum, and its standard error."""
        foretold, seen = (np.array(each) - np.mean(each) for each in (self.foretold, self.seen))
        prior = (self.jitter / RESPONSE_RANGE) ** 2 + 1e-300
        precision = foretold @ foretold + prior
        return float((foretold @ seen + prior) / precision), float(self.jitter / np.sqrt(precision))


def score_slopes(family: Family, prediction: np.ndarray, y: np.ndarray, variance: float = 0.0) -> np.ndarray:
    """How fast each row's score falls as its prediction rises. A loss that levels off has negative ones."""
    step = NUDGE * np.sqrt(family.noise_variance)
    below, above = (left_out_score(family, prediction + shift, y, variance) for shift in (-step, step))
    return (below - above) / (2 * step)


def left_out_score(family: Family, prediction: np.ndarray, y: np.ndarray, variance: float) -> np.ndarray:
    """The score at a leave-one-out prediction, whose error has this ``variance``.

    For Cox's model the divisor 1 + v μ is that of a gamma frailty.
    """
    score = family.score(prediction, y)
    if family.absorbs_error or not variance:
        return score
    return score / (1 + variance * family.curvature(prediction, y))


def left_out_variances(variances: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Solves w = v / (1 + v I) for v, given the posterior variances w of the rows' predictions and their information I.

    Sampling leaves each w too rough to solve that alone, so the v in the divisor is the one that suits all rows.
    """
    slopes, mean = np.maximum(slopes, 0), variances.mean()
    low, high = mean, mean / (1 - MOST_LEVERAGE)
    for _ in range(HALVINGS):
        pooled = np.sqrt(low * high)
        low, high = (pooled, high) if np.mean(pooled / (1 + pooled * slopes)) < mean else (low, pooled)
    return variances * (1 + pooled * slopes)
