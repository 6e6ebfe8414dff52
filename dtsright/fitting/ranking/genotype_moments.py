"""The ranking sweep's sums, for genotypes."""

import numpy as np

from dtsright.kernels.columns import Moments
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.matrix.packed import Genotypes


class GenotypeMoments:
    """Genotypes have no tails, so the variance of Σ x r is taken to be var(x) Σ r², which needs no second product.

    Where a few rows dominate r, as rare cases do, it is that or the self-normalised Σ x² r², whichever is larger.
    Alone, the first flatters a rare variant with a case or two, and the second one with none.
    """

    def __init__(self, used: np.ndarray, residuals: np.ndarray, masks: np.ndarray) -> None:
        """The arguments are those of ``Scores``, for one band of rows."""
        self.used, self.masks, self.vectors = Masks(used), masks, Vectors(residuals, whole=True)
        self.squares = np.einsum("ij,ij->i", residuals, residuals, dtype=float)[:, None]
        self.heavy = np.flatnonzero(~self.vectors.scales.is_light)
        if len(self.heavy):
            self.heavy_squares = Vectors(np.square(residuals[self.heavy], dtype=float), whole=True)

    def __call__(
        self, tile: Genotypes, known: np.ndarray | None, counts: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sums of x against [r, used, r²], and of x² against [used, r²], with missing calls at the mean.

        Counting the calls costs as much as a product, so their (masks, 2, variants) mean and variance may be ``known``,
        or their ``counts``.
        """
        sizes = self.used.sizes
        if known is None:
            moments = Moments.of_genotypes(self.used.counts(tile) if counts is None else counts, sizes)
            known = np.stack([moments.mean, moments.variance], axis=1).astype(np.float32)
        mean, deviations = known[:, 0].astype(float), known[:, 1] * sizes
        fill = (mean * sizes).sum(axis=0) / max(sizes.sum(), 1)
        own_mean, variance = mean[self.masks], known[self.masks, 1] * self.squares
        if len(heavy := self.heavy):
            first, second = self.heavy_squares.products(tile, fill), self.heavy_squares.square_products(tile, fill)
            centre = own_mean[heavy]
            variance[heavy] = np.maximum(variance[heavy], second - centre * (2 * first - centre * self.squares[heavy]))
        return (
            np.concatenate([self.vectors.products(tile, fill), mean * sizes, own_mean * self.squares]),
            np.concatenate([deviations + mean**2 * sizes, variance + own_mean**2 * self.squares]),
        )
