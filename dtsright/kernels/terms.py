"""The fixed terms times the rows' weights, for products with columns of X."""

from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from dtsright.kernels.columns import Columns, dense
from dtsright.kernels.genotypes import Vectors
from dtsright.matrix.spans import cut_every
from dtsright.stats.algebra import gram, single
from dtsright.stats.levels import Levels
from dtsright.stats.regression import Scaling
from dtsright.stats.stack import Stack, Stacked, apart, coded_terms, placed

ROWS_AT_ONCE = 2**15  # that are widened
CELLS_AT_ONCE = 2**19  # that are unpacked, to stay in the cache


class WeightedTerms:
    """A category of many levels takes one sum by level, and not a product for each."""

    def __init__(self, fixed: Stacked, weight: np.ndarray, rounded: bool = True) -> None:
        """Both have every row of X. Packed columns always meet the terms ``rounded``, which halves their memory."""
        plain, levels = apart(fixed) if coded_terms(fixed) else (fixed, None)  # which spares a copy
        self._levels: Levels | None = levels
        self.weight, self._units = weight, np.ones((len(plain), 1))
        self._first = next((own.start for own, part in placed(fixed) if isinstance(part, Levels)), len(fixed))
        values = np.empty(plain.shape, np.int16 if rounded else np.float32)
        for term, own, unit in zip(plain, values, self._units, strict=True):
            weighted = single(term * weight)
            if rounded:
                unit[:] = Vectors(weighted[None]).scales.units
                weighted = np.rint(weighted / single(unit))
            own[:] = weighted
        self._weighted = Vectors(values, whole=rounded)

    def request_key(self) -> Iterator[np.ndarray]:
        yield from (self.weight, self._weighted.values, self._units)
        yield from () if self._levels is None else (self._levels.codes, self._levels.values)

    def of_rows(self, index: np.ndarray) -> "WeightedTerms":
        return WeightedTerms(self._as_rounded(index), self.weight[index])

    @cached_property
    def gram(self) -> np.ndarray:
        """F W F', of the terms as they were rounded."""
        runs = cut_every(slice(0, len(self.weight)), ROWS_AT_ONCE)
        return reduce(np.add, (gram(self._as_rounded(run), self.weight[run]) for run in runs))

    def products(self, values: Columns, scaling: Scaling) -> np.ndarray:
        """F W Z."""
        plain = values.products(self._weighted, scaling) * self._units
        if (levels := self._levels) is None:
            return plain
        sums = np.zeros((values.width, len(levels) + 2))
        for own in cut_every(slice(0, values.width), CELLS_AT_ONCE // values.height + 1):
            its = Scaling(scaling.centre[own], scaling.scale[own], scaling.fill[own])
            dense.add_by_level(
                values.take(np.r_[own]).standardised(its, np.float32), levels.codes, self.weight, sums[own]
            )
        return np.vstack([plain[: self._first], levels.to_terms(sums.T), plain[self._first :]])

    def _as_rounded(self, rows: np.ndarray | slice) -> Stacked:
        plain, first = self._weighted.values[:, rows] * self._units * _inverse(self.weight[rows]), self._first
        return plain if self._levels is None else Stack((plain[:first], self._levels.of_rows(rows), plain[first:]))


def _inverse(weight: np.ndarray) -> np.ndarray:
    return np.divide(1, weight, np.zeros(len(weight)), where=weight > 0)
