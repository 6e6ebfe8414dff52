"""The score that suits some residuals, whatever their distribution: an adaptive estimator, by score matching.

Of the sums ψ = Σ a_k φ_k of a few smooth functions, the most efficient has a = B⁻¹ A, for their covariance B and their
mean slopes A. Its information is A'a.
"""

from dataclasses import dataclass

import numpy as np

from dtsright.stats.algebra import gram, solve

WIDTHS = np.array([[1.0], [2.0], [4.0], [8.0]])  # of the odd and the even functions, in units of the noise's scale
CLEARLY_BETTER = 300  # rows' worth of information. Under normal noise chance gives 50, and this once in 500.


@dataclass(frozen=True)
class EfficientScore:
    scale: float
    coef: tuple[float, ...]
    constant: float

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        return np.array(self.coef) @ _functions(residual / self.scale)[0] + self.constant


def efficient_score(
    residual: np.ndarray, weight: np.ndarray, scale: float, score: np.ndarray, slope: float
) -> EfficientScore | None:
    """A score that is clearly better than this ``score``, of this mean ``slope``, and has its mean; or None."""
    share = weight / weight.sum()
    values, near = _functions(residual / scale)
    slopes = np.vstack([near * (2 * near - 1) / WIDTHS, -2 * values[: len(WIDTHS)] * near / WIDTHS]) @ share / scale
    means = values @ share
    coef = solve(gram(values - means[:, None], share), slopes)
    if (coef @ slopes * (share @ score**2) / max(slope, 1e-300) ** 2 - 1) / (share @ share) < CLEARLY_BETTER:
        return None
    return EfficientScore(scale, tuple(coef.tolist()), float(share @ score - coef @ means))


def _functions(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r / (1 + r²) and 1 / (1 + r²) at each width; and the second alone."""
    scaled = residual / WIDTHS
    near = 1 / (1 + scaled * scaled)
    return np.vstack([scaled * near, near]), near
