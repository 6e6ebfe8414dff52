"""What a score adds to covariates, in plain regressions on the samples at hand: the measures that papers report."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtsright.families.base import Family
from dtsright.stats.algebra import solve, without_terms
from dtsright.stats.metrics import Measure, Statistic, around, linear_prediction, standard_design
from dtsright.stats.r_squared import explained_deviance, on_liability_scale

TOP_PERCENTS = (1, 5, 10)
FEWEST_ON_TOP = 5
SEPARATED = 30  # the standard error of a log ratio, where one side has no case or no event, and the ratio no estimate
NOTHING_NEW = 1e-9  # of a term's variance, that rounding leaves if the covariates hold all of it


@dataclass(frozen=True)
class _Fit:
    linear: np.ndarray
    slope: Measure  # of the last term


@dataclass(frozen=True)
class Regressions:
    """Of y on an intercept, the covariates' (terms, rows), an offset, and one term more."""

    family: Family
    y: np.ndarray
    terms: np.ndarray
    offset: np.ndarray

    def measures(self, score: np.ndarray, against: np.ndarray | None, prevalence: float | None) -> dict[str, Measure]:
        """The first is the added R²."""
        fit = self.with_score(score)
        gains = self._gains(score, fit, prevalence)
        found = {name: each.square_measure() if name.endswith("r2") else each.measure() for name, each in gains.items()}
        found[f"{self.family.effect}_per_sd"] = fit.slope
        for percent in TOP_PERCENTS:
            top = score > np.quantile(score, 1 - percent / 100)
            slope = self._with_term(1.0 * top).slope if top.sum() >= FEWEST_ON_TOP else Measure(np.nan)
            found[f"{self.family.effect}_top_{percent}%"] = slope
        if against is not None:
            others = self._gains(against, self.with_score(against), prevalence)
            found |= {f"{name}_difference": (each - others[name]).measure() for name, each in gains.items()}
        return found

    def added_r2(self, score: np.ndarray) -> Measure:
        return self._gains(score, self.with_score(score), None)["added_r2"].square_measure()

    @cached_property
    def _design(self) -> np.ndarray:
        return standard_design(self.terms)

    @cached_property
    def baseline(self) -> np.ndarray:
        """The linear prediction of the covariates alone."""
        return self._fitted(self._design)

    @cached_property
    def _null(self) -> np.ndarray:
        return self._fitted(self._design[:1])

    def _fitted(self, design: np.ndarray) -> np.ndarray:
        return self.offset + linear_prediction(self.family.plain_fit(design, self.y, self.offset)[0], design)

    def with_score(self, score: np.ndarray) -> _Fit:
        return self._with_term(score / (score.std() or 1))

    def _with_term(self, term: np.ndarray) -> _Fit:
        """Numbers and counts get the wider of two intervals: the usual one, and that for unequal variances."""
        family, y, design = self.family, self.y, np.vstack([self._design, term - term.mean()])
        spare = len(y) - len(design)
        if spare < 1 or not np.ptp(term) or not self._residuals(term).var() > NOTHING_NEW * term.var():
            return _Fit(self.baseline, Measure(np.nan))
        coef, hessian = family.plain_fit(design, y, self.baseline)
        linear, last = self.baseline + linear_prediction(coef, design), solve(hessian, np.eye(len(design))[-1])
        variance = last[-1]
        if not family.has_events:
            squares = family.derivative(linear, y) ** 2 * len(y) / spare
            variance = max(variance * np.mean(squares / family.curvature(linear, y)), squares @ (last @ design) ** 2)
        if not family.effect.endswith("ratio"):
            return _Fit(linear, around(coef[-1], np.sqrt(variance), spare + 2))
        is_finite = np.sqrt(last[-1]) < SEPARATED
        return _Fit(linear, around(coef[-1], np.sqrt(variance), spare + 2, np.exp) if is_finite else Measure(np.nan))

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        return without_terms(values - values.mean(), self._design, np.ones(len(values)))

    def _gains(self, score: np.ndarray, fit: _Fit, prevalence: float | None) -> dict[str, Statistic]:
        family, y, both = self.family, self.y, (fit.linear, self.baseline)
        after, before = (family.r_squared(linear, self._null, y) for linear in both)
        gains = {"added_r2": after - before}
        if family.class_count:
            left, own, null = self._residuals(y), self._residuals(score), (y - y.mean()) ** 2
            rest = left - (0 if fit.linear is self.baseline else own * (own @ left) / (own @ own))
            gains["added_observed_r2"] = gain = explained_deviance(rest**2, null) - explained_deviance(left**2, null)
            gains |= {"added_liability_r2": on_liability_scale(gain, y, prevalence)} if prevalence else {}
        higher, lower = (family.discrimination(linear, y) for linear in both)
        return gains | {f"added_{name}": higher[name] - lower[name] for name in higher}
