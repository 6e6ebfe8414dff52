"""The working loss, which our own fits minimise. By default it is the plain one; a family may make it robust."""

from typing import ClassVar, Self

import numpy as np

from dtsright.families.loss import Loss
from dtsright.stats.sample import Sample

Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # per row: the loss, its score -dloss/dη, and a positive curvature

WEAK_RIDGE = 1 / 25**2  # too weak to matter, unless a coefficient would be infinite
LEAST_EVIDENCE_SHARE = 0.8  # separable classes have no rows near the boundary, yet are clear evidence


class WorkingLoss(Loss):
    is_least_squares: ClassVar[bool] = False  # whether the plain loss is (η - y)² / 2, so that Gram matrices suffice
    # Whether a row has one case or event at most. It then cannot be overdispersed, and only some rows are evidence.
    has_events: ClassVar[bool] = False
    longest_step: ClassVar[float] = 2  # of TS-RIGHT, in first steps; beyond 2, descent on a quadratic diverges
    least_curvature: ClassVar[float] = 0  # that sets its first step; with rare events it soon grows far past the mean
    start_rows: ClassVar[int] = 2**62  # that are enough for TS-RIGHT's start
    ridge: ClassVar[float] = 0.0  # on standardised coefficients
    fit_scale: bool = False  # whether it has a scale, which is fitted with the coefficients

    def baseline_loss(self, y: np.ndarray) -> float:
        """A loss far above this shows divergence. Infinite, unless the loss is known to be positive."""
        return np.inf

    def for_sample(self, sample: Sample, robust: bool) -> Self:
        """A copy with the loss that a fit of these rows starts from. Unless ``robust``, far responses are real."""
        return self

    def first_intercept(self, sample: Sample) -> float:
        """The intercept from which Newton's method and TS-RIGHT set out."""
        return 0.0

    def with_baseline(self, prediction: np.ndarray, sample: Sample) -> Self:
        """If it ``is_censored``: with the baseline hazard that suits these rows. Given that, the rows stand apart."""
        return self

    def with_lighter_tail(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Self:
        """A copy that is less robust and more efficient, if thousands of rows show that to be safe."""
        return self

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        return self.value(prediction, y), -self.derivative(prediction, y), self.curvature(prediction, y)

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Alone, for fits that need neither the loss nor its curvature."""
        return -self.derivative(prediction, y)

    def sampling_score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The score for a Gibbs sampler, whose predictions leap about. It must not throw a row further than it came."""
        return self.score(prediction, y)

    def _score_variance(self, terms: Terms) -> np.ndarray:
        return terms[2] if self.has_events else terms[1] ** 2

    def search_weights(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The rows' weights in the search's Gram matrix, up to a factor."""
        return self.terms(prediction, y)[2]

    def moments(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, terms: Terms) -> np.ndarray:
        """Sums over rows: the score and the curvature in log(scale); the variance of the score in η, and its slope."""
        return np.array([0, 0, weight @ (weight * self._score_variance(terms)), (weight * terms[2]).sum()])

    def dispersion(self, moments: np.ndarray) -> float:
        """What makes twice a difference in loss chi-squared: the score's variance over its slope."""
        return float(moments[2] / moments[3]) if min(moments[2:]) > 0 else 1.0

    def scale_step(self, moments: np.ndarray) -> float:
        """Newton's step in log(scale)."""
        return 0.0

    def rescaled(self, step: float) -> Self:
        return self

    def residual_share(self, moments: np.ndarray, coefficients: int, rows: float) -> float:
        """The residual degrees of freedom, as a share of the rows. A coin's toss has an information of 1/4."""
        if self.has_events:
            return max(1 - coefficients / max(4 * float(moments[3]), 1), LEAST_EVIDENCE_SHARE)
        return max(1 - coefficients / rows, 0.1)

    def outlyingness(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Residuals in units of the noise's scale, by which rows may be set aside. With zeros, none is."""
        return np.zeros(len(y))

    def held_out_loss(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.terms(prediction, y)[0]
