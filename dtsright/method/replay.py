"""Exact gradients for Algorithm 1, from a few passes instead of one per step.

Steps are run ahead on a working set of columns. One sweep then checks all of them at once: a step stands if no column
outside the set could have survived its thresholding. From the first step that fails, the set is refreshed.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby

import numpy as np

from dtsright.design.design import Design
from dtsright.design.working_set import SpillingSet
from dtsright.families.base import Family
from dtsright.method.algorithm1 import iterates
from dtsright.method.block_gradient import BlockGradient
from dtsright.method.gradients import BlockGradients, Probe, derivatives
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays, joined
from dtsright.passes.regions import Gather
from dtsright.stats.aggregators import Aggregator, median
from dtsright.stats.sample import Sample
from dtsright.stats.schedule import Schedule
from dtsright.stats.threshold import largest

FIRST_SIZE = 128
MANY_ROWS = 50_000
LARGEST_SIZE = 1600
OVERFLOW = 3  # a refreshed set may be this many times the room; it is then kept on the workers, or spilled
STREAMING_PASSES = 1.5  # beyond this, Phase II is cheaper on the working set
BASIS_ROWS = 1000
SPARE = 0.02  # of a limit: a column this near it is in doubt, and joins the set
ROUNDING = 1e-9  # a column this close to entering is treated as entering


@dataclass(frozen=True)
class Problem:
    y: np.ndarray
    family: Family
    aggregator: Aggregator
    schedule: Schedule
    sparsity: int
    step_size: float
    phase1_steps: int


@dataclass(frozen=True)
class _Step:
    batch: range
    theta: np.ndarray  # before the step, on the working set
    gradient: np.ndarray
    loss: float


class Replay:
    """A ``gradient`` for Algorithm 1, to be called once per step. It is zero only where that changes no step."""

    def __init__(self, engine: Engine, problem: Problem) -> None:
        self.engine, self.problem = engine, problem
        self.gradient, self.loss = np.empty(0), np.nan  # of the latest call
        schedule = problem.schedule
        self._self_contained = len(engine.matrix.edges[1]) == 2  # every chunk holds the active columns of its rows
        shares = (engine.matrix.share_read(self._span(batch, batch)) for batch in schedule.phase2)
        streams = sum(shares) * (1 if self._self_contained else 2) <= STREAMING_PASSES
        self._ahead = deque([schedule.phase1] * problem.phase1_steps + ([] if streams else list(schedule.phase2)))
        self._working_set = SpillingSet(engine, self._span(self._ahead[0], self._ahead[-1])) if self._ahead else None
        self._checked: deque[_Step] = deque()
        self._columns = np.empty(0, np.int64)
        self._priority: np.ndarray | None = None  # of every column, for the next working set
        self._size = max(FIRST_SIZE, 4 * problem.sparsity)
        if not problem.family.is_least_squares and len(problem.y) > MANY_ROWS:  # then every step reads the whole set
            self._size = max(FIRST_SIZE // 2, 3 * problem.sparsity)

    def __call__(self, theta: np.ndarray, batch: range) -> np.ndarray:
        if self._ahead and not self._checked and self._priority is not None:
            self._run_ahead(theta)
        if self._ahead:
            self._ahead.popleft()
        if self._checked:
            step = self._checked.popleft()
            self.gradient, self.loss = np.zeros_like(theta), step.loss
            self.gradient[self._columns] = step.gradient
            return self.gradient
        active = np.flatnonzero(theta)
        stage = "Phase I: all gradients" if batch == self.problem.schedule.phase1 else "Phase II"
        result = self._sweep([Probe(batch, theta[None, active])], active, stage)
        self.gradient, self.loss = result["gradient"], float(result["loss"][0])
        self._priority = np.abs(self.gradient)
        return self.gradient

    def _run_ahead(self, theta: np.ndarray) -> None:
        problem, working_set = self.problem, self._working_set
        assert working_set is not None and self._priority is not None  # noqa: PT018
        # Steps are slower on a set that this process cannot hold, but that is cheaper than one more failed check.
        room = working_set.room * (OVERFLOW if len(self._columns) else 1)
        size = max(min(self._size, room // working_set.column_bytes), 2 * problem.sparsity + 8)
        self._size = max(self._size, min(2 * self._size, LARGEST_SIZE))
        self._priority[theta != 0] = np.inf
        self._columns = np.sort(largest(self._priority, size))
        working_set.add(self._columns)
        steps, limits = self._steps_on_working_set(theta[self._columns])
        if len(self._columns) == len(theta):
            working_set.clear()
            self._checked.extend(steps)
            return
        used = np.flatnonzero(np.any([step.theta for step in steps], axis=0))
        probes, rough = [], problem.aggregator is median and bool((limits > 0).all() and np.isfinite(limits).all())
        for batch, numbers in groupby(range(len(steps)), lambda number: steps[number].batch):
            index = list(numbers)
            probe = Probe(batch, np.array([steps[number].theta[used] for number in index]), limits[index])
            probes.append(self._with_basis(probe, self._columns[used]) if rough else probe)
        result = self._sweep(probes, self._columns[used], "Checking the steps")
        result["first"][self._columns] = len(steps)
        sound = int(result["first"].min())
        self._checked.extend(steps[:sound])
        result["first"][self._columns] = -1
        self._priority = result["closeness"] + (result["first"] == sound)
        self._priority[self._columns[used]] += 2

    def _with_basis(self, probe: Probe, active: np.ndarray) -> Probe:
        """The fewest directions that leave out no more of any iterate than the check can spare, going by some rows."""
        assert self._working_set is not None and probe.limits is not None  # noqa: PT018
        rows = self.problem.schedule.rows(probe.blocks)
        rows = rows[:: 1 + len(rows) // BASIS_ROWS]
        values = self._working_set.values(active, rows).astype(np.float64)
        scaled = derivatives(self.problem.family, probe.coefs @ values, self.problem.y[rows]) / probe.limits[:, None]
        if not np.isfinite(squares := scaled @ scaled.T / len(rows)).all():
            return replace(probe, basis=np.eye(len(scaled)))
        sizes, directions = (part[..., ::-1] for part in np.linalg.eigh(squares))
        missed = np.cumsum((directions**2 * sizes)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
        needed = missed * np.square(values).mean(axis=1).max() > SPARE**2
        return replace(probe, basis=np.ascontiguousarray(directions[:, : max(needed.sum(), 1)]))

    def _steps_on_working_set(self, theta: np.ndarray) -> tuple[list[_Step], np.ndarray]:
        """The remaining steps, and for each the size of gradient at which an outside column would enter."""
        problem = self.problem
        steps: list[_Step] = []
        block_gradient = cache(self._block_gradient)

        def gradient(theta: np.ndarray, batch: range) -> np.ndarray:
            steps.append(_Step(batch, theta, *block_gradient(batch)(theta)))
            return steps[-1].gradient

        remaining = tuple(batch for batch in self._ahead if batch != problem.schedule.phase1)
        sizes = [problem.step_size] * (len(self._ahead) - len(remaining)), [problem.step_size] * len(remaining)
        limits = []
        for after in iterates(gradient, theta, replace(problem.schedule, phase2=remaining), problem.sparsity, *sizes):
            limits.append(np.sort(np.abs(after))[-problem.sparsity] / problem.step_size * (1 - ROUNDING))
            if not np.abs(after).max() < 1e100:
                break  # diverged, which the caller will see
        return steps, np.array(limits)

    def _block_gradient(self, batch: range) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
        problem = self.problem
        assert self._working_set is not None
        rows = problem.schedule.rows(batch)
        block = problem.schedule.block[rows] - batch.start
        sample = Sample(rows, problem.y[rows], np.ones(len(rows)), np.empty((0, len(rows))), block)
        return BlockGradient(Design(self._working_set, sample, self._columns), problem.family, problem.aggregator)

    def _sweep(self, probes: list[Probe], active: np.ndarray, stage: str) -> Arrays:
        problem, schedule = self.problem, self.problem.schedule
        rows = self._span(probes[0].blocks, probes[-1].blocks)
        values = None if self._self_contained else self._values(active, rows)
        if self._working_set:
            self._working_set.clear()  # a refresh reads its columns anew in any case, and the sweep can use the room
        reduction = BlockGradients(
            tuple(probes), problem.family, problem.aggregator, schedule.sizes, active, rows,
            schedule.block[rows], problem.y[rows], values, stage,
        )  # fmt: skip
        return joined(self.engine.run(reduction))

    def _values(self, columns: np.ndarray, rows: slice) -> np.ndarray:
        if len(columns) and self._working_set and self._working_set.holds(columns, rows):
            return self._working_set.values(columns, rows)
        return Gather("Reading the active columns", columns, rows).array(self.engine)

    def _span(self, first: range, last: range) -> slice:
        rows = self.problem.schedule.rows(range(first.start, last.stop))
        return slice(int(rows[0]), int(rows[-1]) + 1)
