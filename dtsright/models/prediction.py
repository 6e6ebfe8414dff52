"""Linear predictions, for any number of models in one reading of their columns."""

from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, PerRow
from dtsright.inputs.arrays.checks import check_offset
from dtsright.inputs.arrays.vectors import as_numbers
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models import covariates as coding
from dtsright.models.components import Components
from dtsright.models.model import Model
from dtsright.models.overlap import FIT_AGAIN, report_overlap, require_overlap
from dtsright.models.sums import Weights, find, weighted_sums
from dtsright.stats.checks import fraction
from dtsright.stats.stack import Stacked, stacked

GENOTYPE_FIELD = "call_"  # calls, dosages and probabilities stand for each other
FEWEST_FOR_NO_CALLS = 10  # rows; with fewer, a feature without any value may just be missing by chance


def linear_predictions(
    models: Mapping[str, Model], table: LabelledMatrix, covariates: Covariates, offset: PerRow, min_overlap: float
) -> np.ndarray:
    """A (models, rows) array. One model alone has the name ""."""
    offsets = offsets_for(models, offset, table)
    return np.array([linear + offsets for linear, *_ in predictions_with_terms(models, table, covariates, min_overlap)])


def offsets_for(models: Mapping[str, Model], offset: PerRow, table: LabelledMatrix) -> np.ndarray:
    """The offset of each row. It is NaN where it is missing, and so then is the prediction."""
    if offset is not None:
        if (gaps := np.isnan(values := as_numbers(offset, "offset", table))).any():
            warn(f"{gaps.sum():,} samples get no prediction, as they have no offset. Fill it in.")
        for family in {model.loss: model.family for model in models.values()}.values():
            check_offset(values, family)
        return values
    if any(model.offset is not None for model in models.values()):
        warn(
            "The model was fitted with an offset, and here it is taken as 0. Pass offset= (--offset), with zeros if "
            "that is what you want."
        )
    return np.zeros(table.matrix.shape[0])


def predictions_with_terms(
    models: Mapping[str, Model], table: LabelledMatrix, covariates: Covariates, min_overlap: float
) -> Iterator[tuple[np.ndarray, Stacked, np.ndarray]]:
    """Each model's linear prediction, the (terms, rows) of its covariates and principal components, and its score."""
    if covariates is not None and not any(model.covariates for model in models.values()):
        raise ValueError("The model was fitted without covariates, so it cannot use any.")
    if covariates is None and (names := [each.name for model in models.values() for each in model.covariates]):
        raise ValueError(
            f"The model was fitted with the covariates {list(dict.fromkeys(names))}; prediction needs them too. "
            "The genetic score does not."
        )
    frame = (
        pd.DataFrame(index=range(table.matrix.shape[0])) if covariates is None else coding.as_frame(covariates, table)
    )
    known = [covariate for model in models.values() for covariate in model.covariates]
    terms = (_terms(name, model, frame, known) for name, model in models.items())
    first = next(terms)  # before X is read, so that bad covariates fail early
    scores = genetic_scores(models, table, min_overlap)
    latest: tuple[Components, np.ndarray] | None = None  # many responses share theirs
    for model, (own, outside), score in zip(models.values(), chain([first], terms), scores, strict=True):
        if components := model.components:
            if not (latest and components.equals(latest[0])):
                latest = components, components.project(table, min_overlap)
            own = stacked(own, latest[1])
        yield np.where(outside, np.nan, model.intercept + model.terms["coef"].to_numpy() @ own + score), own, score


def genetic_scores(models: Mapping[str, Model], table: LabelledMatrix, min_overlap: float) -> np.ndarray:
    """The features' part of ``linear_predictions``."""
    least, every = fraction("min_overlap", min_overlap), {}
    for fitted in {model.variable for model in models.values()}:
        _check_variable(fitted, table.variable)
    for name, model in models.items():
        match = find(model.features, model.named, model.n_features, table, model.family.estimator)
        require_overlap(model.features, match, least)
        every[name] = Weights(model.features, model.features["coef"].to_numpy()[None], match)
    return checked_sums(every, table, least)


def checked_sums(
    every: Mapping[str, Weights], table: LabelledMatrix, least: float, cure: str = FIT_AGAIN
) -> np.ndarray:
    """A row for each score. Only reading shows which features have no values, so the overlap is checked again."""
    sums, matches = weighted_sums([*every.values()], table)
    for (name, weights), match in zip(every.items(), matches, strict=True):
        if table.matrix.shape[0] >= FEWEST_FOR_NO_CALLS:
            require_overlap(weights.features, match, least, cure)
        report_overlap(weights.features, match, whose(name))
    return np.concatenate(sums)


def whose(name: str) -> str:
    return f"For the response {name!r}: " * bool(name)


def _check_variable(fitted: str | None, given: str | None) -> None:
    if fitted and given and fitted != given and not any(name.startswith(GENOTYPE_FIELD) for name in (fitted, given)):
        warn(
            f"The model was fitted on {fitted!r}, but X here is {given!r}. Unless they are on one scale, the "
            "predictions are wrong. Name the right layer or array with --variable (variable= in open_data)."
        )


def _terms(name: str, model: Model, frame: pd.DataFrame, known: list[coding.Covariate]) -> tuple[Stacked, np.ndarray]:
    """A model's covariates as (terms, rows), and the rows that get no prediction."""
    if (outside := coding.has_other_level(frame, model.covariates, known)).any():
        warn(
            f"{whose(name)}{outside.sum():,} samples get no prediction, as they have a level of a covariate that none "
            "had in the fit. Merge that level with another."
        )
    inside = coding.encode(frame, model.covariates, np.flatnonzero(~outside))
    coding.warn_of_other_scales(inside, model.covariates, whose(name))
    if not outside.any():
        return inside, outside
    terms = np.zeros((len(inside), len(frame)))
    terms[:, ~outside] = inside
    return terms, outside
