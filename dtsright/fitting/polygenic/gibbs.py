"""Gibbs sampling within a window, on its Gram matrix alone."""

from typing import Any

import numpy as np
from numba import njit

from dtsright.compiling import FAST, inner, kernel
from dtsright.kernels.dense import dense_combination, dense_products

LEAST_EXPONENT, HALVINGS = -80.0, 8
LANES = 4  # of a vector; the compiler's loops are slow on a remainder


@njit(fastmath=FAST, inline="always")
def _row(j: int) -> Any:
    """Where it starts in a triangle. Slices would count references, and signed indices would be checked."""
    return np.uint64(j * (j + 1) // 2)


@njit(fastmath=FAST, inline="always")
def _dot(triangle: Any, j: int, values: Any) -> Any:
    total, row = np.float32(0), _row(j)
    for i in range(np.uint64(j)):
        total += triangle[row + i] * values[i]
    return total


@njit(fastmath=FAST, inline="always")
def _add(triangle: Any, j: int, factor: Any, totals: Any) -> None:
    row = _row(j)
    for i in range(np.uint64(j)):
        totals[i] += factor * triangle[row + i]


@njit(fastmath=FAST, inline="always")
def _decay(x: Any) -> Any:
    """exp(x) for x <= 0, to four digits or more where it matters, several times quicker than the library's."""
    t = max(x, LEAST_EXPONENT) * 2.0**-HALVINGS
    result = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24))))
    for _ in range(HALVINGS):
        result *= result
    return result


@kernel
def present_scores(score: Any, weight: Any, curvature: float, change: Any, result: Any) -> None:
    """The rows' scores once η has changed so. NumPy would take three sweeps."""
    for i in range(len(score)):
        result[i] = score[i] - curvature * weight[i] * change[i]


