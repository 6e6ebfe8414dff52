"""One class for each kind of response. No other code asks which one it has."""

import numpy as np
import pandas as pd

from dtsright.arguments import VectorLike
from dtsright.families.base import Family
from dtsright.families.cox import Cox
from dtsright.families.custom import CustomLoss, HasDerivative, RowFunction
from dtsright.families.linear import Linear
from dtsright.families.logistic import Logistic
from dtsright.families.poisson import Poisson  # noqa: F401 (defining a family registers it)


def family_named(name: str) -> Family:
    if name not in Family.by_name:
        raise ValueError(f"loss must be one of {sorted(Family.by_name)}, not {name!r}.")
    return Family.by_name[name]()


def family_for(y: VectorLike, loss: str = "auto") -> Family:
    """The family that ``loss`` names. "auto" is logistic for text or for two values, and Cox for times with events."""
    if loss != "auto":
        return family_named(loss)
    if isinstance(y, dict) or np.asarray(y).dtype.names or np.shape(y)[1:] in ((2,), (3,)):
        return Cox()
    values = pd.Series(np.asarray(y).ravel()).dropna()
    return Logistic() if values.nunique() == 2 or pd.api.types.infer_dtype(values) == "string" else Linear()


def as_family(loss: str | RowFunction | HasDerivative) -> Family:
    """From a name, a function for the derivative, or an object with ``derivative`` and perhaps ``value``."""
    if isinstance(loss, Family):
        return loss
    if isinstance(loss, str) and loss in Family.by_name:
        return family_named(loss)
    if hasattr(loss, "derivative"):
        return CustomLoss(loss.derivative, getattr(loss, "value", None))
    if callable(loss):
        return CustomLoss(loss)
    raise ValueError(
        f"loss must be one of {sorted(Family.by_name)} or a function derivative(prediction, y), not {loss!r}."
    )
