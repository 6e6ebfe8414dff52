"""Products of short runs of a tile's rows with a few vectors: exact, or in float32 within a known error."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dtsright.kernels.genotypes import EXACT_BYTES, Masks, Vectors, repacked
from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls, Index
from dtsright.matrix.spans import as_run, cut_every
from dtsright.matrix.values import COMPILED_TYPES, MOST_COMPILED, as_float, as_one_run

PIECE_CELLS = 2**16  # a piece is widened only once it is small enough for the cache
LONGEST_RUN = 512  # rows; float32 sums of so many are off by at most ROUNDING of their terms' sizes
ROUNDING = 2 * LONGEST_RUN * float(np.finfo(np.float32).eps)
LONGEST_PACKED_RUN, ROUGH_BYTES = 2**19, 3  # so many rows, rounded to so many bytes, stay within ROUNDING too
SMALLEST, LARGEST = 1e-12, 1e12  # sizes whose products and squares neither underflow nor overflow in float32


@dataclass(frozen=True)
class Runs:
    rows: np.ndarray  # of the tile: one run after another, each sorted
    edges: np.ndarray  # where each starts in ``rows``, and the end last
    weights: np.ndarray  # (vectors, rows)
    rough: bool  # whether float32 will do

    def products(self, tile: np.ndarray | Calls, matrix: Matrix) -> np.ndarray:
        """A (runs, vectors, columns) array, with NaN for a missing value. If rough, the sums of squares follow."""
        if isinstance(tile, Calls):
            return self._packed_products(tile)
        if not self.rough:
            return self._products(tile, matrix, np.float64)
        sizes = np.maximum.reduceat(np.abs(self.weights).max(axis=0), self.edges[:-1])
        if sizes.min() > SMALLEST and sizes.max() < LARGEST:
            products = self._products(tile, matrix, np.float32)
            if products[:, -1].max() < LARGEST**2:
                return products
        return self._products(tile, matrix, np.float64)

    def _packed_products(self, calls: Calls) -> np.ndarray:
        index, present, by_run = self._rounded
        calls, vectors = calls.of_rows(index), len(self.weights)
        products = np.empty((len(by_run), vectors + self.rough, calls.variants))
        if (present.counts(calls)[0] < len(self.rows)).any():
            return products + np.nan
        if not isinstance(index, slice):  # each of the shuffled runs would otherwise span all samples
            calls = repacked(calls)
        for sums, (run, weights, ones) in zip(products, by_run, strict=True):
            sums[:vectors] = weights.products(own := calls.of_rows(run), 0)
            if self.rough:
                sums[-1] = ones.square_products(own, 0)
        return products

    @cached_property
    def _rounded(self) -> tuple[Index, Any, list[tuple]]:
        size = ROUGH_BYTES if self.rough else EXACT_BYTES
        runs = map(slice, self.edges[:-1].tolist(), self.edges[1:].tolist())
        by_run = [
            (
                run,
                Vectors(np.ascontiguousarray(self.weights[:, run]), size),
                Vectors(np.ones((1, run.stop - run.start)), whole=True),
            )
            for run in runs
        ]
        return as_run(self.rows), Masks(len(self.rows)), by_run

    def _products(self, tile: np.ndarray, matrix: Matrix, real: type) -> np.ndarray:
        weights: np.ndarray = np.ascontiguousarray(self.weights, real)
        vectors = len(weights)
        products: np.ndarray = np.zeros((len(self.edges) - 1, vectors + self.rough, tile.shape[1]), real)
        if self.rough:
            products[:, -1] = LONGEST_RUN * SMALLEST**2  # for what underflows
        by_rows = tile.strides[1] == tile.itemsize <= tile.strides[0]
        if matrix.is_large and by_rows and tile.dtype in COMPILED_TYPES and vectors <= MOST_COMPILED:
            from dtsright.kernels.gradients import add_products

            starts, mark = self.rows * (tile.strides[0] // tile.itemsize), tile.dtype.type(matrix.missing or 0)
            if add_products(
                as_one_run(tile, True), starts, self.edges, weights, matrix.missing is not None, mark, products
            ):
                products[:] = np.nan
            return products
        for sums, (start, stop) in zip(products, pairwise(self.edges.tolist()), strict=True):
            rows = tile[as_run(self.rows[start:stop])]
            for across in cut_every(slice(0, tile.shape[1]), (PIECE_CELLS << self.rough) // len(rows)):
                piece = rows[:, across]
                piece = piece if piece.dtype == real else as_float(piece, matrix.missing, real)
                sums[:vectors, across] = weights[:, start:stop] @ piece
                if self.rough:
                    sums[-1, across] += np.einsum("ij,ij->j", piece, piece)
        return products
