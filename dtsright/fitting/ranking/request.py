"""From several fits' requests for a ranking to one sweep, and back."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dtsright.fitting.ranking.collinearity import Collinearity
from dtsright.fitting.ranking.scores import FACTS, INFLATED, INFLATION, Scores, whole_numbers
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import shifted, span_of
from dtsright.passes.counts import known_counts
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays, joined
from dtsright.passes.requests import Reads, Request, ask, by_owner
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.sample import Sample
from dtsright.stats.threshold import largest

WILD_INFLATION = 2  # usual ranges: about six times the standard deviation that the column has without its wild cells
LIGHT_RANGE = 5.5  # root mean squares: safely within the kernels' ONE_BYTE_RANGE
SLIGHT_TAIL = 0.04  # of the sum of squares, which moves a score by 2%


@dataclass(frozen=True)
class Ranking:
    columns: np.ndarray  # best first
    scores: np.ndarray
    inflated: np.ndarray  # columns whose scores a few wild cells may have masked, the likeliest first

    def without(self, columns: np.ndarray) -> "Ranking":
        others = ~np.isin(self.columns, columns)
        return Ranking(self.columns[others], self.scores[others], self.inflated[~np.isin(self.inflated, columns)])


@dataclass(frozen=True)
class Rank(Request):
    """Answered by its own part of a sweep that has the vectors of all requests, and one mask for each owner."""

    owner: object
    alone: Scores  # the sweep that it would take by itself
    order = 1

    @classmethod
    def answer(cls, engine: Engine, requests: Sequence["Rank"]) -> list[Any]:
        groups = by_owner(requests)
        masks, sweeps = {owner: mask for mask, owner in enumerate(groups)}, [request.alone for request in requests]
        rows = slice(min(each.rows.start for each in sweeps), max(each.rows.stop for each in sweeps))
        sizes = [len(each.residuals) for each in sweeps]
        ends, used = np.cumsum(sizes), np.zeros((len(groups), rows.stop - rows.start), bool)
        residuals = (
            sweeps[0].residuals if len(sweeps) == 1 else np.zeros((ends[-1], used.shape[1]), sweeps[0].residuals.dtype)
        )
        for request, each, size, end in zip(requests, sweeps, sizes, ends, strict=True):
            used[masks[request.owner], shifted(each.rows, rows.start)] |= each.used[0]
            residuals[end - size : end, shifted(each.rows, rows.start)] = each.residuals
        widest = [
            max((request.alone for request in own), key=lambda each: each.rows == rows) for own in groups.values()
        ]
        sweep = Scores(
            rows, used, residuals, np.repeat([masks[request.owner] for request in requests], sizes),
            np.concatenate([each.by_deviation for each in sweeps]), max(each.count for each in sweeps),
            sweeps[0].centre, min(each.clear for each in sweeps), tuple(each.collinearity[0] for each in widest),
            tuple(each.known[0] for each in widest) if all(each.known for each in widest) else (),
            known_counts(engine) if engine.matrix.only_calls and len(used) == 1 and used.all() else None,
        )  # fmt: skip
        found = joined(engine.run(sweep))
        return [
            {
                name: part[masks[request.owner]] if name == FACTS else part[end - size : end]
                for name, part in found.items()
            }
            for request, size, end in zip(requests, sizes, ends, strict=True)
        ]


class Ranker:
    """Ranks columns for the fits of one response, whose ``sample`` has every row that any of them uses."""

    def __init__(self, matrix: MatrixFacts, sample: Sample, centred: bool) -> None:
        self.matrix, self.sample, self.centred, self._owner = matrix, sample, centred, uuid.uuid4()
        self.has_covariates = len(sample.fixed) > centred
        self._known: np.ndarray | None = None

    def rank(
        self, index: np.ndarray, residuals: np.ndarray, count: int, by_deviation: bool, clear: float
    ) -> Reads[list[Ranking]]:
        matrix, rows = self.matrix, span_of(index[[0, -1]])
        if rows.stop - rows.start > len(self.sample.rows) // 2:
            rows = slice(0, matrix.shape[0])  # so that a bad value anywhere in X is seen
        inside, used = self.sample.for_rows(rows), np.zeros((1, rows.stop - rows.start), bool)
        used[0, _places(inside.rows, rows)] = True
        vectors = np.zeros((len(residuals), used.shape[1]), np.result_type(matrix.dtype, np.float32))
        units = np.ones(len(vectors))
        beyond = self.has_covariates and not by_deviation and len(inside.rows) == len(self.sample.rows)
        for number, residual in enumerate(residuals):
            residual = self._beyond_covariates(index, residual) if beyond else residual
            if matrix.stays_packed and not by_deviation:
                residual = _without_slight_tail(residual)
            unit = max(residual.max(), -residual.min()) or 1  # keeps float32 squares in range
            rounded = whole_numbers(residual) if matrix.is_large else (residual / unit, unit)
            vectors[number, _places(inside.rows if beyond else index, rows)], units[number] = rounded
        keeps = used.shape[1] == matrix.shape[0] and matrix.is_large and (self.has_covariates or matrix.by_column)
        alone = Scores(
            rows, used, vectors, np.zeros(len(vectors), int), np.full(len(vectors), by_deviation), count, self.centred,
            clear, (Collinearity.of(inside) if self.has_covariates else None,), (self._known,) if keeps else (),
        )  # fmt: skip
        found = yield from ask(Rank(self._owner, alone))
        self._known = found.get(FACTS, self._known)
        scores = found["scores"] * (units[:, None] if by_deviation else 1)
        return [_ranking(found, row, own, count, clear) for row, own in enumerate(scores)]

    def _beyond_covariates(self, rows: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Scores at a rough fit keep a trace of the covariates, which would swamp a column that is nearly one."""
        fixed, whole = self.sample.fixed, np.zeros(len(self.sample.rows))
        whole[slice(None) if len(rows) == len(whole) else np.searchsorted(self.sample.rows, rows)] = residual
        return whole - self._precision @ (fixed @ whole) @ fixed

    @cached_property
    def _precision(self) -> np.ndarray:
        return inverse(gram(self.sample.fixed, np.ones(len(self.sample.rows))))


def _without_slight_tail(residual: np.ndarray) -> np.ndarray:
    """A few large residuals would double the cost of a pass. They are pulled in, unless they hold much, as cases do."""
    squares = residual @ residual
    pulled = residual.clip(-(limit := LIGHT_RANGE * np.sqrt(squares / len(residual))), limit)
    return pulled if pulled @ pulled >= (1 - SLIGHT_TAIL) * squares else residual


def _ranking(found: Arrays, row: int, scores: np.ndarray, count: int, clear: float) -> Ranking:
    # Rounding lets duplicate columns tie, whichever tasks they fell to.
    order = largest(scores.astype(np.float32), max(count, int((scores > clear).sum())))
    inflated = np.empty(0, np.int64)
    if INFLATION in found:  # the first release's checkpoints lack it
        inflation = found[INFLATION][row]
        worst = largest(inflation.astype(np.float32), count)
        inflated = found[INFLATED][row, worst[inflation[worst] > WILD_INFLATION]]
    return Ranking(found["columns"][row, order], scores[order], inflated)


def _places(index: np.ndarray, rows: slice) -> np.ndarray | slice:
    return slice(None) if len(index) == rows.stop - rows.start else index - rows.start
