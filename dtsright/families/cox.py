"""Times to an event, which may be censored, with hazards in proportion to exp(η)."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from dtsright.families.base import Family, Final, Fit, Refit
from dtsright.families.coding import Response
from dtsright.families.noise import calming_information
from dtsright.families.working import WEAK_RIDGE, Terms
from dtsright.stats.algebra import LARGEST_LOG, gram, solve
from dtsright.stats.metrics import Measure, Statistic, concordance
from dtsright.stats.partial_likelihood import covariance
from dtsright.stats.r_squared import cox_snell
from dtsright.stats.regression import Rows
from dtsright.stats.sample import Sample
from dtsright.stats.survival import Baseline, RiskSets, cox_regression, event_times, ranked

LIMIT = 3  # beyond log(rows), for either part of a row's loss: one fit in twenty has a row past it
LEVELLING = 2
IMPLAUSIBLE = 6  # beyond that: one in 8,000
MOST_REWEIGHTINGS, SETTLED = 30, 1e-4  # the second in the logarithm of a row's weight
MOST_EXPECTED = 4  # events in one row, which at the truth one row in fifty passes
FEWEST_EVENTS = 5
CALIBRATION_ROUNDS, CALIBRATED = 30, 1e-4  # the second in η
HALVING_EVENTS = 30  # with so few, the polygenic prior starts at half of its usual variance


@dataclass(frozen=True)
class Cox(Family):
    """Given the baseline hazard, a row's loss is Poisson's: the events μ that it should have had, less the log hazard
    of its event, if any. At Efron's baseline these add up to the partial likelihood.

    The working loss bounds both parts. One row that lived though it was bound to die would otherwise fill every risk
    set, and one that died though it could not would pull without end.
    """

    limit: float = np.inf
    baseline: Baseline = field(default=Baseline(*np.zeros((3, 1))), compare=False, repr=False)

    name = "cox"
    title = "Cox"
    estimator = "TSRightCox"
    weight_type = "log(HR)"
    ratio = effect = "hazard_ratio"
    r_squared_name = "R² (Cox and Snell's)"
    variance_scale = "log hazard"
    coefficient_note = "Coefficients are logarithms of hazard ratios."
    output_note = "The prediction is the log relative hazard: the higher, the sooner an event."
    is_censored = has_events = True
    ridge = WEAK_RIDGE
    least_curvature, longest_step = 0.25, 50

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.terms(prediction, y)[0]

    def derivative(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """It is bounded, as the length of TS-RIGHT's steps must not depend on one row."""
        return -self.sampling_score(prediction, y)

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.terms(prediction, y)[1]

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.terms(prediction, y)[2]

    def mean(self, prediction: np.ndarray) -> np.ndarray:
        """A model predicts the log relative hazard."""
        return prediction

    def check(self, y: np.ndarray) -> None:
        raise ValueError("The paper's algorithm has no loss for censored times. Use TSRightCox, or no --method paper.")

    def encode(self, y: np.ndarray, weight: np.ndarray, centred: bool, labels: tuple[str, ...] | None) -> Response:
        if (events := np.count_nonzero(y["event"])) < FEWEST_EVENTS:
            raise ValueError(
                f"There are {events or 'no'} events among {len(y)} rows, and a fit needs {FEWEST_EVENTS}. Check that "
                "the event is 1 or True where it happened, and 0 or False where the time is censored."
            )
        if y["event"].all() and not np.ptp(y["time"]):
            raise ValueError(f"Every event is at time {y['time'][0]:g}, so there is nothing to fit. Check its column.")
        return Response(ranked(y), weight)

    def residuals(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Martingale residuals."""
        sample = _sample(ranked(y), np.empty((0, len(y))))
        return self.with_baseline(prediction, sample).score(prediction, sample.y)

    def strata(self, y: np.ndarray) -> np.ndarray:
        return y["event"]

    def for_sample(self, sample: Sample, robust: bool) -> Self:
        return type(self)(math.log(len(sample.y)) + LIMIT if robust else np.inf)

    def with_baseline(self, prediction: np.ndarray, sample: Sample) -> Self:
        """Rows past the limit are weighed down, and the baseline made again, until the two agree.

        Those that fill the risk sets go first, since beside them every event looks impossible.
        """
        y, prediction = sample.y, np.clip(prediction, -LARGEST_LOG, LARGEST_LOG)
        sets = RiskSets(y, max(int(y["last"].max()) + 1, len(self.baseline.hazard)))
        risk, discounts, both = sample.weight * np.exp(prediction), np.ones((2, len(y))), False
        for _ in range(MOST_REWEIGHTINGS):
            family = replace(self, baseline=sets.baseline(risk * discounts[0], sample.weight * discounts[1]))
            if self.limit == np.inf or ((excess := family._excess(prediction, y)).max() <= 0 and discounts.min() == 1):
                break
            found = np.square(_share(np.clip(excess, 0, 1e140)))
            if both := both or np.abs(np.log(found[0] / discounts[0])).max() < 1:
                far = excess[0] > 0
                found[0, far] = _levelled(excess[0, far] + self.limit, self.limit, y["event"][far])[1]
                if np.abs(np.log(found / discounts)).max() < SETTLED:
                    break
            discounts[: 1 + both] = found[: 1 + both]
        return family

    @property
    def _limits(self) -> np.ndarray:
        """The chance of an event at one given time falls with the number of times."""
        return self.limit + np.array([[0], [math.log(len(self.baseline.hazard))]])

    def _parts(self, prediction: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prediction = np.clip(prediction, -LARGEST_LOG, LARGEST_LOG)
        expected = np.exp(prediction) * self.baseline.exposure(y)
        return expected, -y["event"] * (prediction + self.baseline.log_hazard[y["last"]])

    def _excess(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array(self._parts(prediction, y)) - self._limits

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        expected, surprise = self._parts(prediction, y)
        events = np.broadcast_to(y["event"], expected.shape)
        pull, push, (most, rarest) = events.copy(), expected.copy(), self._limits[:, 0]
        if (far := expected > most).any():
            expected[far], slope = _levelled(expected[far], most, events[far])
            push[far] *= slope
        if (far := surprise > rarest).any():
            surprise[far], pull[far] = _levelled(surprise[far], rarest, 0.0)
        return expected + surprise, pull - push, push

    def sampling_score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y["event"] - np.minimum(self._parts(prediction, y)[0], MOST_EXPECTED)

    def outlyingness(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Deviance residuals."""
        expected = np.clip(self._parts(prediction, y)[0], 1e-30, 1e30)
        return np.sqrt(2 * np.abs(expected - y["event"] * (1 + np.log(expected)))) * np.sign(y["event"] - expected)

    def implausible(self, design: Rows, fit: Fit) -> np.ndarray:
        prediction = design.predictions(fit.coef)
        family = replace(self.with_baseline(prediction, design.sample), limit=self.limit + IMPLAUSIBLE)
        return family._excess(prediction, design.sample.y).max(axis=0) > 0

    def for_final_fit(self) -> Self:
        return replace(self, limit=np.inf)

    def final_estimate(self, design: Rows, fit: Fit, refit: Refit, centred: bool) -> Final:
        found, wald = covariance(design, fit.coef, self.baseline, self.ridge), np.full(len(fit.columns), np.inf)
        shared = replace(self.for_sample(design.sample, robust=True), baseline=self.baseline)
        return Final(fit.columns, fit.coef, found, shared, wald, self._equation)

    def calibrated(self, sample: Sample, offset: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The coefficients and the baseline take turns."""
        for _ in range(CALIBRATION_ROUNDS):
            before = coef
            coef = Family.calibrated(self.with_baseline(offset + coef @ sample.fixed, sample), sample, offset, coef)
            if np.ptp((coef - before) @ sample.fixed) < CALIBRATED:
                break
        return coef

    def information(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
        return calming_information(y["event"], self.sampling_score(prediction, y), weight)

    @property
    def noise_variance(self) -> float:
        """The variance of the logarithm of an exponential time."""
        return np.pi**2 / 6

    def prior_scales(self, prediction: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """Few events cannot correct the prior, and then too much variance costs far more than too little."""
        size, information = super().prior_scales(prediction, y, weight)
        events = float(weight @ y["event"])
        return size * events / (events + HALVING_EVENTS), information

    def baseline_table(self, y: np.ndarray, intercept: float) -> pd.DataFrame:
        times, hazard = event_times(y), self.baseline.hazard[1:]
        seen = np.flatnonzero(hazard)
        return pd.DataFrame({"time": times[seen], "log_cumulative_hazard": np.log(np.cumsum(hazard[seen])) + intercept})

    def plain_fit(self, design: np.ndarray, y: np.ndarray, offset: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The baseline hazard stands for the intercept, which is 0."""
        coef, hessian = cox_regression(design[1:], y, offset)
        return np.r_[0, coef], np.pad(hessian, (1, 0))

    def closest_fit(self, design: np.ndarray, prediction: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
        return solve(gram(design, np.ones(len(prediction))), design @ (prediction - offset))

    def metrics(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Measure]:
        return {"concordance": concordance(y, prediction).chance_measure()}

    def r_squared(self, prediction: np.ndarray, null: np.ndarray, y: np.ndarray) -> Statistic:
        sample = _sample(ranked(y), np.empty((0, len(y))))
        return cox_snell(*(2 * self.with_baseline(own, sample).value(own, sample.y) for own in (prediction, null)))

    def discrimination(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Statistic]:
        return {"concordance": concordance(y, prediction)}

    def tally(self, y: np.ndarray) -> dict[str, int]:
        return {"events": int(y["event"].sum())}


def _share(excess: np.ndarray) -> np.ndarray:
    """The root of the slope of a loss that is so far past its limit."""
    return LEVELLING / (LEVELLING + excess)


def _levelled(part: np.ndarray, limit: float, event: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """A part that is past its limit, and its slope. It levels off within LEVELLING more.

    An event's log hazard grows with its μ. It is cancelled here, or else the loss would fall without end.
    """
    share = _share(np.minimum(part - limit, 1e140))
    level = limit + LEVELLING * (1 - share)
    return level + event * np.log(part / level), share * share * (1 - event / level) + event / part


def _sample(y: np.ndarray, fixed: np.ndarray) -> Sample:
    return Sample(np.arange(len(y)), y, np.ones(len(y)), fixed)
