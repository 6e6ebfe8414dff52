"""A category's terms, held as one code for each row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtsright.extras import LazyModule
from dtsright.stats.algebra import row_runs

sparse = LazyModule("scipy.sparse")


@dataclass(frozen=True, eq=False)
class Levels:
    """The (terms, rows) matrix T Z, where Z has the indicators of the codes, and T has each term's value at each code.

    A term takes only three values, so a product with T costs one step for each term, and with Z one for each row.
    """

    codes: np.ndarray  # j for term j's own level; after those come the reference level, and a missing one
    values: np.ndarray  # (3, terms): at the term's own level, at any other, and where the level is missing

    __array_ufunc__ = None  # so that ``array @ levels`` comes here

    def __len__(self) -> int:
        return self.values.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.codes)

    def of_rows(self, rows: np.ndarray | slice) -> Self:
        return replace(self, codes=self.codes[rows])

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(self, values=function(self.values).astype(float))

    def dense(self, terms: np.ndarray) -> np.ndarray:
        own, other, missing = (each[terms, None] for each in self.values)
        result = np.where(self.codes == terms[:, None], own, other)
        result[:, self.codes > len(self)] = missing
        return result

    def counts(self, weight: np.ndarray | None = None) -> np.ndarray:
        """Z w."""
        return np.bincount(self.codes, weight, len(self) + 2)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.ndim > 1:
            return self.products(vectors.T, np.ones(len(vectors), vectors.dtype))
        return self.to_terms(self.counts(vectors)[:, None])[:, 0]

    def __rmatmul__(self, coefs: np.ndarray) -> np.ndarray:
        return self._at_codes(coefs).take(self.codes, axis=-1)

    def products(self, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """T Z W x', for (columns, rows) ``x``."""
        sums = np.zeros((len(self) + 2, len(x)))
        for run in row_runs(x):
            codes = self.codes[run]
            weighted = sparse.csc_array((weight[run], codes, np.arange(len(codes) + 1)), (len(sums), len(codes)))
            sums += weighted @ x[:, run].T
        return self.to_terms(sums)

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """T diag(Z w) T', which is a diagonal matrix plus one of rank three."""
        (step, other, gap), counts = self._steps(), self.counts(weight)
        beyond = step * counts[:-2] + gap * counts[-1]
        products = np.array([other, beyond, gap]).T @ np.array([counts.sum() * other + beyond, other, counts[-1] * gap])
        products[np.diag_indices(len(self))] += counts[:-2] * step**2
        return products

    def quadratic_forms(self, matrix: np.ndarray) -> np.ndarray:
        """x' M x for each row's x, and a symmetric M."""
        step, other, _ = self._steps()
        missing, through = self.values[2], matrix @ other
        own = step * (2 * through + step * np.diag(matrix))
        return np.append(other @ through + np.append(own, 0), missing @ matrix @ missing)[self.codes]

    def _steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own, other, missing = self.values
        return own - other, other, missing - other

    def to_terms(self, sums: np.ndarray) -> np.ndarray:
        """T @ sums."""
        step, other, gap = (each[:, None] for each in self._steps())
        return step * sums[:-2] + other * sums.sum(axis=0) + gap * sums[-1]

    def _at_codes(self, coefs: np.ndarray) -> np.ndarray:
        """coefs @ T."""
        ends = coefs @ self.values[1:].T
        return np.concatenate([coefs * self._steps()[0] + ends[..., :1], ends], axis=-1)
