"""A quadratic approximation of the loss over all candidate columns, on which the search tries thousands of supports.

Its one Gram matrix is made where the rows are. The row weights behind it are held fixed while they stay near those of
the current fit, so it is only extended as columns arrive.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtsright.engine.design import Design
from dtsright.engine.workspace import Workspace
from dtsright.families.base import Family, Fit
from dtsright.stats.algebra import solve
from dtsright.stats.regression import Coefficients, Piece
from dtsright.stats.sample import Sample

CHEAP = 2**26  # rows times columns squared: so small a matrix is simply made again
MOST_DRIFT = 0.1  # one less the squared cosine between the old weights and the new, beyond which it is made again


@dataclass(frozen=True)
class LeastSquares:
    """Minimise b' gram b - 2 b' target, on a chi-squared scale, over the fixed terms and then ``columns``."""

    columns: np.ndarray
    gram: np.ndarray
    target: np.ndarray
    coef: np.ndarray  # of the fit from which it was made

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """Of the fixed terms, and these columns."""
        fixed = len(self.coef) - len(self.columns)
        return np.r_[:fixed, fixed + np.searchsorted(self.columns, columns)]

    def hessian(self, columns: np.ndarray) -> np.ndarray:
        return self.gram[np.ix_(self.positions(columns), self.positions(columns))]

    def solution(self, inside: np.ndarray) -> Coefficients:
        fixed = len(self.coef) - len(self.columns)
        inside = np.sort(inside)
        return Coefficients(
            self.columns[inside[fixed:] - fixed], solve(self.gram[np.ix_(inside, inside)], self.target[inside])
        )


class Quadratic:
    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._anchor: Fit | None = None  # whose weights the matrix has
        self._sample: Sample | None = None
        self.columns = np.empty(0, np.int64)
        self._gram, self._sizes = np.empty((0, 0)), np.empty((2, 0))

    def models(self, sample: Sample, fit: Fit, candidates: np.ndarray) -> tuple[LeastSquares, ...]:
        """The first is the step of IRLS from the fit b, for the Gram matrix G = c X'WX and the target G b + X' score.

        c matches the loss's mean curvature, and both are divided by the dispersion. Where a scale is fitted there is a
        second: weighted least squares on y itself, which stays true however far it goes from b.
        """
        design = self.workspace.design(sample, candidates)
        is_same = self._sample is not None and np.array_equal(self._sample.rows, sample.rows)
        cheap = len(sample.rows) * design.size**2 <= CHEAP
        if cheap or not (is_same and np.isin(self.columns, candidates).all()):
            self._start(sample, fit)
        slopes, (total, old, shared, new, squares) = self._slopes(design, fit)
        if shared**2 < (1 - MOST_DRIFT) * old * new:
            self._start(sample, fit)
            slopes, (total, old, shared, new, squares) = self._slopes(design, fit)
        self._extend(design)
        coef, family = fit.coef_on(candidates), fit.family
        # The mean slope of the score; it is negative only if nearly every row is far off.
        slope = max(fit.moments[3], fit.moments[2] / fit.dispersion / 2)
        curved = self._gram * (slope / max(total, 1e-300))
        curved[np.diag_indices(len(coef))] += family.ridge
        models = [
            LeastSquares(
                candidates,
                curved / fit.dispersion,
                (curved @ coef + slopes[0] - family.ridge * coef) / fit.dispersion,
                coef,
            )
        ]
        if family.fit_scale:
            variance = max(squares / sample.size, 1e-300)
            models.append(
                LeastSquares(candidates, self._gram / variance, (self._gram @ coef + slopes[1]) / variance, coef)
            )
        return tuple(models)

    @property
    def carriers(self) -> np.ndarray:
        """For each column, on about how many rows it rests: for a rare variant, its carriers."""
        return self._sizes[0] ** 2 / np.maximum(4 * self._sizes[1], 1e-300)

    def _start(self, sample: Sample, fit: Fit) -> None:
        self._sample, self._anchor, self.columns = sample, fit, self.columns[:0]
        self._gram, self._sizes = np.empty((0, 0)), np.empty((2, 0))

    def _slopes(self, design: Design, fit: Fit) -> list[np.ndarray]:
        assert self._anchor
        coefs = np.array([each.coef_on(design.columns) for each in (fit, self._anchor)])
        return design.sum(partial(_slope_sums, fit.family, self._anchor.family, coefs))

    def _extend(self, design: Design) -> None:
        assert self._anchor
        known = np.r_[np.full(design.fixed, len(self._gram) > 0), np.isin(design.columns, self.columns)]
        if known.all():
            return
        old, new = np.flatnonzero(known), np.flatnonzero(~known)
        coef = self._anchor.coef_on(design.columns)
        within, across, sizes = design.sum(partial(_gram_sums, self._anchor.family, coef, old, new))
        previous, self._gram = self._gram, np.empty((design.size, design.size))
        for rows, columns, block in (
            (old, old, previous),
            (new, new, within),
            (new, old, across),
            (old, new, across.T),
        ):
            self._gram[np.ix_(rows, columns)] = block
        self._sizes = np.hstack([self._sizes, sizes])[:, np.argsort(np.r_[old, new])]
        self.columns = design.columns


def _slope_sums(family: Family, anchored: Family, coefs: np.ndarray, piece: Piece) -> tuple:
    used = np.flatnonzero(coefs.any(axis=0))
    prediction, before = coefs[:, used] @ piece.x[used]
    old, now = anchored.search_weights(before, piece.y), family.search_weights(prediction, piece.y)
    residual, weight = piece.y - prediction, piece.weight * old
    scores = piece.weight * family.terms(prediction, piece.y)[1]
    slopes = np.array([piece.x @ scores, piece.x @ (weight * residual)])  # for one product, BLAS would copy x
    return slopes, np.array([weight.sum(), weight @ old, weight @ now, piece.weight @ now**2, weight @ residual**2])


def _gram_sums(family: Family, coef: np.ndarray, old: np.ndarray, new: np.ndarray, piece: Piece) -> tuple:
    root = np.sqrt(piece.weight * family.search_weights(coef @ piece.x, piece.y))
    x = piece.x[new]
    sizes = np.array([np.abs(x).sum(axis=1), np.einsum("ij,ij->i", x, x)])
    x *= root
    within = x @ x.T
    x *= root
    return within, x @ piece.x[old].T, sizes