@kernel
def sample_window(
    triangle: Any,
    score: Any,
    curvature: float,
    coef: Any,
    state: Any,
    log_sd: Any,
    prior: Any,
    draws: Any,
    sums: Any,
) -> Any:
    """Single-site Gibbs sampling under a mixture of normals. ``prior`` has their rising variances and their weights,
    and the tilt: a column's variances are multiplied by exp(tilt ``log_sd``).

    ``score`` is minus the loss's gradient at ``coef``, and H = ``curvature`` times the Gram matrix is its Hessian.
    A column with a zero on that diagonal is left out.

    Given the other effects, column j has the evidence e = score_j - Σ_i≠j H_ji (b_i - coef_i) + H_jj coef_j. For a
    component of variance v, let s = v / (1 + H_jj v). Its probability is then in proportion to its weight times
    exp(s e² / 2) / √(1 + H_jj v), and within it b_j is normal, with mean s e and variance s.

    It moves ``state`` by one iteration for each row of uniform and of normal ``draws``. It gives the Rao-Blackwellised
    mean, and the fitted values' summed posterior variance. To the first of ``sums`` it adds each component's expected
    size, and to the second what ``Prior.learn`` needs for the tilt. That rests on the slope of each column's log
    likelihood in the logarithm of its variances, which is (e² E[s - H_jj s²] - H_jj E[s]) / 2.
    """
    (variances, weights, tilt), (counts, tilting) = prior, sums
    width, kinds, iterations = len(coef), len(variances), draws.shape[1]
    lanes = -(-kinds // LANES) * LANES  # with components of no weight
    shrunk, base, chance, seen = np.zeros((width, lanes)), np.zeros((width, lanes)), np.empty(lanes), np.zeros(lanes)
    factors, u, uz = np.exp(tilt * log_sd), 0.0, 0.0
    # Row j of the triangle gives its product with the earlier columns; ``later`` keeps that with the later ones.
    moved, later, diagonal = (state - coef).astype(np.float32), np.zeros(width, np.float32), np.empty(width, np.float32)
    for j in range(width):
        diagonal[j] = triangle[j * (j + 1) // 2 + j]
        if moved[j]:
            _add(triangle, j, moved[j], later)
        for k in range(kinds):
            shrinkage = 1 / (1 + curvature * diagonal[j] * variances[k] * factors[j])
            shrunk[j, k], base[j, k] = variances[k] * factors[j] * shrinkage, weights[k] * np.sqrt(shrinkage)
    mean, mean_moved, squares = np.zeros(width), np.zeros(width, np.float32), 0.0
    for iteration in range(iterations):
        for j in range(width):
            if not diagonal[j] > 0:
                continue
            earlier = _dot(triangle, j, moved)
            evidence, total = score[j] - curvature * (earlier + later[j] - diagonal[j] * coef[j]), 0.0
            exponent, widest, slope, bend = 0.5 * evidence**2, shrunk[j, kinds - 1], 0.0, 0.0
            for k in range(lanes):  # the widest has the largest exponent
                chance[k] = base[j, k] * _decay(exponent * (shrunk[j, k] - widest))
                total += chance[k]
                slope += chance[k] * shrunk[j, k]
                bend += chance[k] * shrunk[j, k] * shrunk[j, k]
            draw, chosen, per_total = draws[0, iteration, j] * total, 0, 1 / (total * iterations)
            for k in range(lanes):
                seen[k] += chance[k] * per_total
            while chosen < kinds - 1 and draw >= chance[chosen]:
                draw -= chance[chosen]
                chosen += 1
            mean[j] += slope * per_total * evidence
            own = (exponent * slope - curvature * diagonal[j] * (exponent * bend + slope / 2)) * per_total
            u, uz = u + own, uz + own * log_sd[j]
            new = shrunk[j, chosen] * evidence + np.sqrt(shrunk[j, chosen]) * draws[1, iteration, j]
            if new != state[j]:
                _add(triangle, j, np.float32(new - state[j]), later)
                state[j], moved[j] = new, new - coef[j]
            squares += moved[j] * (2 * earlier + diagonal[j] * moved[j]) / iterations
            mean_moved[j] += moved[j] / iterations
    counts += seen[:kinds]
    for at, term in enumerate((u, uz, u * u, u * uz, uz * uz)):
        tilting[at] += term
    for j in range(width if iterations > 2 else 0):  # fewer say nothing of a variance
        squares -= mean_moved[j] * (2 * _dot(triangle, j, mean_moved) + diagonal[j] * mean_moved[j])
    return mean, squares * iterations / (iterations - 1) if iterations > 2 else 0.0


_sample_window, _products, _combination = map(inner, (sample_window, dense_products, dense_combination))


@kernel
def sample_windows(columns: Any, summary: Any, rows: Any, prior: Any, draws: Any, effects: Any, moves: Any) -> None:
    """Samples neighbouring windows in turn, as ``update.visit`` does, but η follows the sample. Arguments are tuples.

    With few rows, a window is too little work to repay a return to Python.
    """
    (values, mark, width), (centre, fill, per_unit, log_sd, triangles, through) = columns, summary
    score, slopes, fixed_score, fixed_slopes, curvature = rows
    (coef, state, expected), (sums, change, explained), at = effects, moves, 0
    for first in range(0, len(coef), width):
        own = slice(first, min(first + width, len(coef)))
        given, count = (values[own], mark, centre[own], fill[own]), own.stop - first
        products, moved, fixed_moved = _products(*given, score, np.empty(count)), np.zeros(len(score)), 0 * explained
        for term in range(len(through)):
            products -= fixed_score[term] * through[term, own]
        triangle, at = triangles[at:], at + count * (count + 1) // 2
        expected[own] = _sample_window(
            triangle, products * per_unit[own], curvature, coef[own], state[own], log_sd[own], prior,
            draws[:, :, own], sums,
        )[0]  # fmt: skip
        step = (state[own] - coef[own]) * per_unit[own]
        coef[own] = state[own]
        _combination(*given, step, moved)
        for term in range(len(through)):
            fixed_moved[term] = (through[term, own] * step).sum()
        for term in range(len(through)):
            fixed_score[term] -= (fixed_slopes[term] * fixed_moved).sum()
        score -= slopes * moved
        change += moved
        explained += fixed_moved
