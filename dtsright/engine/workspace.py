"""Lets several fits of one response share a working set, its scaling, and every sweep."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np

from dtsright.engine.design import Design
from dtsright.engine.engine import Engine
from dtsright.engine.needs import Fetch, Hold, Rank, Ranking, Result, Search, Visit
from dtsright.engine.reads import Gather, Reading, Reads, Visits
from dtsright.engine.sweeps.scores import INFLATED, INFLATION, Scores, whole_numbers
from dtsright.engine.tasks import Arrays
from dtsright.engine.working_set import Band, HeldSet, WorkingSet
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import cut_every, span_of
from dtsright.matrix.values import as_float
from dtsright.stats.regression import Piece, Scaling
from dtsright.stats.sample import Sample
from dtsright.stats.scaling import winsorised_moments
from dtsright.stats.threshold import largest

SCALING_ROWS = 4000  # enough for a robust scale, which needs a sort
MEASURED_COLUMNS, MEASURED_ROWS = 64, 2048  # at a time, to stay in cache
MEASURING_BYTES = 8 * 8 * MEASURED_COLUMNS * SCALING_ROWS  # some eight float64 copies of a group
CONSTANT = 1e-13  # a deviation below this share of the mean is rounding
COLLAPSED = 1e-6  # a robust scale below this share of the deviation and the centre saw no variation
SIGNATURE_DIGITS = 8
WILD_INFLATION = 2  # usual ranges: about six times the deviation that the column has without its wild cells


class Workspace:
    def __init__(self, matrix: MatrixFacts, working_set: HeldSet, sample: Sample, centred: bool) -> None:
        """``sample`` has every row that any fit uses. Columns are scaled, and imputed, from all of them."""
        self.matrix, self.working_set, self.sample, self.centred = matrix, working_set, sample, centred
        self.features = matrix.shape[1]
        self._centre, self._scale, self._fill, self._penalty_scale = np.zeros((4, self.features))
        self._signature: dict[int, tuple] = {}  # the same for columns that are the same once standardised
        self._latest: Design | None = None

    def scaling(self, columns: np.ndarray) -> Scaling:
        return Scaling(self._centre[columns], self._scale[columns], self._fill[columns])

    def penalty_scale(self, columns: np.ndarray) -> np.ndarray:
        """sqrt(m4 / (3 m2)) of the central moments, in units of the robust scale.

        For a normal column it is the standard deviation. It is larger for a column whose variance rests on a few
        rows, so a penalty in these units trusts such a column less.
        """
        if len(new := columns[self._penalty_scale[columns] == 0]):
            design = self.design(self.sample, new)
            second, fourth = design.sum(partial(_even_moments, design.fixed))
            self._penalty_scale[new] = np.sqrt(fourth / (3 * second))
        return self._penalty_scale[columns]

    def design(self, sample: Sample, columns: np.ndarray) -> Design:
        """Stages often follow each other on one design, so the latest is kept, with its standardised copy."""
        if not (self._latest and self._latest.sample is sample and np.array_equal(self._latest.columns, columns)):
            self._latest = Design(self.working_set, sample, columns, self.scaling(columns))
        return self._latest

    def together(self, searches: Sequence[Search[Result]]) -> Reads[list[Result]]:
        """Runs the fits side by side, and turns their needs into reads of X."""
        results: dict[int, Result] = {}
        needs: dict[int, Any] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
        servers = {Hold: self._hold, Fetch: self._fetch, Rank: self._rank, Visit: self._visit}
        while True:
            for number, answer in answers.items():
                needs[number] = None  # frees its residuals, and keeps its place in the order
                try:
                    needs[number] = searches[number].send(answer)
                except StopIteration as stop:
                    results[number] = stop.value
                    del needs[number]
            if not needs:
                return [results[number] for number in range(len(searches))]
            # Fetches go before rankings, so that the fits come back into step for the next one.
            kind = next(kind for kind in servers if kind in map(type, needs.values()))
            self._latest = None  # many workspaces may be waiting at once
            answers = yield from servers[kind]({number: need for number, need in needs.items() if type(need) is kind})  # type: ignore[operator]

    def _hold(self, needs: dict[int, Hold] | dict[int, Fetch]) -> Reads[dict[int, Any]]:
        new = np.setdiff1d(np.concatenate([need.columns for need in needs.values()]), self.working_set.columns)
        if len(new) and (values := (yield Gather(new.astype(np.int64), self.working_set.rows))) is not None:
            self.working_set.receive(new, values)
        return dict.fromkeys(needs)

    def _visit(self, needs: dict[int, Visit]) -> Reads[dict[int, Any]]:
        return dict(zip(needs, (yield Visits(tuple(need.visitor for need in needs.values()))), strict=True))

    def _fetch(self, requests: dict[int, Fetch]) -> Reads[dict[int, Any]]:
        new = np.setdiff1d(
            np.concatenate([request.columns for request in requests.values()]), np.fromiter(self._signature, np.int64)
        )
        yield from self._hold(requests)
        thinned = self.sample.thinned(SCALING_ROWS)
        groups = cut_every(slice(0, len(new)), MEASURED_COLUMNS)
        list(self.working_set.on_threads(lambda group: self._measure(new[group], thinned), groups, MEASURING_BYTES))
        return {number: self._distinct(request.columns) for number, request in requests.items()}

    def _distinct(self, columns: np.ndarray) -> np.ndarray:
        """Genotypes often have exact duplicates. Left to the fit, rounding would choose among them."""
        latest_first = np.unique(columns[self._scale[columns] > 0])[::-1].tolist()
        return np.array(sorted({self._signature[column]: column for column in latest_first}.values()), np.int64)

    def _measure(self, columns: np.ndarray, thinned: Sample) -> None:
        missing = self.matrix.missing
        values = as_float(self.working_set.values(columns, thinned.rows), missing)
        shift = np.nan_to_num(np.fmax.reduce(values, axis=1) + np.fmin.reduce(values, axis=1)) / 2
        totals = reduce(np.add, self.working_set.map(partial(_moments, shift, missing), columns, self.sample))
        count, first, second = totals[:3]
        mean = first / np.maximum(count, 1)
        fill = shift + mean
        squares = np.maximum(second - first * mean, 0) / len(self.sample.rows)
        deviation = np.sqrt(squares if self.centred else squares + fill**2)
        centre, scale = winsorised_moments(np.where(np.isnan(values), fill[:, None], values), self.centred)
        # A variant may be too rare for the thinned rows.
        scale = np.where(scale > COLLAPSED * np.minimum(deviation, np.abs(centre)), scale, deviation)
        self._centre[columns], self._fill[columns] = centre, fill
        self._scale[columns] = np.where(deviation > CONSTANT * np.abs(fill), scale, 0)
        projections = totals[3:5] - mean * totals[5:7] + (0 if self.centred else fill * np.sqrt(count))
        signatures = np.abs(projections / (deviation * np.sqrt(len(self.sample.rows)))).round(SIGNATURE_DIGITS)
        self._signature.update(zip(columns.tolist(), map(tuple, signatures.T.tolist()), strict=True))

    def _rank(self, requests: dict[int, Rank]) -> Reads[dict[int, Any]]:
        matrix = self.matrix
        rows = slice(
            min(int(r.rows[0]) for r in requests.values()), max(int(r.rows[-1]) for r in requests.values()) + 1
        )
        if rows.stop - rows.start > len(self.sample.rows) // 2:
            rows = slice(0, matrix.shape[0])  # so that a bad value anywhere in X is seen
        used = np.zeros((1, rows.stop - rows.start), bool)
        used[0, _places(self.sample.for_rows(rows).rows, rows)] = True
        vectors = [(request, residual) for request in requests.values() for residual in request.residuals]
        residuals = np.zeros((len(vectors), used.shape[1]), np.result_type(matrix.dtype, np.float32))
        units = np.ones(len(vectors))
        for number, (request, residual) in enumerate(vectors):
            unit = max(residual.max(), -residual.min()) or 1  # keeps float32 squares in range
            place = number, _places(request.rows, rows)
            residuals[place], units[number] = whole_numbers(residual) if matrix.is_large else (residual / unit, unit)
        by_deviation = np.array([request.by_deviation for request, _ in vectors])
        most = max(request.count for request in requests.values())
        masks = np.zeros(len(vectors), int)
        found = yield Scores(rows, used, residuals, masks, by_deviation, most, self.centred)
        scores = found["scores"] * np.where(by_deviation, units, 1)[:, None]
        # Rounding lets duplicate columns tie, whichever tasks they fell to.
        best = (largest(scores[row].astype(np.float32), request.count) for row, (request, _) in enumerate(vectors))
        rankings = (
            Ranking(found["columns"][row, order], scores[row, order], _inflated(found, row, vectors[row][0].count))
            for row, order in enumerate(best)
        )
        return {number: list(islice(rankings, len(request.residuals))) for number, request in requests.items()}


def run(engine: Engine, sample: Sample, centred: bool, fit: Callable[[Workspace], Reads[Result]]) -> Result:
    """One response's fit, on an engine of its own."""
    working_set, reading = WorkingSet(engine, span_of(sample.rows[[0, -1]])), Reading(engine)
    reads, answer = fit(Workspace(engine.matrix.facts, working_set, sample, centred)), None
    while True:
        try:
            read = reads.send(answer)
        except StopIteration as stop:
            return stop.value
        answer = working_set.add(read.columns) if isinstance(read, Gather) else reading.answer([read])[0]  # type: ignore[func-returns-value]
        del read


