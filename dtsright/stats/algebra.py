"""Linear algebra on Gram matrices."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from dtsright.extras import linalg

DAMPING = 1e-10  # of each diagonal entry
FLOAT32_RIDGE = 3e-6  # likewise, for a Gram matrix from float32 values, which rounding could leave indefinite
RANK_TOLERANCE = 1e-9  # of the largest eigenvalue
RUN_CELLS = 2**21  # of a large matrix, that are copied at a time
LARGEST_LOG = 300  # of a mean or a relative hazard, whose square must not overflow


def bounded_exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, -LARGEST_LOG, LARGEST_LOG, dtype=float))


def single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32, copy=False)


def solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factors a positive semi-definite matrix. A little damping shares a coefficient among duplicate columns."""
    if not len(matrix):
        return np.zeros_like
    return partial(_solution, cholesky(matrix))


def damped(matrix: np.ndarray) -> np.ndarray:
    diagonal, result = np.diag(matrix), np.array(matrix, float, order="C")
    result[np.diag_indices(len(matrix))] += DAMPING * (diagonal + 1e-4 * diagonal.max(initial=0)) + 1e-200
    return result


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Cholesky's factor, in the upper triangle of the result."""
    # SciPy's wrappers cost more than this does. The transpose is the same matrix, in LAPACK's order.
    factor, failed = linalg.lapack.dpotrf(damped(matrix).T, overwrite_a=True, clean=False)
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
    root = np.triu(linalg.lapack.dtrtri(cholesky(matrix), overwrite_c=True)[0])
    return np.einsum("ij,ij->i", root, root)


def row_runs(x: Any) -> list[slice]:
    """Runs of the rows of (terms, rows) that are small enough to copy."""
    step = max(RUN_CELLS // max(len(x), 1), len(x))
    return [slice(start, min(start + step, x.shape[1])) for start in range(0, x.shape[1], step)]


def times(x: Any, y: np.ndarray) -> np.ndarray:
    """x @ y. For a small result, however long it takes, that operator keeps other threads waiting for the GIL."""
    return np.dot(x, y) if isinstance(x, np.ndarray) and x.flags.forc and y.flags.forc else x @ y


def gram(x: Any, weight: np.ndarray) -> np.ndarray:
    """x W x', for (terms, rows) as an array, or in a form that has a ``gram`` of its own."""
    if not isinstance(x, np.ndarray):
        return x.gram(weight)
    if x.size > RUN_CELLS and len(runs := row_runs(x)) > 1:
        return reduce(np.add, (gram(x[:, run], weight[run]) for run in runs))
    if len(x) < 16 or weight.min() < 0:
        return (x * weight) @ x.T
    scaled = x * np.sqrt(weight)
    return times(scaled, scaled.T)  # NumPy sees the symmetry, and does half the work


def whitening(matrix: np.ndarray, size: float | None = None) -> np.ndarray:
    """W with W G W' = I, without the directions that are lost in rounding beside this ``size``."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > RANK_TOLERANCE * (values.max(initial=0) if size is None else size)
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def without_terms(values: np.ndarray, terms: Any, weight: np.ndarray) -> np.ndarray:
    """The residuals, of one vector or several, in a weighted regression on (terms, rows)."""
    return values - solve(gram(terms, weight), terms @ (weight * values).T).T @ terms
