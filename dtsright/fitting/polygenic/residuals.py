"""The rows' scores in a pass, which fall as one window after another adds to η.

Each window reads and writes these vectors several times. That would cost as much as its products, but for packed
windows they are kept in the order in which the kernels take the samples.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dtsright.fitting.polygenic.gibbs import present_scores
from dtsright.kernels.columns import Columns, PackedColumns
from dtsright.kernels.genotypes import Ordered, Vectors, alike, in_kernel_order
from dtsright.matrix.packed import Genotypes
from dtsright.stats.regression import Scaling

FEWEST_USED = 0.5  # of the stored samples; with fewer, the vectors are better kept short


class Residuals:
    """Each chain's score - curvature · weight · change, for the change that the windows have made in its η."""

    def __init__(self, chains: Sequence[tuple[Ordered, Ordered, float]]) -> None:
        """For each: the scores at the start, the weights, and the curvature."""
        self._chains, self._rows = chains, len(chains[0][0].values)
        self._layout: Genotypes | None = None  # a tile, in whose kernel order the changes are
        self._changes: np.ndarray | None = None

    def follow(self, window: Columns) -> Columns:
        """The window, with its rows in the order that the vectors now take."""
        tiles = window.tiles if isinstance(window, PackedColumns) else []
        layout = tiles[0] if len(alike(tiles)) == 1 and self._rows >= FEWEST_USED * tiles[0].samples else None
        before = self._layout
        if self._changes is None or not (layout.is_laid_out_like(before) if layout and before else layout is before):
            self._lay_out(layout)
        return PackedColumns([*map(in_kernel_order, tiles)]) if layout else window

    def products(self, window: Columns, scalings: Scaling) -> np.ndarray:
        """Of each chain's scores with a window that it ``follow``s, as (chains, columns)."""
        assert self._changes is not None
        scores = np.empty(self._changes.shape, np.float32)
        for (score, weight, curvature), change, own in zip(self._chains, self._changes, scores, strict=True):
            present_scores(score.like(self._layout), weight.like(self._layout), curvature, change, own)
        return window.products(Vectors(scores, padding=len(scores[0]) - self._rows), scalings)

    def add(self, window: Columns, coefs: np.ndarray, scalings: Scaling) -> np.ndarray:
        """Gives each chain's coefficients as they were added, which is rounded to a byte."""
        assert self._changes is not None
        return window.combine(coefs, scalings, self._changes, 1)

    def changes(self) -> Iterator[np.ndarray]:
        """Each chain's, in the rows of X."""
        assert self._changes is not None
        return (own.take(self._places(self._layout)) if self._layout else own for own in self._changes)

    def _lay_out(self, layout: Genotypes | None) -> None:
        changes = np.zeros((len(self._chains), len(self._chains[0][0].like(layout))))
        if self._changes is not None:
            changes[:, self._places(layout) if layout else slice(None)] = [*self.changes()]
        self._changes, self._layout = changes, layout and layout.take(slice(0))

    def _places(self, layout: Genotypes) -> np.ndarray:
        return self._chains[0][1].places(layout)
