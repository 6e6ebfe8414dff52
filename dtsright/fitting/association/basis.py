"""The covariates, as the tests need them: orthonormal under the rows' weights, on every row of X."""

from functools import cached_property
from typing import Any

import numpy as np

from dtsright.kernels.columns import Columns, Moments
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.kernels.terms import WeightedTerms
from dtsright.passes.checkpoint import digest
from dtsright.stats.algebra import gram, row_runs, single, whitening, without_terms
from dtsright.stats.regression import Scaling
from dtsright.stats.stack import Stack, Stacked, apart, coded_terms, products, spread, stacked

WEIGHT_BYTES = 2
MOSTLY_EXPLAINED = 0.2  # of a column's variance: with less left, the rounding of the covariates would show
COLLINEAR = 1e-4  # with less left, a column is one of the covariates, and is not tested
CELLS_AT_ONCE = 2**21  # that are unpacked


class Basis:
    """Q, of shape (terms, rows), with Q W Q' = I. What it leaves of a column x is x - Q'Q W x.

    Q is written out, unless it has a category of many levels. Then it is M F, for the fixed terms F.
    """

    def __init__(self, rows: np.ndarray, height: int, fixed: Stacked, weight: np.ndarray) -> None:
        """``fixed`` and ``weight`` are of these ``rows``, among the ``height`` that X has."""
        self.rows, self.height, self.rows_key = rows, height, digest(rows)
        self.weight, self.is_unweighted = self.spread(weight), bool((weight == 1).all())
        fixed = _beside_levels(fixed, weight) if coded_terms(fixed) else fixed
        root, self.used = whitening(gram(fixed, weight)), Masks(self.spread(np.ones((1, len(rows)), bool)))
        self.rank, self._mixing = len(root), root if coded_terms(fixed) else None
        self._terms = self.spread(fixed if coded_terms(fixed) else _product(root, fixed))

    @property
    def terms(self) -> np.ndarray:
        return self._terms if self._mixing is None else single(self._mixing @ self._terms)

    def spread(self, values: Stacked) -> Any:
        """From its own rows to all, with zero in the others."""
        return spread(values, self.rows, self.height)

    def step(self, score: np.ndarray) -> np.ndarray:
        """The change in η by which a step of Fisher scoring on the covariates answers its own rows' scores."""
        return self._fitted(self.spread(single(score)))[self.rows].astype(float)

    def efficient(self, score: np.ndarray) -> np.ndarray:
        """The scores after that step, which no covariate goes with."""
        return score - self.weight[self.rows] * self.step(score)

    def variances(self, values: Columns, moments: Moments) -> np.ndarray:
        """Σ w x², for what it leaves of each column; NaN where that is nothing."""
        centred = Scaling.about(moments.mean)
        whole = moments.variance * len(self.rows)
        if not self.is_unweighted:
            (whole,) = values.square_products(self._weights, centred, exact_fill=True)
        across = self._weighted.products(values, centred)
        left = whole - np.square(across if self._mixing is None else self._mixing @ across).sum(axis=0)
        for own in self.batches((left < MOSTLY_EXPLAINED * whole) & (moments.variance > 0)):
            left[own] = np.square(self.residuals(values.take(own), moments.mean[own])) @ self.weight
        return np.where((left > COLLINEAR * whole) & (moments.variance > 0), left, np.nan)

    def residuals(self, values: Columns, mean: np.ndarray) -> np.ndarray:
        """What it leaves of the columns, as (columns, all rows)."""
        x = values.standardised(Scaling.about(mean), np.float32)
        x -= self._fitted(x * single(self.weight))
        x *= self.used.used
        return x

    def batches(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The places of the ``chosen`` columns, in parts that are small enough to unpack."""
        places, size = np.flatnonzero(chosen), max(CELLS_AT_ONCE // self.height, 1)
        return [places[start : start + size] for start in range(0, len(places), size)]

    @cached_property
    def _weights(self) -> Vectors:
        return Vectors(self.weight[None], WEIGHT_BYTES)

    @cached_property
    def _weighted(self) -> WeightedTerms:
        return WeightedTerms(self._terms, self.weight, rounded=False)

    def _fitted(self, scores: np.ndarray) -> np.ndarray:
        """scores Q'Q."""
        across = products(self._terms, scores)
        return (across if self._mixing is None else across @ self._mixing.T @ self._mixing) @ self._terms


def _beside_levels(fixed: Stacked, weight: np.ndarray) -> Stacked:
    """The same span, with the other terms orthonormal beside the levels, or M would magnify their rounding."""
    plain, levels = apart(fixed)
    assert levels is not None
    means = Stack((np.ones((1, len(weight))), levels))  # a fit with codes has an intercept
    left = without_terms(plain, means, weight)
    return stacked(means, np.sqrt(weight.sum()) * whitening(gram(left, weight), weight.sum()) @ left)


def _product(matrix: np.ndarray, fixed: Stacked) -> np.ndarray:
    """In float32, with no copy of all the terms."""
    result = np.empty((len(matrix), fixed.shape[1]), np.float32)
    for run in row_runs(result):
        result[:, run] = matrix @ fixed[:, run]
    return result
