"""Symmetric matrices over the fixed terms and groups of columns that meet only through those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtsright.extras import LazyModule
from dtsright.stats.algebra import FLOAT32_RIDGE, gram, inverse_diagonal, solve
from dtsright.stats.bordered import Bordered
from dtsright.stats.stack import Stacked

sparse = LazyModule("scipy.sparse")


@dataclass(frozen=True)
class Grouped:
    """``factor`` times a matrix that is block diagonal once the fixed terms are projected out.

    Each block is the matrix on its group's terms, of which the fixed ones come first. One group is a plain matrix.
    """

    fixed: int
    groups: Sequence[np.ndarray]
    blocks: Sequence[Bordered]
    factor: float = 1.0

    def scaled(self, factor: float) -> "Grouped":
        return replace(self, factor=self.factor * factor)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Block elimination: each group's columns given the fixed terms, and then those given all columns."""
        fixed, corner, result = self.fixed, self.blocks[0].corner, np.zeros(len(right))
        left = first = corner.down(right[:fixed])
        for group, block in zip(self.groups, self.blocks, strict=True):
            result[group[fixed:]] = own = block.solver(right[group[fixed:]] - first @ block.across)
            left = left - block.across @ own
        result[:fixed] = corner.up(left)
        return result / self.factor

    def without(self, dropped: Sequence[int], coef: np.ndarray) -> tuple["Grouped", np.ndarray]:
        """Takes these columns' terms out of a Hessian at its minimum ``coef``, and gives the new minimum too."""
        stays = np.ones(len(coef), bool)
        stays[dropped] = False
        moved, renumbered, groups, blocks = coef.copy(), np.cumsum(stays) - 1, [], []
        for group, block in zip(self.groups, self.blocks, strict=True):
            kept = stays[own := group[self.fixed :]]
            groups.append(renumbered[group[stays[group]]])
            blocks.append(block if kept.all() else block.take(np.flatnonzero(kept)))
            if not kept.all():
                change = -coef[own] * ~kept
                change[kept] = blocks[-1].solver(-block.reduced[kept] @ change)
                moved[own] += change
                moved[: self.fixed] += block.following(change)
        return Grouped(self.fixed, groups, blocks, self.factor), moved[stays]


def joint_covariance(fixed: int, groups: Sequence[np.ndarray], blocks: Sequence[np.ndarray], rows: float) -> Any:
    """From the covariance that each group has if the others are known. With several, it is a sparse array.

    The fixed terms' is what they have given every column, plus what each group adds. Fitting a share s of the rows'
    worth of other columns shrinks the residuals by 1 - s and a column's own information by as much, hence 1 / (1 - s)².
    """
    if len(groups) == 1:
        return blocks[0]
    corner = blocks[0][:fixed, :fixed].copy()
    for block in blocks[1:]:
        corner += block[:fixed, fixed:] @ solve(block[fixed:, fixed:], block[fixed:, :fixed])
    parts = [(np.arange(fixed), np.arange(fixed), corner)]
    for group, block in zip(groups, blocks, strict=True):
        parts += [(group[fixed:], group, block[fixed:]), (group[:fixed], group[fixed:], block[:fixed, fixed:])]
    down = np.concatenate([np.repeat(own, len(others)) for own, others, _ in parts])
    across = np.concatenate([np.tile(others, len(own)) for own, others, _ in parts])
    others = sum(len(group) - fixed for group in groups) * (1 - 1 / len(groups))
    values = np.concatenate([block.ravel() for *_, block in parts]) / max(1 - others / rows, 0.1) ** 2
    return sparse.csr_array((values, (down, across)))


def inflation(groups: Sequence[np.ndarray], x: Stacked, weight: np.ndarray) -> np.ndarray:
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
