"""The record of a run of Algorithm 1, which also notices divergence."""

import numpy as np
import pandas as pd

GRADIENT_GROWTH = 1e4  # far beyond what a heavy-tailed batch gives by chance
LOSS_GROWTH = {1: 10, 2: 1e3}  # by phase; a small fresh batch can be unlucky
PROGRESS = ["phase", "step", "loss", "gradient_norm", "change"]  # what an estimator keeps of each step
COLUMNS = [*PROGRESS, "support", "coef"]


class DivergedError(ValueError):
    """The steps were too long for the data."""


class History:
    def __init__(self, theta: np.ndarray, step_size: float | None) -> None:
        """``step_size`` is the user's, to name in an error."""
        self.theta, self.step_size = theta, step_size
        self.steps: list[tuple] = []
        self._first_norm = 0.0

    def add(self, phase: int, theta: np.ndarray, gradient: np.ndarray, loss: float) -> None:
        support = np.flatnonzero(theta != 0)
        norm = float(np.linalg.norm(gradient[support]))
        self._first_norm = self._first_norm or norm
        change = float(np.linalg.norm(theta - self.theta))
        self.steps.append((phase, len(self.steps) + 1, loss, norm, change, support, theta[support]))
        self.theta = theta
        if not (np.isfinite(gradient).all() and np.isfinite(change) and norm <= GRADIENT_GROWTH * self._first_norm):
            raise self._diverged("the gradient keeps growing")

    def check_loss(self, loss_at_zero: float) -> None:
        """A bounded gradient, as the logistic one is, cannot show divergence; the loss does."""
        for phase, growth in LOSS_GROWTH.items():
            last = [step[2] for step in self.steps if step[0] == phase][-3:]
            if last and min(last) > growth * max(self.steps[0][2], loss_at_zero):
                raise self._diverged(f"the loss is over {growth:g} times what it was at the start")

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.steps, columns=COLUMNS)

    def _diverged(self, sign: str) -> DivergedError:
        cure = "Set a small step_size" if self.step_size is None else f"Lower step_size from {self.step_size:g}"
        return DivergedError(
            f"The fit diverged by step {len(self.steps)}: {sign}. {cure} (--step-size), or use an estimator with "
            "step_size=None (neither that flag nor --method paper), which scales the columns and "
            "takes the step from the data."
        )
