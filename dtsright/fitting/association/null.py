"""A response without the variant: each row's score s, whose mean falls by w for a unit of η, and whose variance is φ w.

A column x, freed of the covariates, then has the score U = Σ x s, the information I = Σ w x², the estimate β = U / I,
and z = U / √(φ I).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtsright.families.base import Family
from dtsright.fitting.association.basis import Basis
from dtsright.fitting.association.exact import Exact
from dtsright.kernels.genotypes import Vectors
from dtsright.stats.saddlepoint import Empirical, RowLoss
from dtsright.stats.sample import Sample

SCORE_BYTES, EXCESS_BYTES = 2, 4  # the first moves a z by under 0.001; the second's squares span many powers of ten


@dataclass(frozen=True)
class Null:
    basis: Basis
    loss: RowLoss
    sample: Sample  # with y as it is tested, and with the offset. It needs no fixed terms.
    linear: np.ndarray
    score: np.ndarray  # of the sample's rows, free of the covariates
    family: Family
    # Where the test bounds y or takes its ranks: the loss and the y whose target is the mean.
    of_mean: tuple[RowLoss, np.ndarray] | None = None
    is_ranked: bool = False
    unit: float = 1.0  # of β
    inflation: float = 1.0  # of U's variance, by relatives
    exact: Exact | None = None

    @cached_property
    def weight(self) -> np.ndarray:
        return self.basis.weight[self.basis.rows]

    @cached_property
    def pearson(self) -> np.ndarray:
        return self.score / np.sqrt(np.where(self.weight > 0, self.weight, np.inf))

    @property
    def degrees(self) -> int:
        return len(self.score) - self.basis.rank

    @cached_property
    def dispersion(self) -> float:
        return 1.0 if self.family.has_events else float(self.pearson @ self.pearson / self.degrees)

    @cached_property
    def shape(self) -> tuple[float, float]:
        """The scores' skewness and excess kurtosis."""
        squares = np.square(unit := self.score / self.score.std())
        return float(squares @ unit / len(unit)), float(squares @ squares / len(unit) - 3)

    @cached_property
    def empirical(self) -> Empirical:
        return Empirical(self.pearson / self.pearson.std())

    @cached_property
    def scores(self) -> Vectors:
        return Vectors(self.basis.spread(self.score)[None], SCORE_BYTES)

    @cached_property
    def excess(self) -> tuple[Vectors, Vectors]:
        """What the scores of the mean have beyond these; and its squares."""
        assert self.of_mean
        loss, y = self.of_mean
        excess = self.basis.spread(self.basis.efficient(loss.score(self.linear, y)) - self.score)[None]
        return Vectors(excess, EXCESS_BYTES), Vectors(excess**2, EXCESS_BYTES)
