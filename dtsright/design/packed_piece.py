"""A piece of a design whose columns stay packed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtsright.kernels.bytewise import unpack_calls, unpack_run
from dtsright.kernels.genotypes import Masks, Vectors, add_combination
from dtsright.matrix.packed import VALUES, Calls
from dtsright.matrix.spans import cut_every
from dtsright.stats.algebra import FLOAT32_RIDGE, gram
from dtsright.stats.regression import Piece, Scaling

COEFFICIENT_BYTES, VECTOR_BYTES = (3, 5), (2, 4)  # enough for Newton's method in a search, and in a final fit
RUN_CELLS, FEWEST_RUN_ROWS = 2**17, 256


@dataclass(frozen=True)
class PackedPiece(Piece):
    """``x`` has only the fixed terms."""

    calls: Calls
    scaling: Scaling

    def predict(self, coefs: np.ndarray, exact: bool = False) -> np.ndarray:
        if coefs.ndim > 1:
            return np.array([self.predict(coef, exact) for coef in coefs])
        result = super().predict(coefs[: len(self.x)])
        slopes = add_combination(
            [self.calls], coefs[len(self.x) :] / self.scaling.scale, self.scaling.fill, COEFFICIENT_BYTES[exact], result
        )
        result -= slopes @ self.scaling.centre
        return result

    def products(self, vectors: np.ndarray, exact: bool = False) -> np.ndarray:
        rounded, scaling = Vectors(np.atleast_2d(vectors), VECTOR_BYTES[exact]), self.scaling
        sums = rounded.products(self.calls, 0) + scaling.fill * rounded.gap_products(self.calls)
        sums = (sums - rounded.sums[:, None] * scaling.centre) / scaling.scale
        return np.concatenate([super().products(vectors), sums if vectors.ndim > 1 else sums[0]], axis=-1)

    def square_products(self, vectors: np.ndarray) -> np.ndarray:
        rounded, centre, fill = Vectors(vectors, 2), self.scaling.centre, self.scaling.fill
        sums = rounded.square_products(self.calls, 0) - 2 * centre * rounded.products(self.calls, 0)
        sums += fill * (fill - 2 * centre) * rounded.gap_products(self.calls) + rounded.sums[:, None] * centre**2
        return np.hstack([super().square_products(vectors), sums / self.scaling.scale**2])

    def sizes(self) -> np.ndarray:
        present, total, squares = Masks(np.ones((1, len(self.y)), bool)).counts(self.calls)[:, 0]
        twos, ones = (squares - total) / 2, 2 * total - squares
        counts, tables = np.column_stack([twos, len(self.y) - present, ones, present - ones - twos]), self._tables
        return np.hstack([super().sizes(), [(counts * np.abs(tables)).sum(axis=1), (counts * tables**2).sum(axis=1)]])

    @cached_property
    def _tables(self) -> np.ndarray:
        """What each variant's four codes stand for."""
        values = np.zeros((self.calls.variants, 4)) + VALUES
        values[:, 1] = self.scaling.fill
        return (values - self.scaling.centre[:, None]) / self.scaling.scale[:, None]

    def runs(self, terms: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        fixed, variants = terms[terms < len(self.x)], terms[terms >= len(self.x)] - len(self.x)
        tables, places = self._tables[variants].astype(np.float32), self.calls.places
        for run in cut_every(slice(0, len(self.y)), max(RUN_CELLS // max(len(terms), 1), FEWEST_RUN_ROWS)):
            x = np.empty((len(terms), run.stop - run.start), np.float32)
            x[: len(fixed)] = self.x[: len(fixed), run]
            if isinstance(places, slice):
                unpack_run(self.calls.codes, variants, places.start + run.start, tables, x[len(fixed) :])
            else:
                unpack_calls(self.calls.codes, variants, places[run], tables, x[len(fixed) :])
            yield run, x

    def gram(self, terms: np.ndarray, weight: np.ndarray) -> np.ndarray:
        total, weight = np.zeros((len(terms), len(terms))), weight.astype(np.float32)
        for run, x in self.runs(terms):
            total += gram(x, weight[run])
        total[np.diag_indices(len(terms))] *= 1 + FLOAT32_RIDGE
        return total
