"""What a pass needs to know of a window, made once."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dtsright.engine.checkpoint import digest
from dtsright.engine.kernels import packed
from dtsright.engine.sweeps.packed_sums import PackedSums
from dtsright.engine.windows import Window
from dtsright.matrix.packed import Calls
from dtsright.stats.algebra import gram, inverse

TYPICAL_GENOTYPE_SD = 0.6
FEW_GAPS, FEW_TERMS = 0.1, 30  # with more, a matrix product is the truer, or the quicker
ROUNDING = 1e-12  # of a column's mean
CONSTANT = 1e-5  # of a column's variance: with no more left beside the fixed terms, in float32, it gets no effect


@dataclass(frozen=True)
class WindowSummary:
    centre: np.ndarray
    fill: np.ndarray
    unit: np.ndarray  # a column's effect, times this, has the prior; 0 for a column that gets none
    triangle: np.ndarray  # the lower one of the Gram matrix of (x - centre) / unit, less what the fixed terms explain
    through: np.ndarray  # (fixed terms, columns): the regression of x - centre on those

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())


@dataclass(frozen=True)
class Summarising:
    weight: np.ndarray  # of every row of X; 0 for those that are not used
    fixed: np.ndarray  # (terms, rows)
    centred: bool

    @cached_property
    def key(self) -> str:
        return digest(self.weight, self.fixed, self.centred)

    def __call__(self, window: Window) -> WindowSummary:
        fill, unit, gaps = _moments(window, self.weight > 0)
        centre = fill if self.centred else np.zeros(len(fill))
        scale = np.where(unit > 0, unit, np.inf)
        if isinstance(window.stored, Calls) and self._is_even and gaps.max() <= FEW_GAPS:
            products, across, exact = self._counted(window.stored, centre, fill, scale)
        else:
            products, across = np.zeros((len(fill), len(fill))), np.zeros((len(self.fixed), len(fill)))
            root = np.sqrt(self.weight).astype(np.float32)
            for run, x in window.pieces(len(root), centre, fill, np.float32, scale):
                x *= root[run]
                products += x @ x.T
                across += (self.fixed[:, run] * root[run]).astype(np.float32) @ x.T
            exact = across
        left = products - across.T @ self._precision @ across
        varies = np.diag(left) > CONSTANT * np.diag(products)
        left *= np.outer(varies, varies)
        return WindowSummary(
            centre, fill, unit * varies, left[_lower(len(fill))].astype(np.float32), self._precision @ exact * unit
        )

    def _counted(self, calls: Calls, centre: np.ndarray, fill: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
        """Counting bits needs a whole number for a missing call. The matrix is only a curvature, so that does no harm.

        Gives it, and the products with the fixed terms: for the same calls, and with missing ones at ``fill``.
        """
        used, whole, weight = self.weight > 0, fill.round(), self.weight.max()
        vectors = np.vstack([used, self.fixed])
        called, missing = np.stack([packed.products(calls, vector) for vector in vectors], axis=1)
        near, exact = (called + gap * missing - np.outer(vectors.sum(axis=1), centre) for gap in (whole, fill))
        shift = np.outer(near[0] + centre * (used.sum() / 2), centre)
        products = packed.whole_gram(calls, used, whole) - shift - shift.T
        return weight * products / np.outer(scale, scale), weight * near[1:] / scale, weight * exact[1:] / scale

    @cached_property
    def _is_even(self) -> bool:
        return len(self.fixed) <= FEW_TERMS and not np.ptp(self.weight[self.weight > 0])

    @cached_property
    def _precision(self) -> np.ndarray:
        return inverse(gram(self.fixed, self.weight))


@cache
def _lower(width: int) -> np.ndarray:
    return np.tri(width, dtype=bool)


def _moments(window: Window, used: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each column's mean; its unit, which is its standard deviation, or more if that rests on a few rows; its gaps."""
    if isinstance(window.stored, Calls):
        ones, twos, gaps = PackedSums(used[None].astype(np.int8))(window.stored)[:, 0]
        mean = (ones + 2 * twos) / np.maximum(used.sum() - gaps, 1)
        deviation = np.sqrt(np.maximum(ones + 4 * twos - mean * (ones + 2 * twos), 0) / used.sum())
        # Rare variants have larger effects, but not so much larger that they explain as much as common ones.
        return mean, np.sqrt(TYPICAL_GENOTYPE_SD * deviation), gaps / used.sum()
    width = len(window.stored)
    sums = np.zeros((4, width))
    for run, x in window.pieces(len(used), np.zeros(width), np.full(width, np.nan), np.float64):
        sums[:2] += ~np.isnan(x) @ used[run].astype(float), np.nan_to_num(x) @ used[run]
    mean = sums[1] / np.maximum(sums[0], 1)
    for run, x in window.pieces(len(used), mean, mean, np.float64):
        squares = np.square(x)
        sums[2:] += squares @ used[run], np.square(squares) @ used[run]
    variance = np.where(sums[2] > used.sum() * (ROUNDING * mean) ** 2, sums[2], np.inf)
    unit = np.where(variance < np.inf, np.maximum(variance / used.sum(), sums[3] / (3 * variance)), 0) ** 0.5
    return mean, unit, 1 - sums[0] / used.sum()
