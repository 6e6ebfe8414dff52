"""The sweep behind prediction: sums over some columns, for each row."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dtsright.engine.engine import Engine
from dtsright.engine.tasks import Reader, bad_value
from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import as_float

PIECE_CELLS = 2**17  # widened to float64 at a time


def predict(engine: Engine, columns: np.ndarray, coefs: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """X[:, columns] @ coefs.T, as (models, rows). ``fills`` stand for missing values, and are (models, columns) too."""

    def work(group: slice, band: slice) -> Callable[[Reader], np.ndarray]:
        return partial(_predict_region, coefs[:, group], fills[:, group], band, columns[group])

    totals = np.zeros((len(coefs), engine.matrix.shape[0]))
    for _, band, part in engine.over_columns(columns, work, "Predicting") if len(columns) else ():
        totals[:, band] += part
    return totals


def _predict_region(
    coefs: np.ndarray, fills: np.ndarray, band: slice, columns: np.ndarray, reader: Reader
) -> np.ndarray:
    result = np.zeros((len(coefs), band.stop - band.start))
    for rows in reader.matrix.row_tiles(band, reader.tile_bytes):
        totals = result[:, shifted(rows, band.start)]
        for group in reader.groups(columns):
            tile = reader.calls(rows, columns[group])
            if isinstance(tile, Calls):
                from dtsright.engine.kernels.packed import combination

                for model in np.flatnonzero(coefs[:, group].any(axis=1)):
                    totals[model] += combination(tile, coefs[model, group], fills[model, group])
                continue
            for run in cut_every(slice(0, len(tile)), max(PIECE_CELLS // tile.shape[1], 64)):
                values = as_float(tile[run], reader.matrix.missing)
                if np.isinf(values).any():
                    row, column = np.argwhere(np.isinf(values))[0]
                    raise bad_value(np.inf, rows.start + run.start + row, columns[group][column])
                if (gaps := np.isnan(values)).any():
                    values[gaps] = 0
                    totals[:, run] += (coefs[:, group] * fills[:, group]) @ gaps.T
                totals[:, run] += coefs[:, group] @ values.T
    return result
