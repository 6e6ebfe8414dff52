"""Linear predictions, for any number of models in one reading of their columns."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dtsright.arguments import Covariates, DaskClient, Size
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models import covariates as coding
from dtsright.models.model import Model
from dtsright.models.overlap import MIN_OVERLAP, report_overlap, require_overlap
from dtsright.models.sums import Weights, find, weighted_sums
from dtsright.stats.checks import fraction

GENOTYPE_FIELD = "call_"  # calls, dosages and probabilities stand for each other
FEWEST_FOR_NO_CALLS = 10  # rows; with fewer, a feature without any value may just be missing by chance


@dataclass(frozen=True)
class Scoring:
    """How predictions are made."""

    client: DaskClient = None
    memory_budget: Size = None
    min_overlap: float = MIN_OVERLAP
    owner: str = "the model"  # for an error


def linear_predictions(
    models: Mapping[str, Model], table: LabelledMatrix, covariates: Covariates, scoring: Scoring
) -> np.ndarray:
    """A (models, rows) array. One model alone has the name ""."""
    if covariates is not None and not any(model.covariates for model in models.values()):
        raise ValueError("The model was fitted without covariates, so it cannot use any.")
    known = [covariate for model in models.values() for covariate in model.covariates]
    fixed = [_without_features(name, model, table, covariates, known) for name, model in models.items()]
    return np.array(fixed) + genetic_scores(models, table, scoring)


def genetic_scores(models: Mapping[str, Model], table: LabelledMatrix, scoring: Scoring) -> np.ndarray:
    """The features' part of ``linear_predictions``."""
    least, every = fraction("min_overlap", scoring.min_overlap), []
    for fitted in {model.variable for model in models.values()}:
        _check_variable(fitted, table.variable)
    for model in models.values():
        match = find(model.features, model.named, model.n_features, table, scoring.owner)
        require_overlap(model.features, match, least)
        every.append(Weights(model.features, model.features["coef"].to_numpy()[None], match))
    sums, matches = weighted_sums(every, table, scoring.client, scoring.memory_budget)
    for (name, model), match in zip(models.items(), matches, strict=True):
        if table.matrix.shape[0] >= FEWEST_FOR_NO_CALLS:
            require_overlap(model.features, match, least)
        report_overlap(model.features, match, _whose(name))
    return np.concatenate(sums)


def _whose(name: str) -> str:
    return f"For the response {name!r}: " * bool(name)


def _check_variable(fitted: str | None, given: str | None) -> None:
    if fitted and given and fitted != given and not any(name.startswith(GENOTYPE_FIELD) for name in (fitted, given)):
        warnings.warn(
            f"The model was fitted on {fitted!r}, but X here is {given!r}. Unless they are on one scale, the "
            "predictions are wrong. Name the right layer or array with --variable (variable= in open_data).",
            stacklevel=2,
        )


def _without_features(
    name: str, model: Model, table: LabelledMatrix, covariates: Covariates, known: list[coding.Covariate]
) -> np.ndarray:
    if not model.covariates:
        return np.full(table.matrix.shape[0], model.intercept)
    if covariates is None:
        names = [covariate.name for covariate in model.covariates]
        raise ValueError(
            f"The model was fitted with the covariates {names}; prediction needs them too. The genetic score does not."
        )
    frame = coding.as_frame(covariates, table)
    if (outside := coding.has_other_level(frame, model.covariates, known)).any():
        warnings.warn(
            f"{_whose(name)}{outside.sum():,} samples get no prediction, as they have a level of a covariate that none "
            "had in the fit.",
            stacklevel=2,
        )
    result = np.full(len(frame), np.nan)
    result[~outside] = model.intercept + model.terms["coef"].to_numpy() @ coding.encode(
        frame[~outside], model.covariates
    )
    return result
