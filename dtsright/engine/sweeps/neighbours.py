"""The sweep behind credible sets: products of each column with a few vectors, some only for one locus."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from dtsright.engine.engine import Engine
from dtsright.engine.tasks import Reader
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import as_float

PIECE_CELLS = 2**17


@dataclass(frozen=True)
class Products:
    """With missing values at the column's mean."""

    shared: np.ndarray  # (shared vectors, columns)
    squares: np.ndarray  # of the columns, against the first two shared vectors
    own: list[np.ndarray]  # for each locus, (its vectors, its neighbours)


def neighbour_products(
    engine: Engine,
    columns: np.ndarray,
    shared: np.ndarray,
    loci: Callable[[int], np.ndarray],
    neighbours: list[np.ndarray],
) -> Products:
    """``shared`` is (vectors, rows), and its first marks the rows in use. ``loci`` gives a locus's own vectors.

    ``neighbours`` has, for each locus, sorted positions in ``columns``.
    """
    vectors = cache(loci)

    def near(group: slice) -> dict[int, slice]:
        runs = (slice(*np.searchsorted(own, [group.start, group.stop])) for own in neighbours)
        return {locus: run for locus, run in enumerate(runs) if run.start < run.stop}

    def work(group: slice, band: slice) -> Callable[[Reader], Any]:
        own = [(neighbours[locus][run] - group.start, vectors(locus)[:, band]) for locus, run in near(group).items()]
        return partial(_products, shared[:, band], own, band, columns[group])

    # Each has the sums over the values that are present, and over the gaps.
    totals, squares = np.zeros((2, len(shared), len(columns))), np.zeros((2, len(columns)))
    by_locus = [np.zeros((2, len(vectors(locus)), len(own))) for locus, own in enumerate(neighbours)]
    for group, _, (total, square, parts) in engine.over_columns(columns, work, "Weighing the neighbours"):
        totals[:, :, group] += total
        squares[:, group] += square
        for (locus, run), part in zip(near(group).items(), parts, strict=True):
            by_locus[locus][:, :, run] += part
    means = totals[0, 0] / np.maximum(shared[0].sum() - totals[1, 0], 1)
    own = [sums + means[places] * gaps for (sums, gaps), places in zip(by_locus, neighbours, strict=True)]
    return Products(totals[0] + means * totals[1], squares + means**2 * totals[1, :2], own)


def _products(
    shared: np.ndarray, own: list[tuple[np.ndarray, np.ndarray]], band: slice, columns: np.ndarray, reader: Reader
) -> tuple:
    totals, squares = np.zeros((2, len(shared), len(columns))), np.zeros((2, len(columns)))
    parts = [np.zeros((2, len(vectors), len(places))) for places, vectors in own]
    for rows in reader.matrix.row_tiles(band, reader.tile_bytes):
        for group in reader.groups(columns):
            runs = [slice(*np.searchsorted(places, [group.start, group.stop])) for places, _ in own]
            near = [locus for locus, run in enumerate(runs) if run.start < run.stop]
            weights = np.vstack(
                [part[:, shifted(rows, band.start)] for part in (shared, *(own[locus][1] for locus in near))]
            )
            tile, sums = reader.take(rows, columns[group]), np.zeros((2, len(weights), group.stop - group.start))
            for run in cut_every(slice(0, len(tile)), max(PIECE_CELLS // tile.shape[1], 64)):
                values = as_float(tile[run], reader.matrix.missing)
                if (gaps := np.isnan(values)).any():
                    np.copyto(values, 0, where=gaps)
                    sums[1] += weights[:, run] @ gaps.astype(np.float64)
                sums[0] += weights[:, run] @ values
                squares[:, group] += weights[:2, run] @ np.square(values, out=values)
            totals[:, :, group] += sums[:, : len(shared)]
            for locus, part in zip(near, np.split(sums[:, len(shared) :], max(len(near), 1), axis=1), strict=False):
                parts[locus][:, :, runs[locus]] += part[:, :, own[locus][0][runs[locus]] - group.start]
    return totals, squares, parts
