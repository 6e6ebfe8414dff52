"""Looks at the data for the pictures: whether they need a robust fit, and how their columns correlate."""

from dataclasses import dataclass

import numpy as np

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.base import SparseLinearModel
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.base import Matrix
from dtsright.matrix.values import as_float
from dtsright.passes.engine import Engine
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
    table = as_labelled(X)
    matrix = table.matrix
    rows, count = np.minimum(matrix.shape, SAMPLE_SHAPE).tolist()
    values = np.empty((count, rows))
    with Engine(matrix, model.client, model.memory_budget, here=not matrix.portable) as engine:
        for group, band, piece in engine.gather(
            np.arange(count) * matrix.shape[1] // count, slice(0, rows), "Sampling X"
        ):
            values[group, band] = as_float(piece, matrix.missing)
    # The carriers of a rare allele are many standard deviations out, yet no outliers.
    variants = table.features is not None and "effect_allele" in table.features
    measured = [column for column in values if not _is_genotype(column, variants)]
    features = np.concatenate([np.empty(0), *map(_sizes, measured)])
    extreme = float(np.mean(features > EXTREME)) if len(features) else 0.0
    far = f"{extreme:.2%} of feature values lie beyond {EXTREME} standard deviations"
    notes = [far if measured else "the features lie between 0 and 2, so have no tails"]
    residuals, cost = None, 1.0
    if (errors := model._errors(X, y, covariates, offset)) is not None:
        errors = errors[~np.isnan(errors)]
        if len(residuals := _sizes(errors)):
            errors = errors - np.median(errors)
            robust = location_variances(errors, np.ones(len(errors)), 2 * np.abs(errors).mean() * WIDTHS / 4).min()
            cost = max(errors.var() / len(errors) / robust, 1)
        notes.insert(0, f"least squares would need {cost:.1f} times the rows")
    needed = cost > WORTHWHILE or extreme > EXTREME_SHARE
    verdict = "A robust fit is needed" if needed else "The tails are light, so an ordinary fit would do"
    return Tails(features, residuals, f"{verdict}:\n" + ",\nand ".join(notes))


def squared_correlations(model: SparseLinearModel, matrix: Matrix, lead: int, columns: np.ndarray) -> np.ndarray:
    """Of one column with each of some sorted ones. A missing value stands at its column's mean."""
    rows, own = slice(0, matrix.shape[0]), np.empty(matrix.shape[0])
    sums = np.zeros((len(columns), 5))
    with Engine(matrix, model.client, model.memory_budget, here=not matrix.portable) as engine:
        for _, band, piece in engine.gather(np.array([lead]), rows, "Reading a locus"):
            own[band] = as_float(piece, matrix.missing)[0]
        own = np.nan_to_num(own - np.nanmean(own))
        for group, band, piece in engine.gather(columns, rows, "Reading a locus"):
            for at, stored in zip(np.arange(len(columns))[group], piece, strict=True):
                known = ~np.isnan(values := as_float(stored, matrix.missing, np.float64))
                values, beside = values[known], own[band][known]
                sums[at] += len(values), values.sum(), values @ values, values @ beside, beside.sum()
    count, total, square, product, paired = sums.T
    mean = total / np.maximum(count, 1)
    return (product - mean * paired) ** 2 / np.maximum((square - mean * total) * (own @ own), 1e-300)


def _is_genotype(values: np.ndarray, dosages: bool) -> bool:
    values = values[~np.isnan(values)]
    return bool(np.all((values >= 0) & (values <= 2) if dosages else np.isin(values, (0, 1, 2))))


def _sizes(values: np.ndarray) -> np.ndarray:
    values = values[~np.isnan(values)]
    if not len(values) or not np.ptp(values):
        return np.empty(0)
    (centre,), (scale,) = winsorised_moments(values[None])
    return np.abs(values - centre) / scale
