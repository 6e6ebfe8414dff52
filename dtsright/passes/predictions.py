"""The sweep behind prediction: sums over some columns, for each row."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import MISSING_CALL, as_float
from dtsright.passes.counts import Counter
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Reader, bad_value

PIECE_CELLS = 2**17  # widened to float64 at a time
FIRST_ROWS = 16
VARIANTS_AT_ONCE = 256  # of packed calls, as turning their totals into floats costs as much as adding 30 variants


def predict(engine: Engine, columns: np.ndarray, coefs: np.ndarray, fills: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X[:, columns] @ coefs.T, as (models, rows); and which columns have any value.

    ``fills`` stand for missing values, and are (models, columns) too. NaN stands for the column's mean. That takes no
    further pass where a tile has all the rows, as in genotype files.
    """
    matrix = engine.matrix
    if np.isnan(fills).any() and (matrix.divisible or len(matrix.edges[0]) > 2):
        counts = np.zeros((2, len(columns)))
        for group, _, part in engine.over_columns(
            columns, lambda group, band: partial(_count_region, band, columns[group]), "Taking the features' means"
        ):
            counts[:, group] += part
        fills = _or_means(fills, counts)

    def work(group: slice, band: slice) -> Callable[[Reader], tuple[np.ndarray, np.ndarray]]:
        return partial(_predict_region, coefs[:, group], fills[:, group], band, columns[group])

    totals, has_values = np.zeros((len(coefs), engine.matrix.shape[0])), np.zeros(len(columns), bool)
    for group, band, (part, seen) in engine.over_columns(columns, work, "Predicting") if len(columns) else ():
        totals[:, band] += part
        has_values[group] |= seen
    return totals, has_values


def _count_region(band: slice, columns: np.ndarray, reader: Reader) -> np.ndarray:
    counts = np.zeros((2, len(columns)))
    for rows in reader.matrix.row_tiles(band, reader.tile_bytes):
        counter = Counter(rows, reader.matrix.missing)
        for group in reader.groups(columns):
            counts[:, group] += counter(reader.calls(rows, columns[group]))[:2]
    return counts


def _or_means(fills: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(fills), counts[1] / np.maximum(counts[0], 1), fills)


def _predict_region(
    coefs: np.ndarray, fills: np.ndarray, band: slice, columns: np.ndarray, reader: Reader
) -> tuple[np.ndarray, np.ndarray]:
    result, seen = np.zeros((len(coefs), band.stop - band.start)), np.zeros(len(columns), bool)
    fills = fills.copy()
    for rows in reader.matrix.row_tiles(band, reader.tile_bytes):
        counter = Counter(rows, reader.matrix.missing)
        totals = result[:, shifted(rows, band.start)]
        pending: list[tuple[slice, Calls]] = []
        for group in reader.groups(columns):
            tile = reader.calls(rows, columns[group])
            if np.isnan(fills[:, group]).any():
                fills[:, group] = _or_means(fills[:, group], counter(tile)[:2])
            if pending and not (isinstance(tile, Calls) and group.stop - pending[0][0].start <= VARIANTS_AT_ONCE):
                _add_calls(pending, coefs, fills, totals)
            if isinstance(tile, Calls):
                pending.append((group, tile))
                seen[group] |= _has_calls(tile, rows.stop - rows.start)
                continue
            for run in cut_every(slice(0, len(tile)), max(PIECE_CELLS // tile.shape[1], 64)):
                values = as_float(tile[run], reader.matrix.missing)
                if np.isinf(values).any():
                    row, column = np.argwhere(np.isinf(values))[0]
                    raise bad_value(np.inf, rows.start + run.start + row, columns[group][column])
                if (gaps := np.isnan(values)).any():
                    values[gaps] = 0
                    totals[:, run] += (coefs[:, group] * fills[:, group]) @ gaps.T
                seen[group] |= ~gaps.all(axis=0)
                totals[:, run] += coefs[:, group] @ values.T
        if pending:
            _add_calls(pending, coefs, fills, totals)
    return result, seen


def _has_calls(tile: Calls, rows: int) -> np.ndarray:
    """The first rows nearly always show it."""
    found = (tile.of_rows(slice(0, min(rows, FIRST_ROWS))).unpacked() != MISSING_CALL).any(axis=0)
    if not found.all():
        found[~found] = (tile.take(np.flatnonzero(~found)).unpacked() != MISSING_CALL).any(axis=0)
    return found


def _add_calls(pending: list[tuple[slice, Calls]], coefs: np.ndarray, fills: np.ndarray, totals: np.ndarray) -> None:
    """Empties ``pending``, whose tiles lie side by side."""
    from dtsright.kernels.genotypes import EXACT_BYTES, add_combination  # only now is Numba needed

    own, tiles = slice(pending[0][0].start, pending[-1][0].stop), [tile for _, tile in pending]
    for model in np.flatnonzero(coefs[:, own].any(axis=1)):
        add_combination(tiles, coefs[model, own], fills[model, own], EXACT_BYTES, totals[model])
    pending.clear()
