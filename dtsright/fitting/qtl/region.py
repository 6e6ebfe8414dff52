"""The variants of some neighbouring windows, in the order of their positions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtsright.fitting.association.basis import COLLINEAR, Basis
from dtsright.kernels.columns import DenseColumns
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import as_float
from dtsright.passes.reader import Reader, read_columns

RUN_CELLS, FEWEST_IN_RUN = 2**20, 64  # that are read and freed of the covariates at a time


@dataclass(frozen=True)
class Run:
    directions: np.ndarray  # (variants, rows): what the covariates leave, at a length of 1; or 0, if it is not tested
    lengths: np.ndarray  # that those had


class Region:
    """It keeps its runs while they fit the ``room``, and reads the others whenever they are needed."""

    def __init__(self, reader: Reader, columns: np.ndarray, min_mac: float, room: int) -> None:
        self.reader, self.columns, self.min_mac, self.room = reader, columns, min_mac, room
        self.runs = cut_every(slice(0, len(columns)), max(RUN_CELLS // reader.matrix.shape[0], FEWEST_IN_RUN))
        self._stored: dict[int, np.ndarray] = {}
        self._freed: dict[int, Run] = {}

    def use(self, basis: Basis) -> None:
        """From now on, its variants have these rows, and are freed of these covariates."""
        self.basis, self._freed = basis, {}

    def values(self, places: np.ndarray) -> DenseColumns:
        """As they are stored, for all rows."""
        numbers, width = places // self.runs[0].stop, self.runs[0].stop
        parts = [self._read(number)[places[numbers == number] % width] for number in np.unique(numbers).tolist()]
        return DenseColumns(np.concatenate(parts), self.reader.matrix.missing)

    def within(self, window: slice) -> Iterator[Run]:
        width = self.runs[0].stop
        for number in range(window.start // width, (window.stop - 1) // width + 1):
            run, whole = self._run(number), self.runs[number]
            own = shifted(slice(max(window.start, whole.start), min(window.stop, whole.stop)), whole.start)
            yield Run(run.directions[own], run.lengths[own])

    def products(self, window: slice, vectors: np.ndarray) -> np.ndarray:
        """Of the directions with one vector, or as (variants, vectors) with several."""
        return np.concatenate(
            [run.directions @ vectors.astype(np.float32, copy=False).T for run in self.within(window)]
        )

    def lengths(self, window: slice) -> np.ndarray:
        return np.concatenate([run.lengths for run in self.within(window)])

    def directions(self, places: np.ndarray) -> np.ndarray:
        (numbers, own), found = np.divmod(places, self.runs[0].stop), np.empty((len(places), len(self.basis.rows)))
        for number in np.unique(numbers).tolist():
            found[numbers == number] = self._run(number).directions[own[numbers == number]]
        return found

    def _read(self, number: int) -> np.ndarray:
        if (values := self._stored.get(number)) is None:
            columns, rows = self.columns[self.runs[number]], slice(0, self.reader.matrix.shape[0])
            values = read_columns(rows, np.sort(columns), self.reader)[np.argsort(np.argsort(columns))]
            if (len(self._stored) + 1) * values.nbytes <= self.room // 2:
                self._stored[number] = values
        return values

    def _run(self, number: int) -> Run:
        if (run := self._freed.get(number)) is None:
            run = self._freed_of_covariates(
                as_float(self._read(number)[:, self.basis.rows], self.reader.matrix.missing, np.float32)
            )
            if (len(self._freed) + 1) * run.directions.nbytes <= self.room // 2:
                self._freed[number] = run
        return run

    def _freed_of_covariates(self, x: np.ndarray) -> Run:
        gaps, are_calls = np.isnan(x), (np.fmin.reduce(x, axis=1) >= 0) & (np.fmax.reduce(x, axis=1) <= 2)
        present, total = x.shape[1] - gaps.sum(axis=1), np.nansum(x, axis=1, dtype=float)
        x = np.where(gaps, 0, x - (total / np.maximum(present, 1))[:, None].astype(x.dtype)).astype(
            np.float32, copy=False
        )
        whole, terms = np.linalg.norm(x, axis=1), self.basis.terms[:, self.basis.rows]
        x -= (x @ terms.T) @ terms
        lengths = np.linalg.norm(x, axis=1)
        lengths *= (lengths**2 > COLLINEAR * whole**2) & ~(
            are_calls & (np.minimum(total, 2 * present - total) < self.min_mac)
        )
        x /= np.where(lengths > 0, lengths, np.inf)[:, None]
        return Run(x, lengths)
