"""Whether a published score was trained on these samples.

The variants' associations with y are noisy, and weights from other samples cannot foretell that noise. So a regression
of the associations on the weights, and on the variants' associations with the score, leaves a mean χ² of at least 1.
Weights from these very samples leave far less, be they marginal effects, or those of ridge or the lasso. Residuals with
random signs show how far chance goes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtsright.kernels.columns import Columns
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays
from dtsright.passes.windows import WindowPass
from dtsright.stats.algebra import solve, without_terms
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample
from dtsright.stats.stack import spread

CONTROLS, FORETELLING = 32, 3  # draws of the signs; and the terms that come from a score
TOO_LITTLE = 5  # standard deviations of the controls, which 32 give only roughly
FEWEST_VARIANTS = 10


def has_seen_noise(
    engine: Engine, sample: Sample, residual: np.ndarray, weights: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """For each score, with its ``weights`` on all columns and its values in the sample. ``residual`` is the null's."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (CONTROLS, len(residual)))
    rows = sample.weight * without_terms(np.vstack([scores, residual, signs * residual]), sample.fixed, sample.weight)
    height, found = engine.matrix.shape[0], np.zeros(len(scores), bool)
    used = Masks(spread(np.ones((1, len(residual)), bool), sample.rows, height))
    grams = sum(piece["grams"] for piece in engine.run(_Associations(weights, spread(rows, sample.rows, height), used)))
    for at, gram in enumerate(np.asarray(grams)):
        if np.count_nonzero(weights[at]) >= FEWEST_VARIANTS and rows[at].any():
            own, across = gram[:FORETELLING, :FORETELLING], gram[:FORETELLING, FORETELLING:]
            left = gram.diagonal()[FORETELLING:] - np.einsum("ij,ij->j", across, solve(own, across))
            unexplained = 1 - np.corrcoef(rows[at], rows[len(scores)])[0, 1] ** 2  # only this part of y is noise
            observed, chance = np.cbrt(left[0]), np.cbrt(unexplained * left[1:])  # the cube root of a χ² is near normal
            found[at] = observed < chance.mean() - TOO_LITTLE * chance.std()
    return found


@dataclass
class _Associations(WindowPass):
    """For each score, the Gram matrix over its variants of its three terms, the residual's z and the controls'."""

    weights: np.ndarray
    vectors: np.ndarray  # the scores, the residual and the controls
    used: Masks
    stage = "Checking the scores"

    def key(self) -> Any:
        return self.stage, self.weights, self.vectors.astype(np.float32)

    def work(self, windows: Iterator[tuple[slice, Columns]]) -> Arrays:
        count, vectors = len(self.weights), Vectors(self.vectors)
        grams = np.zeros((count, *[FORETELLING + 1 + CONTROLS] * 2))
        for columns, values in windows:
            if not (weights := self.weights[:, columns]).any():
                continue
            deviation = np.sqrt((moments := values.moments(self.used)).variance)
            z = values.products(vectors, Scaling.about(moments.mean)) / np.where(deviation > 0, deviation, np.inf)
            for at, own in enumerate(weights * deviation):
                terms = np.vstack([own, np.sign(own), z[at], z[count:]])[:, own != 0]
                grams[at] += terms @ terms.T
        return {"grams": grams}
