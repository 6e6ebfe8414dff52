"""Losses of a linear prediction. The gradient at row i is ``derivative(x_i @ coef, y_i) * x_i``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

RowFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


class HasDerivative(Protocol):
    """A user's loss. It may have ``value`` too."""

    def derivative(self, prediction: np.ndarray, y: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Loss:
    """Elementwise functions of ``(prediction, y)``, two vectors of one length."""

    derivative: RowFunction
    value: RowFunction | None = None


def _squared_derivative(prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
    return prediction - y


def _squared_value(prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.5 * (prediction - y) ** 2


def _logistic_derivative(prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.5 * np.tanh(0.5 * prediction) + (0.5 - y)  # several times quicker than expit


def _logistic_value(prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
    # log1p is several times slower than log, for digits that no mean of losses keeps.
    return np.log(1 + np.exp(-np.abs(prediction))) + np.maximum(prediction, 0) - y * prediction


SQUARED = Loss(_squared_derivative, _squared_value)
LOGISTIC = Loss(_logistic_derivative, _logistic_value)
LOSSES = {"squared": SQUARED, "logistic": LOGISTIC}


def as_loss(loss: str | RowFunction | HasDerivative) -> Loss:
    """A name, a function for the derivative, or an object with ``derivative`` and perhaps ``value``."""
    if isinstance(loss, str) and loss in LOSSES:
        return LOSSES[loss]
    if hasattr(loss, "derivative"):
        found = Loss(loss.derivative, getattr(loss, "value", None))
    elif callable(loss):
        found = Loss(loss)
    else:
        raise ValueError(f"loss must be one of {sorted(LOSSES)} or a function derivative(prediction, y), not {loss!r}.")
    if np.shape(found.derivative(np.zeros(3), np.ones(3))) != (3,):
        raise ValueError("The loss must give one derivative per row: derivative(prediction, y) has the shape of y.")
    return found
