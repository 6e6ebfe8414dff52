"""What shrunken and polygenic fits need to know of a family's noise."""

from typing import ClassVar, Self

import numpy as np

from dtsright.families.working import WorkingLoss
from dtsright.stats.algebra import gram, solve
from dtsright.stats.sample import Sample

CALIBRATION_STEPS = 200
CALIBRATED = 1e-5  # the Newton decrement, in squared standard errors


def calming_information(expected: np.ndarray, score: np.ndarray, weight: np.ndarray) -> float:
    """The mean ``expected`` information; or the score's variance if that is more, which calms a sampler that swings."""
    return float(max(weight @ expected, weight @ score**2) / weight.sum())


class Noise(WorkingLoss):
    absorbs_error: ClassVar[bool] = False  # whether an error in η only passes for more of the family's own noise
    variance_scale: ClassVar[str | None] = "linear prediction"  # of ``explained_share``; None if the fit chooses it

    def curvature_bound(self, prediction: np.ndarray, y: np.ndarray, mean_y: float) -> np.ndarray | float:
        """Row weights high enough that steps on a quadratic model from ``prediction`` do not overshoot."""
        return 2 * self.curvature(prediction, y)

    def calibrated(self, sample: Sample, offset: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The fixed terms' coefficients, by Newton's method on the plain loss, with the features' part as an offset."""
        for _ in range(CALIBRATION_STEPS):
            prediction = offset + coef @ sample.fixed
            descent = sample.fixed @ (sample.weight * self.score(prediction, sample.y))
            step = solve(gram(sample.fixed, sample.weight * self.curvature(prediction, sample.y)), descent)
            coef = coef + step / max(np.abs(step @ sample.fixed).max(), 1)  # the curvature holds for about 1 in η
            if step @ descent < CALIBRATED:
                break
        return coef

    def information(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
        """Fisher's, about η, in an average row."""
        return float(np.average(self.curvature(prediction, y), weights=weight))

    @property
    def noise_variance(self) -> float:
        """Roughly the variance of the noise, on the scale of η."""
        return 1.0

    def prior_scales(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """From the null fit: the variance that effects and noise could have together, and the ``information``."""
        return 2 * self.noise_variance, self.information(prediction, y, weight)

    def with_fitted_noise(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, first: bool) -> Self:
        """A step towards the noise that suits these residuals; on the ``first`` call, all the way."""
        return self

    def with_efficient_score(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Self:
        """A copy whose ``score`` suits these residuals better than the working loss's, if there is one."""
        return self

    def rounded(self, coef: np.ndarray, digits: int) -> tuple[Self, np.ndarray]:
        """The family and a fit's coefficients, rounded to so many digits of the noise."""
        return self, np.round(coef / 10.0**-digits) * 10.0**-digits

    def explained_share(self, known: float, error: float, prediction: np.ndarray, sample: Sample) -> float:
        """The features' share of the variance that the fixed terms leave.

        Of their part of η, the leave-one-out ``prediction`` has the variance ``known``, and misses ``error``.
        """
        return (known + error) / (known + error + self.noise_variance)

    @property
    def noise_df(self) -> float | None:
        return None
