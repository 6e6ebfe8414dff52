"""A quick first look at the neighbours: their scores in all rows, and their correlations in a few thousand.

In a large cohort, few of them come near their selected column's evidence, and only those need exact products.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtsright.fitting.workspace import Workspace
from dtsright.kernels.columns import Columns, as_columns
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.matrix.spans import cut_at
from dtsright.passes.engine import Engine, Results
from dtsright.passes.reader import Arrays, joined
from dtsright.passes.windows import WindowPass
from dtsright.stats.algebra import gram, single, whitening, without_terms
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample, thinned_index

SOME_ROWS = 2048
FEWEST_ROWS = 6 * SOME_ROWS  # with fewer, a first look saves little
CONSTANT = 1e-4  # of a column's variance: what is left is a difference in float32, so less is mostly rounding
MARGIN = 3  # standard errors of a correlation


class Glance(NamedTuple):
    columns: np.ndarray  # that were read
    scores: np.ndarray
    information: np.ndarray
    correlations: list[np.ndarray]  # of each locus's neighbours with its lead
    errors: list[np.ndarray]  # the most by which those may be off


class Freed:
    """Frees columns of the fixed terms, in a weighted sample of a few rows."""

    def __init__(self, some: Sample) -> None:
        self.root = single(np.sqrt(some.weight))
        self.terms = single(whitening(gram(some.fixed, some.weight)) @ some.fixed) * self.root  # orthonormal

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights the centred (columns, rows) x in place, and gives its products with the ``terms``.

        Then, of what those leave of it, one over the length, and the share of x's squares.
        """
        x *= self.root
        whole, along = np.einsum("ij,ij->i", x, x), x @ self.terms.T
        left = whole - np.einsum("ij,ij->i", along, along)
        varies = left > CONSTANT * whole
        share = np.where(varies, left / np.where(varies, whole, 1), 1)
        return along, varies / np.sqrt(np.where(varies, left, 1)), share

    def correlations(self, x: np.ndarray) -> np.ndarray:
        """Of what the fixed terms leave of the centred x, which it overwrites."""
        along, per_length, _ = self.split(x)
        return (x @ x.T - along @ along.T) * np.outer(per_length, per_length).astype(float)


class Screen(WindowPass):
    stage = "Screening the neighbours"

    def __init__(
        self, workspace: Workspace, sample: Sample, score: np.ndarray, leads: np.ndarray, neighbours: list[np.ndarray]
    ) -> None:
        """The ``sample`` is weighted by the rows' information, and ``score`` is weighted too.

        It takes a few rows of the ``leads`` from the ``workspace``, and then releases that.
        """
        self.leads, self.neighbours, self.size = leads, neighbours, sample.size
        self.ends = np.array([own[[0, -1]] for own in neighbours]).T
        some = sample.take(thinned_index(len(sample.rows), SOME_ROWS + 2 * len(sample.fixed)))
        matrix = workspace.matrix
        self.rows, self.freed = some.rows, Freed(some)
        self.effective = some.size**2 / (some.weight @ some.weight) - len(some.fixed)
        values = as_columns(workspace.working_set.values(leads, some.rows), matrix.missing)
        workspace.release()
        x = values.standardised(Scaling.about(workspace.scaling(leads).fill), np.float32)
        along, per_length, _ = self.freed.split(x)
        x -= along @ self.freed.terms
        self.directions, spread = x * per_length[:, None], np.zeros((2, matrix.shape[0]))
        each = np.divide(score, sample.weight, np.zeros(len(score)), where=sample.weight > 0)
        spread[0, sample.rows] = 1
        spread[1, sample.rows] = sample.weight * without_terms(each, sample.fixed, sample.weight)
        self.used, self.score = Masks(spread[:1] > 0), Vectors(spread[1:])

    def key(self) -> tuple:
        return self.stage, self.score.values, self.leads, *self.neighbours

    def runs(self, rows: int, columns: int) -> list[list[slice]]:
        """Only the windows that have a neighbour."""
        runs = []
        for run in super().runs(rows, columns):
            wanted = np.array([len(self._near(window)) > 0 for window in run])
            parts = cut_at(slice(0, len(run)), np.flatnonzero(np.diff(wanted)) + 1)
            runs += [run[part] for part in parts if wanted[part.start]]
        return runs

    def window(self, columns: slice, values: Columns) -> Arrays:
        moments, near = values.moments(self.used), self._near(columns)
        centred, some = Scaling.about(moments.mean), values.of_rows(self.rows)
        _, per_length, left = self.freed.split(x := some.standardised(centred, np.float32))
        correlations = self.directions[near] @ x.T * per_length  # they are free of the terms, so x need not be
        places = [
            own[slice(*np.searchsorted(own, [columns.start, columns.stop]))] - columns.start
            for own in map(self.neighbours.__getitem__, near)
        ]
        return {
            "column": np.r_[columns],
            "score": values.products(self.score, centred)[0],
            "information": self.size * moments.variance * left,
            "locus": np.repeat(near, [*map(len, places)]),
            "correlation": np.concatenate([own[at] for own, at in zip(correlations, places, strict=True)]),
        }

    def finish(self, results: Results) -> Iterator[Arrays]:
        yield joined(result for _, result in results)

    def glance(self, engine: Engine) -> Glance:
        """A correlation r has a standard error of about √((1 + κ r²) / n), for the lead's kurtosis κ."""
        (found,) = engine.run(self)
        by_locus = found["correlation"][np.argsort(found["locus"], kind="stable")]
        parts = np.split(by_locus, np.cumsum([*map(len, self.neighbours)])[:-1])
        kurtosis = np.einsum("ij,ij->i", squares := np.square(self.directions), squares) * len(self.rows)
        slack = MARGIN / np.sqrt(max(self.effective, 1))
        sure = np.where(kurtosis > 0, 1 - slack * np.sqrt(kurtosis), 0)
        errors = [(np.abs(r) + slack) / max(share, slack) - np.abs(r) for r, share in zip(parts, sure, strict=True)]
        return Glance(found["column"], found["score"], found["information"], parts, errors)

    def _near(self, columns: slice) -> np.ndarray:
        return np.flatnonzero((self.ends[0] < columns.stop) & (self.ends[1] >= columns.start))
