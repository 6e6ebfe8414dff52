"""The working likelihoods of the refit. Each is bounded or nearly so, which limits what one row can do."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

SMALLEST_SCALE = 1e-7  # of a standardised response; an exact fit would drive the scale to zero
LEAST_CURVATURE = 0.1  # the true one turns negative in the tails; a floor keeps Newton steps downhill
LONGEST_SCALE_STEP = 1.5  # in log(scale), where the loss is far from quadratic
DISPERSION = (0.85, 2)  # its range from normal to very heavy tails; beyond that, the estimate is noise
LEAST_SPARE, LEAST_SPARE_LOGISTIC = 0.1, 0.8  # separable classes have no rows near the boundary, yet are clear evidence
FLAT_WIDTHS = 1.75  # about 2.5 standard deviations of normal noise
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # per row: loss, minus its slope, and a positive curvature


@dataclass(frozen=True)
class StudentT:
    """loss = (df + 1) / 2 * log(1 + r**2 / (df * scale**2)) + log(scale), for the residual r."""

    scale: float
    df: float = 3.0
    fit_scale: bool = True
    ridge = 0.0

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        residual = y - prediction
        ratio = residual * residual
        ratio *= 1 / (self.df * self.scale**2)
        near = 1 / (1 + ratio)
        weight = near * ((self.df + 1) / (self.df * self.scale**2))
        loss = (self.df + 1) / 2 * np.log1p(ratio) + np.log(self.scale)
        return loss, weight * residual, weight * np.maximum(2 * near - 1, LEAST_CURVATURE)

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The second of ``terms``, alone."""
        residual = y - prediction
        return residual * self.reweighting(residual)

    @property
    def width(self) -> float:
        """The residual that pulls hardest."""
        return self.scale * float(np.sqrt(self.df))

    def reweighting(self, residual: np.ndarray) -> np.ndarray:
        """The weights of reweighted least squares."""
        return (self.df + 1) / (self.width**2 + residual**2)

    def search_weights(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """1, except for far residuals. Weights with a flat top hardly change as a fit improves."""
        return 1 / np.maximum(np.square((y - prediction) * (1 / (FLAT_WIDTHS * self.width))), 1)

    def moments(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, terms: Terms) -> np.ndarray:
        """Minus the slope and the curvature in log(scale); the variance of the score and its mean slope."""
        far = terms[1] * (y - prediction) * (1 / (self.df + 1))
        mixed = far * (1 - far)
        total, mean_far, mean_mixed = weight.sum(), weight @ far, weight @ mixed
        unit = (self.df + 1) / (self.df * self.scale**2)
        slope = unit * (total - mean_far - 2 * mean_mixed)
        return np.array(
            [(self.df + 1) * mean_far - total, 2 * (self.df + 1) * mean_mixed, unit * (self.df + 1) * mean_mixed, slope]
        )

    def scale_step(self, moments: np.ndarray) -> float:
        """Newton's step in log(scale)."""
        if not self.fit_scale:
            return 0.0
        step = np.clip(moments[0] / max(moments[1], 1e-300), -LONGEST_SCALE_STEP, LONGEST_SCALE_STEP)
        return float(max(step, np.log(SMALLEST_SCALE / self.scale)))

    def rescaled(self, step: float) -> Self:
        return replace(self, scale=self.scale * float(np.exp(step)))

    def dispersion(self, moments: np.ndarray) -> float:
        """What makes twice a difference in loss chi-squared, when the noise is not in fact Student's."""
        return float(np.clip(moments[2] / max(moments[3], 1e-300), *DISPERSION))

    def spare_share(self, moments: np.ndarray, coefficients: int, rows: float) -> float:
        """The share of the rows' evidence that the coefficients have not used up."""
        return max(1 - coefficients / rows, LEAST_SPARE)


@dataclass(frozen=True)
class Logistic:
    """The logistic likelihood, with a tiny rate of wrong labels so that one far, mislabelled row cannot drag a fit."""

    flip_rate: float
    ridge = 1 / 25**2  # on standardised coefficients: too weak to matter, unless the classes are separable
    fit_scale = False

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        sign = 2 * y - 1
        right = expit(sign * prediction)
        unflipped = (1 - 2 * self.flip_rate) * right
        likelihood = unflipped + self.flip_rate
        pull = unflipped / likelihood * (1 - right)
        return -np.log(likelihood), sign * pull, pull * right

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Without the wrong labels, so that the probabilities stay calibrated."""
        return y - 1 / (1 + np.exp(-prediction))

    def search_weights(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.terms(prediction, y)[2]

    def moments(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, terms: Terms) -> np.ndarray:
        information = weight * terms[2]
        return np.array([0, 0, weight @ information, information.sum()])

    def scale_step(self, moments: np.ndarray) -> float:
        return 0.0

    def rescaled(self, step: float) -> Self:
        return self

    def dispersion(self, moments: np.ndarray) -> float:
        """1 unless rows have weights."""
        return float(moments[2] / moments[3]) if moments[3] > 0 else 1.0

    def spare_share(self, moments: np.ndarray, coefficients: int, rows: float) -> float:
        """Only rows near the boundary between the classes are evidence, and there may be few."""
        return max(1 - coefficients / max(4 * float(moments[3]), 1), LEAST_SPARE_LOGISTIC)


Likelihood = StudentT | Logistic
