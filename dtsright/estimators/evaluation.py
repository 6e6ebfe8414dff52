"""How well a model predicts other samples."""

import pandas as pd

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.base import SparseLinearModel
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.vectors import as_vector
from dtsright.models.accuracy import Accuracy, assess_models, assess_score
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.models.score import Score
from dtsright.passes.context import running


def evaluate(
    model: SparseLinearModel | Score,
    X: MatrixLike,
    y: VectorLike,
    covariates: Covariates = None,
    by: PerRow = None,
    *,
    offset: PerRow = None,
    min_overlap: float = MIN_OVERLAP,
) -> pd.DataFrame:
    """The accuracy of a fitted model, or of a score from ``load_scores``, on samples that it was not fitted on.

    Parameters
    ----------
    y : rows where it is missing are left out
    by : a label for each row, such as its ancestry. Each group is measured too.
    offset, min_overlap : as in ``predict``

    Returns
    -------
    A DataFrame of ``group`` ("all" first), ``metric``, its ``value`` with the ``lower`` and ``upper`` end of a 95%
    interval, its ``baseline`` value for the covariates alone, and the number of ``samples``. Numbers get "r2" (as
    scikit-learn's ``r2_score``), "squared_correlation" and "rmse". Classes get "auc", "log_loss", "calibration_slope"
    and "calibration_intercept". Counts get "deviance_explained" and those of numbers, and times "concordance". A score
    gets only the first, after a regression on these samples.
    """
    groups = None if by is None else as_vector(by, "by", as_labelled(X))
    return accuracy_of(model, X, y, covariates, offset, min_overlap).table(groups)


def accuracy_of(
    model: SparseLinearModel | Score,
    X: MatrixLike,
    y: VectorLike,
    covariates: Covariates,
    offset: PerRow,
    min_overlap: float,
) -> Accuracy:
    if isinstance(model, Score):
        return assess_score(model, as_labelled(X), y, covariates, offset, min_overlap)
    if not isinstance(model, SparseLinearModel):
        raise ValueError(f"model must be one of dtsright's estimators, or come from load_scores, not a {type(model)}.")
    table = model._labelled(X)
    with running(model.client, model.memory_budget):
        return assess_models({"": model._model}, table, {"": y}, covariates, offset, min_overlap)[""]
