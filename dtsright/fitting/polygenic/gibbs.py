"""Gibbs sampling within one window, on its Gram matrix alone."""

from typing import Any

import numpy as np

from dtsright.compiling import kernel


@kernel
def sample_window(
    triangle: Any,
    score: Any,
    curvature: float,
    coef: Any,
    state: Any,
    variances: Any,
    log_weights: Any,
    draws: Any,
    counts: Any,
) -> Any:
    """Single-site Gibbs sampling under a prior that is a mixture of normals, with (columns, components) ``variances``.

    ``score`` is minus the loss's gradient at ``coef``, and H = ``curvature`` times the Gram matrix is its Hessian.
    Given the other effects, column j has the evidence e = score_j - Σ_i≠j H_ji (b_i - coef_i) + H_jj coef_j. For a
    component of variance v, let s = v / (1 + H_jj v). Its probability is then in proportion to its weight times
    exp(s e² / 2) / √(1 + H_jj v), and within it b_j is normal, with mean s e and variance s.

    It moves ``state`` by one iteration for each row of ``draws``, and adds the expected size of each component to
    ``counts``. It gives the Rao-Blackwellised posterior mean, and the summed posterior variance of the fitted values.
    """
    (width, kinds), iterations = variances.shape, len(draws)
    gram, at = np.empty((width, width), np.float32), 0
    for j in range(width):
        for i in range(j + 1):
            gram[j, i] = gram[i, j] = triangle[at]
            at += 1
    shrunk, base, chance = np.empty((width, kinds)), np.empty((width, kinds)), np.empty(kinds)
    moved = np.zeros(width)  # gram @ (state - coef)
    for j in range(width):
        for k in range(kinds):
            ratio = 1 + curvature * gram[j, j] * variances[j, k]
            shrunk[j, k], base[j, k] = variances[j, k] / ratio, log_weights[k] - 0.5 * np.log(ratio)
        if state[j] != coef[j]:
            row, change = gram[j], state[j] - coef[j]
            for i in range(width):
                moved[i] += change * row[i]
    mean, state_mean, moved_mean, posterior_variance = np.zeros(width), np.zeros(width), np.zeros(width), 0.0
    for iteration in range(iterations):
        for j in range(width):
            evidence = score[j] - curvature * (moved[j] - gram[j, j] * state[j])
            top, total = -np.inf, 0.0
            for k in range(kinds):
                chance[k] = base[j, k] + 0.5 * evidence**2 * shrunk[j, k]
                top = max(top, chance[k])
            for k in range(kinds):
                chance[k] = np.exp(chance[k] - top)
                total += chance[k]
            draw, chosen = draws[iteration, 0, j] * total, 0
            for k in range(kinds):
                share = chance[k] / (total * iterations)
                counts[k] += share
                mean[j] += share * shrunk[j, k] * evidence
                chosen = k if draw >= 0 else chosen
                draw -= chance[k]
            new = shrunk[j, chosen] * evidence + np.sqrt(shrunk[j, chosen]) * draws[iteration, 1, j]
            if new != state[j]:
                row, change = gram[j], new - state[j]
                for i in range(width):
                    moved[i] += change * row[i]
                state[j] = new
        for j in range(width):
            posterior_variance += (state[j] - coef[j]) * moved[j] / iterations
            state_mean[j] += (state[j] - coef[j]) / iterations
            moved_mean[j] += moved[j] / iterations
    for j in range(width):
        posterior_variance -= state_mean[j] * moved_mean[j]
    return mean, posterior_variance
