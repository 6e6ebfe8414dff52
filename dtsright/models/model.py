"""A fitted linear model in the data's own units: all that prediction, the summary and a model file need."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dtsright.families import family_named
from dtsright.families.base import Family
from dtsright.inputs.arrays.transforms import RANKS, on_scale_of_fit
from dtsright.inputs.variants.names import namesakes
from dtsright.inputs.variants.ploidy import mean_copies
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models import covariates as coding
from dtsright.models.components import Components
from dtsright.models.study import Study
from dtsright.stats.algebra import bounded_exp
from dtsright.stats.survival import values_of

FEW_VALUES = 100  # among so few, another study's responses may be the same but for their order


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
    components: Components | None = None  # whose terms come last
    response_digest: str | None = None
    offset: str | None = None  # if it was fitted with one: the name of its column, or "" from Python
    baseline: pd.DataFrame | None = None  # of a hazard: time and log_cumulative_hazard
    study: Study | None = None  # an older model may have none
    transform: str | None = None  # of the response; the model is on that scale

    @property
    def family(self) -> Family:
        return family_named(self.loss)

    @property
    def labels(self) -> list[Any]:
        return [] if self.classes is None else self.classes.tolist()

    def survival(self, linear: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The chance of having no event up to each of the ``times``, as (rows, times)."""
        assert self.baseline is not None
        if times.ndim != 1 or not (times >= 0).all():
            raise ValueError(f"times must be a list of numbers that are not negative, not {times.tolist()!r}.")
        steps = np.append(-np.inf, self.baseline["log_cumulative_hazard"])
        return np.exp(-bounded_exp(linear[:, None] + steps[np.searchsorted(self.baseline["time"], times, "right")]))

    def on_its_scale(self, y: Any, table: LabelledMatrix) -> Any:
        """y with the model's transform, unless it has had that already."""
        if (
            (found := on_scale_of_fit(self.transform, y, table)) is y
            or self.transform == RANKS
            or self.offset is not None
        ):
            return found
        terms = [fill for covariate in self.covariates for fill in covariate.fill]
        typical = (
            self.intercept + self.features["coef"] @ self.features["fill"] + self.terms["coef"][: len(terms)] @ terms
        )
        if abs(np.nanmean(np.exp(found)) - typical) < abs(np.nanmean(found) - typical):
            warn(
                "The model takes the logarithm of the response, but these values look as if they have had that "
                "already. Pass them as they were measured, or as open_data gives them."
            )
        return found

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1 had two families, which its pickles tell apart by their classes.
        vars(self).update({"loss": "squared" if state["classes"] is None else "logistic"} | state)


def feature_table(
    table: LabelledMatrix, columns: np.ndarray, fill: np.ndarray, scale: np.ndarray, **estimates: np.ndarray | float
) -> pd.DataFrame:
    """The table of these columns, with all that it takes to find them in other data."""
    names = [f"x{column}" for column in columns] if table.names is None else table.names[columns]
    features = pd.DataFrame({"index": columns, "name": pd.Series(names, dtype=object), **estimates, "fill": fill})
    if table.features is not None:
        for name in table.features.columns.difference([*features.columns, "coef", "std_error"], sort=False):
            features[name] = table.features[name].to_numpy()[columns]
        if "name" in table.features and "namesakes" not in features:
            features["namesakes"] = namesakes(table.features)[columns]
        if ((copies := mean_copies(table, columns)) != 2).any():
            features["copies"] = copies
    if "effect_allele" not in features:  # a variant's follows from its mean
        features["scale"] = scale
    return features


def response_digest(y: np.ndarray, transform: str | None = None) -> str:
    """Tells the fit's samples from others, and gives away neither their ids nor their values."""
    ordered = np.sort(y := values_of(y).astype("<f4"))
    is_telling = transform != RANKS and np.count_nonzero(np.diff(ordered)) > FEW_VALUES
    return hashlib.sha256((ordered if is_telling else y).tobytes()).hexdigest()[:16]
