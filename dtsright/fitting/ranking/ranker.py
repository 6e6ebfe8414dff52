"""From several fits' requests for a ranking to one sweep, and back."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from dtsright.fitting.ranking.collinearity import Probe
from dtsright.fitting.ranking.scores import FACTS, INFLATED, INFLATION, Scores, whole_numbers
from dtsright.matrix.base import MatrixFacts
from dtsright.passes.needs import Rank, Ranking
from dtsright.passes.reader import Arrays
from dtsright.passes.reads import Reads
from dtsright.stats.algebra import inverse
from dtsright.stats.sample import Sample
from dtsright.stats.threshold import largest

WILD_INFLATION = 2  # usual ranges: about six times the standard deviation that the column has without its wild cells
LIGHT_RANGE = 5.5  # root mean squares: safely within the kernels' ONE_BYTE_RANGE
SLIGHT_TAIL = 0.04  # of the sum of squares, which moves a score by 2%


class Ranker:
    def __init__(self, matrix: MatrixFacts, sample: Sample, centred: bool) -> None:
        self.matrix, self.sample, self.centred = matrix, sample, centred
        self.has_covariates = len(sample.fixed) > centred
        self._known: np.ndarray | None = None

    def rank(self, requests: Sequence[Rank]) -> Reads[list[list[Ranking]]]:
        matrix = self.matrix
        rows = slice(min(int(r.rows[0]) for r in requests), max(int(r.rows[-1]) for r in requests) + 1)
        if rows.stop - rows.start > len(self.sample.rows) // 2:
            rows = slice(0, matrix.shape[0])  # so that a bad value anywhere in X is seen
        inside, used = self.sample.for_rows(rows), np.zeros((1, rows.stop - rows.start), bool)
        used[0, _places(inside.rows, rows)] = True
        vectors = [(request, residual) for request in requests for residual in request.residuals]
        residuals = np.zeros((len(vectors), used.shape[1]), np.result_type(matrix.dtype, np.float32))
        units = np.ones(len(vectors))
        for number, (request, residual) in enumerate(vectors):
            index = request.rows
            if self.has_covariates and not request.by_deviation and len(inside.rows) == len(self.sample.rows):
                index, residual = inside.rows, self._beyond_covariates(index, residual)
            if matrix.stays_packed and not request.by_deviation:
                residual = _without_slight_tail(residual)
            unit = max(residual.max(), -residual.min()) or 1  # keeps float32 squares in range
            rounded = whole_numbers(residual) if matrix.is_large else (residual / unit, unit)
            residuals[number, _places(index, rows)], units[number] = rounded
        by_deviation = np.array([request.by_deviation for request, _ in vectors])
        keeps = used.shape[1] == matrix.shape[0] and matrix.is_large and (self.has_covariates or matrix.by_column)
        found = yield Scores(
            rows, used, residuals, np.zeros(len(vectors), int), by_deviation, max(r.count for r in requests),
            self.centred, min(r.clear for r in requests), (Probe.of(inside) if self.has_covariates else None,),
            (self._known,) if keeps else (),
        )  # fmt: skip
        if keeps and FACTS in found:
            (self._known,) = found[FACTS]
        scores = found["scores"] * np.where(by_deviation, units, 1)[:, None]
        rankings = (_ranking(found, row, scores[row], request) for row, (request, _) in enumerate(vectors))
        return [list(islice(rankings, len(request.residuals))) for request in requests]

    def _beyond_covariates(self, rows: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Scores at a rough fit keep a trace of the covariates, which would swamp a column that is nearly one."""
        fixed, whole = self.sample.fixed, np.zeros(len(self.sample.rows))
        whole[slice(None) if len(rows) == len(whole) else np.searchsorted(self.sample.rows, rows)] = residual
        return whole - self._precision @ (fixed @ whole) @ fixed

    @cached_property
    def _precision(self) -> np.ndarray:
        return inverse(self.sample.fixed @ self.sample.fixed.T)


def _without_slight_tail(residual: np.ndarray) -> np.ndarray:
    """A few large residuals would double the cost of a pass. They are pulled in, unless they hold much, as cases do."""
    squares = residual @ residual
    pulled = residual.clip(-(limit := LIGHT_RANGE * np.sqrt(squares / len(residual))), limit)
    return pulled if pulled @ pulled >= (1 - SLIGHT_TAIL) * squares else residual


def _ranking(found: Arrays, row: int, scores: np.ndarray, request: Rank) -> Ranking:
    # Rounding lets duplicate columns tie, whichever tasks they fell to.
    order = largest(scores.astype(np.float32), max(request.count, int((scores > request.clear).sum())))
    inflated = np.empty(0, np.int64)
    if INFLATION in found:  # the first release's checkpoints lack it
        inflation = found[INFLATION][row]
        worst = largest(inflation.astype(np.float32), request.count)
        inflated = found[INFLATED][row, worst[inflation[worst] > WILD_INFLATION]]
    return Ranking(found["columns"][row, order], scores[order], inflated)


def _places(index: np.ndarray, rows: slice) -> np.ndarray | slice:
    return slice(None) if len(index) == rows.stop - rows.start else index - rows.start
