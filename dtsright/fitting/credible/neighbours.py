"""The pass behind credible sets: products of each column with a few vectors, and with the selected columns near it."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np

from dtsright.kernels.columns import Columns, DenseColumns, PackedColumns
from dtsright.kernels.genotypes import Masks, Vectors, by_genotype
from dtsright.matrix.packed import Calls, compacted
from dtsright.matrix.spans import as_run, shifted
from dtsright.passes.engine import Engine, Task
from dtsright.passes.plan import Plan
from dtsright.passes.reader import Arrays, Reader, read_columns
from dtsright.passes.regions import RegionPass
from dtsright.stats.regression import Scaling

HEAVY_TASK_CELLS = 2**28  # about half a second of products with dozens of vectors
SQUARED = 3  # of the vectors, which also meet the columns' squares
SHARED_BYTES, LEAD_BYTES = 3, 2  # a chi-squared of 10,000 is then right to about 0.1


@dataclass(frozen=True)
class Products:
    """The neighbours' products with the vectors. A missing value stands at its column's mean."""

    shared: np.ndarray  # (shared vectors, columns)
    squares: np.ndarray  # of the columns, against the first SQUARED shared vectors
    own: list[np.ndarray]  # for each locus, (2, its neighbours): with its selected column, weighted by the first two


@dataclass(frozen=True)
class Leads:
    """The loci's selected columns."""

    columns: np.ndarray  # sorted
    means: np.ndarray
    values: np.ndarray | None  # (columns, rows); None where a task can read its own cheaply


@dataclass
class Neighbours(RegionPass):
    columns: np.ndarray
    vectors: np.ndarray  # (vectors, rows), of which the first marks the rows in use
    terms: np.ndarray  # further vectors, whose products need only be rough
    leads: Leads
    places: list[np.ndarray]  # for each locus, its neighbours' sorted positions in ``columns``
    stage = "Weighing the neighbours"

    def key(self) -> Any:
        return self.stage, self.columns, self.vectors, self.terms, self.leads.columns, *self.places

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        self._shared = engine.executor.share(_Shared(self.vectors, self.terms))
        heavy = len(self.columns) * self.vectors.shape[1] // HEAVY_TASK_CELLS
        return super().tasks(engine, replace(plan, tasks=max(plan.tasks, heavy)))

    def task(self, group: slice, band: slice) -> Task:
        runs, leads, own = _within(self.places, group), self.leads, self.columns[group]
        loci, places = list(runs), [self.places[locus][run] - group.start for locus, run in runs.items()]
        near = Leads(leads.columns[loci], leads.means[loci], None if leads.values is None else leads.values[loci, band])
        reads = np.r_[own, near.columns] if leads.values is None else own
        return Task(partial(_products, near, places, band, own), band, reads, (self._shared,))

    def products(self, engine: Engine) -> Products:
        # Each has the sums over the values that are present, and over the gaps.
        totals = np.zeros((2, len(self.vectors) + len(self.terms), len(self.columns)))
        squares = np.zeros((SQUARED, len(self.columns)))
        by_locus = [np.zeros((2, 2, len(own))) for own in self.places]
        for group, _, piece in self.on(engine):
            totals[: (kinds := len(piece["totals"])), :, group] += piece["totals"]
            squares[:, group] += piece["squares"]
            for number, (locus, run) in enumerate(_within(self.places, group).items()):
                by_locus[locus][:kinds, :, run] += piece[str(number)]
        means = totals[0, 0] / np.maximum(self.vectors[0].sum() - totals[1, 0], 1)
        own = [sums + means[places] * gaps for (sums, gaps), places in zip(by_locus, self.places, strict=True)]
        return Products(totals[0] + means * totals[1], squares + means**2 * totals[1, :SQUARED], own)


def _within(places: list[np.ndarray], group: slice) -> dict[int, slice]:
    """For each locus that has neighbours in the group, the run of them that it has there."""
    near = (locus for locus, own in enumerate(places) if own[0] < group.stop and own[-1] >= group.start)
    runs = {locus: slice(*np.searchsorted(places[locus], [group.start, group.stop])) for locus in near}
    return {locus: run for locus, run in runs.items() if run.start < run.stop}


