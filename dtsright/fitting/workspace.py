"""Lets several fits of one response share a working set, its scaling, and every sweep."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dtsright.design.column_scales import ColumnScales
from dtsright.design.design import Design
from dtsright.design.working_set import HeldSet, WorkingSet
from dtsright.execute.held import Held
from dtsright.fitting.ranking.ranker import Ranker
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import span_of
from dtsright.matrix.values import as_float
from dtsright.passes.engine import Engine
from dtsright.passes.needs import Fetch, Hold, Rank, Result, Search, Visit
from dtsright.passes.reads import Gather, Reading, Reads, Visits
from dtsright.stats import linkage
from dtsright.stats.regression import Piece, Scaling
from dtsright.stats.sample import Sample

ONE_GROUP_CELLS = 2**31  # rows times columns squared: one Gram matrix is then as quick as finding groups
FEW_ROWS, MOST_IN_ONE = 5000, 3000  # with so few rows, chance correlations matter, and so many columns stay together


class Workspace:
    def __init__(self, matrix: MatrixFacts, working_set: HeldSet, sample: Sample, centred: bool) -> None:
        """``sample`` has every row that any fit uses. Columns are scaled, and imputed, from all of them."""
        self.matrix, self.working_set, self.sample, self.centred = matrix, working_set, sample, centred
        self.features = matrix.shape[1]
        self._scales, self._ranker = ColumnScales(matrix, working_set, sample, centred), Ranker(matrix, sample, centred)
        self._penalty_scale = np.zeros(self.features)
        self._clusters = np.empty((2, 0), np.int64)  # the columns that were last linked, and their clusters
        self._latest: Design | None = None

    def scaling(self, columns: np.ndarray) -> Scaling:
        return self._scales.scaling(columns)

    def are_calls(self, columns: np.ndarray) -> np.ndarray:
        return self._scales.are_calls[columns]

    def penalty_scale(self, columns: np.ndarray) -> np.ndarray:
        """sqrt(m4 / (3 m2)) of the central moments, in units of the robust scale.

        For a normal column it is the standard deviation. It is larger for a column whose variance rests on a few
        rows, so a penalty in these units trusts such a column less.
        """
        if len(new := columns[self._penalty_scale[columns] == 0]):
            design = self.dense_design(self.sample, new)
            second, fourth = design.sum(partial(_even_moments, design.fixed))
            self._penalty_scale[new] = np.sqrt(fourth / (3 * second))
        return self._penalty_scale[columns]

    def design(self, sample: Sample, columns: np.ndarray) -> Design:
        """Stages often follow each other on one design, so the latest is kept, with its standardised copy."""
        if not (self._latest and self._latest.sample is sample and np.array_equal(self._latest.columns, columns)):
            grouping = partial(self._groups, len(sample.rows), columns)
            self._latest = Design(self.working_set, sample, columns, self.scaling(columns), grouping)
        return self._latest

    def dense_design(self, sample: Sample, columns: np.ndarray) -> Design:
        """For functions that read a piece's ``x``."""
        if not self.working_set.packed:
            return self.design(sample, columns)
        return Design(self.working_set, sample, columns, self.scaling(columns), dense=True)

    def on_few_rows(self, sample: Sample, columns: np.ndarray, function: Callable[[np.ndarray], Any]) -> Held:
        """``function`` of the standardised (columns, rows) array, on a worker if the working set is there."""
        work = partial(_on_standardised, function, self.scaling(columns), self.matrix.missing)
        return self.working_set.held_values(columns, sample.rows).then(work)

    def _groups(self, rows: int, columns: np.ndarray) -> list[np.ndarray]:
        """Positions in ``columns``. There is one group, unless their Gram matrix would be dear."""
        if len(columns) <= (
            MOST_IN_ONE if rows <= FEW_ROWS else max((ONE_GROUP_CELLS / rows) ** 0.5, linkage.GROUP_COLUMNS)
        ):
            return [np.arange(len(columns))]
        if not np.isin(columns, self._clusters[0]).all():
            some = self.sample.thinned(linkage.LINK_ROWS + 2 * len(self.sample.fixed))
            x = self.on_few_rows(some, columns, partial(linkage.partialled, some.fixed))
            links = x.apply([partial(linkage.links, top) for top in range(0, len(columns), linkage.COLUMNS_AT_ONCE)])
            self._clusters = np.array([columns, linkage.clusters(links, len(columns))])
        return linkage.packed_groups(self._clusters[1, np.searchsorted(self._clusters[0], columns)])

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
        if (
            len(new)
            and (values := (yield Gather(new.astype(np.int64), self.working_set.rows, self.working_set.packed)))
            is not None
        ):
            self.working_set.receive(new, values)
        return dict.fromkeys(needs)

    def _visit(self, needs: dict[int, Visit]) -> Reads[dict[int, Any]]:
        return dict(zip(needs, (yield Visits(tuple(need.visitor for need in needs.values()))), strict=True))

    def _fetch(self, requests: dict[int, Fetch]) -> Reads[dict[int, Any]]:
        yield from self._hold(requests)
        self._scales.measure(np.concatenate([request.columns for request in requests.values()]))
        return {number: self._scales.distinct(request.columns) for number, request in requests.items()}

    def _rank(self, requests: dict[int, Rank]) -> Reads[dict[int, Any]]:
        rankings = yield from self._ranker.rank(list(requests.values()))
        return dict(zip(requests, rankings, strict=True))


def run(engine: Engine, sample: Sample, centred: bool, fit: Callable[[Workspace], Reads[Result]]) -> Result:
    """One response's fit, on an engine of its own."""
    working_set, reading = WorkingSet(engine, span_of(sample.rows[[0, -1]]), sample), Reading(engine)
    reads, answer = fit(Workspace(engine.matrix.facts, working_set, sample, centred)), None
    while True:
        try:
            read = reads.send(answer)
        except StopIteration as stop:
            return stop.value
        answer = working_set.add(read.columns) if isinstance(read, Gather) else reading.answer([read])[0]  # type: ignore[func-returns-value]
        del read


def _on_standardised(function: Callable, scaling: Scaling, missing: int | None, values: np.ndarray) -> Any:
    x = as_float(values, missing, np.result_type(values.dtype, np.float32))
    np.copyto(x, scaling.fill[:, None], where=np.isnan(x), casting="same_kind")
    x -= scaling.centre[:, None]
    x /= scaling.scale[:, None]
    return function(x)


def _even_moments(fixed: int, piece: Piece) -> tuple:
    squares = np.square(piece.x[fixed:])
    return squares.sum(axis=1), np.einsum("ij,ij->i", squares, squares)
