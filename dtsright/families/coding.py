"""From the responses that a user gives to those that a fit sees."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dtsright.families.loss import Loss

ROWS_PER_BLOCK = 20
CASES_PER_BLOCK = 5  # a median over blocks without a case would never see one


@dataclass(frozen=True)
class Response:
    """y as a fit sees it: (y - centre) / scale, or the index of its class."""

    y: np.ndarray
    weight: np.ndarray
    centre: float = 0.0
    scale: float = 1.0
    classes: np.ndarray | None = None


class Coding(Loss):
    class_count: ClassVar[int] = 0  # of the labels that y has, if it is not numbers
    is_censored: ClassVar[bool] = False  # whether y is times and events, with a baseline hazard for an intercept

    def encode(self, y: np.ndarray, weight: np.ndarray, centred: bool, labels: tuple[str, ...] | None) -> Response:
        """Codes the responses in use. ``labels`` name y's codes, if those were chosen when the data were opened."""
        self.check(y)
        return Response(y, weight)

    def encode_plain(self, y: np.ndarray, labels: tuple[str, ...] | None) -> tuple[np.ndarray, np.ndarray | None]:
        """For Algorithm 1 alone, which scales nothing and drops no row: y, and its classes."""
        self.check(y)
        return y, None

    def check_signal(self, y: np.ndarray) -> None:
        """Raise a ValueError if an encoded response that varies still holds too little to fit."""

    def residuals(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Observed less expected."""
        return y - self.mean(prediction)

    def strata(self, y: np.ndarray) -> np.ndarray | None:
        """Groups of rows that every fold and subsample should have its share of."""
        return None

    def block_rows(self, y: np.ndarray) -> int:
        """The fewest rows in a block of the median of means."""
        if (strata := self.strata(y)) is None:
            return ROWS_PER_BLOCK
        return max(ROWS_PER_BLOCK, int(CASES_PER_BLOCK * len(y) / max(self.informative_rows(strata), 1)))

    def informative_rows(self, strata: np.ndarray) -> int:
        """The cases or events."""
        return int(strata.sum())
