"""Lets several fits of one response share a working set, its scaling, and every sweep."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dtsright.design.column_scales import ColumnScales
from dtsright.design.design import Design
from dtsright.design.fetch import Fetch
from dtsright.design.working_set import SpillingSet, WorkingSet
from dtsright.execute.executor import Kept
from dtsright.fitting.ranking.request import Ranker, Ranking
from dtsright.kernels.columns import DenseColumns
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import span_of
from dtsright.passes.engine import Engine
from dtsright.passes.requests import Reads, Result, ask, drive
from dtsright.stats import linkage
from dtsright.stats.regression import Piece, Scaling
from dtsright.stats.sample import Sample

ONE_GROUP_CELLS = 2**31  # rows times columns squared: one Gram matrix is then as quick as finding groups
CHANCE_ROWS, MOST_IN_ONE = 5000, 3000  # with so few rows, chance correlations matter, and so many columns stay together


class Workspace:
    def __init__(self, matrix: MatrixFacts, working_set: WorkingSet, sample: Sample, centred: bool) -> None:
        """``sample`` has every row that any fit uses. Columns are scaled, and imputed, from all of them."""
        self.matrix, self.working_set, self.sample, self.centred = matrix, working_set, sample, centred
        self.features = matrix.shape[1]
        self._scales, self._ranker = ColumnScales(matrix, working_set, sample, centred), Ranker(matrix, sample, centred)
        self._owner = working_set if isinstance(working_set, SpillingSet) else uuid.uuid4()  # light to send
        self._penalty_scale = np.zeros(self.features)
        self._clusters = np.empty((2, 0), np.int64)  # the columns that were last linked, and their clusters
        self._latest: Design | None = None

    def hold(self, columns: np.ndarray) -> Reads[np.ndarray]:
        """Brings columns into the working set as they are. Gives those that came, for this fit or for another."""
        held, self._latest = self.working_set, None  # many workspaces may be waiting at once
        new = np.setdiff1d(columns, held.columns).astype(np.int64)
        came, values = yield from ask(Fetch(self._owner, new, held.rows, held.packed))
        held.receive(came, values)
        return came

    def fetch(self, columns: np.ndarray) -> Reads[np.ndarray]:
        """Holds and scales columns. Gives those of them that are not constant and repeat no earlier one, sorted."""
        self._scales.measure(np.union1d(columns, (yield from self.hold(columns))))
        return self._scales.distinct(columns)

    def rank(
        self, rows: np.ndarray, residuals: np.ndarray, count: int, by_deviation: bool = False, clear: float = np.inf
    ) -> Reads[list[Ranking]]:
        """For each of the (vectors, rows) residuals, the ``count`` columns that go best with it. See ``Scores``."""
        self._latest = None
        return self._ranker.rank(rows, residuals, count, by_deviation, clear)

    def release(self) -> None:
        """Lets go of the columns, and of the workers' copy of the covariates. Their scaling stays."""
        self._latest = None  # which refers back to this, and would keep it until Python next looks for garbage
        self.working_set.clear()

    def scaling(self, columns: np.ndarray) -> Scaling:
        return self._scales.scaling(columns)

    def is_bounded(self, columns: np.ndarray) -> np.ndarray:
        return self._scales.is_bounded[columns]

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
        if not ((design := self._latest) and design.sample is sample and np.array_equal(design.columns, columns)):
            grouping = partial(self._groups, len(sample.rows), columns)
            self._latest = design = Design(self.working_set, sample, columns, self.scaling(columns), grouping)
        return design

    def dense_design(self, sample: Sample, columns: np.ndarray) -> Design:
        """A design that is never packed, for functions that read a piece's ``x``."""
        if not self.working_set.packed:
            return self.design(sample, columns)
        return Design(self.working_set, sample, columns, self.scaling(columns), dense=True)

    def on_few_rows(self, sample: Sample, columns: np.ndarray, function: Callable[[np.ndarray], Any]) -> Kept:
        """``function`` of the standardised (columns, rows) array, on a worker if the working set is there."""
        work = partial(_on_standardised, function, self.scaling(columns), self.matrix.missing)
        return self.working_set.kept_values(columns, sample.rows).then(work)

    def _groups(self, rows: int, columns: np.ndarray) -> list[np.ndarray]:
        """Positions in ``columns``. There is one group, unless their Gram matrix would be dear."""
        if len(columns) <= (
            MOST_IN_ONE if rows <= CHANCE_ROWS else max((ONE_GROUP_CELLS / rows) ** 0.5, linkage.GROUP_COLUMNS)
        ):
            return [np.arange(len(columns))]
        if not np.isin(columns, self._clusters[0]).all():
            some = self.sample.thinned(linkage.LINK_ROWS + 2 * len(self.sample.fixed))
            x = self.on_few_rows(some, columns, partial(linkage.partialled, some.fixed))
            links = x.apply([partial(linkage.links, top) for top in range(0, len(columns), linkage.COLUMNS_AT_ONCE)])
            self._clusters = np.array([columns, linkage.clusters(links, len(columns))])
        return linkage.packed_groups(self._clusters[1, np.searchsorted(self._clusters[0], columns)])


def run(engine: Engine, sample: Sample, centred: bool, fit: Callable[[Workspace], Reads[Result]]) -> Result:
    """One response's fit, on an engine of its own."""
    working_set = SpillingSet(engine, span_of(sample.rows[[0, -1]]), sample)
    workspace = Workspace(engine.matrix.facts, working_set, sample, centred)
    engine.cleanup.callback(workspace.release)
    return drive(engine, fit(workspace))


def _on_standardised(function: Callable, scaling: Scaling, missing: int | None, values: np.ndarray) -> Any:
    return function(DenseColumns(values, missing).standardised(scaling, np.result_type(values.dtype, np.float32).type))


def _even_moments(fixed: int, piece: Piece) -> tuple:
    squares = np.square(piece.x[fixed:])
    return squares.sum(axis=1), np.einsum("ij,ij->i", squares, squares)
