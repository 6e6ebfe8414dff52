"""``ts_right`` as a model that can be saved, summarised and used to predict."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from dtsright.engine.engine import Engine
from dtsright.estimators.base import UNSAVED_PARAMETERS, SparseLinearModel
from dtsright.estimators.building import feature_table
from dtsright.estimators.classes import named_classes, two_classes
from dtsright.estimators.linear import TSRightClassifier, TSRightRegressor
from dtsright.estimators.model import Model
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import as_float
from dtsright.method.history import PROGRESS
from dtsright.method.literal import ts_right

OFF_CENTRE = 0.2  # the squared mean over the mean square, where the mean is half a standard deviation
FILL_ROWS = 5000  # from which the means that stand for missing values in prediction are taken


def fit_paper(table: LabelledMatrix, classify: bool, **settings: Any) -> SparseLinearModel:
    """``settings`` are those of ``ts_right``."""
    y, classes = np.asarray(table.y), None
    if classify:
        classes = two_classes(y[pd.notna(y)])
        y = np.where(pd.isna(y), np.nan, y == classes[1]).astype(float)
        classes = named_classes(classes, table)
    fit = ts_right(table, y, loss="logistic" if classify else "squared", **settings)
    columns, rows = np.flatnonzero(fit.coef), slice(0, min(len(y), FILL_ROWS))
    sums, squares, counts = np.zeros((3, len(columns)))
    with Engine(table.matrix, settings.get("client"), here=not table.matrix.portable) as engine:
        for group, _, piece in engine.gather(columns, rows, "Taking the features' means") if len(columns) else ():
            values = as_float(piece, table.matrix.missing)
            sums[group] += np.nansum(values, axis=1)
            squares[group] += np.nansum(np.square(values, dtype=float), axis=1)
            counts[group] += (~np.isnan(values)).sum(axis=1)
    response = y[rows] - 0.5 * classify
    if np.mean(response) ** 2 > OFF_CENTRE * np.mean(response**2) or (sums**2 > OFF_CENTRE * squares * counts).any():
        warnings.warn(
            "The paper's method has no intercept, and these data are not centred, so selected features may only stand "
            "in for one. Centre X and y, or leave out --method paper.",
            stacklevel=2,
        )
    features = feature_table(table, columns, fit.coef[columns], np.nan, sums / np.maximum(counts, 1))
    terms = pd.DataFrame({"name": [], "coef": [], "std_error": []})
    kind = TSRightClassifier if classify else TSRightRegressor
    estimator = kind(settings.get("sparsity", len(columns) or 1), refit=False, fit_intercept=False)
    estimator._adopt(Model(len(fit.coef), len(y), table.names is not None, 0.0, np.nan, features, [], terms, classes))
    saved = {name: value for name, value in settings.items() if name not in UNSAVED_PARAMETERS}
    estimator.__dict__.update(
        history_=fit.history[PROGRESS], n_iter_=len(fit.history), converged_=True,
        shuffled_=fit.shuffled, passes_=fit.passes, n_dropped_=0, n_spoiled_=0, ts_right_=saved,
    )  # fmt: skip
    return estimator
