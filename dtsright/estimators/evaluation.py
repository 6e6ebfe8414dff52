"""How well a model predicts other samples."""

from contextlib import AbstractContextManager

import pandas as pd

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.fitted import SparseLinearModel
from dtsright.families import family_for
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.vectors import as_vector
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models.accuracy import Accuracy
from dtsright.models.assessing import assess_models, assess_score, check_prevalence, genetic_score, with_rival
from dtsright.models.model import Model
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
    prevalence: float | None = None,
    against: SparseLinearModel | Score | None = None,
) -> pd.DataFrame:
    """The accuracy of a fitted model, or of a score from ``load_scores``, on samples that it was not fitted on.

    Parameters
    ----------
    y : rows where it is missing are left out
    covariates : the score is adjusted for all of them. The whole prediction is measured if the model's are among them.
    by : a label for each row, such as its ancestry. Each group is measured too.
    offset, min_overlap : as in ``predict``
    prevalence : the share of cases in the population, for R² on the liability scale
    against : a second model or score, for paired differences

    Returns
    -------
    A DataFrame of ``group`` ("all" first), ``metric``, its ``value`` with the ``lower`` and ``upper`` end of a 95%
    interval, its ``baseline`` value for the covariates alone, and the ``samples``, with their ``cases`` or ``events``.

    The whole prediction comes first. Numbers get "r2" (as scikit-learn's ``r2_score``), "squared_correlation" and
    "rmse". Classes get "auc", "log_loss", "calibration_slope" and "calibration_intercept". Counts get
    "deviance_explained" and those of numbers, and times "concordance". A score file gets only the first.

    Then comes what the score adds to covariates that are fitted in these samples: "added_r2", its effect or ratio for
    one standard deviation, and that of its top 1%, 5% and 10%. The manual's page on scores has them all.
    """
    fitted, table = applied_to(model, X)
    groups = None if by is None else as_vector(by, "by", table)
    check_prevalence(prevalence, bool((family_for(y) if isinstance(fitted, Score) else fitted.family).class_count))
    rival = None if against is None else applied_to(against, X, "against")
    with running_as(model):
        found = accuracy_of(model, X, y, covariates, offset, min_overlap)
        found = with_rival(found, rival[0], genetic_score(*rival, min_overlap)) if rival else found
    return found.table(groups, prevalence)


def accuracy_of(
    model: SparseLinearModel | Score,
    X: MatrixLike,
    y: VectorLike,
    covariates: Covariates,
    offset: PerRow,
    min_overlap: float,
) -> Accuracy:
    fitted, table = applied_to(model, X)
    with running_as(model):
        if isinstance(fitted, Score):
            return assess_score(fitted, table, y, covariates, offset, min_overlap)
        return assess_models({"": fitted}, table, {"": y}, covariates, offset, min_overlap)[""]


def applied_to(
    model: SparseLinearModel | Score, X: MatrixLike, name: str = "model"
) -> tuple[Model | Score, LabelledMatrix]:
    if isinstance(model, Score):
        return model, as_labelled(X)
    if not isinstance(model, SparseLinearModel):
        raise ValueError(f"{name} must be one of dtsright's estimators, or come from load_scores, not a {type(model)}.")
    table = model._labelled(X)
    return model._model, table


def running_as(model: SparseLinearModel | Score) -> AbstractContextManager:
    return running(getattr(model, "client", None), getattr(model, "memory_budget", None))
