"""Symmetric matrices over the fixed terms and groups of columns that meet only through those."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtsright.extras import LazyModule
from dtsright.stats.algebra import FLOAT32_RIDGE, gram, inverse_diagonal, solve, solver

sparse = LazyModule("scipy.sparse")


@dataclass(frozen=True)
class Grouped:
    """``factor`` times a matrix that is block diagonal once the fixed terms are projected out.

    Each block is the matrix on its group's terms, of which the fixed ones come first. One group is a plain matrix.
    """

    fixed: int
    groups: Sequence[np.ndarray]
    blocks: Sequence[np.ndarray]
    factor: float = 1.0
    _solvers: list[Any] = field(default_factory=list, repr=False)  # factorised when first needed

    def scaled(self, factor: float) -> "Grouped":
        return Grouped(self.fixed, self.groups, self.blocks, self.factor * factor, self._solvers)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse is the sum of the blocks' inverses, less that of the fixed terms' for each block but one."""
        fixed = self.fixed
        if not self._solvers:
            self._solvers.extend(map(solver, self.blocks))
        if len(self.blocks) == 1:
            return self._solvers[0](right) / self.factor
        result = np.zeros(len(right))
        result[:fixed] = (1 - len(self.blocks)) * solve(self.blocks[0][:fixed, :fixed], right[:fixed])
        for group, solution in zip(self.groups, self._solvers, strict=True):
            result[group] += solution(right[group])
        return result / self.factor

    def without(self, dropped: Sequence[int], coef: np.ndarray) -> tuple["Grouped", np.ndarray]:
        """Takes these terms out of a Hessian at its minimum ``coef``, and gives the new minimum too."""
        stays = np.ones(len(coef), bool)
        stays[dropped] = False
        moved, renumbered, groups, blocks = coef.copy(), np.cumsum(stays) - 1, [], []
        for group, block in zip(self.groups, self.blocks, strict=True):
            kept = stays[group]
            groups.append(renumbered[group[kept]])
            blocks.append(block if kept.all() else block[np.ix_(kept, kept)])
            if not kept.all():
                moved[group[kept]] += solve(blocks[-1], block[kept] @ coef[group]) - coef[group[kept]]
        return Grouped(self.fixed, groups, blocks, self.factor), moved[stays]


def joint_covariance(fixed: int, groups: Sequence[np.ndarray], blocks: Sequence[np.ndarray], rows: float) -> Any:
    """From the covariance that each group has if the others are known. With several, it is a sparse array.

    The fixed terms' is what they have given every column, plus what each group adds. Fitting a share s of the rows'
    worth of other columns shrinks the residuals by 1 - s and a column's own information by as much, hence 1 / (1 - s)².
    """
    if len(groups) == 1:
        return blocks[0]
    terms = [block.copy() for block in blocks]
    for block in terms[1:]:
        block[:fixed, :fixed] = block[:fixed, fixed:] @ solve(block[fixed:, fixed:], block[fixed:, :fixed])
    down, across = (np.concatenate([way(group, len(group)) for group in groups]) for way in (np.repeat, np.tile))
    others = sum(len(group) - fixed for group in groups) * (1 - 1 / len(groups))
    values = np.concatenate([block.ravel() for block in terms]) / max(1 - others / rows, 0.1) ** 2
    return sparse.csr_array((values, (down, across)))


def inflation(groups: Sequence[np.ndarray], x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each of the (terms, rows) ``x``, the variance inflation factor that the other groups' columns add.

    It is the ratio of the diagonals of (x W x')⁻¹ and of its own block's inverse. Chance alone makes that
    (m - its group's terms) / (m - all terms) on m rows, which is taken out.
    """
    products, rows = gram(x, weight.astype(x.dtype)).astype(float), weight.sum() ** 2 / (weight @ weight)
    products[np.diag_indices(len(x))] *= 1 + FLOAT32_RIDGE
    factors = inverse_diagonal(products)
    for group in groups:
        chance = max(rows - len(group), 1) / max(rows - len(x), 1)
        factors[group] /= chance * inverse_diagonal(products[np.ix_(group, group)])
    return np.maximum(factors, 1)