class _Shared:
    """The vectors, and the same as the kernels for packed calls take them."""

    def __init__(self, vectors: np.ndarray, terms: np.ndarray) -> None:
        self.vectors, self.terms, self.count = vectors, terms, len(vectors) + len(terms)

    @cached_property
    def rounded(self) -> tuple[Masks, Vectors, Vectors, Vectors]:
        exact, squared = (Vectors(self.vectors[1:stop], SHARED_BYTES) for stop in (None, SQUARED))
        return Masks(self.vectors[:1] > 0), exact, squared, Vectors(self.terms)

    @cached_property
    def for_leads(self) -> Vectors:
        return Vectors(self.vectors[:2], LEAD_BYTES)


def _products(
    leads: Leads, places: list[np.ndarray], band: slice, columns: np.ndarray, reader: Reader, shared: _Shared
) -> Arrays:
    """The leads are centred, so that what stands for a neighbour's missing calls need only be rough."""
    matrix, packed = reader.matrix, reader.matrix.facts.stays_packed
    values = read_columns(band, leads.columns, reader) if leads.values is None and not packed else leads.values

    def vectors(locus: int, rows: slice) -> np.ndarray:
        lead = DenseColumns(cast(np.ndarray, values)[[locus], shifted(rows, band.start)], matrix.missing)
        return shared.vectors[:2, rows] * lead.standardised(Scaling.about(leads.means[[locus]]))

    @cache
    def lead_calls(locus: int) -> Calls:
        if values is None:
            return cast(Calls, reader.calls(band, leads.columns[[locus]]))
        return cast(Calls, compacted(values[[locus]], slice(0, values.shape[1]), matrix.missing))

    def with_lead(locus: int, calls: Calls, fill: np.ndarray) -> np.ndarray:
        """Σ w x (lead - mean), from a sum for each of the lead's genotypes, so that it needs no vector of its own."""
        sums = shared.for_leads.products(by_genotype(calls, lead_calls(locus)), np.tile(fill, 3))
        return (np.arange(3) - leads.means[locus]) @ sums.reshape(1, 2, 3, -1)

    kinds = 1 if packed else 2  # a packed tile has all rows, so its gaps are filled at once
    totals, squares = np.zeros((kinds, shared.count, len(columns))), np.zeros((SQUARED, len(columns)))
    parts = [np.zeros((kinds, 2, len(own))) for own in places]
    for rows in matrix.row_tiles(band, reader.tile_bytes):
        for group in reader.groups(columns, packed):
            runs = _within(places, group)
            near = {locus: places[locus][run] - group.start for locus, run in runs.items()}
            if packed:
                calls = cast(Calls, reader.calls(rows, columns[group]))
                sums, square, mean = _packed_sums(PackedColumns([calls]), shared)
                own = [with_lead(locus, calls.take(as_run(at)), mean[at]) for locus, at in near.items()]
            else:
                tile = DenseColumns(reader.read(rows, columns[group]).T, matrix.missing)
                common = shared.vectors[:, rows], shared.terms[:, rows]
                weights = Vectors(np.vstack([*common, *(vectors(locus, rows) for locus in near)]))
                found = np.array(
                    [tile.products(weights, zeros := Scaling.about(np.zeros(tile.width))), tile.gap_products(weights)]
                )
                square = tile.square_products(Vectors(weights.values[:SQUARED]), zeros)
                sums, *pairs = np.split(found, range(shared.count, len(weights.values), 2), axis=1)
                own = [pair[:, :, at] for pair, at in zip(pairs, near.values(), strict=True)]
            totals[:, :, group] += sums
            squares[:, group] += square
            for (locus, at), centred in zip(near.items(), own, strict=True):
                parts[locus][:, :, runs[locus]] += centred + leads.means[locus] * sums[:, :2, at]
    return {"totals": totals, "squares": squares} | {str(number): part for number, part in enumerate(parts)}


def _packed_sums(tile: Columns, shared: _Shared) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Products with the shared vectors, those of the squares with the first few, and the columns' means."""
    used, exact, squared, rough = shared.rounded
    moments, count = tile.moments(used), used.sizes.item()
    mean, filled = moments.mean, Scaling.about(np.zeros(tile.width), moments.mean)
    sums = np.vstack([count * mean, tile.products(exact, filled, True), _rough(rough, tile, mean)])
    return (
        sums[None],
        np.vstack([count * (moments.variance + mean**2), tile.square_products(squared, filled, True)]),
        mean,
    )


def _rough(vectors: Vectors, tile: Columns, mean: np.ndarray) -> np.ndarray:
    """Products by way of the centred columns, so that rounding acts only on those."""
    return tile.products(vectors, Scaling.about(mean)) + vectors.totals[:, None] * mean
