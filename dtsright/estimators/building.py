"""From an estimate on standardised columns to a model in the data's own units."""

import numpy as np
import pandas as pd

from dtsright.estimators.training import Training
from dtsright.fitting.estimate import Estimate
from dtsright.models.model import Model, feature_table


def build_model(training: Training, estimate: Estimate) -> Model:
    scaling, lead, fixed = estimate.scaling, int(training.intercept), len(training.sample.fixed)
    factors = training.y_scale / np.concatenate([np.ones(lead), training.term_scale, scaling.scale])
    # The intercept is a sum over all the standardised coefficients.
    to_intercept = factors * np.concatenate([np.ones(lead), -training.term_centre, -scaling.centre])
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
        offset="" if training.has_offset else None,
        baseline=baseline,
    )
