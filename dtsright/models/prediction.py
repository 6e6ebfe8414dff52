"""Linear predictions, for any number of models in one reading of their columns."""

from collections.abc import Sequence

import numpy as np

from dtsright.arguments import Covariates, DaskClient, Size
from dtsright.engine.engine import Engine
from dtsright.engine.sweeps.predictions import predict
from dtsright.inputs.ploidy import mean_copies
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models import covariates as coding
from dtsright.models.matching import check_ploidy, locate
from dtsright.models.model import Model


def linear_predictions(
    models: Sequence[Model],
    table: LabelledMatrix,
    covariates: Covariates,
    client: DaskClient,
    memory_budget: Size,
    owner: str = "the model",
) -> np.ndarray:
    """A (models, rows) array. ``owner`` names the models in an error."""
    predictions = np.array([_without_features(model, table, covariates) for model in models])
    if covariates is not None and not any(model.covariates for model in models):
        raise ValueError("The model was fitted without covariates, so it cannot use any.")
    found = [find_features(model, table, owner) for model in models]
    columns = np.unique(np.concatenate([own for own, _, _, _ in found]))
    coefs, fills = np.zeros((2, len(models), len(columns)))
    for number, (own, coef, fill, constant) in enumerate(found):
        at = np.searchsorted(columns, own)
        coefs[number, at], fills[number, at] = coef, fill
        predictions[number] += constant
    # Sending data that is already here to a cluster would cost more than the prediction.
    with Engine(table.matrix, client, memory_budget, here=not table.matrix.portable) as engine:
        return predictions + predict(engine, columns, coefs, fills)


def _without_features(model: Model, table: LabelledMatrix, covariates: Covariates) -> np.ndarray:
    if not model.covariates:
        return np.full(table.matrix.shape[0], model.intercept)
    if covariates is None:
        names = [covariate.name for covariate in model.covariates]
        raise ValueError(f"The model was fitted with the covariates {names}; prediction needs them too.")
    return model.intercept + model.terms["coef"].to_numpy() @ coding.encode(
        coding.as_frame(covariates, table), model.covariates
    )


def find_features(model: Model, table: LabelledMatrix, owner: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The model's columns in ``table``, their coefficients and fill values there, and a constant to add."""
    columns, swapped = model.features["index"].to_numpy(np.int64), np.zeros(len(model.features), bool)
    copies = np.full(len(columns), 2.0)
    if model.named and table.features is not None and table.names is not None:
        columns, swapped = locate(model.features, table.features) if len(columns) else (columns, swapped)
        if "effect_allele" in model.features and "effect_allele" in table.features:
            check_ploidy(model.features, copies := mean_copies(table, columns), swapped)
    elif (width := table.matrix.shape[1]) != model.n_features:
        raise ValueError(f"X has {width} features, but {owner} is expecting {model.n_features} features as input.")
    coef, fill = model.features["coef"].to_numpy(), model.features["fill"].to_numpy()
    # Where the data count the other allele, x there is copies - x here.
    return (
        columns,
        np.where(swapped, -coef, coef),
        np.where(swapped, copies - fill, fill),
        coef[swapped] @ copies[swapped],
    )
