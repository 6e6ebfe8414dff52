"""A fitted linear model in the data's own units: all that prediction, the summary and a model file need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dtsright.families import family_named
from dtsright.families.base import Family
from dtsright.models import covariates as coding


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
    loss: str  # its family's name
    variable: str | None = None  # the layer, array or field that X was, where its source had a choice

    @property
    def family(self) -> Family:
        return family_named(self.loss)

    @property
    def labels(self) -> list[Any]:
        return [] if self.classes is None else self.classes.tolist()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 had two families, which its pickles tell apart by their classes.
        vars(self).update({"loss": "squared" if state["classes"] is None else "logistic"} | state)
