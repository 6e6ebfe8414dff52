"""All that differs between kinds of response.

A family has two losses of the linear prediction η. The plain one, ``value``, is what Algorithm 1 descends. The working
one, ``terms``, is what our own fits minimise, and may be made robust. A new family needs only the plain loss, its two
derivatives and its inverse link: the defaults here then treat it as a quasi-likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dtsright.stats.algebra import gram, inverse, solve
from dtsright.stats.grouped import Grouped, joint_covariance
from dtsright.stats.metrics import Measure, mean_loss, r_squared, regression, squared_correlation
from dtsright.stats.regression import Coefficients, Piece, Rows
from dtsright.stats.sample import Sample

Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # per row: the loss, its score -dloss/dη, and a positive curvature

ROWS_PER_BLOCK = 20
CASES_PER_BLOCK = 5  # a median over blocks without a case would never see one
WEAK_RIDGE = 1 / 25**2  # too weak to matter, unless a coefficient would be infinite
LEAST_EVIDENCE_SHARE = 0.8  # separable classes have no rows near the boundary, yet are clear evidence
CALIBRATION_STEPS = 200
CALIBRATED = 1e-5  # the Newton decrement, in squared standard errors


@dataclass(frozen=True)
class Response:
    """y as a fit sees it: (y - centre) / scale, or the index of its class."""

    y: np.ndarray
    weight: np.ndarray
    centre: float = 0.0
    scale: float = 1.0
    classes: np.ndarray | None = None


@dataclass(frozen=True)
class Fit(Coefficients):
    """A minimum of the working loss."""

    family: "Family"  # with its fitted scale
    loss: float
    descent: np.ndarray  # minus the gradient
    hessian: Grouped
    moments: np.ndarray  # see Family.moments

    @property
    def dispersion(self) -> float:
        return self.family.dispersion(self.moments)


@dataclass(frozen=True)
class Final(Coefficients):
    """The estimate that is reported for a support."""

    covariance: Any  # see joint_covariance
    family: "Family"  # whose working loss suits this noise, and has the mean as its target
    wald: np.ndarray  # of each column; infinite where the search's own loss has already judged it
    equation: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # (η, y) to the score and its slope
    separating: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # see Family.separating_terms


def evidence_share(moments: np.ndarray, coefficients: int) -> float:
    """``Family.residual_share``, where only some rows are evidence. A coin's toss has an information of 1/4."""
    return max(1 - coefficients / max(4 * float(moments[3]), 1), LEAST_EVIDENCE_SHARE)


Refit = Callable[["Family", Fit], Fit]  # minimises another working loss on the same design, from a fit


