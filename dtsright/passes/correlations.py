"""One column's correlations with its neighbours, for a picture of a locus."""

import numpy as np

from dtsright.kernels.columns import DenseColumns
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.matrix.base import Matrix
from dtsright.matrix.values import as_float
from dtsright.passes.engine import Engine
from dtsright.passes.regions import Gather
from dtsright.stats.regression import Scaling


def squared_correlations(matrix: Matrix, lead: int, columns: np.ndarray) -> np.ndarray:
    """The r² of one column with each of some sorted ones. A missing value stands at its column's mean."""
    rows, sums = slice(0, matrix.shape[0]), np.zeros((5, len(columns)))
    with Engine(matrix) as engine:
        own = as_float(Gather("Reading a locus", np.array([lead]), rows).array(engine), matrix.missing)
        own = np.nan_to_num(own - np.nanmean(own))
        for group, band, piece in Gather("Reading a locus", columns, rows).on(engine):
            tile, beside = DenseColumns(piece["values"], matrix.missing), Vectors(own[:, band])
            products = tile.products(beside, Scaling.about(np.zeros(tile.width))), tile.gap_products(beside)
            sums[:, group] += np.vstack([tile.counts(Masks(tile.height)), *products])
    count, total, square, product, missed = sums
    mean = total / np.maximum(count, 1)
    return (product + mean * missed) ** 2 / np.maximum((square - mean * total) * np.square(own).sum(), 1e-300)
