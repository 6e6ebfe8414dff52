"""Gram matrices whose block of the fixed terms is factorised once, as it may be far larger than all the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtsright.extras import linalg
from dtsright.stats.algebra import cholesky, damped, solver


@dataclass(frozen=True, eq=False)
class Corner:
    """The fixed terms' block A = U'U."""

    matrix: np.ndarray

    def __len__(self) -> int:
        return len(self.matrix)

    def down(self, right: np.ndarray) -> np.ndarray:
        """U'⁻¹ right."""
        return linalg.lapack.dtrtrs(self._root, right, trans=1)[0] if right.size else np.zeros(right.shape)

    def up(self, right: np.ndarray) -> np.ndarray:
        """U⁻¹ right."""
        return linalg.lapack.dtrtrs(self._root, right)[0] if right.size else np.zeros(right.shape)

    @cached_property
    def _root(self) -> np.ndarray:
        return cholesky(self.matrix)


@dataclass(frozen=True, eq=False)
class Bordered:
    """[[A, B'], [B, C]], over the fixed terms and then some columns."""

    corner: Corner
    strip: np.ndarray  # [B, C]

    @classmethod
    def each(cls, sums: Sequence[np.ndarray], factor: float = 1.0, ridge: float = 0.0) -> list["Bordered"]:
        """factor G + ridge I for each group, from what ``Piece.grams`` gives."""
        corner, *strips = scaled = [factor * part for part in sums]
        for part in scaled:
            part[:, part.shape[1] - len(part) :][np.diag_indices(len(part))] += ridge
        shared = Corner(corner)
        return [cls(shared, strip) for strip in strips]

    @cached_property
    def across(self) -> np.ndarray:
        """U'⁻¹ B': the columns' products with the fixed terms, once those are orthonormal."""
        return self.corner.down(self.strip[:, : len(self.corner)].T)

    @cached_property
    def reduced(self) -> np.ndarray:
        """Schur's complement C - B A⁻¹ B': the Gram matrix of what the fixed terms leave of the columns."""
        return damped(self.strip[:, len(self.corner) :]) - self.across.T @ self.across

    @cached_property
    def solver(self) -> Callable[[np.ndarray], np.ndarray]:
        return solver(self.reduced)

    @property
    def squares(self) -> np.ndarray:
        """The diagonal of C."""
        return np.diag(self.strip, len(self.corner))

    def take(self, columns: np.ndarray) -> "Bordered":
        """With only the columns at these positions."""
        fixed = len(self.corner)
        part = Bordered(self.corner, self.strip[np.ix_(columns, np.r_[:fixed, fixed + columns])])
        vars(part).update(across=self.across[:, columns], reduced=self.reduced[np.ix_(columns, columns)])
        return part

    def following(self, change: np.ndarray) -> np.ndarray:
        """How the fixed terms' coefficients make up for this change in the columns'."""
        return -self.corner.up(self.across @ change)
