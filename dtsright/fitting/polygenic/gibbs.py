"""Gibbs sampling within one window, on its Gram matrix alone."""

from typing import Any

import numpy as np
from numba import njit

from dtsright.compiling import FAST, kernel


@njit(fastmath=FAST, inline="always")
def _dot(row: Any, values: Any) -> Any:
    total = np.float32(0)
    for i in range(len(values)):
        total += row[i] * values[i]
    return total


@njit(fastmath=FAST, inline="always")
def _add(row: Any, factor: Any, totals: Any) -> None:
    for i in range(len(totals) if factor else 0):
        totals[i] += factor * row[i]


@kernel
def sample_window(
    triangle: Any,
    score: Any,
    curvature: float,
    coef: Any,
    state: Any,
    variances: Any,
    weights: Any,
    draws: Any,
    counts: Any,
) -> Any:
    """Single-site Gibbs sampling under a prior that is a mixture of normals, with these rising ``variances``.

    ``score`` is minus the loss's gradient at ``coef``, and H = ``curvature`` times the Gram matrix is its Hessian.
    A column with a zero on that diagonal is left out.

    Given the other effects, column j has the evidence e = score_j - Σ_i≠j H_ji (b_i - coef_i) + H_jj coef_j. For a
    component of variance v, let s = v / (1 + H_jj v). Its probability is then in proportion to its weight times
    exp(s e² / 2) / √(1 + H_jj v), and within it b_j is normal, with mean s e and variance s.

    It moves ``state`` by one iteration for each row of uniform and of normal ``draws``, and adds each component's
    expected size to ``counts``. It gives the Rao-Blackwellised mean, and the fitted values' summed posterior variance.
    """
    width, kinds, iterations = len(coef), len(variances), draws.shape[1]
    shrunk, base, chance = np.zeros((width, kinds)), np.empty((width, kinds)), np.empty(kinds)
    # Row j of the triangle gives its product with the earlier columns; ``later`` keeps that with the later ones.
    moved, later = (state - coef).astype(np.float32), np.zeros(width, np.float32)
    for j in range(width):
        row = triangle[j * (j + 1) // 2 :]
        for k in range(kinds):
            shrinkage = 1 / (1 + curvature * row[j] * variances[k])
            shrunk[j, k], base[j, k] = variances[k] * shrinkage * (row[j] > 0), weights[k] * np.sqrt(shrinkage)
        _add(row, moved[j], later[:j])
    mean, mean_moved, squares = np.zeros(width), np.zeros(width, np.float32), 0.0
    for iteration in range(iterations):
        for j in range(width):
            row = triangle[j * (j + 1) // 2 :]
            if not row[j] > 0:
                continue
            earlier = _dot(row, moved[:j])
            evidence, total = score[j] - curvature * (earlier + later[j] - row[j] * coef[j]), 0.0
            for k in range(kinds):  # the last has the largest exponent
                chance[k] = base[j, k] * np.exp(0.5 * evidence**2 * (shrunk[j, k] - shrunk[j, -1]))
                total += chance[k]
            draw, chosen, per_total = draws[0, iteration, j] * total, 0, 1 / (total * iterations)
            for k in range(kinds):
                counts[k] += chance[k] * per_total
                mean[j] += chance[k] * per_total * shrunk[j, k] * evidence
                chosen = k if draw >= 0 else chosen
                draw -= chance[k]
            new = shrunk[j, chosen] * evidence + np.sqrt(shrunk[j, chosen]) * draws[1, iteration, j]
            if new != state[j]:
                _add(row, np.float32(new - state[j]), later[:j])
                state[j], moved[j] = new, new - coef[j]
            squares += moved[j] * (2 * earlier + row[j] * moved[j]) / iterations
            mean_moved[j] += moved[j] / iterations
    for j in range(width if iterations > 2 else 0):  # fewer say nothing of a variance
        row = triangle[j * (j + 1) // 2 :]
        squares -= mean_moved[j] * (2 * _dot(row, mean_moved[:j]) + row[j] * mean_moved[j])
    return mean, squares * iterations / (iterations - 1) if iterations > 2 else 0.0
