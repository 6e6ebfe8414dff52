"""The prior on an effect: a spike and a ladder of normals, whose shares are learnt by EM as the sampler runs.

So is the tilt, by which a variant's variances go with its standard deviation s: they are in proportion to s^(tilt - 1)
for one copy. At -1 all variants explain alike, and at 1 effects ignore frequency.
"""

import numpy as np

SMALLEST_EFFECT = 0.25  # a variance, over the information in the data: smaller ones cannot be told from the spike
LARGEST_EFFECT = 0.3  # a variance, over that of y
COMPONENT_RATIO = 4
FIRST_SHARE = 0.25  # of the variance, which the first prior explains
# Above that share, the total variance has the tail of a gamma prior with this shape. It weighs as much as six effects,
# so only few rows feel it. With 1, Cox's sampler still runs away on 60 patients.
TOTAL_SHAPE = 3
FEWEST_SMALL = 16  # the smallest component can hold that share in one column of this many, so that few rows get ridge
FIRST_SLOPE = 1.25  # the first shares fall as this power of the variance, so that small effects explain a little more
# EM moves the shares of small effects too slowly for so few passes. So a share's step is stretched, and more so
# for as long as it keeps its direction.
LEAST_RELAXATION, MOST_RELAXATION, RELAXATION_GROWTH = 2, 16, 1.6
LONGEST_STEP = 0.7  # of a share's logarithm, unless EM asks for more
TILT_SPREAD, TILT_SUMS = 0.5, 5  # of the tilt's own normal prior, around 0; and how many sums it is learnt from
LONGEST_TILT = 0.3  # of a step; in the first passes, signal that is not yet fitted leaks to the wrong variants


class Prior:
    def __init__(self, size: float, information: float, features: int, accelerated: bool) -> None:
        """``size`` is the variance of y, and ``information`` what all rows tell of one effect."""
        explained = FIRST_SHARE * size / features
        smallest = min(SMALLEST_EFFECT / information, explained * FEWEST_SMALL)
        count = max(int(np.ceil(np.log(LARGEST_EFFECT * size / smallest) / np.log(COMPONENT_RATIO))), 1)
        self.variances = np.r_[0, smallest * float(COMPONENT_RATIO) ** np.arange(count + 1)]
        shares = self.variances[1:] ** -FIRST_SLOPE
        shares *= min(explained / (shares @ self.variances[1:]), 0.5 / shares.sum())
        self.shares = np.r_[1 - shares.sum(), shares]
        self.effects, self.tilt, self._usual_total = 0.0, 0.0, explained
        self._one_effect = self.shares / shares.sum()  # added to the counts, so that no component dies
        self._accelerated = accelerated
        self._relaxation = np.ones(len(self.shares))
        self._step = np.zeros(len(self.shares))

    def learn(self, counts: np.ndarray, tilting: np.ndarray) -> None:
        """A step of EM, over-relaxed if accelerated: shares move towards ``counts``, their expected columns."""
        self._learn_tilt(*tilting)
        counts = np.maximum(counts, 0) + self._one_effect
        # With few rows, nothing else would hold the total: effects that fit the rows by heart ask for larger ones.
        total = self.shares @ self.variances
        pull = TOTAL_SHAPE * max(total / self._usual_total - 1, 0)
        wanted = counts / (counts.sum() + pull * self.variances / total)
        step = np.log(wanted / wanted.sum() / self.shares)
        if self._accelerated:
            faster = np.minimum(self._relaxation * RELAXATION_GROWTH, MOST_RELAXATION)
            self._relaxation = np.where(step * self._step > 0, faster, LEAST_RELAXATION)
        limit = np.maximum(LEAST_RELAXATION * np.abs(step), LONGEST_STEP)
        shares = self.shares * np.exp(np.clip(self._relaxation * step, -limit, limit))
        self.shares, self._step, self.effects = shares / shares.sum(), step, float(counts[1:].sum())

    def _learn_tilt(self, u: float, uz: float, uu: float, uuz: float, uuzz: float) -> None:
        """A step of Fisher scoring. u is a window's score for its variances, and uz that weighted by each log s.

        Their squares give the information, which allows for LD. The part that u explains is the shares' to learn.
        """
        centre, precision = uuz / max(uu, 1e-300), TILT_SPREAD**-2
        step = (uz - centre * u - precision * self.tilt) / (uuzz - centre * uuz + precision)
        self.tilt = float(np.clip(self.tilt + np.clip(step, -LONGEST_TILT, LONGEST_TILT), -1, 1))
