"""What a pass needs to know of a window, made once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property

import numpy as np

from dtsright.kernels.columns import Columns, Moments
from dtsright.kernels.genotypes import Masks, Ordered
from dtsright.kernels.terms import WeightedTerms
from dtsright.passes.checkpoint import digest
from dtsright.stats.algebra import inverse, single
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import thinned_index
from dtsright.stats.stack import Stacked, coded_terms

TYPICAL_GENOTYPE_SD = 0.6
CONSTANT = 1e-5  # of a column's variance: with no more left beside the fixed terms, in float32, it gets no effect
FEW_LIGHTER = 0.01  # of the rows
# Correlations come from some of the rows. With so many, their errors move a z-score by about 0.03.
SOME_ROWS, RUN_ROWS = 2**14, 32  # the second: neighbours that are taken together, which is quicker
MOST_ROWS = 0.85  # responses that have this share of the rows all take the same ones, and so share a Gram matrix
FEWEST_CARRIERS, ROWS_PER_TERM = 40, 200  # among those rows, of a window's rarest variant; and for each fixed term


@dataclass(frozen=True)
class WindowSummary:
    scaling: Scaling  # in the data's units
    unit: np.ndarray  # a column's effect, times this, has the prior; 0 for a column that gets none
    log_sd: np.ndarray  # of a genotype, over the typical one; 0 for other columns, whose units mean nothing
    triangle: np.ndarray  # the lower one of the Gram matrix of (x - centre) / unit, less what the fixed terms explain
    grains: np.ndarray  # ``through``, in each column's ``grain``
    grain: np.ndarray

    @property
    def through(self) -> np.ndarray:
        """(fixed terms, columns): the regression of x - centre on those."""
        return self.grains * self.grain if self.grains.dtype == np.int16 else self.grains

    @property
    def nbytes(self) -> int:
        return 5 * self.unit.nbytes + self.triangle.nbytes + self.grains.nbytes + self.grain.nbytes

    @classmethod
    def side_by_side(cls, parts: Sequence["WindowSummary"]) -> "WindowSummary":
        """One for neighbouring windows, whose triangles then follow each other."""
        centre, fill = (np.concatenate([getattr(part.scaling, name) for part in parts]) for name in ("centre", "fill"))
        others = (np.hstack([getattr(part, each.name) for part in parts]) for each in fields(cls)[1:])
        return cls(Scaling.about(centre, fill), *others)

    @property
    def per_unit(self) -> np.ndarray:
        return 1 / np.where(self.unit > 0, self.unit, np.inf)

    def scaled_triangle(self, factors: np.ndarray) -> np.ndarray:
        if (factors == 1).all():
            return self.triangle
        return self.triangle * np.outer(factors := factors.astype(np.float32), factors)[_lower(len(factors))]


class _Rows:
    """Rows on which to take the windows' Gram matrices, and their regressions on the fixed terms."""

    def __init__(self, index: np.ndarray | None, terms: WeightedTerms) -> None:
        """``index`` is None for all rows."""
        self.index, self.terms, self.weight, self.used = index, terms, terms.weight, Masks(terms.weight[None] > 0)

    @cached_property
    def precision(self) -> np.ndarray:
        return inverse(self.terms.gram)


