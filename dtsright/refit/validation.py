"""Fits over a grid of settings, on folds. All of them share every sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtsright.engine.design import Piece, Sample
from dtsright.refit.estimate import Estimate, estimate
from dtsright.refit.rounds import Settings
from dtsright.refit.shrinkage import shrunken
from dtsright.refit.workspace import Workspace
from dtsright.stats.likelihoods import Likelihood, StudentT

GridPoint = tuple[int | None, float]  # sparsity, None for automatic, and shrinkage


@dataclass(frozen=True)
class Validated:
    losses: np.ndarray  # (grid points, folds): the mean loss on held-out rows
    estimates: list[Estimate]  # on all rows, for each grid point


def fit_grid(
    workspace: Workspace, samples: Sequence[Sample], settings: Settings, grid: Sequence[GridPoint]
) -> list[list[Estimate]]:
    """For each sample, the estimate at each grid point."""
    shrunk = [point for point in grid if point[1]]
    sparsities = list(
        dict.fromkeys([None] * bool(shrunk) + [sparsity for sparsity, shrinkage in grid if not shrinkage])
    )
    pairs = [(number, sparsity) for number in range(len(samples)) for sparsity in sparsities]
    refits = workspace.run([estimate(workspace, samples[number], replace(settings, sparsity=s)) for number, s in pairs])
    found = {(number, (sparsity, 0.0)): refit for (number, sparsity), refit in zip(pairs, refits, strict=True)}
    if shrunk:
        bases = [found[number, (None, 0.0)] for number in range(len(samples))]
        searches = [
            shrunken(workspace, base, [(s or len(base.columns), amount) for s, amount in shrunk]) for base in bases
        ]
        for number, estimates in enumerate(workspace.run(searches)):
            found.update({(number, point): result for point, result in zip(shrunk, estimates, strict=True)})
    return [[found[number, point] for point in grid] for number in range(len(samples))]


def cross_validate(
    workspace: Workspace, folds: Sequence[tuple[np.ndarray, np.ndarray]], settings: Settings, grid: Sequence[GridPoint]
) -> Validated:
    """``folds`` holds training and held-out positions in the workspace's sample."""
    sample = workspace.sample
    whole, *by_fold = fit_grid(
        workspace, [sample, *(sample.take(train).normalised() for train, _ in folds)], settings, grid
    )
    # One yardstick for all folds and grid points. Its rows leave out the spoiled, which no model should be judged on.
    likelihood, unspoiled = whole[0].likelihood, np.isin(sample.rows, whole[0].sample.rows)
    losses = []
    for estimates, (_, held_out) in zip(by_fold, folds, strict=True):
        rows = sample.take(held_out[unspoiled[held_out]] if unspoiled[held_out].any() else held_out)
        columns = np.unique(np.concatenate([result.columns for result in estimates]))
        coefs = np.array([result.coef_on(columns) for result in estimates])
        losses.append(workspace.design(rows, columns).sum(partial(_held_out_loss, likelihood, coefs))[0] / rows.size)
    return Validated(np.array(losses).T, whole)


def _held_out_loss(likelihood: Likelihood, coefs: np.ndarray, piece: Piece) -> tuple:
    predictions = coefs @ piece.x
    if isinstance(likelihood, StudentT):
        # The squared error for residuals within the fit's width, and logarithmic beyond.
        return (likelihood.width**2 * np.log1p(((piece.y - predictions) / likelihood.width) ** 2) @ piece.weight,)
    return (likelihood.terms(predictions, piece.y)[0] @ piece.weight,)
