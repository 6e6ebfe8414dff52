"""All that a new family must say. Everything else has a default that follows from this, as for a quasi-likelihood."""

from typing import ClassVar

import numpy as np


class Loss:
    """The plain loss, row by row, of the linear ``prediction`` η. It is what Algorithm 1 descends."""

    name: ClassVar[str]  # as ``loss=`` and --loss take it
    title: ClassVar[str]  # of its model, in tables
    estimator: ClassVar[str]  # the class that fits it, as model files name it

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def derivative(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The second derivative, or its expectation. It must be positive."""
        raise NotImplementedError

    def mean(self, prediction: np.ndarray) -> np.ndarray:
        """The inverse link."""
        raise NotImplementedError

    def check(self, y: np.ndarray) -> None:
        """Raise a ValueError for numbers that the plain loss cannot take."""
