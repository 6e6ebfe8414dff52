"""A quadratic approximation of the loss over all candidate columns, on which the search tries thousands of supports.

It has a Gram matrix for each group of correlated candidates. They are made where the rows are, and stay there. The row
weights behind them are held fixed while they stay near those of the current fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtsright.design.design import Design
from dtsright.execute.executor import Kept, apply_each
from dtsright.families.base import Family, Fit
from dtsright.fitting.workspace import Workspace
from dtsright.matrix.spans import cut_every
from dtsright.stats.algebra import solve
from dtsright.stats.bordered import Bordered
from dtsright.stats.regression import Coefficients, Piece
from dtsright.stats.sample import Sample

CHEAP = 2**26  # rows times columns squared: so small a matrix is simply made again
MOST_LANES = 8  # tasks at once, of which each needs its own copy of the matrices
MOST_DRIFT = 0.1  # one less the squared cosine between the old weights and the new, beyond which it is made again


@dataclass(frozen=True)
class LeastSquares(Coefficients):
    """Minimise d' G d - 2 d' slope over the step d from ``coef``, on a chi-squared scale.

    The fixed terms follow the columns, which leaves b' gram b - 2 b' target in the columns' coefficients b.
    """

    whole: Bordered  # G
    slope: np.ndarray

    @property
    def gram(self) -> np.ndarray:
        return self.whole.reduced

    @cached_property
    def target(self) -> np.ndarray:
        return self.gram @ self.coef[self.fixed :] + self.slope[self.fixed :] - self._fixed_slope @ self.whole.across

    @cached_property
    def _fixed_slope(self) -> np.ndarray:
        return self.whole.corner.down(self.slope[: self.fixed])

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """The positions of these columns in ``gram``."""
        return np.searchsorted(self.columns, columns)

    def columns_at(self, inside: np.ndarray) -> np.ndarray:
        return self.columns[np.sort(inside)]

    def hessian(self, columns: np.ndarray) -> Bordered:
        return self.whole.take(self.positions(columns))

    def solution(self, columns: np.ndarray) -> Coefficients:
        change, coef = -self.coef[self.fixed :], self._slopes(inside := self.positions(columns))
        change[inside] += coef
        return Coefficients(columns, np.concatenate([self.fixed_alone + self.whole.following(change), coef]))

    def fall(self, inside: np.ndarray) -> float:
        """How far the squared error with only these columns is below that at ``coef``."""
        before, by_fixed = self.coef[self.fixed :], self._fixed_slope @ self._fixed_slope
        return by_fixed + self._slopes(inside) @ self.target[inside] - before @ (2 * self.target - self.gram @ before)

    @cached_property
    def fixed_alone(self) -> np.ndarray:
        """The fixed terms' coefficients, if only they move."""
        return self.coef[: self.fixed] + self.whole.corner.up(self._fixed_slope)

    def _slopes(self, inside: np.ndarray) -> np.ndarray:
        return solve(self.gram[np.ix_(inside, inside)], self.target[inside])


@dataclass(frozen=True)
class Group:
    """One group's models, with the other groups' coefficients held as they are.

    The first is the step of IRLS from the fit b, for the Gram matrix G = c X'WX and the target G b + X' score. Here c
    matches the loss's mean curvature, and both are divided by the dispersion. Where a scale is fitted there is a
    second: weighted least squares on y itself, which stays true however far it goes from b.
    """

    number: int
    models: tuple[LeastSquares, ...]
    carriers: np.ndarray  # for each column, on about how many rows it rests: for a rare variant, its carriers
    carried: np.ndarray  # and about its value in those rows


