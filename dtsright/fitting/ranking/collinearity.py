"""How much of each column the covariates leave, 1 - R², from a few of the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtsright.kernels.genotypes import bytewise
from dtsright.matrix.packed import Calls, Dosages, Genotypes
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import as_float
from dtsright.stats.sample import Sample

LEAST_ROWS, ROWS_PER_TERM = 512, 8  # 1 - R² is then known to about 6% of itself
LEAST_LEFT = 0.002  # below this, the rounding of a residual would pass for a score
MOSTLY_LEFT = 0.8  # with more left, a score stays as it is
PIECE_CELLS = 2**17


@dataclass(frozen=True)
class Collinearity:
    rows: np.ndarray
    basis: np.ndarray  # (directions + 1, rows): orthonormal ones that span the fixed terms, and then ones

    @classmethod
    def of(cls, sample: Sample) -> Self:
        some = sample.thinned(LEAST_ROWS + ROWS_PER_TERM * len(sample.fixed))
        _, sizes, directions = np.linalg.svd(some.fixed, full_matrices=False)
        return cls(some.rows, np.vstack([directions[sizes > 1e-8 * sizes.max()], np.ones(len(some.rows))]))

    def start(self, width: int) -> np.ndarray:
        return np.zeros((2 * len(self.basis) + 1, width))

    def add(self, sums: np.ndarray, tile: np.ndarray | Genotypes, rows: slice, missing: int | None) -> None:
        """Adds a tile to the products of the basis with the values and with the gaps, and to the squares."""
        own = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]))
        index, basis = self.rows[own] - rows.start, self.basis[:, own]
        if not len(index):
            return
        if isinstance(tile, Calls):
            sums += _call_sums(tile.of_rows(index), basis.astype(np.float32))
            return
        if isinstance(tile, Dosages):
            tile, index, missing = tile.of_rows(index).unpacked(), np.arange(len(index)), None
        for across in cut_every(slice(0, tile.shape[1]), PIECE_CELLS // len(index) + 1):
            x = as_float(tile[index, across], missing)
            if (gaps := np.isnan(x)).any():
                x[gaps] = 0
                sums[len(basis) : -1, across] += basis @ gaps.astype(float)
            sums[: len(basis), across] += basis @ x
            sums[-1, across] += np.einsum("ij,ij->j", x, x)

    def left(self, sums: np.ndarray, centred: bool) -> np.ndarray:
        """The adjusted 1 - R², with missing values at the mean."""
        (present, absent), count = np.split(sums[:-1], 2), len(self.rows)
        mean = present[-1] / np.maximum(count - absent[-1], 1)
        squares = sums[-1] + mean**2 * absent[-1]
        left, total = squares - np.square(present + mean * absent)[:-1].sum(axis=0), squares - centred * count * mean**2
        share = (
            left
            / max(count - len(self.basis) + 1, 1)
            / np.where(total > 1e-12 * squares, total / (count - centred), np.nan)
        )
        return np.where(share < MOSTLY_LEFT, np.maximum(share, LEAST_LEFT), 1)


def _call_sums(calls: Calls, basis: np.ndarray) -> np.ndarray:
    x = np.empty((calls.variants, basis.shape[1]), np.float32)
    bytewise.unpack_calls(calls.codes, np.arange(len(x)), calls.places, np.array([[2, -1, 1, 0]], np.float32), x)
    gaps = (x < 0).astype(np.float32)
    x += gaps
    return np.vstack([basis @ x.T, basis @ gaps.T, np.einsum("ij,ij->i", x, x)])
