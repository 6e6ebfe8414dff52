"""The centre, scale and mean of each column in a working set, and which columns repeat others."""

from functools import partial

import numpy as np

from dtsright.design.band import Band
from dtsright.design.working_set import WorkingSet
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import as_float
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample
from dtsright.stats.scaling import winsorised_moments

SCALING_ROWS = 4000  # enough for a robust scale, which needs a sort
MEASURED_COLUMNS, MEASURED_ROWS = 64, 2048  # at a time, to stay in cache
PACKED_COLUMNS, REMOTE_COLUMNS = 512, 4096  # for each product with the waves, and for each trip to the workers
MEASURING_BYTES = 8 * 8 * MEASURED_COLUMNS * SCALING_ROWS  # some eight float64 copies of a group
CONSTANT = 1e-13  # a standard deviation below this share of the mean is rounding
COLLAPSED = 1e-6  # a robust scale below this share of the standard deviation and the centre saw no variation
SIGNATURE_DIGITS = 8
BOUNDED_SIZES = (0.25, 2 + 1e-6)  # Σ x² / Σ x, from a poorly imputed dosage to homozygotes alone


class ColumnScales:
    def __init__(self, matrix: MatrixFacts, working_set: WorkingSet, sample: Sample, centred: bool) -> None:
        self.missing, self.working_set, self.sample, self.centred = matrix.missing, working_set, sample, centred
        self._centre, self._scale, self._fill = np.zeros((3, matrix.shape[1]))
        self.is_bounded = np.zeros(matrix.shape[1], bool)  # from 0 to 2, so that its far values are no outliers
        self._signature: dict[int, tuple] = {}  # the same for columns that are the same once standardised

    def scaling(self, columns: np.ndarray) -> Scaling:
        return Scaling(self._centre[columns], self._scale[columns], self._fill[columns])

    def distinct(self, columns: np.ndarray) -> np.ndarray:
        """Genotypes often have exact duplicates. Left to the fit, rounding would choose among them."""
        latest_first = np.unique(columns[self._scale[columns] > 0])[::-1].tolist()
        return np.array(sorted({self._signature[column]: column for column in latest_first}.values()), np.int64)

    def measure(self, columns: np.ndarray) -> None:
        held, rows = self.working_set, self.sample.thinned(SCALING_ROWS).rows
        new = np.setdiff1d(columns, np.fromiter(self._signature, np.int64))
        size = REMOTE_COLUMNS if held.on_workers else PACKED_COLUMNS if held.packed else MEASURED_COLUMNS
        groups = cut_every(slice(0, len(new)), size)
        list(held.on_threads(lambda group: self._measure(new[group], rows), groups, MEASURING_BYTES))

    def _measure(self, columns: np.ndarray, rows: np.ndarray) -> None:
        missing, count_all = self.missing, len(self.sample.rows)
        some = self.working_set.kept_values(columns, rows)
        low, high = np.zeros((2, len(columns))) if self.working_set.packed else some.apply([partial(_ends, missing)])[0]
        shift = (low + high) / 2
        totals = self.working_set.reduce(partial(_moments, shift, missing), columns, self.sample, sum).get()
        count, first, second = totals[:3]
        mean = first / np.maximum(count, 1)
        fill = shift + mean
        squares = np.maximum(second - first * mean, 0) / count_all
        deviation = np.sqrt(squares if self.centred else squares + fill**2)
        size = (squares + fill**2) / np.where(fill > 0, fill, np.inf)
        self.is_bounded[columns] = (low >= 0) & (high <= 2) & (BOUNDED_SIZES[0] < size) & (size < BOUNDED_SIZES[1])
        parts = cut_every(slice(0, len(columns)), PACKED_COLUMNS)
        robust = some.apply([partial(_robust, part, fill[part], missing, self.centred) for part in parts])
        centre, scale = np.concatenate(robust, axis=1)
        # A variant may be too rare for the thinned rows.
        scale = np.where(scale > COLLAPSED * np.minimum(deviation, np.abs(centre)), scale, deviation)
        self._centre[columns], self._fill[columns] = centre, fill
        self._scale[columns] = np.where(deviation > CONSTANT * np.abs(fill), scale, 0)
        projections = totals[3:5] - mean * totals[5:7] + (0 if self.centred else fill * np.sqrt(count))
        signatures = np.abs(projections / (deviation * np.sqrt(count_all))).round(SIGNATURE_DIGITS)
        self._signature.update(zip(columns.tolist(), map(tuple, signatures.T.tolist()), strict=True))


def _ends(missing: int | None, stored: np.ndarray) -> np.ndarray:
    groups = (as_float(stored[group], missing) for group in cut_every(slice(0, len(stored)), MEASURED_COLUMNS))
    return np.nan_to_num(np.hstack([[np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)] for x in groups]))


def _robust(part: slice, fill: np.ndarray, missing: int | None, centred: bool, stored: np.ndarray) -> np.ndarray:
    found = []
    for group in cut_every(slice(0, len(fill)), MEASURED_COLUMNS):
        values = as_float(stored[part][group], missing)
        found.append(winsorised_moments(np.where(np.isnan(values), fill[group, None], values), centred))
    return np.concatenate(found, axis=1)


def _waves(rows: np.ndarray) -> np.ndarray:
    return np.sin(np.outer([1.0, np.e], rows**1.5))


def _moments(shift: np.ndarray, missing: int | None, band: Band, sample: Sample) -> np.ndarray:
    """Sums over the present values, less ``shift``: count, sum, squares, products with two waves, and the waves."""
    if band.packed:
        calls, waves = band.calls(sample.rows), Vectors(_waves(sample.rows), 2)
        counts, products = Masks(len(sample.rows)).counts(calls)[:, 0], waves.products(calls, 0)
        return np.vstack([counts, products, waves.sums[:, None] - waves.gap_products(calls)])
    result = np.zeros((7, len(shift)))
    for run in cut_every(slice(0, len(sample.rows)), MEASURED_ROWS):
        waves_here = _waves(sample.rows[run])
        for group in cut_every(slice(0, len(shift)), MEASURED_COLUMNS):
            totals, values = result[:, group], as_float(band.take(group).values(sample.rows[run]), missing)
            values -= shift[group, None]
            gaps = np.isnan(values)
            totals[0] += values.shape[1]
            totals[5:] += waves_here.sum(axis=1, keepdims=True)
            if gaps.any():
                values[gaps] = 0
                totals[0] -= gaps.sum(axis=1)
                totals[5:] -= waves_here @ gaps.T
            totals[1:3] += values.sum(axis=1), np.einsum("ij,ij->i", values, values)
            totals[3:5] += waves_here @ values.T
    return result
