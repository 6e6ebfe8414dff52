"""A fitted linear model in the data's own units: all that prediction, the summary and a model file need."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates
from dtsright.engine.engine import Engine
from dtsright.estimators import covariates as coding
from dtsright.estimators.training import Training
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import as_float
from dtsright.refit.estimate import Estimate
from dtsright.refit.workspace import Workspace

COMPLEMENT = str.maketrans("ACGT", "TGCA")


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
    names = [term for covariate in training.covariates for term in covariate.terms]
    return Model(
        n_features=table.matrix.shape[1],
        n_samples=len(training.sample.rows),
        named=table.features is not None,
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
    columns, swapped = _locate(model, table, owner)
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
    # Where the data count the other allele, x there is 2 - x here.
    prediction += 2 * coef[swapped].sum()
    order = np.argsort(columns)
    coef, fill = np.where(swapped, -coef, coef)[order], np.where(swapped, 2 - fill, fill)[order]
    for group, band, piece in engine.gather(columns[order], slice(0, rows), "Predicting"):
        values = as_float(piece, table.matrix.missing)
        prediction[band] += coef[group] @ np.where(np.isnan(values), fill[group, None], values)
    return prediction


def _locate(model: Model, table: LabelledMatrix, owner: str) -> tuple[np.ndarray, np.ndarray]:
    """Where the model's features are in ``table``, and which of them count the other allele there."""
    columns, width = model.features["index"].to_numpy(np.int64), table.matrix.shape[1]
    if not model.named or table.features is None:
        if width != model.n_features:
            raise ValueError(f"X has {width} features, but {owner} is expecting {model.n_features} features as input.")
        return columns, np.zeros(len(columns), bool)
    names, wanted = table.features["name"], model.features["name"]
    if width != model.n_features or not np.array_equal(names.to_numpy()[columns], wanted):
        found = names[names.isin(wanted)]
        if absent := wanted[~wanted.isin(found)].tolist():
            listed = ", ".join(absent[:20]) + (", ..." if len(absent) > 20 else "")
            raise ValueError(
                f"The data lack {len(absent)} of the model's {len(wanted)} features: {listed}. "
                "Add them; a column of missing values stands for the average."
            )
        if repeated := [*found[found.duplicated()], *wanted[wanted.duplicated()]]:
            raise ValueError(
                f"Several features are called {repeated[0]!r}, so it cannot be matched by name. Rename them."
            )
        columns = pd.Series(found.index, found.to_numpy())[wanted].to_numpy(np.int64)
    return columns, _swapped(model.features, table.features.iloc[columns])


def _swapped(fitted: pd.DataFrame, given: pd.DataFrame) -> np.ndarray:
    alleles = ["effect_allele", "other_allele"]
    swapped = np.zeros(len(fitted), bool)
    if not (set(alleles) <= set(fitted) and set(alleles) <= set(given)):
        return swapped
    pairs = zip(
        fitted["name"], fitted[alleles].to_numpy(str).tolist(), given[alleles].to_numpy(str).tolist(), strict=True
    )
    for number, (name, ours, theirs) in enumerate(pairs):
        # PLINK writes 0, and VCF a dot, for an allele that no sample has.
        same, opposite = (
            all(b in (a, "0", ".") for a, b in zip(order, theirs, strict=True)) for order in (ours, ours[::-1])
        )
        if not (same or opposite):
            strand = sorted(allele.translate(COMPLEMENT) for allele in theirs) == sorted(ours)
            raise ValueError(
                f"The variant {name} has the alleles {'/'.join(theirs)} here, but {'/'.join(ours)} in the model. "
                + (
                    "It looks to be on the other strand: flip it first."
                    if strand
                    else "Check that it is the same variant."
                )
            )
        swapped[number] = not same
    return swapped
