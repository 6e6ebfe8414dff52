"""How much of each column the covariates leave, 1 - R², from a few of the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtsright.kernels.genotypes import unpacked
from dtsright.matrix.packed import Calls, Dosages, Genotypes
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import as_float
from dtsright.stats.algebra import single
from dtsright.stats.levels import Levels
from dtsright.stats.sample import Sample
from dtsright.stats.stack import Stack, Stacked, apart, mapped, products, stacked

LEAST_ROWS, ROWS_PER_TERM = 512, 8  # 1 - R² is then known to about 6% of itself
LEAST_LEFT = 0.002  # below this, the rounding of a residual would pass for a score
MOSTLY_LEFT = 0.8  # with more left, a score stays as it is
RANK = 1e-8  # of the largest singular value
GAPS_BELOW_ZERO = np.array([[2, -1, 1, 0]], np.float32)  # for the four codes of calls
PIECE_CELLS, CALL_CELLS, FEWEST_COLUMNS = 2**17, 2**18, 32  # at a time, to stay in the cache


@dataclass(frozen=True)
class Collinearity:
    rows: np.ndarray
    basis: Stacked  # (directions + 1, rows): orthonormal ones that span the fixed terms, and then ones

    @classmethod
    def of(cls, sample: Sample) -> Self:
        some = sample.thinned(LEAST_ROWS + ROWS_PER_TERM * len(sample.fixed))
        (terms, levels), ones = apart(some.fixed), np.ones(len(some.rows))
        least, within = RANK * np.linalg.norm(terms, 2), list[Stacked]()
        if levels is not None:  # each is a direction, also a missing level; the other terms add what those leave
            _, codes, counts = np.unique(levels.codes, return_inverse=True, return_counts=True)
            indicators = Stack((Levels(codes, np.outer([1, 0, 0], counts**-0.5)),))
            terms, within = terms - products(indicators, terms) @ indicators, [indicators]
        _, sizes, directions = np.linalg.svd(terms, full_matrices=False)
        return cls(some.rows, stacked(directions[sizes > least], *within, ones))

    def start(self, width: int) -> np.ndarray:
        """Products of the basis with the values and with the gaps; the squares; and 1 - R², if that needed none."""
        return np.zeros((2 * len(self.basis) + 2, width))

    def add(
        self, sums: np.ndarray, tile: np.ndarray | Genotypes, rows: slice, missing: int | None, centred: bool
    ) -> None:
        own = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]))
        index, basis = self.rows[own] - rows.start, self.basis[:, own]
        if not len(index):
            return
        if isinstance(tile, Calls):
            calls, basis = tile.of_rows(index), mapped(basis, single)
            for across in cut_every(slice(0, calls.variants), CALL_CELLS // len(index) + 1):
                x = unpacked(calls, GAPS_BELOW_ZERO, np.r_[across])
                if centred and len(index) == len(self.rows):
                    sums[-1, across] = self._left_of_calls(x, basis)
                else:
                    x += (gaps := (x < 0).astype(np.float32))
                    sums[:-1, across] += np.vstack([basis @ x.T, basis @ gaps.T, np.einsum("ij,ij->i", x, x)])
            return
        if isinstance(tile, Dosages):
            tile, index, missing = tile.of_rows(index).unpacked(), np.arange(len(index)), None
        for across in cut_every(slice(0, tile.shape[1]), max(PIECE_CELLS // len(index) + 1, FEWEST_COLUMNS)):
            x = as_float(tile[index, across], missing)
            if (gaps := np.isnan(x)).any():
                x[gaps] = 0
                sums[len(basis) : -2, across] += basis @ gaps.astype(float)
            sums[: len(basis), across] += basis @ x
            sums[-2, across] += np.einsum("ij,ij->j", x, x)

    def left(self, sums: np.ndarray, centred: bool) -> np.ndarray:
        """The adjusted 1 - R², with missing values at the mean."""
        if sums[-1].all():
            return sums[-1].copy()
        (present, absent), count = np.split(sums[:-2], 2), len(self.rows)
        mean = present[-1] / np.maximum(count - absent[-1], 1)
        squares = sums[-2] + mean**2 * absent[-1]
        left, total = squares - np.square(present + mean * absent)[:-1].sum(axis=0), squares - centred * count * mean**2
        share = self._share(left, np.where(total > 1e-12 * squares, total, np.nan), centred)
        return np.where(sums[-1] > 0, sums[-1], share)

    def _left_of_calls(self, x: np.ndarray, basis: Stacked) -> np.ndarray:
        """With all rows at hand, the gaps are filled first, and no sums need be kept."""
        gaps = np.flatnonzero(x < 0)
        absent = np.bincount(gaps // x.shape[1], minlength=len(x))
        total = x @ np.ones(x.shape[1], np.float32)  # of whole numbers, and so exact
        x -= single((total + absent) / np.maximum(x.shape[1] - absent, 1))[:, None]
        x.ravel()[gaps] = 0
        squares, explained = np.einsum("ij,ij->i", x, x).astype(float), (basis @ x.T)[:-1]
        left = squares - np.einsum("ij,ij->j", explained, explained)
        return self._share(left, np.where(squares > 0, squares, np.nan), True)

    def _share(self, left: np.ndarray, total: np.ndarray, centred: bool) -> np.ndarray:
        share = left / max(len(self.rows) - len(self.basis) + 1, 1) / (total / (len(self.rows) - centred))
        return np.where(share < MOSTLY_LEFT, np.maximum(share, LEAST_LEFT), 1)
