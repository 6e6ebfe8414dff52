"""The pass behind prediction: sums over some columns, for each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from dtsright.kernels.genotypes import Masks
from dtsright.matrix.spans import shifted
from dtsright.passes.counts import column_counts
from dtsright.passes.engine import Engine, Task
from dtsright.passes.reader import Arrays, Reader
from dtsright.passes.regions import RegionPass
from dtsright.passes.requests import Request

FIRST_ROWS = 16  # which nearly always show that a column has values


def predict(engine: Engine, columns: np.ndarray, coefs: np.ndarray, fills: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X[:, columns] @ coefs.T, as (models, rows); and which columns have any value.

    ``fills`` stand for missing values, and are (models, columns) too. NaN stands for the column's mean. That takes no
    further pass where a tile has all the rows, as in genotype files.
    """
    matrix = engine.matrix
    if np.isnan(fills).any() and (matrix.divisible or len(matrix.edges[0]) > 2):
        counts = column_counts(engine, "Taking the features' means", columns)
        fills = np.where(np.isnan(fills), counts["sum"] / np.maximum(counts["present"], 1), fills)
    totals, has_values = np.zeros((len(coefs), matrix.shape[0])), np.zeros(len(columns), bool)
    for group, band, piece in _Predicting(columns, coefs, fills).on(engine):
        totals[:, band] += piece["sums"]
        has_values[group] |= piece["seen"]
    return totals, has_values


@dataclass(frozen=True)
class Predict(Request):
    """Answered by X @ coefs.T, as (models, rows)."""

    coefs: np.ndarray  # (models, all columns)
    fills: np.ndarray
    order = 3

    @classmethod
    def answer(cls, engine: Engine, requests: Sequence["Predict"]) -> list[Any]:
        coefs, fills = np.vstack([each.coefs for each in requests]), np.vstack([each.fills for each in requests])
        totals, _ = predict(engine, np.arange(coefs.shape[1]), coefs, fills)
        return np.split(totals, np.cumsum([len(each.coefs) for each in requests])[:-1])


@dataclass
class _Predicting(RegionPass):
    columns: np.ndarray
    coefs: np.ndarray
    fills: np.ndarray
    stage = "Predicting"

    def key(self) -> Any:
        return self.stage, self.columns, self.coefs, self.fills

    def task(self, group: slice, band: slice) -> Task:
        own = self.columns[group]
        return Task(partial(_sums, self.coefs[:, group], self.fills[:, group], band, own), band, own)


def _sums(coefs: np.ndarray, fills: np.ndarray, band: slice, columns: np.ndarray, reader: Reader) -> Arrays:
    sums, seen, every_row = np.zeros((len(coefs), band.stop - band.start)), np.zeros(len(columns), bool), cache(Masks)
    for rows, group, tile in reader.tiles(band, columns):
        fill, head = fills[:, group], tile.of_rows(slice(0, min(tile.height, FIRST_ROWS)))
        seen[group] |= head.counts(every_row(head.height))[0] > 0
        if np.isnan(fill).any() or not seen[group].all():
            present, total, _ = tile.counts(every_row(tile.height))
            seen[group] |= present > 0
            fill = np.where(np.isnan(fill), total / np.maximum(present, 1), fill)
        tile.add_scores(coefs[:, group], fill, sums[:, shifted(rows, band.start)])
    return {"sums": sums, "seen": seen}
