"""A user's own loss, for ``ts_right``."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dtsright.families.base import Family

RowFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of (prediction, y), two vectors of one length


class HasDerivative(Protocol):
    """A user's loss as an object. It may have ``value`` too."""

    def derivative(self, prediction: np.ndarray, y: np.ndarray, /) -> np.ndarray: ...


class CustomLoss(Family):
    def __init__(self, derivative: RowFunction, value: RowFunction | None = None) -> None:
        if np.shape(derivative(np.zeros(3), np.ones(3))) != (3,):
            raise ValueError("The loss must give one derivative per row: derivative(prediction, y) has the shape of y.")
        self._derivative, self._value, self.has_value = derivative, value, value is not None

    def derivative(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._derivative(prediction, y)

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._value(prediction, y) if self._value else np.full(len(y), np.nan)
