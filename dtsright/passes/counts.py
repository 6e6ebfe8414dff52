"""Each column's count, sum and sum of squares. A context keeps them, so that no column is read twice for them."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from dtsright.kernels.columns import DenseColumns
from dtsright.kernels.genotypes import Masks
from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Index
from dtsright.matrix.spans import as_run, cut_at, shifted
from dtsright.matrix.views import origin_of
from dtsright.passes.engine import Engine, Task
from dtsright.passes.reader import Arrays, Reader
from dtsright.passes.regions import RegionPass

NAMES = ("present", "sum", "squares", "outside")


def column_counts(engine: Engine, stage: str, columns: np.ndarray | None = None) -> Arrays:
    """For sorted columns, or all: how many values are ``present``, their ``sum`` and ``squares``, and how many lie
    ``outside`` 0 to 2."""
    source, numbers = origin_of(engine.source)
    if source not in engine.context.counts:
        engine.context.counts[source] = np.full((len(NAMES), source[0].shape[1]), np.nan)
    known, columns = engine.context.counts[source], np.arange(len(numbers)) if columns is None else columns
    new = columns[np.isnan(known[0, numbers[columns]])]
    known[:, numbers[new]] = _Counting(stage, new, _counts).totals(engine, len(NAMES))
    return dict(zip(NAMES, known[:, numbers[columns]], strict=True))


def known_counts(engine: Engine) -> np.ndarray | None:
    """What ``Columns.counts`` would give for all of X, if the context has it."""
    source, numbers = origin_of(engine.source)
    known = engine.context.counts.get(source)
    return None if known is None or np.isnan(known[0, numbers]).any() else known[:3, numbers]


def copies_per_call(matrix: Matrix, stage: str) -> np.ndarray:
    """For a matrix that has a ``ploidy``: the mean number of alleles in each variant's calls, or 2 if it has none."""
    with Engine(matrix) as engine:
        present, copies = _Counting(stage, np.arange(matrix.shape[1]), _copies).totals(engine, 2)
    return np.where(present, copies / np.maximum(present, 1), 2)


@dataclass
class _Counting(RegionPass):
    stage: str
    columns: np.ndarray
    work: Any

    def key(self) -> Any:
        return self.stage, self.columns

    def task(self, group: slice, band: slice) -> Task:
        own = self.columns[group]
        return Task(partial(self.work, band, as_run(own)), band, own)

    def totals(self, engine: Engine, count: int) -> np.ndarray:
        totals = np.zeros((count, len(self.columns)))
        for group, _, piece in self.on(engine):
            totals[:, group] += piece["values"]
        return totals


def _counts(band: slice, columns: Index, reader: Reader) -> np.ndarray:
    totals, every_row = np.zeros((len(NAMES), len(np.r_[columns]))), cache(Masks)
    for _, group, tile in reader.tiles(band, columns):
        totals[:3, group] += tile.counts(every_row(tile.height))
        if isinstance(tile, DenseColumns):
            totals[3, group] += (((tile.values < 0) | (tile.values > 2)) & ~tile.gaps()).sum(axis=1)
    return totals


def _copies(band: slice, slab: slice, reader: Reader) -> np.ndarray:
    matrix, totals = reader.matrix, np.zeros((2, slab.stop - slab.start))
    for rows in matrix.row_tiles(band, reader.tile_bytes):
        for columns in cut_at(slab, matrix.edges[1]):
            present = ~DenseColumns(reader.read(rows, columns), matrix.missing).gaps()
            totals[:, shifted(columns, slab.start)] += present.sum(0), (present * matrix.copies(rows, columns)).sum(0)
    return totals
