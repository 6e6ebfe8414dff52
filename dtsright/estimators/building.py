"""From an estimate on standardised columns to a model in the data's own units."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dtsright.estimators.training import Training
from dtsright.fitting.estimate import Estimate, Learnt
from dtsright.models.accuracy import Accuracy, assess
from dtsright.models.model import Model, feature_table
from dtsright.stats.regression import Scaling


def _conversion(training: Training, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
    """What each standardised coefficient is multiplied by, and what it adds to the intercept."""
    lead = np.ones(int(training.intercept))
    factors = training.y_scale / np.concatenate([lead, training.term_scale, scaling.scale])
    return factors, factors * np.concatenate([lead, -training.term_centre, -scaling.centre])


def build_model(training: Training, estimate: Estimate) -> Model:
    scaling, lead, fixed = estimate.scaling, int(training.intercept), len(training.sample.fixed)
    factors, to_intercept = _conversion(training, scaling)
    coef = factors * estimate.coef
    coef[:lead] = to_intercept @ estimate.coef
    if not np.isfinite(coef).all():
        raise ValueError("The coefficients overflow in the data's units. Rescale y, or the most extreme columns of X.")
    error = np.full(len(coef), np.nan)
    if estimate.covariance is not None:
        variances = factors**2 * estimate.covariance.diagonal()
        variances[:lead] = to_intercept @ (estimate.covariance @ to_intercept)
        error = np.sqrt(np.maximum(variances, 0))
    table, components = training.table, training.components
    features = feature_table(
        table, estimate.columns, scaling.fill, scaling.scale, coef=coef[fixed:], std_error=error[fixed:]
    )
    error[np.flatnonzero(training.tangled)] = np.nan
    names = [term for covariate in training.covariates for term in covariate.terms]
    intercept = float(coef[0] + training.y_centre - training.offset_centre) if lead else 0.0
    baseline = estimate.family.baseline_table(training.sample.y, intercept)
    return Model(
        n_features=table.matrix.shape[1],
        n_samples=len(training.sample.rows),
        named=table.names is not None,
        intercept=intercept if baseline is None else 0.0,
        intercept_error=float(error[0]) if lead and baseline is None else np.nan,
        features=features,
        covariates=training.covariates[: len(training.covariates) - len(components.loadings if components else ())],
        terms=pd.DataFrame({"name": names, "coef": coef[lead:fixed], "std_error": error[lead:fixed]}),
        classes=training.classes,
        loss=training.family.name,
        variable=table.variable,
        components=components if components and len(components.loadings) else None,
        response_digest=training.response_digest,
        offset=None if training.offset is None else "",
        baseline=baseline,
        transform=training.transform,
    )


def left_out_accuracy(training: Training, estimate: Estimate, learnt: Learnt) -> Accuracy:
    """The accuracy of the leave-one-out predictions, taken as the model's are: in the data's units, with the offset."""
    family, rows, y, linear = training.family, estimate.sample.rows, estimate.sample.y, learnt.left_out
    offset = (
        np.zeros(len(rows)) if training.offset is None else training.offset[training.sample.rows.searchsorted(rows)]
    )
    baseline = learnt.covariates_part
    if family.is_least_squares:
        y, linear, baseline = (training.y_centre + training.y_scale * each + offset for each in (y, linear, baseline))
    if family.is_censored:  # the baseline hazard has taken the intercept in
        linear = linear - _conversion(training, estimate.scaling)[1] @ estimate.coef + training.offset_centre
    accuracy = assess(family, rows, y, linear, (baseline - offset)[None], offset)
    return replace(accuracy, doubt=training.y_scale * learnt.doubt, transform=training.transform)
