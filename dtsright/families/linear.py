"""Numbers, with additive noise that may be heavy-tailed or skewed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dtsright.families.base import Family, Final, Fit, Refit
from dtsright.families.coding import Response
from dtsright.families.working import Terms
from dtsright.stats import mean_target
from dtsright.stats.algebra import without_terms
from dtsright.stats.efficient_score import EfficientScore, efficient_score
from dtsright.stats.ranks import MANY_TIES, commonest
from dtsright.stats.regression import Rows, residuals
from dtsright.stats.sample import Sample
from dtsright.stats.scaling import winsorised_moments, without_wild
from dtsright.stats.student import DEGREES, SMALLEST_SCALE, fit_student

LEAST_FINAL_SLOPE = 0.05  # of the final loss's score, which turns negative in the tails
LONGEST_SCALE_STEP = 1.5  # in log(scale), where the loss is far from quadratic
DISPERSION = (0.85, 2)  # its range from normal to very heavy tails; beyond that, the estimate is noise
FLAT_WIDTHS = 1.75  # about 2.5 standard deviations of normal noise
TIED_DF, LEAST_DF, MOST_DF = 5, 3, 1e4  # the loss's degrees of freedom are TIED_DF times the odds of the commonest y
LIGHTEST_DF = 12  # under normal noise it loses 2% of the rows' worth, where LEAST_DF loses 10%
SCALING_ROWS = 20_000  # that are looked at
ROBUST_TO_VARIANCE = 1.5  # a normal's variance, over the squared scale of the t(3) that fits it
WIDEST_PRIOR = 4  # times the residuals' own scale: on a thousand rows, it adds under 2% to their variance
SIMULATED_DF = 1.5


@dataclass(frozen=True)
class Linear(Family):
    """The plain loss is r² / 2, for the residual r = y - η.

    The working loss is Student's: (df + 1) / 2 * log(1 + r² / (df * scale²)) + log(scale).
    """

    scale: float = 1.0
    df: float = LEAST_DF
    fit_scale: bool = True
    least_df: float = 0.0  # that a fit of the noise may choose
    prior_scale: float = 1.0  # towards which such a fit leans a little
    tied: float = 0.0  # the share of the rows that have the commonest y
    efficient: EfficientScore | None = None

    name = "squared"
    title = "linear"
    estimator = "TSRightRegressor"
    is_least_squares = absorbs_error = True
    start_rows = 4000
    variance_scale = None

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 0.5 * (prediction - y) ** 2

    def derivative(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return prediction - y

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.ones(len(y))

    def mean(self, prediction: np.ndarray) -> np.ndarray:
        return prediction

    def baseline_loss(self, y: np.ndarray) -> float:
        return float(np.median(self.value(np.zeros_like(y), y)))

    def encode(self, y: np.ndarray, weight: np.ndarray, centred: bool, labels: tuple[str, ...] | None) -> Response:
        (centre,), (scale,) = winsorised_moments(without_wild(y[:: 1 + len(y) // SCALING_ROWS])[None], centred)
        scale = scale or y.std() or 1
        return Response((y - centre) / scale, weight, float(centre), float(scale))

    def for_sample(self, sample: Sample, robust: bool) -> Self:
        # With few degrees of freedom, the scale would collapse onto a response that mostly takes one value.
        tied = commonest(sample)[1]
        df = float(np.clip(TIED_DF * tied / max(1 - tied, 1e-9), LEAST_DF, MOST_DF) if robust else MOST_DF)
        return type(self)(df=df, least_df=df * (df > LEAST_DF), tied=tied)

    def with_lighter_tail(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Self:
        fitted = replace(self, least_df=self.df).with_fitted_noise(prediction, y, weight, first=True)
        return (
            replace(self, scale=fitted.scale, df=min(fitted.df, LIGHTEST_DF))
            if self.df < min(fitted.df, LIGHTEST_DF)
            else self
        )

    @property
    def width(self) -> float:
        """The residual with the largest score."""
        return self.scale * float(np.sqrt(self.df))

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        residual = y - prediction
        ratio = residual * residual
        ratio *= 1 / (self.df * self.scale**2)
        near = 1 / (1 + ratio)
        weight = near * ((self.df + 1) / (self.df * self.scale**2))
        loss = (self.df + 1) / 2 * np.log1p(ratio) + np.log(self.scale)
        return loss, weight * residual, weight * np.maximum(2 * near - 1, mean_target.LEAST_CURVATURE)

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        residual = y - prediction
        return self.efficient(residual) if self.efficient else residual * self._irls_weights(residual)

    def _irls_weights(self, residual: np.ndarray) -> np.ndarray:
        return (self.df + 1) / (self.width**2 + residual**2)

    def search_weights(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """1, except for far residuals. Weights with a flat top hardly change as a fit improves."""
        return 1 / np.maximum(np.square((y - prediction) * (1 / (FLAT_WIDTHS * self.width))), 1)

    def moments(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, terms: Terms) -> np.ndarray:
        far = terms[1] * (y - prediction) * (1 / (self.df + 1))
        mixed = far * (1 - far)
        total, mean_far, mean_mixed = weight.sum(), weight @ far, weight @ mixed
        unit = (self.df + 1) / (self.df * self.scale**2)
        slope = unit * (total - mean_far - 2 * mean_mixed)
        return np.array(
            [(self.df + 1) * mean_far - total, 2 * (self.df + 1) * mean_mixed, unit * (self.df + 1) * mean_mixed, slope]
        )

    def dispersion(self, moments: np.ndarray) -> float:
        return float(np.clip(moments[2] / max(moments[3], 1e-300), *DISPERSION))

    def scale_step(self, moments: np.ndarray) -> float:
        if not self.fit_scale:
            return 0.0
        step = np.clip(moments[0] / max(moments[1], 1e-300), -LONGEST_SCALE_STEP, LONGEST_SCALE_STEP)
        return float(max(step, np.log(SMALLEST_SCALE / self.scale)))

    def rescaled(self, step: float) -> Self:
        return replace(self, scale=self.scale * float(np.exp(step)))

    def outlyingness(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (y - prediction) / self.scale

    def held_out_loss(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The squared error for residuals within the width, and logarithmic beyond."""
        return self.width**2 * np.log1p(((y - prediction) / self.width) ** 2)

    def final_estimate(self, design: Rows, fit: Fit, refit: Refit, centred: bool) -> Final:
        """An M-estimate whose width Lepski's rule chooses, so that its target is the mean: see ``mean_target``."""
        widths, weight, slopes = self.width * mean_target.WIDTHS, design.sample.weight, slice(int(centred), None)
        residual = design.collect(partial(residuals, fit.coef))
        level = mean_target.most_precise(residual, weight, widths)
        location = mean_target.location_contrasts(residual, weight, widths, 0)
        skewed = mean_target.is_biased(location, mean_target.FALSE_ALARMS)

        fit = refit(self._widened(widths[level]), fit) if level else fit
        alarms = mean_target.ALARMS_IF_SKEWED if skewed else mean_target.FALSE_ALARMS
        suspects = mean_target.biased_slopes(design, fit.coef, widths[level:], slopes, alarms)
        if (lopsided := mean_target.lopsided_slopes(design, fit.coef, residual, slopes)).any():
            suspects |= lopsided & mean_target.biased_slopes(design, fit.coef, widths[level:], slopes, None)
        while suspects.any() and level < len(widths) - 1:
            level += 1
            fit = refit(self._widened(widths[level]), fit)
            suspects &= mean_target.biased_slopes(design, fit.coef, widths[level:], slopes, None)

        width = intercept_width = widths[level]
        covariance, offset = mean_target.sandwich(design, fit.coef, width), 0.0
        if centred and skewed:
            residual = design.collect(partial(residuals, fit.coef))
            offset, intercept_width = mean_target.mean_offset(residual, weight, widths[level:])
        if offset:  # the columns are centred, so the intercept is all but independent of the slopes
            score, slope = mean_target.score_and_slope(residual - offset, intercept_width)
            covariance[0, 0] = max(covariance[0, 0], np.square(weight * score).sum() / (weight @ slope) ** 2)
        coef = fit.coef + offset * (np.arange(len(fit.coef)) == 0)
        # A lopsided tail may be signal that a larger model can explain, so a hint of one is enough to keep it in play.
        hinted = mean_target.is_biased(location, mean_target.HINT)
        shared = self._widened(max(intercept_width, widths[mean_target.HINT_LEVEL if hinted else 1]))
        wald = (coef**2 / np.maximum(covariance.diagonal(), 1e-300))[fit.fixed :]
        return Final(fit.columns, coef, covariance, shared, wald, partial(_final_equation, width, offset))

    def _widened(self, width: float) -> Self:
        # df sets the loss's overall size; this keeps it near the likelihood's, whatever the width.
        return type(self)(self.scale, self.df * (width / self.width) ** 2, fit_scale=False)

    def curvature_bound(self, prediction: np.ndarray, y: np.ndarray, mean_y: float) -> np.ndarray:
        return self._irls_weights(y - prediction)

    def calibrated(self, sample: Sample, offset: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The coefficients stay as they are, since least squares would let the tails move them."""
        return coef

    def information(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
        return (self.df + 1) / (self.df + 3) / self.scale**2

    @property
    def noise_variance(self) -> float:
        return self.scale**2

    def prior_scales(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        variance = self.scale**2 * ROBUST_TO_VARIANCE
        return variance, 1 / variance

    def with_fitted_noise(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, first: bool) -> Self:
        scale, df, prior, residual = self.scale, self.df, self.prior_scale, y - prediction
        if first:  # y has a scale of 1, of which covariates may leave far less
            (left,) = winsorised_moments(residual[None, :: 1 + len(y) // SCALING_ROWS])[1]
            prior = min(WIDEST_PRIOR * float(left), 1) or 1
        for _ in range(len(DEGREES) if first else 1):
            scale, df = fit_student(residual, weight, scale, df, self.least_df, prior)
        return replace(self, scale=scale, df=df, prior_scale=prior)

    def with_efficient_score(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Self:
        """The score stays if there are many ties, which would pass for a sharp peak of the noise."""
        if self.tied > MANY_TIES:
            return self
        prediction, y, weight = (values[:: 1 + len(y) // SCALING_ROWS] for values in (prediction, y, weight))
        terms = self.terms(prediction, y)
        slope = self.moments(prediction, y, weight, terms)[3] / weight.sum()
        return replace(self, efficient=efficient_score(y - prediction, weight, self.scale, terms[1], slope))

    def rounded(self, coef: np.ndarray, digits: int) -> tuple[Self, np.ndarray]:
        scale = float(f"{self.scale:.{digits}g}")
        grain = 10.0**-digits * scale
        return replace(self, scale=scale), np.round(coef / grain) * grain

    def explained_share(self, known: float, error: float, prediction: np.ndarray, sample: Sample) -> float:
        total = np.average(without_terms(sample.y, sample.fixed, sample.weight) ** 2, weights=sample.weight)
        return float(min((known + error) / max(total, 1e-300), 1))

    @property
    def noise_df(self) -> float:
        return self.df

    def simulate(self, prediction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return prediction + rng.standard_t(SIMULATED_DF, len(prediction))


def _final_equation(
    width: float, offset: float, prediction: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The equation that the slopes solve, with the intercept as it was before its ``offset`` to the mean."""
    score, slope = mean_target.score_and_slope(y - prediction + offset, width)
    return score, np.maximum(slope, LEAST_FINAL_SLOPE)
