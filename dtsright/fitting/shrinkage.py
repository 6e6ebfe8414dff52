"""Shrunken fits, for traits with many small effects, where a small refitted support predicts badly.

The fit minimises the mean robust loss + shrinkage / 2 * sum(b**2) + t * sum(|b|), with t as small as keeps ``sparsity``
features. Here b is a coefficient times its column's ``Workspace.penalty_scale``. This elastic net is solved on a
quadratic model, whose gradient is then corrected a few times.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dtsright.design.design import Design
from dtsright.families.base import Family
from dtsright.fitting.estimate import Estimate
from dtsright.fitting.newton import piece_scores, profiled, row_scores
from dtsright.fitting.workspace import Workspace
from dtsright.passes.requests import Reads
from dtsright.stats.algebra import gram, solve
from dtsright.stats.elastic_net import elastic_net
from dtsright.stats.regression import Coefficients, Piece
from dtsright.stats.sample import Sample
from dtsright.stats.stack import Stack
from dtsright.stats.survival import values_of

CORRECTIONS = 10
SETTLED = 0.005  # a fit has settled when a round moves it by less than this, in squared standard errors a feature
REFRESHES = 2  # of the working set; each costs up to two passes
SPARE_SHARE, SPARE_COLUMNS = 0.5, 32  # fetched beyond the sparsity, as a marginal ranking misses some that will enter
NEARLY_ALL = 1.25  # with no more than this many times a batch, reading every column beats ranking them
FEW_ENTERING = 1 / 20  # of the sparsity: so few new columns would hardly change a prediction
STILL = 0.1  # squared standard errors: a move that no fit needs to follow
Point = tuple[int, float]  # sparsity and shrinkage


def shrunken(workspace: Workspace, base: Estimate, points: Sequence[Point]) -> Reads[list[Estimate]]:
    """Fits at each point. ``base`` supplies the unspoiled rows, the width of the loss and the start."""
    sample, family = base.sample, base.family
    most = max(sparsity for sparsity, _ in points)
    batch = int(most * (1 + SPARE_SHARE)) + SPARE_COLUMNS
    everything = workspace.features <= NEARLY_ALL * batch
    wanted = strongest = np.arange(workspace.features)
    if not everything:
        scores = row_scores(workspace.design(sample, base.columns), family, base.coef[None])
        (ranking,) = yield from workspace.rank(sample.rows, scores, batch, by_deviation=True)
        wanted, strongest = ranking.columns, ranking.columns[: batch // 4]
    columns = np.union1d(base.columns, (yield from workspace.fetch(wanted)))
    fits: list[Coefficients] = [base] * len(points)
    bound = _CurvatureBound(base)
    # Along one shrinkage the largest fit has the lowest threshold, so it lets in the most columns.
    ends = list({points[number][1]: number for number in sorted(range(len(points)), key=points.__getitem__)}.values())
    for _ in range(0 if everything else REFRESHES):
        largest, thresholds = _solve(
            workspace, bound, columns, [points[end] for end in ends], [fits[end] for end in ends]
        )
        for end, fit in zip(ends, largest, strict=True):
            fits[end] = fit
        active = np.unique(np.concatenate([base.columns, *(fit.columns for fit in largest)]))
        scores = row_scores(
            workspace.design(sample, active), family, np.array([fit.coef_on(active) for fit in largest])
        )
        rankings = yield from workspace.rank(sample.rows, scores, batch, by_deviation=True)
        over = [found.columns[found.scores > limit] for found, limit in zip(rankings, thresholds, strict=True)]
        if len(entering := np.setdiff1d(np.concatenate(over), columns)) <= FEW_ENTERING * most:
            break
        columns = np.union1d(active, (yield from workspace.fetch(np.concatenate([strongest, active, entering]))))
    fits, _ = _solve(workspace, bound, columns, points, fits)
    fits = _calibrated(workspace, sample, family, fits)
    return [
        replace(
            base,
            columns=fit.columns,
            coef=fit.coef,
            covariance=None,
            family=profiled(workspace.design(sample, fit.columns), family, fit.coef) if family.is_censored else family,
            scaling=workspace.scaling(fit.columns),
            signal_left=False,
            separating=base.separating[base.separating < len(sample.fixed)],  # the penalty holds the features
        )
        for fit in fits
    ]


def _calibrated(
    workspace: Workspace, sample: Sample, family: Family, fits: Sequence[Coefficients]
) -> list[Coefficients]:
    """Refits the fixed terms, as steps on a bound of the curvature leave them far short."""
    columns, fixed = np.unique(np.concatenate([fit.columns for fit in fits])), len(sample.fixed)
    coefs = np.array([fit.coef_on(columns) for fit in fits])
    slopes = np.where(np.arange(coefs.shape[1]) < fixed, 0, coefs)
    offsets = workspace.design(sample, columns).predictions(slopes)
    for coef, offset in zip(coefs, offsets, strict=True):
        coef[:fixed] = family.calibrated(sample, offset, coef[:fixed])
    return [Coefficients(columns, coef).nonzero() for coef in coefs]


class _CurvatureBound:
    """A Hessian high enough that steps on the quadratic model do not overshoot. Only its new columns are summed."""

    def __init__(self, base: Estimate) -> None:
        self.base, self.total = base, 0.0
        self._columns, self._hessian = base.columns[:0], np.empty((0, 0))

    def on(self, design: Design) -> np.ndarray:
        base, fixed = self.base, np.full(design.fixed, self.total > 0)
        known = np.r_[fixed, np.isin(design.columns, self._columns)]
        kept = np.r_[fixed[: len(self._hessian)], np.isin(self._columns, design.columns)]
        hessian = np.empty((design.size, design.size))
        hessian[np.ix_(known, known)] = self._hessian[np.ix_(kept, kept)]
        if not known.all():
            mean_y = base.sample.weight @ values_of(base.sample.y) / base.sample.size
            sums = partial(_curvature_sums, base.family, base.coef_on(design.columns), mean_y, ~known)
            hessian[~known], self.total = design.sum(sums)
            hessian[:, ~known] = hessian[~known].T
        self._columns, self._hessian = design.columns, hessian
        return hessian


def _solve(
    workspace: Workspace,
    bound: _CurvatureBound,
    columns: np.ndarray,
    points: Sequence[Point],
    starts: Sequence[Coefficients],
) -> tuple[list[Coefficients], np.ndarray]:
    """The fits, and for each the bound t on the gradient of the summed loss."""
    units, family = workspace.penalty_scale(columns), bound.base.family
    design = workspace.dense_design(bound.base.sample, columns)
    fixed, hessian, total = design.fixed, bound.on(design), bound.total

    # The fixed terms are not penalised, so they are solved for exactly, and leave the problem.
    through = solve(hessian[:fixed, :fixed], hessian[:fixed, fixed:])
    reduced = (hessian[fixed:, fixed:] - hessian[fixed:, :fixed] @ through) / np.outer(units, units) / total
    sparsities, shrinkages = (np.array(values) for values in zip(*points, strict=True))
    coefs, thresholds = np.array([start.coef_on(columns) for start in starts]), np.zeros(len(points))
    moving = np.ones(len(points), bool)
    for _ in range(CORRECTIONS):
        before, family = coefs.copy(), profiled(design, family, coefs[0])  # with a baseline there is only one point
        (descents,) = design.sum(partial(_descents, family, coefs))
        targets = coefs @ hessian + descents
        for sparsity in np.unique(sparsities[moving]):
            group = moving & (sparsities == sparsity)
            target = (targets[group, fixed:] - targets[group, :fixed] @ through) / units / total
            b, thresholds[group] = elastic_net(
                reduced, target, sparsity, shrinkages[group], coefs[group, fixed:] * units
            )
            coefs[group, fixed:] = b / units
            coefs[group, :fixed] = solve(hessian[:fixed, :fixed], targets[group, :fixed].T).T - (b / units) @ through.T
        moving = np.einsum("ij,ij->i", (coefs - before) @ hessian, coefs - before) > STILL + SETTLED * sparsities
        if not moving.any():
            break
    return [Coefficients(columns, coef).nonzero() for coef in coefs], thresholds * total


def _curvature_sums(family: Family, coef: np.ndarray, mean_y: float, new: np.ndarray, piece: Piece) -> tuple:
    weight = piece.weight * family.curvature_bound(piece.predict(coef), piece.y, mean_y)
    if new.mean() > 0.5 or isinstance(piece.x, Stack):
        return gram(piece.x, weight)[new], weight.sum()
    return piece.products(piece.x[new] * weight), weight.sum()


def _descents(family: Family, coefs: np.ndarray, piece: Piece) -> tuple:
    return (piece.products(piece_scores(family, coefs, piece)),)
