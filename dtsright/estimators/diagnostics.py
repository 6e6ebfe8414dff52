"""Looks at the data for the pictures: whether they need a robust fit, and how their columns correlate."""

from dataclasses import dataclass

import numpy as np

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.fitted import SparseLinearModel
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.vectors import as_numbers
from dtsright.matrix.values import are_genotypes, as_float
from dtsright.passes.context import running
from dtsright.passes.engine import Engine
from dtsright.passes.regions import Gather
from dtsright.stats.mean_target import WIDTHS, location_variances
from dtsright.stats.scaling import winsorised_moments

SAMPLE_SHAPE = (5000, 200)  # of X that is looked at
EXTREME = 6  # standard deviations; a normal value is beyond it once in 500 million
EXTREME_SHARE = 0.001
WORTHWHILE = 1.2  # times the rows


@dataclass(frozen=True)
class Tails:
    """Sizes of values, in robust standard deviations."""

    features: np.ndarray
    residuals: np.ndarray | None  # None unless the noise is additive
    verdict: str


def diagnose(model: SparseLinearModel, X: MatrixLike, y: VectorLike, covariates: Covariates, offset: PerRow) -> Tails:
    matrix = (table := as_labelled(X)).matrix
    rows, count = np.minimum(matrix.shape, SAMPLE_SHAPE).tolist()
    with running(model.client, model.memory_budget), Engine(matrix) as engine:
        stored = Gather("Sampling X", np.arange(count) * matrix.shape[1] // count, slice(0, rows)).array(engine)
    # The carriers of a rare allele are many standard deviations out, yet no outliers. Nor are an indicator's ones.
    values = as_float(stored, matrix.missing)
    measured = list(values[~are_genotypes(values) & ~np.isin(np.nan_to_num(values), (0, 1)).all(axis=1)])
    features = np.concatenate([np.empty(0), *map(_sizes, measured)])
    extreme = float(np.mean(features > EXTREME)) if len(features) else 0.0
    far = f"{extreme:.2%} of feature values lie beyond {EXTREME} standard deviations"
    notes = [far if measured else "the features lie between 0 and 2, so have no tails"]
    residuals, cost = None, 1.0
    if model.family.is_least_squares:
        y = as_numbers(model._model.on_its_scale(y, table), "y", table)
        errors = y - model.predict(X, covariates, offset=offset)
        errors = errors[~np.isnan(errors)]
        if len(residuals := _sizes(errors)):
            errors = errors - np.median(errors)
            robust = location_variances(errors, np.ones(len(errors)), 2 * np.abs(errors).mean() * WIDTHS / 4).min()
            cost = max(errors.var() / len(errors) / robust, 1)
        notes.insert(0, f"least squares would need {cost:.1f} times the rows")
    needed = cost > WORTHWHILE or extreme > EXTREME_SHARE
    verdict = "A robust fit is needed" if needed else "The tails are light, so an ordinary fit would do"
    return Tails(features, residuals, f"{verdict}:\n" + ",\nand ".join(notes))


def _sizes(values: np.ndarray) -> np.ndarray:
    values = values[~np.isnan(values)]
    if not len(values) or not np.ptp(values):
        return np.empty(0)
    (centre,), (scale,) = winsorised_moments(values[None])
    return np.abs(values - centre) / scale
