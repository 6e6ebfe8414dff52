"""The sweep behind credible sets: products of each column with a few vectors, and with the selected columns near it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import as_run, cut_every, shifted
from dtsright.matrix.values import as_float
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Reader, read_columns

PIECE_CELLS = 2**17
EXACT_VECTORS, SQUARED = 4, 3  # those after the first need only be rough; the second also meet the columns' squares
SHARED_BYTES, LEAD_BYTES = 3, 2  # a chi-squared of 10,000 is then right to about 0.1


@dataclass(frozen=True)
class Products:
    """With missing values at the column's mean."""

    shared: np.ndarray  # (shared vectors, columns)
    squares: np.ndarray  # of the columns, against the first SQUARED shared vectors
    own: list[np.ndarray]  # for each locus, (2, its neighbours): with its selected column, weighted by the first two


@dataclass(frozen=True)
class Leads:
    """The loci's selected columns."""

    columns: np.ndarray  # sorted
    means: np.ndarray
    values: np.ndarray | None  # (columns, rows); None where a task can read its own cheaply


def neighbour_products(
    engine: Engine, columns: np.ndarray, shared: np.ndarray, leads: Leads, neighbours: list[np.ndarray]
) -> Products:
    """``shared`` is (vectors, rows), and its first marks the rows in use.

    ``neighbours`` has, for each locus, sorted positions in ``columns``.
    """
    firsts, lasts = np.array([own[[0, -1]] for own in neighbours]).T

    def near(group: slice) -> dict[int, slice]:
        loci = np.flatnonzero((firsts < group.stop) & (lasts >= group.start)).tolist()
        runs = {locus: slice(*np.searchsorted(neighbours[locus], [group.start, group.stop])) for locus in loci}
        return {locus: run for locus, run in runs.items() if run.start < run.stop}

    def work(group: slice, band: slice) -> Callable[..., Any]:
        runs = near(group)
        loci, places = list(runs), [neighbours[locus][run] - group.start for locus, run in runs.items()]
        own = Leads(leads.columns[loci], leads.means[loci], None if leads.values is None else leads.values[loci, band])
        return partial(_products, own, places, band, columns[group])

    # Each has the sums over the values that are present, and over the gaps.
    totals, squares = np.zeros((2, len(shared), len(columns))), np.zeros((SQUARED, len(columns)))
    by_locus = [np.zeros((2, 2, len(own))) for own in neighbours]
    also = leads.columns if leads.values is None else None
    for group, _, (total, square, parts) in engine.over_columns(
        columns, work, "Weighing the neighbours", _Shared(shared), also
    ):
        totals[: len(total), :, group] += total
        squares[:, group] += square
        for (locus, run), part in zip(near(group).items(), parts, strict=True):
            by_locus[locus][: len(part), :, run] += part
    means = totals[0, 0] / np.maximum(shared[0].sum() - totals[1, 0], 1)
    own = [sums + means[places] * gaps for (sums, gaps), places in zip(by_locus, neighbours, strict=True)]
    return Products(totals[0] + means * totals[1], squares + means**2 * totals[1, :SQUARED], own)


@dataclass(frozen=True)
class _Shared:
    vectors: np.ndarray

    @cached_property
    def rounded(self) -> tuple[Any, list[Any], Any]:
        from dtsright.kernels.genotypes import Masks, Vectors

        exact = [Vectors(vector[None], SHARED_BYTES) for vector in self.vectors[1:EXACT_VECTORS]]
        return Masks(self.vectors[:1] > 0), exact, Vectors(self.vectors[EXACT_VECTORS:])


def _products(
    leads: Leads, places: list[np.ndarray], band: slice, columns: np.ndarray, reader: Reader, shared: _Shared
) -> tuple:
    matrix, packed = reader.matrix, reader.matrix.facts.stays_packed
    values = read_columns(band, leads.columns, reader) if leads.values is None else leads.values

    def vectors(locus: int, rows: slice) -> np.ndarray:
        """Centred, so that what stands for a neighbour's missing calls need only be rough."""
        x = as_float(values[locus, shifted(rows, band.start)], matrix.missing) - leads.means[locus]
        x[np.isnan(x)] = 0
        return shared.vectors[:2, rows] * x

    kinds = 1 if packed else 2  # a packed tile has all rows, so its gaps are filled at once
    totals, squares = np.zeros((kinds, len(shared.vectors), len(columns))), np.zeros((SQUARED, len(columns)))
    parts, rounded = [np.zeros((kinds, 2, len(own))) for own in places], dict[int, Any]()
    for rows in matrix.row_tiles(band, reader.tile_bytes):
        for group in reader.groups(columns, packed):
            runs = [slice(*np.searchsorted(own, [group.start, group.stop])) for own in places]
            near = {locus: places[locus][run] - group.start for locus, run in enumerate(runs) if run.start < run.stop}
            if packed:
                from dtsright.kernels.genotypes import Vectors

                rounded = {locus: rounded.get(locus) or Vectors(vectors(locus, rows), LEAD_BYTES) for locus in near}
                calls = cast(Calls, reader.calls(rows, columns[group]))
                sums, square, mean = _packed_sums(calls, shared)
                own = [_rough(rounded[locus], calls.take(as_run(at)), mean[at])[None] for locus, at in near.items()]
            else:
                weights = np.vstack([shared.vectors[:, rows], *(vectors(locus, rows) for locus in near)])
                found, square = _dense_sums(reader.take(rows, columns[group]), matrix.missing, weights)
                sums, *pairs = np.split(found, range(len(shared.vectors), len(weights), 2), axis=1)
                own = [pair[:, :, at] for pair, at in zip(pairs, near.values(), strict=True)]
            totals[:, :, group] += sums
            squares[:, group] += square
            for (locus, at), centred in zip(near.items(), own, strict=True):
                parts[locus][:, :, runs[locus]] += centred + leads.means[locus] * sums[:, :2, at]
    return totals, squares, parts


def _dense_sums(tile: np.ndarray, missing: int | None, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sums, squares = np.zeros((2, len(weights), tile.shape[1])), np.zeros((SQUARED, tile.shape[1]))
    for run in cut_every(slice(0, len(tile)), max(PIECE_CELLS // tile.shape[1], 64)):
        values = as_float(tile[run], missing)
        if (gaps := np.isnan(values)).any():
            np.copyto(values, 0, where=gaps)
            sums[1] += weights[:, run] @ gaps.astype(np.float64)
        sums[0] += weights[:, run] @ values
        squares += weights[:SQUARED, run] @ np.square(values, out=values)
    return sums, squares


def _packed_sums(calls: Calls, shared: _Shared) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Products with the shared vectors, those of the squares with the first few, and the columns' means."""
    used, exact, rough = shared.rounded
    present, total, squares = used.counts(calls)[:, 0]
    mean, gaps = total / np.maximum(present, 1), [vectors.gap_products(calls)[0] for vectors in exact]
    sums = [mean * used.sizes[0]] + [
        own.products(calls, 0)[0] + mean * gap for own, gap in zip(exact, gaps, strict=True)
    ]
    squared = [squares + mean**2 * (used.sizes[0] - present)]
    squared += [exact[at].square_products(calls, 0)[0] + mean**2 * gaps[at] for at in range(SQUARED - 1)]
    return np.vstack([*sums, _rough(rough, calls, mean)])[None], np.array(squared), mean


def _rough(vectors: Any, calls: Calls, mean: np.ndarray) -> np.ndarray:
    """Corrected so that rounding acts only on the centred column."""
    return vectors.products(calls, mean) + (vectors.totals - vectors.sums)[:, None] * mean
