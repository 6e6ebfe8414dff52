"""Each column's count, sum and sum of squares. A context keeps them, so that no column is read twice for them."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from dtsright.kernels.columns import DenseColumns
from dtsright.kernels.genotypes import Masks
from dtsright.matrix.packed import Index
from dtsright.matrix.spans import as_run
from dtsright.matrix.views import origin_of
from dtsright.passes.engine import Engine, Task
from dtsright.passes.reader import Arrays, Reader
from dtsright.passes.regions import RegionPass

NAMES = ("present", "sum", "squares", "outside")


def column_counts(engine: Engine, stage: str, columns: np.ndarray | None = None) -> Arrays:
    """For sorted columns, or all: how many values are ``present``, their ``sum`` and ``squares``, and how many lie
    ``outside`` 0 to 2."""
    (source, rows), numbers = origin_of(engine.source)
    columns = np.arange(len(numbers)) if columns is None else columns
    kept = engine.context.counts.setdefault(source, {})
    if (known := kept.get(rows)) is None:
        known = kept[rows] = np.full((len(NAMES), source.shape[1]), np.nan)
    new = columns[np.isnan(known[0, numbers[columns]])]
    totals = np.zeros((len(NAMES), len(new)))
    for group, _, piece in _Counting(stage, new).on(engine):
        totals[:, group] += piece["values"]
    known[:, numbers[new]] = totals
    return dict(zip(NAMES, known[:, numbers[columns]], strict=True))


def known_counts(engine: Engine) -> np.ndarray | None:
    """What ``Columns.counts`` would give for all of X, if the context has it."""
    (source, rows), numbers = origin_of(engine.source)
    known = engine.context.counts.get(source, {}).get(rows)
    return None if known is None or np.isnan(known[0, numbers]).any() else known[:3, numbers]


@dataclass
class _Counting(RegionPass):
    stage: str
    columns: np.ndarray

    def key(self) -> Any:
        return self.stage, self.columns

    def task(self, group: slice, band: slice) -> Task:
        own = self.columns[group]
        return Task(partial(_counts, band, as_run(own)), band, own)


def _counts(band: slice, columns: Index, reader: Reader) -> np.ndarray:
    totals, every_row = np.zeros((len(NAMES), len(np.r_[columns]))), cache(Masks)
    for _, group, tile in reader.tiles(band, columns):
        totals[:3, group] += tile.counts(every_row(tile.height))
        if isinstance(tile, DenseColumns):
            totals[3, group] += (((tile.values < 0) | (tile.values > 2)) & ~tile.gaps()).sum(axis=1)
    return totals
