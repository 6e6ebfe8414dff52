"""Linear algebra on Gram matrices."""

import numpy as np

from dtsright.extras import linalg

DAMPING = 1e-10  # of each diagonal entry


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a positive semi-definite matrix. A little damping shares a coefficient among duplicate columns."""
    if not len(matrix):
        return np.zeros_like(right)
    diagonal = np.diag(matrix)
    damped = matrix + np.diag(DAMPING * (diagonal + 1e-4 * diagonal.max()) + 1e-200)
    return linalg.cho_solve(linalg.cho_factor(damped, check_finite=False), right, check_finite=False)


def inverse(matrix: np.ndarray) -> np.ndarray:
    return solve(matrix, np.eye(len(matrix)))


def gram(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if len(x) < 16 or weight.min() < 0:
        return (x * weight) @ x.T
    scaled = x * np.sqrt(weight)
    return scaled @ scaled.T  # NumPy sees the symmetry, and does half the work
