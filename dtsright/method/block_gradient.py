"""The gradient of Algorithm 1, on the working set."""

from functools import partial
from itertools import pairwise

import numpy as np

from dtsright.engine.design import Design, Piece
from dtsright.stats.aggregators import Aggregator
from dtsright.stats.losses import Loss


class BlockGradient:
    """The aggregate of a design's per-block gradient means. Its blocks are numbered from 0."""

    def __init__(self, design: Design, loss: Loss, aggregator: Aggregator) -> None:
        assert design.sample.block is not None
        self.design, self.loss, self.aggregator = design, loss, aggregator
        self.sizes = np.bincount(design.sample.block, design.sample.weight)

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient, and the loss aggregated likewise."""
        sums, losses = self.design.sum(partial(_block_sums, self.loss, theta, len(self.sizes)))
        sizes = self.sizes[:, None]
        return np.asarray(self.aggregator(sums / sizes)), float(self.aggregator(losses[:, None] / sizes)[0])


def _block_sums(loss: Loss, theta: np.ndarray, blocks: int, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    assert piece.block is not None
    active = np.flatnonzero(theta)
    prediction = theta[active] @ piece.x[active]
    derivative = piece.weight * loss.derivative(prediction, piece.y)
    sums = np.zeros((blocks, len(theta)))
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(piece.block)) + 1).tolist(), len(derivative)]):
        sums[piece.block[start]] = piece.x[:, start:stop] @ derivative[start:stop]
    values = loss.value(prediction, piece.y) if loss.value else np.nan
    return sums, np.bincount(piece.block, piece.weight * values, blocks)