@dataclass(frozen=True)
class Approximation:
    """The quadratic models of all groups of candidates, around one fit. Their Gram matrices stay where they are."""

    candidates: np.ndarray
    groups: list[np.ndarray]  # of terms
    sums: list[tuple[slice, Kept]]  # for runs of groups, the terms' sizes and the Gram matrices
    terms: np.ndarray  # by term: the coefficient, and the slopes of the models
    factors: tuple[float, ...]  # by model, of the Gram matrix
    ridge: float

    def map(self, function: Callable[[Group], Any]) -> list[Any]:
        """Applies the function to each group, where that group's matrices are."""
        fixed = len(self.terms[0]) - len(self.candidates)
        work, executor = [], self.sums[0][1].executor
        lanes = max(min(executor.threads, MOST_LANES) // len(self.sums), 1)
        for run, kept in self.sums:
            parts = [
                (number, group, self.candidates[group[fixed:] - fixed], self.terms[:, group])
                for number, group in enumerate(self.groups[run], run.start)
            ]
            for own in cut_every(slice(0, len(parts)), -(-len(parts) // lanes)):
                work.append(
                    (partial(_on_groups, function, self.factors, self.ridge, parts[own], run.start), kept.handle)
                )
        return [result for batch in apply_each(executor, work) for result in batch]


class Quadratic:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._anchor: Fit | None = None  # whose weights the matrices have
        self._made_for: tuple[np.ndarray, ...] = ()  # rows and candidates
        self._groups: list[np.ndarray] = []
        self._sums: list[tuple[slice, Kept]] = []

    def at(self, sample: Sample, fit: Fit, candidates: np.ndarray, grouped: bool, second: bool) -> Approximation:
        design = self.workspace.design(sample, candidates)
        is_same = bool(self._made_for) and all(map(np.array_equal, self._made_for, (sample.rows, candidates)))
        if not is_same or len(sample.rows) * design.size**2 <= CHEAP:
            self._make(design, fit, grouped)
        slopes, (total, old, shared, new, squares) = self._slopes(design, fit, second)
        if shared**2 < (1 - MOST_DRIFT) * old * new:
            self._make(design, fit, grouped)
            slopes, (total, old, shared, new, squares) = self._slopes(design, fit, second)
        coef, family, variance = fit.coef_on(candidates), fit.family, max(squares / sample.size, 1e-300)
        # The mean slope of the score; it is negative only if nearly every row is far off.
        slope = max(fit.moments[3], fit.moments[2] / fit.dispersion / 2)
        factors = (slope / max(total, 1e-300) / fit.dispersion, 1 / variance)[: 1 + second]
        terms = np.array([coef, (slopes[0] - family.ridge * coef) / fit.dispersion, slopes[1] / variance])
        return Approximation(candidates, self._groups, self._sums, terms, factors, family.ridge / fit.dispersion)

    def _make(self, design: Design, fit: Fit, grouped: bool) -> None:
        self._anchor, self._made_for, self._sums = fit, (design.sample.rows, design.columns), []
        self._groups = groups = design.groups if grouped else [np.arange(design.size)]
        coef = fit.coef_on(design.columns)
        self._sums = design.kept_by_group(
            groups, lambda own: partial(_gram_sums, fit.family, coef, design.fixed, groups[own])
        )

    def _slopes(self, design: Design, fit: Fit, second: bool) -> list[np.ndarray]:
        assert self._anchor
        coefs = np.array([each.coef_on(design.columns) for each in (fit, self._anchor)])
        return design.sum(partial(_slope_sums, fit.family, self._anchor.family, coefs, second), small=True)


def _on_groups(
    function: Callable[[Group], Any],
    factors: tuple[float, ...],
    ridge: float,
    parts: list[tuple],
    first: int,
    sums: list[np.ndarray],
) -> list[Any]:
    (sizes, corner, *strips), results = sums, []
    grams = [Bordered.each([corner, *(strips[part[0] - first] for part in parts)], factor, ridge) for factor in factors]
    for number, terms, columns, (coef, *slopes) in parts:
        # Each group's matrices go once it is done, with all that it has worked out from them.
        models = [LeastSquares(columns, coef, own.pop(0), slope) for own, slope in zip(grams, slopes, strict=False)]
        total, squares = sizes[:, terms[len(corner) :]]
        carried = np.maximum(2 * squares, 1e-300) / np.maximum(total, 1e-300)
        results.append(function(Group(number, tuple(models), squares / carried**2, carried)))
    return results


def _slope_sums(family: Family, anchored: Family, coefs: np.ndarray, second: bool, piece: Piece) -> tuple:
    prediction, before = (piece.predict(coef) for coef in coefs)  # for so thin a product, BLAS would copy x
    old, now = anchored.search_weights(before, piece.y), family.search_weights(prediction, piece.y)
    weight, squares = piece.weight * old, 0.0
    slopes = np.zeros((2, coefs.shape[1]))
    slopes[0] = piece.products(piece.weight * family.terms(prediction, piece.y)[1])
    if second:
        residual = piece.y - prediction
        slopes[1], squares = piece.products(weight * residual), weight @ residual**2
    return slopes, np.array([weight.sum(), weight @ old, weight @ now, piece.weight @ now**2, squares])


def _gram_sums(family: Family, coef: np.ndarray, fixed: int, groups: list[np.ndarray], piece: Piece) -> tuple:
    weight = piece.weight * family.search_weights(piece.predict(coef), piece.y)
    return piece.sizes(), *piece.grams(fixed, groups, weight)
