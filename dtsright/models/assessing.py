"""From a model or a score, and other samples, to its ``Accuracy``. All that can be wrong with them is found here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, PerRow, VectorLike
from dtsright.families import family_for
from dtsright.families.base import Family
from dtsright.inputs.arrays.checks import check_offset, warn_of_codes
from dtsright.inputs.arrays.responses import as_offset, as_times
from dtsright.inputs.arrays.vectors import as_vector
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models import covariates as coding
from dtsright.models.accuracy import Accuracy, Scored, assess, assess_refitted
from dtsright.models.model import Model, response_digest
from dtsright.models.prediction import genetic_scores, offsets_for, predictions_with_terms, whose
from dtsright.models.score import Score
from dtsright.stats.checks import fraction
from dtsright.stats.survival import values_of

FEWEST_SAMPLES = 3
REVERSED = 3  # standard errors


def genetic_score(model: Model | Score, table: LabelledMatrix, min_overlap: float) -> np.ndarray:
    return (
        model.of(table, min_overlap) if isinstance(model, Score) else genetic_scores({"": model}, table, min_overlap)[0]
    )


def check_prevalence(prevalence: float | None, has_classes: bool) -> None:
    if prevalence is None:
        return
    if fraction("prevalence", prevalence) in (0, 1):
        raise ValueError(f"prevalence is the share of the population that are cases, such as 0.05, not {prevalence}.")
    if not has_classes:
        raise ValueError("prevalence is for cases and controls, and this response has none. Leave it out.")


def with_rival(found: Accuracy, rival: Model | Score, score: np.ndarray) -> Accuracy:
    """``score`` is the rival's, for all rows."""
    if isinstance(rival, Model) and _was_fitted_on(rival, found.y):
        warn("These are the samples on which the second model was fitted, so its figures are too good. Use others.")
    if _is_reversed(replace(found, refitted=False), score[found.rows]):
        warn("A higher second score goes with a lower response. The differences leave its sign aside.")
    return replace(found, scored=found.scored and replace(found.scored, against=score[found.rows]))


def _was_fitted_on(model: Model, y: np.ndarray) -> bool:
    return response_digest(y[~np.isnan(values_of(y))], model.transform) in (model.response_digest or "").split()


def assess_models(
    models: Mapping[str, Model],
    table: LabelledMatrix,
    responses: Mapping[str, Any],
    covariates: Covariates,
    offset: PerRow,
    min_overlap: float,
) -> dict[str, Accuracy]:
    """The covariates may be others than a model's. A response with too few values is left out, unless it is alone."""
    observed = {
        name: _observed(model.family, model.labels, model.on_its_scale(responses[name], table), table)
        for name, model in models.items()
    }
    offsets = offsets_for(models, offset, table)
    frame = None if covariates is None else coding.as_frame(covariates, table)
    needed = [each for model in models.values() for each in model.covariates]
    is_whole = frame is None or _has_covariates(frame, needed)
    # Without its covariates, a model still has its score and its principal components.
    applied = models if is_whole else {name: _without_covariates(model) for name, model in models.items()}
    predictions = predictions_with_terms(applied, table, frame if is_whole and needed else None, min_overlap)
    found = {}
    for (name, model), (linear, terms, score) in zip(applied.items(), predictions, strict=True):
        y, family, whole = observed[name], model.family, linear + offsets
        if _was_fitted_on(model, y):
            warn(
                f"{whose(name)}These are the samples of the fit, so the figures are too good. Use others, or see "
                "those that fit --holdout prints."
            )
        if not _can_judge(y[rows := np.flatnonzero(~np.isnan(values_of(y) + whole))], family, name):
            continue
        own, names = np.asarray(terms[:, rows]), [each.name for each in model.covariates]
        further, others = _further_terms(frame, rows, names, is_whole)
        names += [*others, *(model.components.names if model.components else ())]
        scored = Scored(score[rows], np.vstack([own, further]), names, offsets[rows])
        if is_whole:
            accuracy = replace(assess(family, rows, y[rows], whole[rows], own, offsets[rows]), scored=scored)
        else:
            accuracy = assess_refitted(family, rows, y[rows], scored)
        found[name] = replace(accuracy, transform=model.transform)
        _warn_if_reversed(found[name], whole[rows] if is_whole else scored.score, name)
    return found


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
    terms, names = _further_terms(None if covariates is None else coding.as_frame(covariates, table), rows, [], False)
    scored = Scored(score.of(table, min_overlap)[rows], terms, names, offsets)
    _warn_if_reversed(found := assess_refitted(family, rows, y[rows], scored), scored.score, "")
    return found


def _has_covariates(frame: pd.DataFrame, needed: list[coding.Covariate]) -> bool:
    """Whether the models can use these: none may lack, or have levels or codes that no fit saw."""
    levels: dict[str, dict[str, None]] = {}
    for each in needed:
        levels.setdefault(each.name, {}).update(dict.fromkeys(each.levels or ()))
    merged = {
        each.name: replace(each, levels=[*own], fill=[0.0] * (len(own) - 1)) if (own := levels[each.name]) else each
        for each in needed
    }
    try:
        coding.encode(frame, [*merged.values()])
    except ValueError as error:
        warn(f"Only the score is measured, beside this cohort's covariates, and not the whole prediction. {error}")
        return False
    return True


def _without_covariates(model: Model) -> Model:
    return replace(model, covariates=[], terms=model.terms[sum(len(each.terms) for each in model.covariates) :])


def _further_terms(
    frame: pd.DataFrame | None, rows: np.ndarray, taken: list[str], is_optional: bool
) -> tuple[np.ndarray, list[str]]:
    """The cohort's own covariates, beyond those that are ``taken``: their (terms, rows), and their names."""
    if frame is None or (taken and list(frame) == [f"covariate{number}" for number in range(len(taken))]):
        return np.empty((0, len(rows))), []
    frame, learnt = frame.drop(columns=taken).iloc[rows], []
    for name in frame:
        try:
            learnt += coding.learn(frame[[name]])
        except ValueError as error:
            if not is_optional:
                raise
            warn(f"The score is not adjusted for {name!r}. {error}")
    names = [each.name for each in learnt]
    return np.asarray(coding.encode(frame[names], learnt)), names


def _is_reversed(found: Accuracy, score: np.ndarray) -> bool:
    """A score that was refitted here would hide even a slight reversal."""
    residual = found.family.residuals(found.baseline * found.refitted, found.y)
    parts = (residual - residual.mean()) * (score - score.mean())
    return bool(parts.sum() < (0 if found.refitted else -REVERSED * np.linalg.norm(parts)))


def _warn_if_reversed(found: Accuracy, score: np.ndarray, name: str) -> None:
    if _is_reversed(found, score):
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
