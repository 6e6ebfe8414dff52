"""Fits over a grid of settings, on folds and on subsamples. All of them share every sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtsright.engine.design import Piece, Sample
from dtsright.refit.estimate import Estimate, Settings, estimate, select
from dtsright.refit.search import Selector
from dtsright.refit.shrinkage import shrunken
from dtsright.refit.workspace import Search, Workspace
from dtsright.stats.likelihoods import Likelihood, StudentT

GridPoint = tuple[int | None, float]  # sparsity, None for automatic, and shrinkage
FEWEST_TOGETHER = 25  # subsamples; each further group costs a fit's passes
SUBSAMPLE_ROW_BYTES = 32  # that one subsample's fit holds, per row of X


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


def selection_counts(
    workspace: Workspace, subsamples: Sequence[np.ndarray], settings: Settings, fewest: int
) -> np.ndarray:
    """How many of the subsamples select each column. An automatic sparsity is raised to ``fewest``."""

    def support(index: np.ndarray) -> Search[np.ndarray]:
        sample = workspace.sample.take(index).normalised()
        selection = yield from select(workspace, sample, settings)
        fit = selection.fit
        if settings.sparsity is None and len(fit.columns) < fewest:
            fit = Selector(workspace, sample, fewest).improve(fit, selection.candidates)
        return fit.columns

    counts = np.zeros(workspace.features, np.int64)
    together = max(workspace.engine.local_budget // (SUBSAMPLE_ROW_BYTES * len(workspace.sample.rows)), FEWEST_TOGETHER)
    for at in range(0, len(subsamples), together):
        for columns in workspace.run([support(index) for index in subsamples[at : at + together]]):
            counts[columns] += 1
    return counts
