"""A fitted model's predictions, their measures, and the words for them."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dtsright.families.loss import Loss
from dtsright.stats.metrics import Measure, Statistic, mean_loss, r_squared, regression, squared_correlation
from dtsright.stats.r_squared import explained_deviance


class Reporting(Loss):
    weight_type: ClassVar[str] = "beta"  # what the PGS Catalog calls its coefficients
    ratio: ClassVar[str | None] = None  # what exp(coefficient) is, where tables show it
    r_squared_name: ClassVar[str] = "R²"
    effect: ClassVar[str] = "effect"  # the name of a score's slope, or if it ends in "ratio", of its exponential
    # Sentences on the coefficients and on the predictions, in which {0} and {1} are the classes:
    coefficient_note: ClassVar[str] = ""
    output_note: ClassVar[str] = ""

    def baseline_table(self, y: np.ndarray, intercept: float) -> pd.DataFrame | None:
        """If it ``is_censored``: the baseline hazard, with the fit's intercept taken in."""
        return None

    def plain_fit(self, design: np.ndarray, y: np.ndarray, offset: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the Hessian of a regression on (terms, rows), of which the first is the intercept."""
        return regression(design, y, self.derivative, self.curvature, offset)

    def closest_fit(self, design: np.ndarray, prediction: np.ndarray, offset: np.ndarray | float) -> np.ndarray:
        """The coefficients of ``plain_fit``, with the means of another prediction in place of y."""
        return self.plain_fit(design, self.mean(prediction), offset)[0]

    def r_squared(self, prediction: np.ndarray, null: np.ndarray, y: np.ndarray) -> Statistic:
        """Of a ``plain_fit``, beside that of the intercept alone. By default it is least squares'."""
        return explained_deviance(*((y - self.mean(linear)) ** 2 for linear in (prediction, null)))

    def discrimination(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Statistic]:
        """How well the prediction's order tells the outcomes apart, if they are events."""
        return {}

    def tally(self, y: np.ndarray) -> dict[str, int]:
        """The number of cases or of events, under that name."""
        return {}

    def outputs(self, prediction: np.ndarray, classes: np.ndarray | None) -> dict[str, np.ndarray]:
        """The columns of a table of predictions. The last stands for them where there is room for only one."""
        return {"prediction": self.mean(prediction)}

    def observed(self, y: np.ndarray, labels: list[Any]) -> np.ndarray:
        """Responses to compare with a model's means, with NaN where missing. ``labels`` are its classes."""
        try:
            return np.where(pd.isna(y), np.nan, y).astype(float)
        except ValueError as error:
            raise ValueError(f"The model predicts a number, so the response must hold numbers: {error}.") from None

    def metrics(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Measure]:
        """The first stands for all where there is room for only one, and suits a score that was calibrated here."""
        mean = self.mean(prediction)
        return {
            "r2": r_squared(y, mean),
            "squared_correlation": squared_correlation(y, mean),
            "rmse": mean_loss((y - mean) ** 2, 0.5),
        }

    def simulate(self, prediction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Responses for ``dtsright simulate``."""
        raise ValueError(f"There is no simulation for the {self.name} loss.")