class Family:
    by_name: ClassVar[dict[str, type["Family"]]] = {}

    name: ClassVar[str]  # as ``loss=`` and --loss take it
    title: ClassVar[str]  # of its model, in tables
    estimator: ClassVar[str]  # the class that fits it, as model files name it
    weight_type: ClassVar[str] = "beta"  # what the PGS Catalog calls its coefficients
    class_count: ClassVar[int] = 0  # of the labels that y has, if it is not numbers

    is_censored: ClassVar[bool] = False  # whether y is times and events, with a baseline hazard for an intercept
    ratio: ClassVar[str | None] = None  # what exp(coefficient) is, where tables show it
    is_least_squares: ClassVar[bool] = False  # whether the plain loss is (η - y)² / 2, so that Gram matrices suffice
    longest_step: ClassVar[float] = 2  # of TS-RIGHT, in first steps; beyond 2, descent on a quadratic diverges
    least_curvature: ClassVar[float] = 0  # that sets its first step; with rare events it soon grows far past the mean
    start_rows: ClassVar[int] = 2**62  # that are enough for TS-RIGHT's start
    absorbs_error: ClassVar[bool] = False  # whether an error in η only passes for more of the family's own noise
    variance_scale: ClassVar[str | None] = "linear prediction"  # of ``explained_share``; None if the fit chooses it
    ridge: ClassVar[float] = 0.0  # on standardised coefficients
    fit_scale: bool = False  # whether the working loss has a scale, which is fitted with the coefficients

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Family.by_name[cls.name] = cls

    # The plain loss, row by row.

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def derivative(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The second derivative, or its expectation. It must be positive."""
        raise NotImplementedError

    def mean(self, prediction: np.ndarray) -> np.ndarray:
        """The inverse link."""
        raise NotImplementedError

    def baseline_loss(self, y: np.ndarray) -> float:
        """A loss far above this shows divergence. Infinite, unless the loss is known to be positive."""
        return np.inf

    def plain_key(self) -> tuple[Any, ...]:
        """Its part in the name of a checkpoint's sweep of gradients. The checkpoint's settings tell losses apart."""
        return ("Loss",)

    # The response.

    def check(self, y: np.ndarray) -> None:
        """Raise a ValueError for numbers that the plain loss cannot take."""

    def encode(self, y: np.ndarray, weight: np.ndarray, centred: bool, labels: tuple[str, ...] | None) -> Response:
        """From the rows that are used. ``labels`` name y's codes, if those were chosen when the data were opened."""
        self.check(y)
        return Response(y, weight)

    def encode_plain(self, y: np.ndarray, labels: tuple[str, ...] | None) -> tuple[np.ndarray, np.ndarray | None]:
        """For Algorithm 1 alone, which scales nothing and drops no row: y, and its classes."""
        return y, None

    def check_signal(self, y: np.ndarray) -> None:
        """Raise a ValueError if an encoded response that varies still holds too little to fit."""

    def residuals(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Observed less expected."""
        return y - self.mean(prediction)

    def strata(self, y: np.ndarray) -> np.ndarray | None:
        """Groups of rows that every fold and subsample should have its share of."""
        return None

    def block_rows(self, y: np.ndarray) -> int:
        """The fewest rows in a block of the median of means."""
        if (strata := self.strata(y)) is None:
            return ROWS_PER_BLOCK
        return max(ROWS_PER_BLOCK, int(CASES_PER_BLOCK * len(y) / max(self.informative_rows(strata), 1)))

    def informative_rows(self, strata: np.ndarray) -> int:
        """The cases or events."""
        return int(strata.sum())

    # The working loss.

    def for_sample(self, sample: Sample, robust: bool) -> Self:
        """With the working loss that a fit of these rows starts from. Unless ``robust``, far responses are real."""
        return self

    def first_intercept(self, sample: Sample) -> float:
        """From which Newton's method and TS-RIGHT set out."""
        return 0.0

    def with_baseline(self, prediction: np.ndarray, sample: Sample) -> Self:
        """If it ``is_censored``: with the baseline hazard that suits these rows. Given that, the rows stand apart."""
        return self

    def with_lighter_tail(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Self:
        """Less robust and more efficient, if thousands of rows show that to be safe."""
        return self

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        return self.value(prediction, y), -self.derivative(prediction, y), self.curvature(prediction, y)

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Alone, for fits that need neither the loss nor its curvature."""
        return -self.derivative(prediction, y)

    def sampling_score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For a Gibbs sampler, whose predictions leap about. It must not throw a row further than it came from."""
        return self.score(prediction, y)

    def score_variance(self, terms: Terms) -> np.ndarray:
        return terms[1] ** 2

    def search_weights(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The rows' weights in the search's Gram matrix, up to a factor."""
        return self.terms(prediction, y)[2]

    def moments(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, terms: Terms) -> np.ndarray:
        """Sums over rows: the score and the curvature in log(scale); the variance of the score in η, and its slope."""
        return np.array([0, 0, weight @ (weight * self.score_variance(terms)), (weight * terms[2]).sum()])

    def dispersion(self, moments: np.ndarray) -> float:
        """What makes twice a difference in loss chi-squared: the score's variance over its slope."""
        return float(moments[2] / moments[3]) if min(moments[2:]) > 0 else 1.0

    def scale_step(self, moments: np.ndarray) -> float:
        """Newton's step in log(scale)."""
        return 0.0

    def rescaled(self, step: float) -> Self:
        return self

    def residual_share(self, moments: np.ndarray, coefficients: int, rows: float) -> float:
        """The residual degrees of freedom, as a share of the rows."""
        return max(1 - coefficients / rows, 0.1)

    def outlyingness(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Residuals in units of the noise's scale, by which rows may be set aside. With zeros, none is."""
        return np.zeros(len(y))

    def implausible(self, design: Rows, fit: Fit) -> np.ndarray:
        """The rows that the working loss discounts, and that the final one must not see."""
        return np.zeros(len(design.sample.rows), bool)

    def for_final_fit(self) -> Self:
        return self

    def held_out_loss(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.terms(prediction, y)[0]

    def final_estimate(self, design: Rows, fit: Fit, refit: Refit, centred: bool) -> Final:
        """The fit itself, with the sandwich covariance H⁻¹ (Σ w² var(score) x x') H⁻¹."""
        groups, blocks = design.groups, []
        runs = design.sums_by_group(groups, lambda own: partial(self._sandwich_sums, fit.coef, groups[own]))
        sums = list(chain(*runs))
        for information, meat in zip(sums[::2], sums[1::2], strict=True):
            ridge = self.ridge * np.eye(len(meat))
            bread = inverse(information + ridge)
            blocks.append(bread @ (meat + ridge) @ bread)
        covariance = joint_covariance(fit.fixed, groups, blocks, design.sample.size)
        return Final(fit.columns, fit.coef, covariance, self, np.full(len(fit.columns), np.inf), self._equation)

    def separating_terms(self, design: Rows, fit: Fit) -> np.ndarray:
        """Those whose coefficients the likelihood would drive to infinity."""
        return np.empty(0, np.int64)

    def _sandwich_sums(self, coef: np.ndarray, groups: list[np.ndarray], piece: Piece) -> tuple:
        terms = self.terms(piece.predict(coef), piece.y)
        weights = piece.weight * terms[2], piece.weight * (piece.weight * self.score_variance(terms))
        return tuple(piece.gram(group, weight) for group in groups for weight in weights)

    def _equation(self, prediction: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.terms(prediction, y)[1:]

    # Shrunken and polygenic fits.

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
        """On the scale of η, roughly."""
        return 1.0

    def prior_scales(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """From the null fit: the variance that effects and noise could have together, and the ``information``."""
        return 2 * self.noise_variance, self.information(prediction, y, weight)

    def with_fitted_noise(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, first: bool) -> Self:
        """A step towards the noise that suits these residuals; on the ``first`` call, all the way."""
        return self

    def with_efficient_score(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Self:
        """With a ``score`` that suits these residuals better than the working loss's, if there is one."""
        return self

    def rounded(self, coef: np.ndarray, digits: int) -> tuple[Self, np.ndarray]:
        """It and a fit's coefficients, to so many digits of the noise."""
        return self, np.round(coef / 10.0**-digits) * 10.0**-digits

    def explained_share(self, known: float, error: float, prediction: np.ndarray, sample: Sample) -> float:
        """The features' share of the variance that the fixed terms leave.

        Of their part of η, the leave-one-out ``prediction`` has the variance ``known``, and misses ``error``.
        """
        return (known + error) / (known + error + self.noise_variance)

    @property
    def noise_df(self) -> float | None:
        return None

    # A fitted model.

    def baseline_table(self, y: np.ndarray, intercept: float) -> pd.DataFrame | None:
        """If it ``is_censored``: the baseline hazard, with the fit's intercept taken in."""
        return None

    def plain_fit(self, design: np.ndarray, y: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
        """The coefficients of a regression on (terms, rows), of which the first is the intercept."""
        return regression(design, y, self.derivative, self.curvature, offset)[0]

    def closest_fit(self, design: np.ndarray, prediction: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
        """Likewise, for the means of another prediction."""
        return self.plain_fit(design, self.mean(prediction), offset)

    def outputs(self, prediction: np.ndarray, classes: np.ndarray | None) -> dict[str, np.ndarray]:
        """The columns of a table of predictions. The last stands for them where there is room for only one."""
        return {"prediction": self.mean(prediction)}

    def observed(self, y: np.ndarray, labels: list[Any]) -> np.ndarray:
        """Responses to compare with a model's means, with NaN where missing. ``labels`` are its classes."""
        try:
            return np.where(pd.isna(y), np.nan, y).astype(float)
        except ValueError as error:
            raise ValueError(f"The model predicts a number, so the response must hold numbers: {error}.") from None

    def metrics(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Measure]:
        """The first stands for all where there is room for only one, and suits a score that was calibrated here."""
        mean = self.mean(prediction)
        return {
            "r2": r_squared(y, mean),
            "squared_correlation": squared_correlation(y, mean),
            "rmse": mean_loss((y - mean) ** 2, 0.5),
        }

    def coefficient_notes(self, classes: list[str]) -> list[str]:
        return []

    def output_notes(self, classes: list[Any], whose: str) -> list[str]:
        return []

    def simulate(self, prediction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Responses for ``dtsright simulate``."""
        raise ValueError(f"There is no simulation for the {self.name} loss.")
