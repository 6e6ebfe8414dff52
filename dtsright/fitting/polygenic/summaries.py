"""What a pass needs to know of a window, made once."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dtsright.kernels.columns import Columns
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.passes.checkpoint import digest
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.regression import Scaling

TYPICAL_GENOTYPE_SD = 0.6
CONSTANT = 1e-5  # of a column's variance: with no more left beside the fixed terms, in float32, it gets no effect
FEW_LIGHTER = 0.01  # of the rows


@dataclass(frozen=True)
class WindowSummary:
    scaling: Scaling  # in the data's units
    unit: np.ndarray  # a column's effect, times this, has the prior; 0 for a column that gets none
    triangle: np.ndarray  # the lower one of the Gram matrix of (x - centre) / unit, less what the fixed terms explain
    through: np.ndarray  # (fixed terms, columns): the regression of x - centre on those

    @property
    def nbytes(self) -> int:
        return 4 * self.unit.nbytes + self.triangle.nbytes + self.through.nbytes

    def scaled_triangle(self, factors: np.ndarray) -> np.ndarray:
        if (factors == 1).all():
            return self.triangle
        return self.triangle * np.outer(factors := factors.astype(np.float32), factors)[_lower(len(factors))]


class Summarising:
    """Summaries give only the curvature of a pass's quadratic model, and not its gradient. So they may be rough."""

    def __init__(self, weight: np.ndarray, fixed: np.ndarray, centred: bool) -> None:
        """Both have every row of X, with a weight of 0 if it is not used. ``fixed`` is (terms, rows)."""
        used, self.centred = weight > 0, centred
        # Equal weights allow the integer kernels, and a curvature that is a little too high is safe.
        if (weight[used] < weight.max()).mean() <= FEW_LIGHTER:
            weight = weight.max() * used
        self.weight, self.used = weight, Masks(used[None])
        self.weighted = Vectors(np.multiply(fixed, weight, out=np.empty(fixed.shape, np.float32))).rounded()
        self.fixed_gram = gram(self.weighted.values, np.divide(1, weight, np.zeros(len(weight)), where=used))
        self.key = digest(weight, self.weighted.values, centred)

    def request_key(self) -> tuple[str]:
        return (self.key,)

    def __call__(self, window: Columns) -> WindowSummary:
        moments = window.moments(self.used)
        # Rare variants have larger effects, but not so much larger that they explain as much as common ones.
        of_genotypes = np.sqrt(TYPICAL_GENOTYPE_SD * np.sqrt(moments.variance))
        # For other columns it is the standard deviation, or more if that rests on a few rows.
        of_others = np.sqrt(moments.variance * np.maximum(moments.kurtosis / 3, 1))
        unit = np.where(np.isnan(moments.kurtosis), of_genotypes, of_others)
        centre, scale = moments.mean * self.centred, np.where(unit > 0, unit, np.inf)
        products = window.gram(self.weight, Scaling(centre, scale, moments.mean), moments.gaps)
        across = window.products(self.weighted, scaling := Scaling.about(centre, moments.mean))
        through = self._precision @ across
        left = products - (across / scale).T @ (through / scale)
        varies = np.diag(left) > CONSTANT * np.diag(products)
        left *= np.outer(varies, varies)
        return WindowSummary(scaling, unit * varies, left[_lower(len(unit))].astype(np.float32), through)

    @cached_property
    def _precision(self) -> np.ndarray:
        return inverse(self.fixed_gram)


@cache
def _lower(width: int) -> np.ndarray:
    return np.tri(width, dtype=bool)
