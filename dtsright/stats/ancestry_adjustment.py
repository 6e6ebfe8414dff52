"""Scores that can be compared across ancestries (Khera et al., 2019; Khan et al., 2022).

In a reference, the score is regressed on principal components. So is the logarithm of its variance, by a gamma
regression of the squared residuals. A person's z is the residual over that standard deviation.
"""

import numpy as np

from dtsright.stats.algebra import bounded_exp, gram, solve
from dtsright.stats.metrics import SIDES, regression

LEAST_SQUARE = 1e-6  # of the mean square: a population in which a score is constant must not get a variance of 0


def adjusted(reference: np.ndarray, its_pcs: np.ndarray, scores: np.ndarray, pcs: np.ndarray) -> dict[str, np.ndarray]:
    """The ``z`` of each of the scores, and its ``percentile`` among the reference's. Components are (count, rows)."""
    centre, scale = its_pcs.mean(axis=1, keepdims=True), its_pcs.std(axis=1, keepdims=True)
    known, asked = (np.vstack([np.ones(own.shape[1]), (own - centre) / scale]) for own in (its_pcs, pcs))
    slopes = solve(gram(known, np.ones(len(reference))), known @ (reference - reference.mean()))
    residuals = [own - reference.mean() - slopes @ terms for own, terms in ((reference, known), (scores, asked))]
    squares = np.maximum(residuals[0] ** 2 / (size := np.mean(residuals[0] ** 2)), LEAST_SQUARE)
    logs, _ = regression(known, squares, lambda log, y: 1 - y * bounded_exp(-log), lambda log, y: y * bounded_exp(-log))
    # An exponential is no guide beyond the reference.
    variances = [size * np.exp(np.clip(logs @ terms, *np.quantile(logs @ known, [0, 1]))) for terms in (known, asked)]
    among, z = (own / np.sqrt(variance) for own, variance in zip(residuals, variances, strict=True))
    below = sum(np.searchsorted(np.sort(among), z, side) for side in SIDES) / 2
    return {"z": z, "percentile": 100 * (below + 0.5) / (len(among) + 1)}
