"""The small types of a regression on a few columns of X."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol

import numpy as np

from dtsright.stats.algebra import row_runs
from dtsright.stats.sample import Sample
from dtsright.stats.stack import Stack, Stacked, gram_rows, mapped, products


@dataclass(frozen=True)
class Scaling:
    """Each column enters as (x - centre) / scale, with ``fill`` for a missing x."""

    centre: np.ndarray
    scale: np.ndarray
    fill: np.ndarray

    @classmethod
    def about(cls, centre: np.ndarray, fill: np.ndarray | None = None) -> "Scaling":
        """A scaling that keeps the data's own units. By default a missing x stands at the centre."""
        return cls(centre, np.ones(centre.shape), centre if fill is None else fill)

    @classmethod
    def stacked(cls, parts: Sequence["Scaling"]) -> "Scaling":
        """For several vectors that each scale the same columns in their own way."""
        return cls(*(np.array([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def unstacked(self) -> Iterator["Scaling"]:
        return map(Scaling, self.centre, self.scale, self.fill)


@dataclass(frozen=True)
class Piece:
    """A run of a design's rows. Its matrix x has the fixed terms and then the columns, as (terms, rows).

    Genotypes may stay packed in a subclass, which has no ``x``. So only a design that is ``dense`` may read that.
    """

    x: Stacked  # float64, but a large X that is used as it is keeps its type
    y: np.ndarray
    weight: np.ndarray
    block: np.ndarray | None  # sorted: rows with blocks are reordered to make it so
    offset: np.ndarray | None = field(default=None, kw_only=True)

    def predict(self, coefs: np.ndarray, exact: bool = False) -> np.ndarray:
        """coefs @ x + offset, for one vector or a stack. Unless ``exact``, it may have only six or seven digits."""
        return coefs @ self.x if self.offset is None else coefs @ self.x + self.offset

    def products(self, vectors: np.ndarray, exact: bool = False) -> np.ndarray:
        """vectors @ x', likewise."""
        return products(self.x, vectors)

    def square_products(self, vectors: np.ndarray) -> np.ndarray:
        """vectors @ (x²)', for a stack of them. It may be rough."""
        return products(mapped(self.x, np.square), vectors)

    def sizes(self) -> np.ndarray:
        """Σ |x| and Σ x², for each term."""
        if isinstance(self.x, Stack):
            return np.array([mapped(self.x, size) @ np.ones(len(self.y)) for size in (np.abs, np.square)])
        return np.array([np.abs(self.x).sum(axis=1), np.einsum("ij,ij->i", self.x, self.x)])

    def runs(self, terms: np.ndarray) -> Iterator[tuple[slice, Stacked]]:
        """Runs of the rows, each with these sorted terms' values, which must not be kept or changed."""
        yield slice(None), self.x if len(terms) == len(self.x) else self.x[terms]

    def dense_runs(self, terms: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """``runs`` as arrays, with any levels written out."""
        for run, x in self.runs(terms):
            first = run.start or 0
            for own in row_runs(x):
                yield slice(first + own.start, first + own.stop), np.asarray(x[:, own])

    def gram(self, terms: np.ndarray, weight: np.ndarray, first: int = 0) -> np.ndarray:
        """x W x', for these terms: its rows from the ``first`` on."""
        return gram_rows(next(self.runs(terms))[1], weight, first)

    def grams(self, fixed: int, groups: list[np.ndarray], weight: np.ndarray) -> list[np.ndarray]:
        """``gram`` of the fixed terms, and then for each group the rows of its ``gram`` that belong to its columns."""
        first = self.gram(groups[0], weight)
        return [first[:fixed, :fixed], first[fixed:], *(self.gram(group, weight, fixed) for group in groups[1:])]


Summand = Callable[[Piece], tuple[Any, ...]]


class Rows(Protocol):
    """A design matrix, wherever its rows are held. It is seen one ``Piece`` at a time."""

    sample: Sample

    @property
    def groups(self) -> list[np.ndarray]:
        """Groups of terms, each with all the fixed ones. Columns of different groups are hardly correlated."""

    def sum(self, function: Summand, small: bool = False) -> list[Any]:
        """Each of the function's results, added up over the pieces. It is quicker if they are known to be ``small``."""

    def sums_by_group(self, groups: list[np.ndarray], summand: Callable[[slice], Summand]) -> list[list[Any]]:
        """A sum for each of some runs of the groups, in order. With many workers, those run side by side."""

    def collect(self, function: Callable[[Piece], np.ndarray]) -> np.ndarray:
        """Its results, which have one entry per row on their last axis, joined."""

    def predictions(self, coefs: np.ndarray, exact: bool = False) -> np.ndarray:
        """``Piece.predict``, for all rows."""


@dataclass(frozen=True)
class Coefficients:
    columns: np.ndarray  # sorted
    coef: np.ndarray  # standardised: the fixed terms, then one for each column

    @property
    def fixed(self) -> int:
        return len(self.coef) - len(self.columns)

    def coef_on(self, columns: np.ndarray) -> np.ndarray:
        """Laid out for other sorted columns: zero for new ones, without those that left."""
        coef = np.concatenate([self.coef[: self.fixed], np.zeros(len(columns))])
        _, mine, theirs = np.intersect1d(self.columns, columns, assume_unique=True, return_indices=True)
        coef[self.fixed + theirs] = self.coef[self.fixed + mine]
        return coef

    def nonzero(self) -> "Coefficients":
        kept = np.flatnonzero(self.coef[self.fixed :])
        return Coefficients(self.columns[kept], self.coef_on(self.columns[kept]))


def residuals(coef: np.ndarray, piece: Piece) -> np.ndarray:
    return piece.y - piece.predict(coef)
