"""The passes behind principal components: one that picks and scales the columns, and one that multiplies by them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtsright.kernels.columns import Columns
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays, joined
from dtsright.passes.windows import WindowPass
from dtsright.stats.components import genotype_scale, unlinked
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import thinned_index
from dtsright.stats.scaling import winsorised_moments

LEAST_FREQUENCY = 0.01  # a rarer variant's few carriers would become a component
MOST_MISSING = 0.5
SURVEYED_ROWS = 2000  # enough for a correlation, or a robust scale


class Survey(WindowPass):
    """Each column's ``centre``, ``variance``, ``gaps``, ``scale`` (0 to leave it out) and if it ``is_genotype``.

    ``row_squares`` is each row's sum of squares over the standardised columns that are not genotypes.
    """

    stage = "Choosing features for the components"
    combine = staticmethod(partial(joined, summed=["row_squares"]))

    def key(self) -> Any:
        return self.stage, np.empty(0)

    def work(self, windows: Iterator[tuple[slice, Columns]]) -> Arrays:
        parts, squares, every_row = [], np.zeros(0), None
        for _, window in windows:
            if every_row is None:
                every_row, squares = Masks(window.height), np.zeros(window.height)
                some = thinned_index(window.height, SURVEYED_ROWS)
            moments, few = window.moments(every_row), window.compact(some)
            centre, is_genotype = moments.mean.copy(), np.isnan(moments.kurtosis)
            usable = (moments.variance > 0) & (moments.gaps <= MOST_MISSING)
            scale = genotype_scale(centre, LEAST_FREQUENCY) * (usable & is_genotype)
            if scale.any():
                scale *= unlinked(few.gram(np.ones(few.height), Scaling.about(centre), moments.gaps), scale > 0)
            if (measured := usable & ~is_genotype).any():
                values = few.standardised(Scaling.about(np.zeros(few.width), np.full(few.width, np.nan)))[measured]
                middle = np.nan_to_num(np.nanmedian(values, axis=1, keepdims=True)) if np.isnan(values).any() else 0
                centre[measured], scale[measured] = winsorised_moments(np.where(np.isnan(values), middle, values))
                for run, x in window.pieces(Scaling(centre, np.where(measured & (scale > 0), scale, np.inf), centre)):
                    squares[run] += np.einsum("ij,ij->j", x, x)
            found = {"centre": centre, "scale": scale, "is_genotype": is_genotype}
            parts.append(found | {"variance": moments.variance, "gaps": moments.gaps})
        return joined(parts) | {"row_squares": squares}


def multiply(engine: Engine, centre: np.ndarray, scale: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the standardised X: V, which is ``block`` @ X, rounded by a fiftieth of its size; and exactly V X'."""
    (found,) = engine.run(_Multiplying(centre, scale, block))
    return found["loadings"], found["image"]


@dataclass
class _Multiplying(WindowPass):
    centre: np.ndarray
    scale: np.ndarray
    block: np.ndarray
    stage = "Finding the components"
    combine = staticmethod(partial(joined, summed=["image"]))

    def key(self) -> Any:
        return self.stage, self.block, self.centre

    def work(self, windows: Iterator[tuple[slice, Columns]]) -> Arrays:
        vectors, loadings, image = Vectors(self.block), [], np.zeros(self.block.shape)
        for own, window in windows:
            centring, scale = Scaling.about(self.centre[own]), self.scale[own]
            coefs = window.products(vectors, centring) / scale**2
            loadings.append(window.combine_linearly(coefs, centring, image) * scale)
        return {"loadings": np.hstack(loadings), "image": image.astype(np.float32)}
