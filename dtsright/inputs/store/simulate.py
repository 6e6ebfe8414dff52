"""Simulated stores: the paper's heavy-tailed model, or genotypes."""

import numpy as np

from dtsright.families import family_named
from dtsright.files import StrPath
from dtsright.inputs.store.writing import chunk_shape, create_matrix, in_parallel, new_store, write_vector
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import MISSING_CALL

DESIGN_DF = 2.5
MISSING_RATE = 0.01


def simulate(
    path: StrPath,
    samples: int,
    features: int,
    sparsity: int,
    seed: int,
    *,
    loss: str = "squared",
    genotypes: bool = False,
    missing_rate: float = MISSING_RATE,
    compress: bool = False,
    force: bool = False,
) -> np.ndarray:
    """Write a store, a chunk at a time on each core. Returns the true coefficients, which are 1 and -1 in turn."""
    if sparsity > features:
        raise ValueError(f"sparsity is {sparsity}, but there are only {features} features.")
    rng = np.random.default_rng([seed, 0])
    coef, y = np.zeros(features), np.empty(samples)
    coef[np.sort(rng.choice(features, sparsity, replace=False))] = (-1.0) ** np.arange(sparsity)
    frequency = rng.uniform(0.05, 0.5, features).astype(np.float32)
    dtype = np.dtype(np.int8 if genotypes else np.float32)
    height, width = chunks = chunk_shape((samples, features), dtype)

    def write_band(rows: slice) -> None:
        rng = np.random.default_rng([seed, 1, rows.start])
        count = rows.stop - rows.start
        row_scale = np.sqrt(DESIGN_DF / rng.chisquare(DESIGN_DF, (count, 1))).astype(np.float32)
        signal = np.zeros(count)
        for columns in cut_every(slice(0, features), width):
            shape, true = (count, columns.stop - columns.start), np.flatnonzero(coef[columns])
            if genotypes:
                draw, rate = rng.random(shape, np.float32), frequency[columns]
                tile: np.ndarray = (draw < rate**2).astype(np.int8) + (draw < rate * (2 - rate))
                signal += (tile[:, true] - 2 * rate[true]) @ coef[columns][true]
                tile.ravel()[rng.integers(tile.size, size=rng.binomial(tile.size, missing_rate))] = MISSING_CALL
            else:
                tile = rng.standard_normal(shape, np.float32) * row_scale
                signal += tile[:, true] @ coef[columns][true]
            array[rows, columns] = tile
        y[rows] = family_named(loss).simulate(signal, rng)

    with new_store(path, force) as group:
        array = create_matrix(group, (samples, features), chunks, dtype, MISSING_CALL if genotypes else None, compress)
        in_parallel("Simulating", write_band, cut_every(slice(0, samples), height))
        write_vector(group, "y", "samples", y)
        write_vector(group, "true_coef", "features", coef)
    return coef
