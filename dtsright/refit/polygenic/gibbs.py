"""Gibbs sampling within one block, on its Gram matrix alone."""

from typing import Any

import numpy as np

from dtsright.compiling import kernel


@kernel
def sample_block(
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
    """``score`` is the loss's descent at ``coef``, ``curvature`` times the Gram matrix is its Hessian, and an effect's
    prior is a mixture of normals with these (columns, components) ``variances``.

    It moves ``state`` by one sweep for each row of ``draws``, and adds the expected size of each component to
    ``counts``. It gives the posterior mean, and the summed posterior variance of the fitted values.
    """
    (width, kinds), sweeps = variances.shape, len(draws)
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
    mean, state_mean, moved_mean, spread = np.zeros(width), np.zeros(width), np.zeros(width), 0.0
    for sweep in range(sweeps):
        for j in range(width):
            evidence = score[j] - curvature * (moved[j] - gram[j, j] * state[j])
            top, total = -np.inf, 0.0
            for k in range(kinds):
                chance[k] = base[j, k] + 0.5 * evidence**2 * shrunk[j, k]
                top = max(top, chance[k])
            for k in range(kinds):
                chance[k] = np.exp(chance[k] - top)
                total += chance[k]
            draw, chosen = draws[sweep, 0, j] * total, 0
            for k in range(kinds):
                share = chance[k] / (total * sweeps)
                counts[k] += share
                mean[j] += share * shrunk[j, k] * evidence
                chosen = k if draw >= 0 else chosen
                draw -= chance[k]
            new = shrunk[j, chosen] * evidence + np.sqrt(shrunk[j, chosen]) * draws[sweep, 1, j]
            if new != state[j]:
                row, change = gram[j], new - state[j]
                for i in range(width):
                    moved[i] += change * row[i]
                state[j] = new
        for j in range(width):
            spread += (state[j] - coef[j]) * moved[j] / sweeps
            state_mean[j] += (state[j] - coef[j]) / sweeps
            moved_mean[j] += moved[j] / sweeps
    for j in range(width):
        spread -= state_mean[j] * moved_mean[j]
    return mean, spread