class Summarising:
    """Summaries give only the curvature of a pass's quadratic model, and not its gradient. So they may be rough."""

    def __init__(self, weight: np.ndarray, fixed: Stacked, centred: bool) -> None:
        """Both have every row of X, with a weight of 0 if it is not used. ``fixed`` is (terms, rows)."""
        used, self.centred, self._has_levels = weight > 0, centred, coded_terms(fixed) > 0
        # Equal weights allow the integer kernels, and a curvature that is a little too high is safe.
        if (weight[used] < weight.max()).mean() <= FEW_LIGHTER:
            weight = weight.max() * used
        self._all, self._some = _Rows(None, terms := WeightedTerms(fixed, weight)), dict[int, _Rows]()
        self.weight, self.fixed_gram, self.key = weight, terms.gram, digest(*terms.request_key(), centred)
        self.ordered_weight = Ordered(single(weight))
        self._effective = weight.sum() ** 2 / (weight @ weight)  # Kish's number of rows

    def request_key(self) -> tuple[str]:
        return (self.key,)

    def __call__(self, window: Columns) -> WindowSummary:
        moments = window.moments(self._all.used)
        # At first, rare variants have larger effects, but explain less than common ones. ``Prior.tilt`` adjusts that.
        of_genotypes = np.sqrt(TYPICAL_GENOTYPE_SD * np.sqrt(moments.variance))
        # For other columns it is the standard deviation, or more if that rests on a few rows.
        of_others = np.sqrt(moments.variance * np.maximum(moments.kurtosis / 3, 1))
        unit = np.where(np.isnan(moments.kurtosis), of_genotypes, of_others)
        centre, scale = moments.mean * self.centred, np.where(unit > 0, unit, np.inf)
        rows, scaling = self._rows_for(moments, unit > 0), Scaling.about(centre, moments.mean)
        some = window if rows.index is None else window.compact(rows.index)
        products = some.gram(rows.weight, Scaling(centre, scale, moments.mean), moments.gaps)
        across = rows.terms.products(some, scaling)
        through = rows.precision @ across
        left = products - (across / scale).T @ (through / scale)
        factors = varies = np.diag(left) > CONSTANT * np.diag(products)
        if rows.index is not None:  # each column keeps the sum of squares that it has in all rows
            exact, seen = (each.variance + (each.mean - centre) ** 2 for each in (moments, some.moments(rows.used)))
            factors = varies * np.sqrt(self.weight.sum() / rows.weight.sum() * exact / np.where(seen, seen, np.inf))
        left *= np.outer(factors, factors)
        log_sd = 2 * np.log(np.where(np.isnan(moments.kurtosis) & (unit > 0), unit / TYPICAL_GENOTYPE_SD, 1))
        triangle = left[_lower(len(unit))].astype(np.float32)
        return WindowSummary(scaling, unit * varies, log_sd, triangle, *self._in_grains(through))

    def _in_grains(self, through: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With many levels it is most of a fit's memory, so it is rounded to two bytes."""
        if not self._has_levels:
            return single(through), np.ones(through.shape[1], np.float32)
        grain = np.abs(through).max(axis=0) / np.iinfo(np.int16).max
        return np.rint(through / np.where(grain > 0, grain, 1)).astype(np.int16), single(grain)

    def _rows_for(self, moments: Moments, varies: np.ndarray) -> _Rows:
        """As few as will do. A column's variance rests on about one row in as many as its kurtosis."""
        kurtosis = np.where(np.isnan(moments.kurtosis), 1 / np.where(varies, moments.variance, 1), moments.kurtosis)
        needed = max(FEWEST_CARRIERS * kurtosis[varies].max(initial=0), ROWS_PER_TERM * len(self.fixed_gram), SOME_ROWS)
        count = SOME_ROWS * 2 ** math.ceil(math.log2(needed / SOME_ROWS))  # so that there are few sets of rows
        if 2 * count > self._effective:
            return self._all
        if count not in self._some:
            runs = -(-len(self.weight) // RUN_ROWS)
            taken, is_most = np.zeros(runs, bool), self._effective >= MOST_ROWS * len(self.weight)
            taken[thinned_index(runs, int(runs * count / (len(self.weight) if is_most else self._effective)))] = True
            index = np.flatnonzero(np.repeat(taken, RUN_ROWS)[: len(self.weight)] & (is_most | (self.weight > 0)))
            self._some[count] = _Rows(index, self._all.terms.of_rows(index))
        return self._some[count]


@cache
def _lower(width: int) -> np.ndarray:
    return np.tri(width, dtype=bool)
