"""A fitted linear model in the data's own units: all that prediction, the summary and a model file need."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates
from dtsright.engine.engine import Engine
from dtsright.estimators import covariates as coding
from dtsright.estimators.matching import check_ploidy, locate
from dtsright.estimators.training import Training
from dtsright.inputs.ploidy import mean_copies
from dtsright.inputs.variants import namesakes
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import as_float
from dtsright.refit.estimate import Estimate
from dtsright.refit.workspace import Workspace


@dataclass(frozen=True)
class Model:
    n_features: int
    n_samples: int
    named: bool  # whether the features had names; if not, they are called x0, x1, ...
    intercept: float
    intercept_error: float
    features: pd.DataFrame  # index, name, coef, std_error, fill, and what else the data said of each
    covariates: list[coding.Covariate]
    terms: pd.DataFrame  # name, coef and std_error of the covariates' terms
    classes: np.ndarray | None


def build_model(training: Training, workspace: Workspace, estimate: Estimate) -> Model:
    scaling = workspace.scaling(estimate.columns)
    transform = training.to_data_units(scaling.centre, scaling.scale)
    coef = transform @ estimate.coef
    if not np.isfinite(coef).all():
        raise ValueError("The coefficients overflow in the data's units. Rescale y, or the most extreme columns of X.")
    error = np.full(len(coef), np.nan)
    if estimate.covariance is not None:
        error = np.sqrt(np.maximum(np.einsum("ij,ij->i", transform @ estimate.covariance, transform), 0))
    lead, fixed = int(training.intercept), len(training.sample.fixed)
    table = training.table
    features = pd.DataFrame(
        {
            "index": estimate.columns,
            "name": pd.Series([f"x{column}" for column in estimate.columns], dtype=object),
            "coef": coef[fixed:],
            "std_error": error[fixed:],
            "fill": scaling.fill,
        }
    )
    if table.features is not None:
        for name in table.features.columns.difference(features.columns.drop("name"), sort=False):
            features[name] = table.features[name].to_numpy()[estimate.columns]
        if table.names is not None:
            features["namesakes"] = namesakes(table.features)[estimate.columns]
        if ((copies := mean_copies(table, estimate.columns)) != 2).any():
            features["copies"] = copies
    error[np.flatnonzero(training.tangled)] = np.nan
    names = [term for covariate in training.covariates for term in covariate.terms]
    return Model(
        n_features=table.matrix.shape[1],
        n_samples=len(training.sample.rows),
        named=table.names is not None,
        intercept=float(coef[0] + training.y_centre) if lead else 0.0,
        intercept_error=float(error[0]) if lead else np.nan,
        features=features,
        covariates=training.covariates,
        terms=pd.DataFrame({"name": names, "coef": coef[lead:fixed], "std_error": error[lead:fixed]}),
        classes=training.classes,
    )


def linear_prediction(
    model: Model, table: LabelledMatrix, covariates: Covariates, engine: Engine, owner: str
) -> np.ndarray:
    """Reads only the selected columns."""
    rows = table.matrix.shape[0]
    columns, swapped = model.features["index"].to_numpy(np.int64), np.zeros(len(model.features), bool)
    copies = np.full(len(columns), 2.0)
    if model.named and table.features is not None and table.names is not None:
        columns, swapped = locate(model.features, table.features)
        if "effect_allele" in model.features and "effect_allele" in table.features:
            check_ploidy(model.features, copies := mean_copies(table, columns), swapped)
    elif (width := table.matrix.shape[1]) != model.n_features:
        raise ValueError(f"X has {width} features, but {owner} is expecting {model.n_features} features as input.")
    prediction = np.full(rows, model.intercept)
    if model.covariates:
        if covariates is None:
            names = [covariate.name for covariate in model.covariates]
            raise ValueError(f"The model was fitted with the covariates {names}; prediction needs them too.")
        prediction += model.terms["coef"].to_numpy() @ coding.encode(
            coding.as_frame(covariates, table), model.covariates
        )
    elif covariates is not None:
        raise ValueError("The model was fitted without covariates, so it cannot use any.")
    if not len(columns):
        return prediction
    coef, fill = model.features["coef"].to_numpy(), model.features["fill"].to_numpy()
    # Where the data count the other allele, x there is copies - x here.
    prediction += coef[swapped] @ copies[swapped]
    order = np.argsort(columns)
    coef, fill = np.where(swapped, -coef, coef)[order], np.where(swapped, copies - fill, fill)[order]
    for group, band, piece in engine.gather(columns[order], slice(0, rows), "Predicting"):
        values = as_float(piece, table.matrix.missing)
        prediction[band] += coef[group] @ np.where(np.isnan(values), fill[group, None], values)
    return prediction
