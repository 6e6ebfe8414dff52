"""The gradient of Algorithm 1, on the working set."""

from functools import partial
from itertools import pairwise

import numpy as np

from dtsright.design.design import Design
from dtsright.families.base import Family
from dtsright.stats.aggregators import Aggregator
from dtsright.stats.regression import Piece
from dtsright.stats.stack import Stack, Stacked, coded_terms, products
from dtsright.stats.threshold import largest

LIKELY_COLUMNS = 24  # whose products are made with those that a step needs: they cost less than another sum would


class BlockGradient:
    """The aggregate of a design's per-block gradient means. Its blocks are numbered from 0."""

    def __init__(self, design: Design, family: Family, aggregator: Aggregator) -> None:
        assert design.sample.block is not None
        self.design, self.family, self.aggregator = design, family, aggregator
        self.sizes = np.bincount(design.sample.block, design.sample.weight)
        # Under squared loss a step needs only the blocks' Gram matrices, and of those only the active columns.
        self._gram: dict[int, np.ndarray] = {}  # (blocks, columns and y) for each column that has been active; y is -1
        self._room = design.working_set.room // (4 * 8 * len(self.sizes) * (design.size + 1))
        if coded_terms(design.sample.fixed):  # those are all active, and a step on the rows costs less
            self._room = 0
        self._latest = np.empty(0)  # gradient

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient, and the loss aggregated likewise."""
        active = [*np.flatnonzero(theta).tolist(), -1]
        if self.family.is_least_squares and len(self._latest) and len({*active, *self._gram}) <= self._room:
            if new := [column for column in active if column not in self._gram]:
                new += self._likely({*active, *self._gram})
                (products,) = self.design.sum(partial(_block_products, new, len(self.sizes)))
                self._gram.update(zip(new, products, strict=True))
            weights = np.append(theta, -1.0)[active]
            totals = sum(weight * self._gram[column] for weight, column in zip(weights, active, strict=True))
            sums, losses = totals[:, :-1], np.maximum(totals[:, active] @ weights / 2, 0)  # type: ignore[index]
        else:
            sums, losses = self.design.sum(partial(_block_sums, self.family, theta, len(self.sizes)))
        sizes = self.sizes[:, None]
        self._latest = np.asarray(self.aggregator(sums / sizes))
        return self._latest, float(self.aggregator(losses[:, None] / sizes)[0])

    def _likely(self, known: set[int]) -> list[int]:
        """The other columns that are nearest to entering, as far as half of the spare room goes."""
        nearest = largest(np.abs(self._latest), len(self._latest)).tolist()
        return [column for column in nearest if column not in known][
            : min(LIKELY_COLUMNS, (self._room - len(known)) // 2)
        ]


def _edges(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The piece's blocks, and where each starts, with the end last."""
    assert piece.block is not None
    starts = np.append(0, np.flatnonzero(piece.block[1:] != piece.block[:-1]) + 1)
    return piece.block[starts], np.append(starts, len(piece.block))


def _block_products(columns: list[int], blocks: int, piece: Piece) -> tuple[np.ndarray]:
    chosen = np.array([piece.y if column < 0 else piece.x[column] for column in columns]) * piece.weight
    products = np.zeros((len(columns), blocks, len(piece.x) + 1))
    own, edges = _edges(piece)
    for block, run in zip(own, map(slice, edges, edges[1:]), strict=True):
        products[:, block, :-1] = chosen[:, run] @ piece.x[:, run].astype(np.float64, copy=False).T
        products[:, block, -1] = chosen[:, run] @ piece.y[run]
    return (products,)


def _block_sums(family: Family, theta: np.ndarray, blocks: int, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    sums, losses = np.zeros((blocks, len(theta))), np.zeros(blocks)
    own, edges = _edges(piece)
    prediction = _prediction(theta, piece.x)
    if piece.offset is not None:
        prediction += piece.offset
    sums[own] = _products(piece.x, edges, piece.weight * family.derivative(prediction, piece.y))
    losses[own] = np.add.reduceat(piece.weight * family.value(prediction, piece.y), edges[:-1])
    return sums, losses


def _prediction(theta: np.ndarray, x: Stacked) -> np.ndarray:
    if isinstance(x, Stack):
        return theta @ x
    if x.dtype == np.float64:
        return theta[theta != 0] @ x[theta != 0]
    from dtsright.kernels.dense import dense_combination

    zeros = np.zeros(len(x))
    return dense_combination(x, np.nan, zeros, zeros, theta, np.zeros(x.shape[1]))


def _products(x: Stacked, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    if isinstance(x, Stack):
        blocks = np.repeat(numbers := np.arange(len(edges) - 1), np.diff(edges))
        return products(x, values * (blocks == numbers[:, None]))
    if x.dtype == np.float64:
        return np.array([x[:, start:stop] @ values[start:stop] for start, stop in pairwise(edges)])
    from dtsright.kernels.dense import products_by_run

    return products_by_run(x, edges, values)
