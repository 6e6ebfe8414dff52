"""A family is all that differs between kinds of response. A new one need only write the page in ``loss.py``.

The other parts, each in its own file, have defaults that a family may replace. The final estimate is here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np

from dtsright.families.coding import Coding
from dtsright.families.noise import Noise
from dtsright.families.reporting import Reporting
from dtsright.stats.algebra import inverse
from dtsright.stats.grouped import Grouped, joint_covariance
from dtsright.stats.regression import Coefficients, Piece, Rows


@dataclass(frozen=True)
class Fit(Coefficients):
    """A minimum of the working loss."""

    family: "Family"  # with its fitted scale
    loss: float
    descent: np.ndarray  # minus the gradient
    hessian: Grouped
    moments: np.ndarray  # see Family.moments

    @property
    def dispersion(self) -> float:
        return self.family.dispersion(self.moments)


@dataclass(frozen=True)
class Final(Coefficients):
    """The estimate that is reported for a support."""

    covariance: Any  # see joint_covariance
    family: "Family"  # whose working loss suits this noise, and has the mean as its target
    wald: np.ndarray  # of each column; infinite where the search's own loss has already judged it
    equation: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # (η, y) to the score and its slope
    separating: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # see Family.separating_terms


Refit = Callable[["Family", Fit], Fit]  # minimises another working loss on the same design, from a fit


class Family(Coding, Noise, Reporting):
    by_name: ClassVar[dict[str, type["Family"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Family.by_name[cls.name] = cls

    def implausible(self, design: Rows, fit: Fit) -> np.ndarray:
        """The rows that the working loss discounts, and that the final one must not see."""
        return np.zeros(len(design.sample.rows), bool)

    def for_final_fit(self) -> Self:
        return self

    def final_estimate(self, design: Rows, fit: Fit, refit: Refit, centred: bool) -> Final:
        """The fit itself, with the sandwich covariance H⁻¹ (Σ w² var(score) x x') H⁻¹."""
        groups, blocks = design.groups, []
        runs = design.sums_by_group(groups, lambda own: partial(self._sandwich_sums, fit.coef, groups[own]))
        sums = list(chain(*runs))
        for information, meat in zip(sums[::2], sums[1::2], strict=True):
            ridge = self.ridge * np.eye(len(meat))
            bread = inverse(information + ridge)
            blocks.append(bread @ (self._meat(design, fit.coef, bread, meat) + ridge) @ bread)
        covariance = joint_covariance(fit.fixed, groups, blocks, design.sample.size)
        return Final(fit.columns, fit.coef, covariance, self, np.full(len(fit.columns), np.inf), self._equation)

    def separating_terms(self, design: Rows, fit: Fit) -> np.ndarray:
        """The terms whose coefficients the likelihood would drive to infinity."""
        return np.empty(0, np.int64)

    def _meat(self, design: Rows, coef: np.ndarray, bread: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The middle of the sandwich, given what the residuals have ``seen`` of it."""
        return seen

    def _sandwich_sums(self, coef: np.ndarray, groups: list[np.ndarray], piece: Piece) -> tuple:
        terms = self.terms(piece.predict(coef), piece.y)
        weights = piece.weight * terms[2], piece.weight * (piece.weight * self._score_variance(terms))
        return tuple(piece.gram(group, weight) for group in groups for weight in weights)

    def _equation(self, prediction: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.terms(prediction, y)[1:]