def _inflated(found: Arrays, row: int, count: int) -> np.ndarray:
    if INFLATION not in found:  # an earlier release's checkpoint
        return np.empty(0, np.int64)
    inflation = found[INFLATION][row]
    worst = largest(inflation.astype(np.float32), count)
    return found[INFLATED][row, worst[inflation[worst] > WILD_INFLATION]]


def _places(index: np.ndarray, rows: slice) -> np.ndarray | slice:
    return slice(None) if len(index) == rows.stop - rows.start else index - rows.start


def _even_moments(fixed: int, piece: Piece) -> tuple:
    squares = np.square(piece.x[fixed:])
    return squares.sum(axis=1), np.einsum("ij,ij->i", squares, squares)


def _moments(shift: np.ndarray, missing: int | None, band: Band, sample: Sample) -> np.ndarray:
    """Over the values that are present, less ``shift``: count, sum, squares, products with two waves, and the waves."""
    totals = np.zeros((7, len(shift)))
    for run in cut_every(slice(0, len(sample.rows)), MEASURED_ROWS):
        values = as_float(band.values(sample.rows[run]), missing)
        values -= shift[:, None]
        gaps = np.isnan(values)
        waves = np.sin(np.outer([1.0, np.e], sample.rows[run] ** 1.5))
        totals[0] += values.shape[1]
        totals[5:] += waves.sum(axis=1, keepdims=True)
        if gaps.any():
            values[gaps] = 0
            totals[0] -= gaps.sum(axis=1)
            totals[5:] -= waves @ gaps.T
        totals[1:3] += values.sum(axis=1), np.einsum("ij,ij->i", values, values)
        totals[3:5] += waves @ values.T
    return totals
