"""A piece of a design whose columns stay packed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd

import numpy as np

from dtsright.kernels.columns import PackedColumns, code_values
from dtsright.kernels.genotypes import Masks, Vectors, unpacked
from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import cut_every
from dtsright.stats.algebra import FLOAT32_RIDGE, single
from dtsright.stats.regression import Piece, Scaling
from dtsright.stats.stack import Stacked, coded_terms, gathered, gram_rows, mapped, stacked

COEFFICIENT_BYTES, VECTOR_BYTES = (3, 5), (2, 4)  # enough for Newton's method in a search, and in a final fit
RUN_CELLS, FEWEST_RUN_ROWS = 2**17, 256
CELLS_PER_PRODUCT = 4  # for each product of two levels, or else a sum would spend its time on adding up those


@dataclass(frozen=True)
class PackedPiece(Piece):
    """``x`` has only the fixed terms, and the ``calls`` follow them."""

    calls: Calls
    scaling: Scaling

    def predict(self, coefs: np.ndarray, exact: bool = False) -> np.ndarray:
        if coefs.ndim > 1:
            return np.array([self.predict(coef, exact) for coef in coefs])
        result = super().predict(coefs[: len(self.x)])
        self._columns.combine(coefs[len(self.x) :], self.scaling, result, COEFFICIENT_BYTES[exact])
        return result

    def products(self, vectors: np.ndarray, exact: bool = False) -> np.ndarray:
        sums = self._columns.products(Vectors(np.atleast_2d(vectors), VECTOR_BYTES[exact]), self.scaling, True)
        return np.concatenate([super().products(vectors), sums if vectors.ndim > 1 else sums[0]], axis=-1)

    def square_products(self, vectors: np.ndarray) -> np.ndarray:
        sums = self._columns.square_products(Vectors(vectors, 2), self.scaling, True)
        return np.hstack([super().square_products(vectors), sums])

    @cached_property
    def _columns(self) -> PackedColumns:
        return PackedColumns([self.calls])

    def sizes(self) -> np.ndarray:
        present, total, squares = self._columns.counts(Masks(len(self.y)))
        twos, ones = (squares - total) / 2, 2 * total - squares
        counts, tables = np.column_stack([twos, len(self.y) - present, ones, present - ones - twos]), self._tables
        return np.hstack([super().sizes(), [(counts * np.abs(tables)).sum(axis=1), (counts * tables**2).sum(axis=1)]])

    @cached_property
    def _tables(self) -> np.ndarray:
        return code_values(self.scaling)

    def runs(self, terms: np.ndarray) -> Iterator[tuple[slice, Stacked]]:
        fixed, variants = terms[terms < len(self.x)], terms[terms >= len(self.x)] - len(self.x)
        tables = self._tables[variants].astype(np.float32)
        coded = coded_terms(head := gathered(self.x[: len(fixed)]))
        height = max(RUN_CELLS, CELLS_PER_PRODUCT * coded**2) // max(len(terms) - coded, 1)
        for run in cut_every(slice(0, len(self.y)), max(height, FEWEST_RUN_ROWS)):
            x = np.empty((len(variants) if coded else len(terms), run.stop - run.start), np.float32)
            unpacked(self.calls.of_rows(run), tables, variants, x[len(x) - len(variants) :])
            if not coded:
                x[: len(fixed)] = head[:, run]
            yield run, stacked(mapped(head[:, run], single), x) if coded else x

    def gram(self, terms: np.ndarray, weight: np.ndarray, first: int = 0) -> np.ndarray:
        weight = weight.astype(np.float32)
        blocks = (gram_rows(x, weight[run], first) for run, x in self.runs(terms))
        total = reduce(iadd, blocks, next(blocks).astype(float, copy=False))
        total[:, first:][np.diag_indices(len(total))] *= 1 + FLOAT32_RIDGE
        return total
