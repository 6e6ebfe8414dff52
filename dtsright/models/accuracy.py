"""How well a model or a score predicts, beside its covariates alone: the table, and the words beneath it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dtsright.families.base import Family
from dtsright.inputs.arrays.transforms import SCALES
from dtsright.inputs.tables.ids import as_label
from dtsright.inputs.variants.names import listing
from dtsright.models.added_value import Regressions
from dtsright.models.summary import Summary
from dtsright.stats.metrics import linear_prediction, standard_design
from dtsright.stats.survival import values_of

FIGURES = ("value", "lower", "upper", "baseline")
EVERYONE, NO_GROUP = "all", "(missing)"
FEWEST_TELLING = 5  # cases, controls or events; and samples beyond the covariates
INTERVALS = "The intervals are 95%, over these samples."
BASELINE = "The baseline is what the covariates alone give."
CARRIED_OVER = "The baseline has the covariates' effects as they were in the fit, so judge the score by added_r2."
MEANINGS = {
    "r2": "r2 is 1 - the squared error over the response's variance, so a shifted or inflated prediction lowers it.",
    "squared_correlation": "squared_correlation ignores such faults.",
    "deviance_explained": "deviance_explained is the like of r2 for counts: 1 - Poisson's deviance over the mean's.",
    "concordance": "concordance is the chance that, of two samples, the one with the higher prediction has its event "
    "first. Guessing gives 0.5.",
    "calibration_slope": "Calibrated log odds have a slope of 1 and an intercept of 0.",
}
REFITTED = "The score's slope and the covariates' were fitted on these samples."


@dataclass(frozen=True)
class Scored:
    """The genetic score of some rows, and the covariates to which it is added."""

    score: np.ndarray
    terms: np.ndarray  # (terms, rows)
    names: list[str]  # of the covariates
    offset: np.ndarray
    against: np.ndarray | None = None  # a second score


@dataclass(frozen=True)
class Accuracy:
    """The linear predictions and the responses of the ``rows`` that have both."""

    family: Family
    rows: np.ndarray
    y: np.ndarray
    prediction: np.ndarray
    baseline: np.ndarray
    refitted: bool = False  # on these samples, so that the prediction's calibration says nothing
    transform: str | None = None  # that y has had
    doubt: np.ndarray | float = 0.0  # an error that the predictions may have together, of one standard deviation
    scored: Scored | None = None

    def table(self, groups: np.ndarray | None = None, prevalence: float | None = None) -> Summary:
        """``groups`` has a label for each row of X. The whole prediction's measures come before the score's."""
        parts: list[tuple[str, Any]] = [(EVERYONE, slice(None))]
        if groups is not None:
            codes, labels = pd.factorize(groups[self.rows], sort=True)
            parts += [(as_label(label), codes == code) for code, label in enumerate(labels)]
            parts += [(NO_GROUP, codes < 0)] * bool((codes < 0).any())
        rows = [
            (group, *row, len(self.y[own]), *self.family.tally(self.y[own]).values())
            for group, own in parts
            for row in (*self._of_prediction(own), *self._of_score(own, prevalence))
        ]
        table = Summary(rows, columns=["group", "metric", *FIGURES, "samples", *self.family.tally(self.y)])
        table.attrs["note"] = " ".join(filter(None, self._notes(table["metric"].unique())))
        return table

    def _notes(self, metrics: np.ndarray) -> Iterator[str]:
        if scored := self.scored:
            covariates = f"the covariates {listing(scored.names)}, with all" if scored.names else "no covariates,"
            yield f"added_r2 is the {self.family.r_squared_name} that the score adds to {covariates} fitted here."
            yield "Effects are for one standard deviation of the score, and for its top against the rest."
            yield "A difference is this score's figure less the other's." * (scored.against is not None)
        yield INTERVALS
        yield CARRIED_OVER if scored and scored.names and not self.refitted else BASELINE
        yield from [REFITTED] if self.refitted else (MEANINGS.get(name, "") for name in metrics)
        yield f"All are for the response's {SCALES[self.transform]}." if self.transform else ""

    def _of_prediction(self, own: Any) -> list[tuple]:
        y = self.y[own]
        with _quietly():
            found, plain = (self.family.metrics(linear[own], y) for linear in (self.prediction, self.baseline))
            if np.any(self.doubt):
                moved = self.family.metrics((self.prediction + self.doubt)[own], y)
                found = {name: measure.widened(moved[name].value - measure.value) for name, measure in found.items()}
        rows = [(name, *measure, plain[name].value) for name, measure in found.items()]
        return rows[:1] if self.refitted else rows

    def _of_score(self, own: Any, prevalence: float | None) -> list[tuple]:
        """A group that has too little to fit gets none."""
        y, scored = self.y[own], self.scored
        telling = len(y) if (strata := self.family.strata(y)) is None else self.family.informative_rows(strata)
        if (
            not scored
            or not np.ptp(values_of(y))
            or telling < FEWEST_TELLING
            or len(y) < len(scored.terms) + FEWEST_TELLING
        ):
            return []
        regressions = Regressions(self.family, y, scored.terms[:, own], scored.offset[own])
        with _quietly():
            against = None if scored.against is None else scored.against[own]
            found = regressions.measures(scored.score[own], against, prevalence)
        return [(name, *measure, np.nan) for name, measure in found.items()]

    def headline(self) -> str:
        """The added R², and the whole prediction's first measure."""
        assert self.scored
        (name, whole, *_), scored = self._of_prediction(slice(None))[0], self.scored
        with _quietly():
            value, lower, upper = Regressions(self.family, self.y, scored.terms, scored.offset).added_r2(scored.score)
        return f"added_r2 {value:.3f} ({lower:.3f} to {upper:.3f}); {name} {whole:.3f}"


@contextmanager
def _quietly() -> Iterator[None]:
    """A group of one has no variance."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def assess(
    family: Family, rows: np.ndarray, y: np.ndarray, prediction: np.ndarray, terms: np.ndarray, offset: np.ndarray
) -> Accuracy:
    """The baseline is the covariates' best copy of the model's means. It needs no response, so it cannot overfit."""
    design = standard_design(terms)
    baseline = offset + linear_prediction(family.closest_fit(design, prediction, offset), design)
    return Accuracy(family, rows, y, prediction, baseline)


def assess_refitted(family: Family, rows: np.ndarray, y: np.ndarray, scored: Scored) -> Accuracy:
    """For a score whose scale, or whose covariates' effects, are unknown."""
    regressions = Regressions(family, y, scored.terms, scored.offset)
    with _quietly():
        prediction = regressions.with_score(scored.score).linear
    return Accuracy(family, rows, y, prediction, regressions.baseline, True, scored=scored)
