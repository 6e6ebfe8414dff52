"""Iterative soft thresholding to a given number of coefficients."""

import numpy as np

from dtsright.stats.threshold import largest

MOST_STEPS = 50
TOLERANCE = 0.005


def elastic_net(
    hessian: np.ndarray, targets: np.ndarray, sparsity: int, ridges: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One round of steps towards the minimum of b'Hb / 2 - b'target + ridge / 2 * sum(b**2) + t * sum(|b|).

    Each row of ``targets`` is a problem. Returns its b, and the t that leaves at most ``sparsity`` entries. A round
    moves only the entries that are in or nearly so, so call again from the result until it stays put.
    """
    gradient = np.abs(targets - start @ hessian)
    promising = [
        largest(np.where(b != 0, np.inf, row), sparsity + sparsity // 2 + 16)
        for b, row in zip(start, gradient, strict=True)
    ]
    free = np.unique(np.concatenate([*promising, np.flatnonzero(start.any(axis=0))]))
    result = np.zeros_like(start)
    if not len(free):
        return result, np.zeros(len(start))
    hessian, targets, b = hessian[free][:, free], targets[:, free], start[:, free]
    step = 1 / _top_eigenvalue(hessian)
    ahead, run = b, np.zeros((len(b), 1))
    for _ in range(MOST_STEPS):
        stepped = ahead + step * (targets - ahead @ hessian)
        size = np.abs(stepped)
        cut = np.partition(size, -1 - sparsity)[:, [-1 - sparsity]] if sparsity < len(free) else np.zeros((len(b), 1))
        new = np.sign(stepped) * np.maximum(size - cut, 0) / (1 + step * ridges[:, None])
        move, b = new - b, new
        # Nesterov's momentum, started afresh where it overshoots.
        run = np.where(((ahead - new) * move).sum(axis=1, keepdims=True) > 0, 0, run + 1)
        ahead = new + run / (run + 3) * move
        if (np.linalg.norm(move, axis=1) <= TOLERANCE * step * (ridges + 0.3) * np.linalg.norm(b, axis=1)).all():
            break
    result[:, free] = b
    return result, cut[:, 0] / step


def _top_eigenvalue(matrix: np.ndarray) -> float:
    """Finds it by power iteration, and adds a margin."""
    vector = matrix[np.argmax(np.abs(matrix).sum(axis=1))]
    for _ in range(10):
        vector = matrix @ vector / (np.linalg.norm(vector) or 1)
    return 1.25 * float(np.linalg.norm(vector)) or 1.0
