"""A fitted linear model in the data's own units: all that prediction, the summary and a model file need."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dtsright.estimators import covariates as coding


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
