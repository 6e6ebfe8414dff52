"""The exact mixed model, for a small cohort in which everyone is related.

The scores' Pearson residuals e have the covariance σ² (I + τ W½ K W½), for the kinship K of the other chromosomes. In
the eigenvectors of that, free of the covariates, the test is a weighted regression, and τ is found by REML.
"""

from dataclasses import dataclass

import numpy as np

from dtsright.extras import LazyModule, linalg
from dtsright.fitting.association.basis import Basis
from dtsright.kernels.columns import DenseColumns
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import MISSING_CALL
from dtsright.stats.regression import Scaling

optimize = LazyModule("scipy.optimize")

MOST_ROWS = 5000  # an eigendecomposition for each chromosome then takes some ten seconds
MOST_VARIANTS, VARIANTS_AT_ONCE = 30_000, 2048  # for the kinship
LARGEST_HERITABILITY = 0.99


@dataclass(frozen=True)
class Exact:
    rotation: np.ndarray  # (eigenvectors, all rows), times W½
    precision: np.ndarray  # of each rotated residual
    residuals: np.ndarray

    def test(self, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z and β's standard error, for the (columns, eigenvectors) products of columns with the ``rotation``."""
        information = np.sqrt(np.square(rotated) @ self.precision)
        return rotated @ (self.precision * self.residuals) / information, 1 / information


class Kinship:
    def __init__(self, calls: np.ndarray, chromosomes: np.ndarray) -> None:
        """From (variants, all rows) ``calls``, which are centred but not scaled, as in GEMMA."""
        self.calls, self.chromosomes = calls, chromosomes
        self.whole = self._products(np.arange(len(calls)))
        self._latest: tuple[Basis, int, np.ndarray, np.ndarray] | None = None

    def model(self, basis: Basis, chromosome: int, pearson: np.ndarray) -> Exact:
        if not (self._latest and self._latest[0] is basis and self._latest[1] == chromosome):
            self._latest = basis, chromosome, *self._decomposed(basis, chromosome)
        rotation, values = self._latest[2:]
        root = np.sqrt(basis.weight[basis.rows])
        residuals = rotation @ basis.spread(pearson / np.where(root > 0, root, np.inf)).astype(np.float32)

        def deviance(heritability: float) -> float:
            variances = 1 + heritability * (values - 1)
            return float(len(values) * np.log(np.mean(residuals**2 / variances)) + np.log(variances).sum())

        variances = 1 + optimize.minimize_scalar(deviance, bounds=(0, LARGEST_HERITABILITY)).x * (values - 1)
        return Exact(rotation, 1 / (variances * np.mean(residuals**2 / variances)), residuals)

    def _decomposed(self, basis: Basis, chromosome: int) -> tuple[np.ndarray, np.ndarray]:
        """The rotation, and the eigenvalues over their mean."""
        root = np.sqrt(basis.weight[rows := basis.rows]).astype(np.float32)
        kinship = (self.whole - self._products(np.flatnonzero(self.chromosomes == chromosome)))[np.ix_(rows, rows)]
        kinship *= np.outer(root, root) / ((kinship.diagonal() @ root**2 / len(rows)) or 1)
        terms = basis.terms[:, rows] * root
        kinship -= terms.T @ (terms @ kinship)
        kinship -= (kinship @ terms.T + terms.T) @ terms  # so that the covariates come first, at -1
        values, vectors = linalg.eigh(kinship, overwrite_a=True, driver="evd")
        values = np.maximum(values[len(terms) :].astype(float), 0)
        return basis.spread(np.ascontiguousarray(vectors.T[len(terms) :]) * root), values / (values.mean() or 1)

    def _products(self, variants: np.ndarray) -> np.ndarray:
        total = np.zeros((self.calls.shape[1],) * 2, np.float32)
        for run in cut_every(slice(0, len(variants)), VARIANTS_AT_ONCE):
            columns = DenseColumns(calls := self.calls[variants[run]], MISSING_CALL)
            mean = calls.sum(axis=1, where=(present := ~columns.gaps())) / np.maximum(present.sum(axis=1), 1)
            x = columns.standardised(Scaling.about(mean), np.float32)
            total += x.T @ x
        return total
