"""Counts, whose mean is exp(η), and whose variance is as a rule larger than that."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dtsright.extras import LazyModule
from dtsright.families.base import Family, Final, Fit, Refit
from dtsright.families.coding import Response
from dtsright.families.noise import calming_information
from dtsright.families.working import WEAK_RIDGE, Terms
from dtsright.messages import warn
from dtsright.stats.algebra import bounded_exp
from dtsright.stats.metrics import Measure, Statistic, explained
from dtsright.stats.r_squared import explained_deviance
from dtsright.stats.regression import Piece, Rows
from dtsright.stats.sample import Sample, thinned_index
from dtsright.stats.stack import quadratic_forms

optimize = LazyModule("scipy.optimize")

# Of the overdispersion a. No row counts for more than 1 / a events, which keeps the largest means from ruling a search.
LEAST_IN_SEARCH, LEAST, MOST = 0.01, 1e-8, 1e3
LONGEST_STEP = 1.5  # in its logarithm
OVERDISPERSED = 12  # on a chi-squared scale; with less evidence, the final fit is Poisson's own
SETTLED, MOST_ROUNDS, DISPERSION_ROWS = 0.1, 8, 50_000  # a rough value loses no precision
LIMIT = 6  # half a deviance, which one row in 2,000 passes
IMPLAUSIBLE = 9  # likewise, beyond log(rows): under one fit in 10,000 has such a row
FEWEST_IN_TAIL = 4  # rows, in effect
TYPICAL_SHARE = 0.9  # of the counts, from which the first intercept comes
FEWEST_COUNTS = 5  # above zero, in a response among many
CODES = (99, 999, 9999)  # that often stand for an unknown count
SEPARATED = 0.01 / WEAK_RIDGE  # a variance that shows the ridge to be all that holds a coefficient


@dataclass(frozen=True)
class Poisson(Family):
    """The plain loss is half Poisson's deviance, y log(y / μ) - y + μ.

    The working loss is the negative binomial's, whose variance is μ + a μ² for the ``overdispersion`` a. Its score,
    (y - μ) / (1 + a μ), has the mean as its target whatever the true variance. Past ``limit`` it levels off, slowly.
    """

    overdispersion: float = 0.0
    limit: float = np.inf
    fit_overdispersion: bool = False

    name = "poisson"
    title = "Poisson"
    estimator = "TSRightPoisson"
    weight_type = "log(RR)"
    ratio = effect = "rate_ratio"
    r_squared_name = "share of the deviance"
    variance_scale = "log count"
    coefficient_note = "Coefficients are logarithms of rate ratios."
    absorbs_error = True
    ridge = WEAK_RIDGE
    least_curvature, longest_step = 0.25, 50

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.terms(prediction, y)[0]

    def derivative(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -self.score(prediction, y)

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(prediction)
        return mean / (1 + self.overdispersion * mean)

    def mean(self, prediction: np.ndarray) -> np.ndarray:
        return bounded_exp(prediction)

    def check(self, y: np.ndarray) -> None:
        if (y < 0).any():
            raise ValueError(
                f"Counts cannot be negative, but {(y < 0).sum()} of the responses are, such as {y.min():g}. If that "
                "marks a missing count, write NA instead. For other numbers, use the regressor (--loss squared)."
            )

    def encode(self, y: np.ndarray, weight: np.ndarray, centred: bool, labels: tuple[str, ...] | None) -> Response:
        self.check(y)
        if (y % 1).any() and y.var() < y.mean() / 2:
            warn(
                "The response is not whole numbers, and varies less than counts do, so features will be missed. If it "
                "is a rate, fit the counts themselves, with the logarithm of the exposure as the offset."
            )
        for code in CODES:
            if (count := np.count_nonzero(y == code)) >= FEWEST_COUNTS + np.count_nonzero(np.abs(y - code) <= 10) / 2:
                warn(f"{count} counts are {code}. If that marks an unknown count, write NA.")
        return Response(y, weight)

    def check_signal(self, y: np.ndarray) -> None:
        if (count := np.count_nonzero(y)) < FEWEST_COUNTS:
            raise ValueError(f"It has too few counts above zero: {count}, where {FEWEST_COUNTS} are needed.")

    def for_sample(self, sample: Sample, robust: bool) -> Self:
        return type(self)(1.0, LIMIT if robust else np.inf, True)

    def first_intercept(self, sample: Sample) -> float:
        typical = np.minimum(sample.y, np.quantile(sample.y[sample.y > 0], TYPICAL_SHARE) if sample.y.any() else 0)
        return math.log(max(sample.weight @ typical, 0.5) / sample.size)

    def half_deviance(self, mean: np.ndarray, y: np.ndarray) -> np.ndarray:
        """It is written in a form that keeps its digits where y is close to μ, and where either is huge."""
        a, low, high = self.overdispersion, np.minimum(mean, y), np.maximum(mean, y)
        gap = high - low
        spread = np.log1p(a * gap / (1 + a * low)) / a if a else gap
        return np.abs(spread - y * np.log1p(gap / (np.where(y > 0, low, 1) * (1 + a * high))))

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        a, mean = self.overdispersion, self.mean(prediction)
        loss, shrink = self.half_deviance(mean, y), 1 / (1 + a * mean)
        score, curvature = (y - mean) * shrink, mean * shrink * shrink * (spread := 1 + a * y)
        if (far := loss > self.limit).any():
            root = np.sqrt(self.limit / loss[far])
            loss[far], discount = self.limit * (3 - 2 * root), root**3
            score[far] *= discount
            curvature[far] *= discount
        if self.fit_overdispersion:  # the saturated model's loss, by Nelder and Pregibon's form of Stirling's formula
            loss += 0.5 * np.log(spread * spread * (1 + a / 6) / (spread + a / 6))
        return loss, score, curvature

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.limit < np.inf:
            return replace(self, fit_overdispersion=False).terms(prediction, y)[1]
        mean = self.mean(prediction)
        return (y - mean) / (1 + self.overdispersion * mean)

    def search_weights(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The expected curvature, which no single count can inflate, but for rows that are far off."""
        excess = self.half_deviance(self.mean(prediction), y) / self.limit
        return self.curvature(prediction, y) / np.maximum(excess, 1) ** 1.5

    def moments(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, terms: Terms) -> np.ndarray:
        sums = super().moments(prediction, y, weight, terms)
        if self.fit_overdispersion:
            a, mean = self.overdispersion, self.mean(prediction)
            spread, unbounded = 1 + a * y, a * (y - mean) / (1 + a * mean)
            discount = np.divide(a * terms[1], unbounded, np.ones(len(y)), where=unbounded != 0)
            score = discount * (unbounded - np.log(spread / (1 + a * mean))) / a
            score -= 0.5 * (1 + a / (6 + a)) - 1 / spread + 0.5 / (spread + a / 6)
            sums[:2] = weight @ score, weight @ score**2
        return sums

    def dispersion(self, moments: np.ndarray) -> float:
        return max(super().dispersion(moments), 1.0)

    def scale_step(self, moments: np.ndarray) -> float:
        if not self.fit_overdispersion:
            return 0.0
        step = np.clip(moments[0] / max(moments[1], 1e-300), -LONGEST_STEP, LONGEST_STEP)
        return float(np.clip(step, *np.log(np.array([LEAST_IN_SEARCH, MOST]) / self.overdispersion)))

    def rescaled(self, step: float) -> Self:
        return replace(self, overdispersion=self.overdispersion * math.exp(step))

    def outlyingness(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Deviance residuals."""
        mean = self.mean(prediction)
        return np.copysign(np.sqrt(np.minimum(2 * self.half_deviance(mean, y), 1e30)), y - mean)

    def implausible(self, design: Rows, fit: Fit) -> np.ndarray:
        """A few lone counts. A tail that goes on, and holds enough to move the mean, is part of the mean."""
        y, mean = design.sample.y, self.mean(design.predictions(fit.coef))
        deviance, score = self.half_deviance(mean, y), (y - mean) / (1 + self.overdispersion * mean)
        edge = math.log(len(y)) + IMPLAUSIBLE
        while True:
            tail, error = score[(deviance > edge) & (deviance <= 2 * edge)], np.linalg.norm(score[deviance <= edge])
            if not (abs(tail.sum()) > error / 2 and tail.sum() ** 2 > FEWEST_IN_TAIL * (tail @ tail)):
                return deviance > edge
            edge *= 2

    def for_final_fit(self) -> Self:
        return type(self)(self.overdispersion)

    def final_estimate(self, design: Rows, fit: Fit, refit: Refit, centred: bool) -> Final:
        """The overdispersion only weighs the rows. The sandwich keeps the intervals right if its form is wrong."""
        sample, family = design.sample, self
        for _ in range(MOST_ROUNDS):
            found, evidence = family._likeliest(design.predictions(fit.coef), sample.y, sample.weight)
            if abs(math.log((a := found if evidence > OVERDISPERSED else LEAST) / family.overdispersion)) < SETTLED:
                break
            fit = refit(family := type(self)(a), fit)
        final = Family.final_estimate(family, design, fit, refit, centred)
        variance = np.maximum(final.covariance.diagonal(), 1e-300)
        wald = np.where(variance > SEPARATED, np.inf, fit.coef**2 / variance)[fit.fixed :]
        shared = type(self)(max(family.overdispersion, LEAST_IN_SEARCH), LIMIT)
        return replace(final, wald=wald, family=shared)

    def _likeliest(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """The overdispersion, and its likelihood ratio against none."""
        some = thinned_index(len(y), DISPERSION_ROWS) if len(y) > DISPERSION_ROWS else slice(None)
        prediction, y, weight = prediction[some], y[some], weight[some]

        def loss(log: float) -> float:
            return weight @ type(self)(math.exp(log), self.limit, True).value(prediction, y)

        ends = math.log(LEAST), math.log(MOST)
        best = optimize.minimize_scalar(loss, bounds=ends, method="bounded", options={"xatol": SETTLED / 4})
        return math.exp(best.x), 2 * (loss(ends[0]) - best.fun)

    def _meat(self, design: Rows, coef: np.ndarray, bread: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return seen + design.sum(partial(self._unseen_variance, coef, bread))[0] if len(design.groups) == 1 else seen

    def _unseen_variance(self, coef: np.ndarray, bread: np.ndarray, piece: Piece) -> tuple:
        """The fit passes close to rows of high leverage, so their residuals miss that share of their variance."""
        terms, weight = np.arange(len(coef)), piece.weight * self.terms(piece.predict(coef), piece.y)[2]
        leverage = weight * np.concatenate([quadratic_forms(x, bread) for _, x in piece.runs(terms)])
        return (piece.gram(terms, np.clip(leverage, 0, 1) * weight * piece.weight),)

    def with_fitted_noise(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray, first: bool) -> Self:
        return self.rescaled(self.scale_step(self.moments(prediction, y, weight, self.terms(prediction, y))))

    def information(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
        return calming_information(self.curvature(prediction, y), self.score(prediction, y), weight)

    def prior_scales(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        information = self.information(prediction, y, weight)
        return 2 * math.log1p(1 / information), information

    @property
    def noise_variance(self) -> float:
        """The variance of log(y), for a mean of ten."""
        return math.log1p(self.overdispersion + 0.1)

    def explained_share(self, known: float, error: float, prediction: np.ndarray, sample: Sample) -> float:
        """The noise on the log scale is log(1 + a + 1 / μ), after Nakagawa, where a is free of the ``error``."""
        variance, left = known + error, self._likeliest(prediction, sample.y, sample.weight)[0]
        mean = np.average(self.mean(prediction), weights=sample.weight)
        return float(variance / (variance + math.log(max((1 + left) * math.exp(-error), 1) + 1 / mean)))

    def rounded(self, coef: np.ndarray, digits: int) -> tuple[Self, np.ndarray]:
        family = replace(self, overdispersion=float(f"{self.overdispersion:.{digits}g}"))
        return family, super().rounded(coef, digits)[1]

    def observed(self, y: np.ndarray, labels: list) -> np.ndarray:
        self.check((counts := super().observed(y, labels))[~np.isnan(counts)])
        return counts

    def r_squared(self, prediction: np.ndarray, null: np.ndarray, y: np.ndarray) -> Statistic:
        return explained_deviance(*(self.half_deviance(self.mean(linear), y) for linear in (prediction, null)))

    def metrics(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Measure]:
        errors, deviations = (
            self.half_deviance(mean, y) for mean in (self.mean(prediction), np.full(len(y), y.mean()))
        )
        return {"deviance_explained": explained(y, errors, deviations)} | super().metrics(prediction, y)
