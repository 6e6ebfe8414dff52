"""Linear algebra on Gram matrices."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dtsright.extras import linalg

DAMPING = 1e-10  # of each diagonal entry
FLOAT32_RIDGE = 3e-6  # likewise, for a Gram matrix from float32 values, which rounding could leave indefinite
RANK_TOLERANCE = 1e-9  # of the largest eigenvalue
LARGEST_LOG = 300  # of a mean or a relative hazard, whose square must not overflow


def bounded_exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, -LARGEST_LOG, LARGEST_LOG, dtype=float))


def solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factors a positive semi-definite matrix. A little damping shares a coefficient among duplicate columns."""
    if not len(matrix):
        return np.zeros_like
    return partial(_solution, _cholesky(matrix))


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Cholesky's factor, in the upper triangle of the result."""
    diagonal = np.diag(matrix)
    damped = matrix + np.diag(DAMPING * (diagonal + 1e-4 * diagonal.max()) + 1e-200)
    factor, failed = linalg.lapack.dpotrf(damped, overwrite_a=True, clean=False)  # SciPy's wrappers cost more than this
    if failed:
        raise np.linalg.LinAlgError("A Gram matrix is not positive definite. Are some values of X or y extreme?")
    return factor


def _solution(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.lapack.dpotrs(factor, right)[0] if right.size else np.zeros(right.shape)


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return solver(matrix)(right)


def inverse(matrix: np.ndarray) -> np.ndarray:
    return solve(matrix, np.eye(len(matrix)))


def inverse_diagonal(matrix: np.ndarray) -> np.ndarray:
    root = np.triu(linalg.lapack.dtrtri(_cholesky(matrix), overwrite_c=True)[0])
    return np.einsum("ij,ij->i", root, root)


def gram(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if len(x) < 16 or weight.min() < 0:
        return (x * weight) @ x.T
    scaled = x * np.sqrt(weight)
    return scaled @ scaled.T  # NumPy sees the symmetry, and does half the work


def whitening(matrix: np.ndarray, size: float | None = None) -> np.ndarray:
    """W with W G W' = I, without the directions that are lost in rounding beside this ``size``."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > RANK_TOLERANCE * (values.max(initial=0) if size is None else size)
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def without_terms(values: np.ndarray, terms: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The residuals of their weighted regression on (terms, rows)."""
    return values - solve(gram(terms, weight), terms @ (weight * values)) @ terms
