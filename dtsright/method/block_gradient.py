"""The gradient of Algorithm 1, on the working set."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dtsright.engine.design import Design, Piece
from dtsright.matrix.spans import cut_at
from dtsright.stats.aggregators import Aggregator
from dtsright.stats.losses import SQUARED, Loss


class BlockGradient:
    """The aggregate of a design's per-block gradient means. Its blocks are numbered from 0."""

    def __init__(self, design: Design, loss: Loss, aggregator: Aggregator) -> None:
        assert design.sample.block is not None
        self.design, self.loss, self.aggregator = design, loss, aggregator
        self.sizes = np.bincount(design.sample.block, design.sample.weight)
        # Under squared loss a step needs only the blocks' Gram matrices, and of those only the active columns.
        self._gram: dict[int, np.ndarray] = {}  # (blocks, columns and y) for each column that has been active; y is -1
        self._room = design.working_set.room // (4 * 8 * len(self.sizes) * (design.size + 1))
        self._calls = 0

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient, and the loss aggregated likewise."""
        active, self._calls = [*np.flatnonzero(theta).tolist(), -1], self._calls + 1
        if self.loss == SQUARED and self._calls > 1 and len({*active, *self._gram}) <= self._room:
            if new := [column for column in active if column not in self._gram]:
                (products,) = self.design.sum(partial(_block_products, new, len(self.sizes)))
                self._gram.update(zip(new, products, strict=True))
            weights = np.append(theta, -1.0)[active]
            totals = sum(weight * self._gram[column] for weight, column in zip(weights, active, strict=True))
            sums, losses = totals[:, :-1], np.maximum(totals[:, active] @ weights / 2, 0)  # type: ignore[index]
        else:
            sums, losses = self.design.sum(partial(_block_sums, self.loss, theta, len(self.sizes)))
        sizes = self.sizes[:, None]
        return np.asarray(self.aggregator(sums / sizes)), float(self.aggregator(losses[:, None] / sizes)[0])


def _runs(piece: Piece) -> Iterator[tuple[int, slice]]:
    assert piece.block is not None
    for run in cut_at(slice(0, len(piece.y)), np.flatnonzero(np.diff(piece.block)) + 1):
        yield piece.block[run.start], run


def _block_products(columns: list[int], blocks: int, piece: Piece) -> tuple[np.ndarray]:
    chosen = np.array([piece.y if column < 0 else piece.x[column] for column in columns]) * piece.weight
    products = np.zeros((len(columns), blocks, len(piece.x) + 1))
    for block, run in _runs(piece):
        products[:, block, :-1], products[:, block, -1] = (
            chosen[:, run] @ piece.x[:, run].T,
            chosen[:, run] @ piece.y[run],
        )
    return (products,)


def _block_sums(loss: Loss, theta: np.ndarray, blocks: int, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    assert piece.block is not None
    active = np.flatnonzero(theta)
    prediction = theta[active] @ piece.x[active]
    derivative = piece.weight * loss.derivative(prediction, piece.y)
    sums = np.zeros((blocks, len(theta)))
    for block, run in _runs(piece):
        sums[block] = piece.x[:, run] @ derivative[run]
    values = loss.value(prediction, piece.y) if loss.value else np.nan
    return sums, np.bincount(piece.block, piece.weight * values, blocks)
