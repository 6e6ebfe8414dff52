"""``ts_right`` as a model that can be saved, summarised and used to predict."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dtsright.estimators.fitted import SparseLinearModel
from dtsright.estimators.loading import estimator_class
from dtsright.families.base import Family
from dtsright.inputs.arrays.checks import check_response
from dtsright.kernels.columns import DenseColumns
from dtsright.kernels.genotypes import Masks
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.method.history import PROGRESS
from dtsright.method.literal import ts_right
from dtsright.models.model import Model, feature_table, response_digest
from dtsright.passes.engine import Engine
from dtsright.passes.regions import Gather

OFF_CENTRE = 0.2  # the squared mean over the mean square, where the mean is half a standard deviation
FILL_ROWS = 5000  # from which the means that stand for missing values in prediction are taken


def fit_paper(table: LabelledMatrix, family: Family, **settings: Any) -> SparseLinearModel:
    """``settings`` are those of ``ts_right`` that are saved with the model. Where it runs is the context's to say."""
    y, classes = family.encode_plain(np.asarray(table.y), table.labels)
    check_response(y, family)
    fit = ts_right(table, y, loss=family, **settings)
    columns, rows = np.flatnonzero(fit.coef), slice(0, min(len(y), FILL_ROWS))
    with Engine(table.matrix) as engine:
        values = Gather("Taking the features' means", columns, rows).array(engine)
    counts, sums, squares = DenseColumns(values, table.matrix.missing).counts(Masks(rows.stop))
    response = family.derivative(np.zeros(rows.stop), y[rows].astype(float))
    if np.mean(response) ** 2 > OFF_CENTRE * np.mean(response**2) or (sums**2 > OFF_CENTRE * squares * counts).any():
        warn(
            "The paper's method has no intercept, and these data are not centred, so selected features may only stand "
            "in for one. Centre X and y, or leave out --method paper."
        )
    mean, square = np.array([sums, squares]) / np.maximum(counts, 1)
    features = feature_table(
        table, columns, mean, np.sqrt(np.maximum(square - mean**2, 0)), coef=fit.coef[columns], std_error=np.nan
    )
    terms = pd.DataFrame({"name": [], "coef": [], "std_error": []})
    estimator = estimator_class(family)(settings.get("sparsity", len(columns) or 1), refit=False, fit_intercept=False)
    shape, named = (len(fit.coef), len(y)), table.names is not None
    model = Model(*shape, named, 0.0, np.nan, features, [], terms, classes, family.name, table.variable)
    estimator._adopt(replace(model, response_digest=response_digest(y)))
    estimator.__dict__.update(
        history_=fit.history[PROGRESS], n_iter_=len(fit.history), converged_=True,
        shuffled_=fit.shuffled, passes_=fit.passes, n_dropped_=0, n_spoiled_=0, ts_right_=settings,
    )  # fmt: skip
    return estimator
