"""Fits over a grid of settings, on folds. All of them share every sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtsright.families.base import Family
from dtsright.fitting.estimate import Estimate
from dtsright.fitting.settings import Settings
from dtsright.fitting.shrinkage import shrunken
from dtsright.fitting.sparse.fit import sparse_fit
from dtsright.fitting.workspace import Workspace
from dtsright.passes.predictions import Predict
from dtsright.passes.requests import Reads, ask, together
from dtsright.stats.regression import Piece
from dtsright.stats.sample import Sample

GridPoint = tuple[int | None, float | None]  # sparsity and shrinkage; None is automatic
POLYGENIC = (None, None)


@dataclass(frozen=True)
class Validated:
    losses: np.ndarray  # (grid points, folds): the mean loss on held-out rows
    estimates: list[Estimate]  # on all rows, for each grid point


def fit_grid(
    workspace: Workspace, samples: Sequence[Sample], settings: Settings, grid: Sequence[GridPoint]
) -> Reads[list[list[Estimate]]]:
    """For each sample, the estimate at each grid point."""
    shrunk = [(sparsity, shrinkage) for sparsity, shrinkage in grid if shrinkage]
    sparsities = list(
        dict.fromkeys([None] * bool(shrunk) + [sparsity for sparsity, shrinkage in grid if shrinkage == 0])
    )
    pairs = [(number, sparsity) for number in range(len(samples)) for sparsity in sparsities]
    refits = yield from together(
        [sparse_fit(workspace, samples[number], replace(settings, sparsity=s)) for number, s in pairs]
    )
    found: dict[tuple[int, GridPoint], Estimate] = {
        (number, (sparsity, 0.0)): refit for (number, sparsity), refit in zip(pairs, refits, strict=True)
    }
    if shrunk:
        bases = [found[number, (None, 0.0)] for number in range(len(samples))]
        searches = [
            shrunken(workspace, base, [(s or len(base.columns), amount) for s, amount in shrunk]) for base in bases
        ]
        for number, estimates in enumerate((yield from together(searches))):
            found.update({(number, point): result for point, result in zip(shrunk, estimates, strict=True)})
    if POLYGENIC in grid:
        from dtsright.fitting.polygenic.fit import polygenic  # it needs Numba, whatever the size

        fits = yield from together([polygenic(workspace, sample, settings) for sample in samples])
        found.update({(number, POLYGENIC): fit for number, fit in enumerate(fits)})
    return [[found[number, point] for point in grid] for number in range(len(samples))]


def fit_one(settings: Settings, point: GridPoint, workspace: Workspace) -> Reads[Estimate]:
    return (yield from fit_grid(workspace, [workspace.sample], settings, [point]))[0][0].reported()


def cross_validate(
    folds: Sequence[tuple[np.ndarray, np.ndarray]], settings: Settings, grid: Sequence[GridPoint], workspace: Workspace
) -> Reads[Validated]:
    """``folds`` holds training and held-out positions in the workspace's sample."""
    sample = workspace.sample
    whole, *by_fold = yield from fit_grid(
        workspace, [sample, *(sample.take(train).normalised() for train, _ in folds)], settings, grid
    )
    # One yardstick for all folds and grid points. Its rows leave out the spoiled, which no model should be judged on.
    family, unspoiled = whole[0].family, np.isin(sample.rows, whole[0].sample.rows)
    losses, dense = np.empty((len(grid), len(folds))), np.array([point == POLYGENIC for point in grid])
    if dense.any():
        everywhere = yield from _predictions(workspace, [estimates[int(np.argmax(dense))] for estimates in by_fold])
    for fold, (estimates, (_, held_out)) in enumerate(zip(by_fold, folds, strict=True)):
        rows = sample.take(held_out[unspoiled[held_out]] if unspoiled[held_out].any() else held_out)
        if sparse := [result for result, is_dense in zip(estimates, dense, strict=True) if not is_dense]:
            columns = np.unique(np.concatenate([result.columns for result in sparse]))
            coefs = np.array([result.coef_on(columns) for result in sparse])
            losses[~dense, fold] = (
                workspace.design(rows, columns).sum(partial(_piece_loss, family, coefs))[0] / rows.size
            )
        if dense.any():
            linear = everywhere[fold, rows.rows] + estimates[int(np.argmax(dense))].coef[: len(rows.fixed)] @ rows.fixed
            losses[dense, fold] = family.held_out_loss(rows.with_offset(linear), rows.y) @ rows.weight / rows.size
    return Validated(losses, [estimate.reported() for estimate in whole])


def _predictions(workspace: Workspace, estimates: list[Estimate]) -> Reads[np.ndarray]:
    """The features' part, on every row of X."""
    coefs, fills = np.zeros((2, len(estimates), workspace.features))
    constants = np.zeros((len(estimates), 1))
    for number, each in enumerate(estimates):
        coefs[number, each.columns] = coef = each.coef[each.fixed :] / each.scaling.scale
        fills[number, each.columns], constants[number] = each.scaling.fill, coef @ each.scaling.centre
    return (yield from ask(Predict(coefs, fills))) - constants


def _piece_loss(family: Family, coefs: np.ndarray, piece: Piece) -> tuple:
    return (family.held_out_loss(piece.predict(coefs), piece.y) @ piece.weight,)
