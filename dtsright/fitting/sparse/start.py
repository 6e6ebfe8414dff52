"""Algorithm 1 on standardised columns, with its step size and its number of steps taken from the data."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, repeat

import numpy as np

from dtsright.families.base import Family, Fit
from dtsright.fitting.settings import Descent
from dtsright.fitting.workspace import Workspace
from dtsright.method.algorithm1 import iterates
from dtsright.method.block_gradient import BlockGradient
from dtsright.method.history import DivergedError, History
from dtsright.stats.aggregators import median
from dtsright.stats.algebra import gram
from dtsright.stats.regression import Coefficients, Piece
from dtsright.stats.sample import Sample
from dtsright.stats.schedule import MIN_BLOCK_ROWS, Schedule, make_schedule, paper_blocks
from dtsright.stats.stack import mapped

PHASE2_STEPS = 8
TOLERANCE = 1e-4  # Phase I stops when a step moves theta by less than this share of its size
ROUGH_TOLERANCE = 5e-3  # for a start, which Newton's method then finishes
ROUGH_STEPS = 60
SMALL_THETA = 0.1  # below this size, moves are measured against it, or a fit of noise would never stop
IN_LINE = 0.9  # the cosine between steps from which they may grow; a median of means is rough at small scales
GROW, HOLD, CUT = 1.2, 0.9, 0.6  # the step size's factor when steps keep in line, wander, or turn back
RESTART_CUT, RESTARTS = 0.1, 4  # curvature goes with a column's square, so this copes with one 100 times as wide
CURVATURE_CLIP = 6  # robust scales; a median of blocks does not feel rows beyond it, so neither should its step
RESPONSE_CLIP = 100  # robust scales; wilder responses in half of the blocks would throw a start far off
FEWEST_BATCH_BLOCKS = 3  # a median of fewer is a mean
RULE_FLOOR = (20, 10)  # features and sparsity: with fewer, the paper's rule gives too few blocks to be robust


@dataclass(frozen=True)
class Start:
    result: Coefficients
    history: History
    converged: bool


def localise(
    workspace: Workspace,
    sample: Sample,
    columns: np.ndarray,
    null: Fit,
    sparsity: int,
    descent: Descent,
    rough: bool,
) -> Start:
    """Iterative hard thresholding with median-of-means gradients: θ ← keep the s largest of θ - η g(θ).

    The first η is 1 over the top eigenvalue of the Hessian. A ``rough`` run is only a start, so it stops early.
    """
    family, theta = null.family, null.coef_on(columns)
    if rough and family.is_least_squares:
        sample = replace(sample, y=sample.y.clip(-RESPONSE_CLIP, RESPONSE_CLIP))
    schedule = _schedule(sample, workspace.features, sparsity, family, descent)
    latest: tuple[np.ndarray, float] = (theta, np.nan)

    @cache
    def on_batch(batch: range) -> BlockGradient:
        index = schedule.rows(batch)
        part = replace(sample.take(index), block=schedule.block[index] - batch.start)
        return BlockGradient(workspace.dense_design(part, columns), family, median)

    def gradient(theta: np.ndarray, batch: range) -> np.ndarray:
        nonlocal latest
        latest = on_batch(batch)(theta)
        return latest[0]

    def run(first: float) -> Start:
        history = History(theta, descent.step_size)
        step_sizes = _StepSizes(first, family.longest_step, history, descent, rough)
        sizes = step_sizes.phase1(), step_sizes.phase2(len(schedule.phase2))
        for after in iterates(gradient, theta, schedule, sparsity, *sizes, exempt=len(sample.fixed)):
            history.add(step_sizes.phase, after, *latest)
        if descent.step_size:
            history.check_loss(0 if np.isfinite(family.baseline_loss(sample.y)) else np.inf)
        return Start(Coefficients(columns, history.theta).nonzero(), history, step_sizes.converged)

    if descent.step_size:
        return run(descent.step_size)
    first = 1 / _curvature(on_batch(schedule.phase1), theta, sparsity)
    # A column with a second mode far from its first, as methylation has, curves the loss more than its scale says.
    for _ in range(RESTARTS):
        with suppress(DivergedError):
            return run(first)
        first *= RESTART_CUT
    return run(first)


class _StepSizes:
    """Step sizes that follow the curvature: longer while steps agree in direction, shorter when they turn back."""

    def __init__(self, size: float, longest: float, history: History, descent: Descent, rough: bool) -> None:
        self.size = self.first = size
        self.longest = longest  # in first steps
        self.history, self.descent, self.rough = history, descent, rough
        self.phase, self.converged = 1, False

    def phase1(self) -> Iterator[float]:
        previous = np.zeros_like(self.history.theta)
        for step in range(1, self.descent.max_iter + 1):
            before = self.history.theta
            yield self.size
            after = self.history.theta
            move = after - before
            change = np.linalg.norm(move) / max(float(np.linalg.norm(after)), SMALL_THETA)
            if change <= TOLERANCE or (self.rough and (change <= ROUGH_TOLERANCE or step == ROUGH_STEPS)):
                self.converged = True
                return
            if self.descent.step_size is None:
                in_line = move @ previous >= IN_LINE * np.linalg.norm(move) * np.linalg.norm(previous)
                self.size *= GROW if in_line else CUT if move @ previous < 0 else HOLD
                self.size = min(self.size, self.first * self.longest)
            previous = move

    def phase2(self, batches: int) -> Iterator[float]:
        """Steps of 1/t keep a running mean of the batches, in which Phase I counts for as many rows as it had."""
        self.phase = 2
        if self.descent.step_size:
            yield from repeat(self.descent.step_size, batches)
        else:
            yield from (self.first / (batches + step) for step in range(1, batches + 1))


def _schedule(sample: Sample, features: int, sparsity: int, family: Family, descent: Descent) -> Schedule:
    rows = len(sample.rows)
    least = family.block_rows(sample.y)
    batches = min(PHASE2_STEPS, rows // 2 // (FEWEST_BATCH_BLOCKS * least))  # with none, all rows go to Phase I
    phase2_rows = rows // 2 if batches else 0
    sizes = rows - phase2_rows, phase2_rows // max(batches, 1)
    first, second = paper_blocks(
        sizes[0] * MIN_BLOCK_ROWS // least,
        sizes[1] * MIN_BLOCK_ROWS // least,
        *map(max, (features, sparsity), RULE_FLOOR),
    )
    return make_schedule(rows, phase2_rows, first, batches, second, descent.seed)


def _curvature(block_gradient: BlockGradient, theta: np.ndarray, sparsity: int) -> float:
    """The top eigenvalue of the loss's Hessian, on the columns that the first steps would choose."""
    design = block_gradient.design
    size = np.abs(block_gradient(theta)[0][design.fixed :])
    chosen = np.fromiter(
        chain(range(design.fixed), design.fixed + np.argsort(-size, kind="stable")[: 2 * sparsity]), int
    )

    def sums(piece: Piece) -> tuple:
        return (gram(mapped(piece.x[chosen], lambda x: x.clip(-CURVATURE_CLIP, CURVATURE_CLIP)), piece.weight),)

    top = np.linalg.eigvalsh(design.sum(sums)[0] / design.sample.size).max(initial=1.0)
    y, family = design.sample.y, block_gradient.family
    typical = family.curvature(np.full(len(y), family.first_intercept(design.sample)), y).mean()
    return float(top * max(typical, family.least_curvature))
