"""R² for each kind of response, with each row's influence on it, so that two fits can be compared in pairs."""

import numpy as np

from dtsright.extras import special
from dtsright.stats.metrics import Statistic


def explained_deviance(deviances: np.ndarray, null: np.ndarray) -> Statistic:
    """1 - D / D₀, from each row's deviance in a fit and in the fit of the intercept. For least squares it is R²."""
    ratio = deviances.mean() / null.mean()
    return Statistic(1 - ratio, (ratio * null - deviances) / null.mean())


def cox_snell(deviances: np.ndarray | float, null: np.ndarray) -> Statistic:
    """1 - exp(-(D₀ - D) / n)."""
    left = np.exp(np.mean(deviances - null))
    return Statistic(1 - left, left * (null - deviances))


def nagelkerke(deviances: np.ndarray, null: np.ndarray) -> Statistic:
    """Cox and Snell's R², over that of a perfect fit."""
    found, most = cox_snell(deviances, null), cox_snell(0.0, null)
    return Statistic(ratio := found.value / most.value, (found.influence - ratio * most.influence) / most.value)


def on_liability_scale(observed: Statistic, y: np.ndarray, prevalence: float) -> Statistic:
    """From the R² of least squares on 0 and 1, with any share of cases among the samples (Lee et al., 2012)."""
    threshold = -special.ndtri(prevalence)
    density = np.exp(-(threshold**2) / 2) / np.sqrt(2 * np.pi)

    def converted(r2: complex, cases: complex) -> complex:
        factor = (prevalence * (1 - prevalence) / density) ** 2 / (cases * (1 - cases))
        excess = density / prevalence * (cases - prevalence) / (1 - prevalence)
        return factor * r2 / (1 + factor * excess * (excess - threshold) * r2)

    r2, cases, step = observed.value, y.mean(), 1e-20  # an imaginary step gives a derivative without cancellation
    by_r2, by_cases = converted(r2 + step * 1j, cases).imag / step, converted(r2, cases + step * 1j).imag / step
    return Statistic(converted(r2, cases).real, by_r2 * observed.influence + by_cases * y)
