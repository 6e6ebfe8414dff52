"""What every kind of fit gives."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dtsright.families.base import Family
from dtsright.stats.regression import Coefficients, Scaling
from dtsright.stats.sample import Sample


@dataclass(frozen=True)
class Learnt:
    variance_explained: float  # by the features, of what the covariates leave; see Family.explained_share
    variance_scale: str
    n_effects: float
    noise_df: float | None  # of Student's t
    left_out: np.ndarray  # each row's linear prediction from the other rows
    covariates_part: np.ndarray  # what the fixed terms and the offset explain of that
    doubt: np.ndarray | float  # how far one standard error in their correction would move the predictions
    scaled: np.ndarray  # y on the scale of the fit, in the units of the coefficients


@dataclass(frozen=True)
class Estimate(Coefficients):
    covariance: Any  # an array, dense or sparse; or None
    sample: Sample  # without the spoiled rows
    family: Family  # a loss that suits this data's noise, and has the mean as its target
    history: pd.DataFrame
    unsettled: str | None  # what did not converge, and the cure
    scaling: Scaling  # of its columns
    learnt: Learnt | None = None  # by a fit of many small effects
    signal_left: bool = False  # whether the other columns together hold much more
    separating: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # see Family.separating_terms
    # Columns that go with the residuals' ranks or tail, but that were left out, as they hardly move the mean:
    passed_over: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def reported(self) -> "Estimate":
        """Without the covariates, which its receiver has, and which may have far to travel."""
        return replace(self, sample=replace(self.sample, fixed=self.sample.fixed[:0]))
