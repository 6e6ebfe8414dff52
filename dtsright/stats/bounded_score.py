"""The score by which a number is tested. It rises with the residual, so outliers among carriers stay signal."""

from dataclasses import dataclass

import numpy as np

WIDTH_QUANTILES = (0.3, 0.5, 0.7, 0.85, 0.95, 0.99)  # of the residuals' sizes
CHANCE_ROWS, NEGLIGIBLE = 10, 0.005  # a narrower width must gain so many rows' worth of information, and this share


@dataclass(frozen=True)
class BoundedScore:
    """ψ(r) = width tanh(r / width) / slope, which has a mean slope of 1. With an infinite width it is least squares."""

    width: float = np.inf
    slope: float = 1.0

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.width == np.inf:
            return (y - prediction) ** 2 / 2
        scaled = (y - prediction) / self.width
        return np.logaddexp(scaled, -scaled) * self.width**2 / self.slope

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.width == np.inf:
            return y - prediction
        return np.tanh((y - prediction) / self.width) * (self.width / self.slope)

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (1 - np.tanh((y - prediction) / self.width) ** 2) / self.slope


def most_powerful(residual: np.ndarray) -> BoundedScore:
    """The widest score whose variance is as low as any, but for chance."""
    widths, zeros = np.quantile(np.abs(residual), WIDTH_QUANTILES), np.zeros(len(residual))
    scores = [BoundedScore(width, BoundedScore(width).curvature(zeros, residual).mean()) for width in widths if width]
    variances = np.array([each.score(zeros, residual).var() for each in (*scores, BoundedScore())])
    allowed = variances.min() * (1 + NEGLIGIBLE + CHANCE_ROWS / len(residual))
    return [*scores, BoundedScore()][np.flatnonzero(variances <= allowed)[-1]]
