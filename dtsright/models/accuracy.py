"""How well a model or a score predicts, beside its covariates alone."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, PerRow, VectorLike
from dtsright.families import family_for
from dtsright.families.base import Family
from dtsright.inputs.arrays.checks import check_offset, warn_of_codes
from dtsright.inputs.arrays.responses import as_offset, as_times
from dtsright.inputs.arrays.transforms import SCALES
from dtsright.inputs.arrays.vectors import as_vector
from dtsright.inputs.tables.ids import as_label
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models import covariates as coding
from dtsright.models.model import Model, response_digest
from dtsright.models.prediction import offsets_for, predictions_with_terms, whose
from dtsright.models.score import Score
from dtsright.models.summary import Summary
from dtsright.stats.survival import values_of

FEWEST_SAMPLES = 3
REVERSED = 3  # standard errors
FIGURES = ("value", "lower", "upper", "baseline")
EVERYONE, NO_GROUP = "all", "(missing)"
INTERVALS = "The intervals are 95%, over these samples. The baseline is what the covariates alone give."
MEANINGS = {
    "r2": "r2 is 1 - the squared error over the response's variance, so a shifted or inflated prediction lowers it.",
    "squared_correlation": "squared_correlation, the usual R² of polygenic scores, ignores such faults.",
    "deviance_explained": "deviance_explained is the like of r2 for counts: 1 - Poisson's deviance over the mean's.",
    "concordance": "concordance is the chance that, of two samples, the one with the higher prediction has its event "
    "first. Guessing gives 0.5.",
    "calibration_slope": "Calibrated log odds have a slope of 1 and an intercept of 0.",
}
REFITTED = (
    "A score has no scale, so its slope and the covariates' were fitted on these samples. Without covariates, r2 is "
    "then the squared correlation."
)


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

    def table(self, groups: np.ndarray | None = None) -> Summary:
        """``groups`` has a label for each row of X."""
        parts: list[tuple[str, Any]] = [(EVERYONE, slice(None))]
        if groups is not None:
            codes, labels = pd.factorize(groups[self.rows], sort=True)
            parts += [(as_label(label), codes == code) for code, label in enumerate(labels)]
            parts += [(NO_GROUP, codes < 0)] * bool((codes < 0).any())
        rows = [(group, *row) for group, own in parts for row in self._rows(own)]
        table = Summary(rows, columns=["group", "metric", *FIGURES, "samples"])
        meanings = [REFITTED] if self.refitted else [MEANINGS.get(name, "") for name in table["metric"].unique()]
        meanings += [f"All are for the response's {SCALES[self.transform]}."] if self.transform else []
        table.attrs["note"] = " ".join(filter(None, [INTERVALS, *meanings]))
        return table

    def _rows(self, own: Any) -> list[tuple]:
        y = self.y[own]
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a group of one has no variance
            found, plain = (self.family.metrics(linear[own], y) for linear in (self.prediction, self.baseline))
            if np.any(self.doubt):
                moved = self.family.metrics((self.prediction + self.doubt)[own], y)
                found = {name: measure.widened(moved[name].value - measure.value) for name, measure in found.items()}
        rows = [(name, *measure, plain[name].value, len(y)) for name, measure in found.items()]
        return rows[:1] if self.refitted else rows

    def headline(self) -> str:
        name, value, lower, upper, *_ = self._rows(slice(None))[0]
        return f"{name} {value:.3f} ({lower:.3f} to {upper:.3f})"


def assess_models(
    models: Mapping[str, Model],
    table: LabelledMatrix,
    responses: Mapping[str, Any],
    covariates: Covariates,
    offset: PerRow,
    min_overlap: float,
) -> dict[str, Accuracy]:
    """A response that has too few values is left out with a warning, unless it is the only one."""
    observed = {
        name: _observed(model.family, model.labels, model.on_its_scale(responses[name], table), table)
        for name, model in models.items()
    }
    offsets = offsets_for(models, offset, table)
    found, predictions = {}, predictions_with_terms(models, table, covariates, min_overlap)
    for (name, model), (linear, terms) in zip(models.items(), predictions, strict=True):
        y, family, whole = observed[name], model.family, linear + offsets
        if response_digest(y[~np.isnan(values_of(y))], model.transform) in (model.response_digest or "").split():
            warn(
                f"{whose(name)}These are the samples of the fit, so the figures are too good. Use others, or see "
                "those that fit --holdout prints."
            )
        if _can_judge(y[rows := np.flatnonzero(~np.isnan(values_of(y) + whole))], family, name):
            accuracy = assess(family, rows, y[rows], whole[rows], np.asarray(terms[:, rows]), offsets[rows])
            found[name] = replace(accuracy, transform=model.transform)
            _warn_if_reversed(found[name], whole[rows], name)
    return found


def assess(
    family: Family, rows: np.ndarray, y: np.ndarray, prediction: np.ndarray, terms: np.ndarray, offset: np.ndarray
) -> Accuracy:
    """The baseline is the covariates' best copy of the model's means. It needs no response, so it cannot overfit."""
    return Accuracy(family, rows, y, prediction, _fitted(family.closest_fit, terms, prediction, offset))


def assess_score(
    score: Score, table: LabelledMatrix, y: VectorLike, covariates: Covariates, offset: PerRow, min_overlap: float
) -> Accuracy:
    """A score does not say what it is for. With an offset, whole numbers are taken for counts."""
    family = family_for(y)
    y = _observed(family, [], y, table)
    _can_judge(y[rows := np.flatnonzero(~np.isnan(values_of(y)))], family, "")
    offsets = np.zeros(len(rows)) if offset is None else as_offset(offset, table, rows)
    if offset is not None and family.is_least_squares and not ((y[rows] < 0) | (y[rows] % 1 != 0)).any():
        family = family_for(y, "poisson")
    check_offset(offsets, family)
    terms = np.empty((0, len(rows)))
    if covariates is not None:
        frame = coding.as_frame(covariates, table).iloc[rows]
        terms = np.asarray(coding.encode(frame, coding.learn(frame)))
    values, y = score.of(table, min_overlap)[rows], y[rows]
    prediction, baseline = (_fitted(family.plain_fit, own, y, offsets) for own in (np.vstack([terms, values]), terms))
    found = Accuracy(family, rows, y, prediction, baseline, True)
    _warn_if_reversed(found, values, "")
    return found


def _warn_if_reversed(found: Accuracy, score: np.ndarray, name: str) -> None:
    """A score that was refitted here would hide even a slight reversal."""
    residual = found.family.residuals(found.baseline * found.refitted, found.y)
    parts = (residual - residual.mean()) * (score - score.mean())
    if parts.sum() < (0 if found.refitted else -REVERSED * np.linalg.norm(parts)):
        warn(
            f"{whose(name)}Here a higher score goes with a lower response. Check which class is the case, and which "
            "allele is counted."
        )


def _observed(family: Family, labels: list[Any], y: VectorLike, table: LabelledMatrix) -> np.ndarray:
    if family.is_censored:
        return as_times(y, table)
    if np.isinf(found := family.observed(as_vector(y, "y", table), labels)).any():
        raise ValueError("The response has an infinite value. Replace it with a number, or with NaN if it is unknown.")
    return found


def _can_judge(y: np.ndarray, family: Family, name: str) -> bool:
    if len(y) and y.dtype.names and not y["event"].any():
        raise ValueError(f"None of the {len(y)} samples has an event, so nothing can be measured. Check its column.")
    if len(y) >= FEWEST_SAMPLES and (y != y[0]).any():
        if not family.is_censored:
            warn_of_codes(y, f"{whose(name)}The response")
        return True
    problem = (
        f"{whose(name)}The response is the same in all {len(y)} samples, so nothing can be measured. Check its column."
        if len(y) >= FEWEST_SAMPLES
        else f"{whose(name)}Only {len(y)} sample(s) have a response and a prediction, too few to evaluate."
    )
    if not name:
        raise ValueError(problem)
    warn(problem)
    return False


def _fitted(regress: Callable[..., np.ndarray], terms: np.ndarray, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The linear prediction of a plain regression, with an intercept."""
    varying = terms[np.ptp(terms, axis=1) > 0]
    centred = varying - varying.mean(axis=1, keepdims=True)
    design = np.vstack([np.ones(len(y)), centred / centred.std(axis=1, keepdims=True)])
    # BLAS may round equal rows differently, which would break their ties.
    return (regress(design, y, offset)[:, None] * design).sum(axis=0) + offset
