"""``ts_right``: the paper's method and nothing else, on any matrix."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import DaskClient, MatrixLike, PerRow, Seed, Size, VectorLike
from dtsright.families import as_family
from dtsright.families.base import Family
from dtsright.families.custom import HasDerivative, RowFunction
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.vectors import as_numbers
from dtsright.messages import warn
from dtsright.method.algorithm1 import iterates
from dtsright.method.history import History
from dtsright.method.replay import Problem, Replay
from dtsright.passes.checkpoint import digest
from dtsright.passes.context import running
from dtsright.passes.engine import Engine, FitRecord
from dtsright.stats.aggregators import Aggregator, as_aggregator, mean
from dtsright.stats.checks import fraction, positive_number, seed_of, whole_number
from dtsright.stats.schedule import MIN_BLOCK_ROWS, Schedule, make_schedule, paper_blocks, should_shuffle

PAPER_STEPS = (150, 8)


@dataclass(frozen=True, repr=False)
class TSRightFit:
    """What ``ts_right`` returns."""

    coef: np.ndarray  # (features,), after Phase II
    phase1_coef: np.ndarray  # (features,), after Phase I
    history: pd.DataFrame  # one row per step
    passes: float  # bytes read, over the size of X
    shuffled: bool
    feature_names: np.ndarray | None

    def __repr__(self) -> str:
        selected = f"{np.count_nonzero(self.coef)} of {len(self.coef)} features"
        return f"<TSRightFit: {selected}, {len(self.history)} steps, {self.passes:.2f} passes>"


def ts_right(
    X: MatrixLike,
    y: VectorLike,
    sparsity: int = 10,
    step_size: float = 0.02,
    *,
    phase1_steps: int | None = None,
    phase2_steps: int | None = None,
    phase1_blocks: int | None = None,
    phase2_blocks: int | None = None,
    phase2_fraction: float = 0.5,
    loss: str | RowFunction | HasDerivative = "squared",
    aggregator: str | Aggregator = "median",
    init: PerRow = None,
    shuffle: bool | str = "auto",
    random_state: Seed = 0,
    client: DaskClient = None,
    memory_budget: Size = None,
    checkpoint: Any = None,
) -> TSRightFit:
    """The paper's Algorithm 1, literally: no scaling, no intercept, no refit.

    Each step is ``theta = keep_largest(theta - step_size * g, sparsity)``, where ``g`` aggregates per-block means of
    the loss gradient, coordinate by coordinate. Phase I reuses one part of the rows; each step of Phase II has a
    fresh batch of the rest.

    Parameters
    ----------
    X : (samples, features) NumPy, pandas, SciPy sparse, Zarr, Dask or xarray matrix, without missing values
    y : (samples,) numbers; 0 and 1 for the logistic loss, and counts for Poisson's
    sparsity : how many coefficients each step keeps
    step_size : the paper's eta
    phase1_steps, phase2_steps : by default the paper's 150 and 8
    phase1_blocks, phase2_blocks : by default ``sparsity / 2 * log(features)`` and ``log(features)``, rounded up,
        with at least 10 rows in a block. The "mean" aggregator is the plain mean, whatever the blocks.
    phase2_fraction : the share of rows kept for Phase II. With ``phase2_steps=0``, 0 is no splitting;
        with ``phase1_steps=0``, 1 is equal splitting.
    loss : "squared", "logistic", "poisson", a function ``derivative(prediction, y)``, or an object with such a method
        and optionally ``value(prediction, y)``
    aggregator : "median", "trimmed_mean", "mean", or a function from (blocks, features) to (features,)
    init : (features,) starting coefficients; zero by default
    shuffle : whether rows go to blocks by a seeded permutation; "auto" does so if y varies with row order
    random_state : seeds that permutation
    client : a Dask client; by default the active one, or else threads in this process
    memory_budget : what one worker, or this process, may hold for the fit, such as "500MB"
    checkpoint : a directory from which an interrupted fit resumes

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((2000, 50))
    >>> fit = ts_right(X, 3 * X[:, 7] + rng.standard_t(2, 2000), sparsity=1, step_size=0.1)
    >>> np.flatnonzero(fit.coef), fit.coef.max().round()
    (array([7]), np.float64(3.0))
    """
    table = as_labelled(X)
    rows, features = table.matrix.shape
    family, aggregate = as_family(loss), as_aggregator(aggregator)
    y = _response(as_numbers(y, "y", table), family)
    if whole_number("sparsity", sparsity, 1) > features:
        raise ValueError(f"sparsity is {sparsity}, but X has only {features} features.")
    step_size = positive_number("step_size", step_size)
    steps = [
        whole_number(f"phase{phase}_steps", paper if given is None else given, 0)
        for phase, given, paper in zip((1, 2), (phase1_steps, phase2_steps), PAPER_STEPS, strict=True)
    ]
    if not any(steps):
        raise ValueError("phase1_steps and phase2_steps are both 0, so there is nothing to do.")
    theta = np.zeros(features) if init is None else np.array(init, dtype=np.float64)
    if theta.shape != (features,) or not np.isfinite(theta).all():
        raise ValueError(f"init must hold {features} finite numbers, one per feature; its shape is {theta.shape}.")
    seed = seed_of(random_state) if should_shuffle(shuffle, y) else None
    phase2_rows = math.floor(fraction("phase2_fraction", phase2_fraction) * rows)
    blocks = (1, 1) if aggregate is mean else (phase1_blocks, phase2_blocks)
    schedule = _schedule(table.matrix.shape, phase2_rows, steps, blocks, sparsity, seed)

    problem = Problem(y, family, aggregate, schedule, sparsity, step_size, steps[0])
    settings = {"fit": "ts_right", "sparsity": sparsity, "step_size": step_size, "steps": steps, **_signatures(problem)}
    record = FitRecord(settings, {"y": y, "init": theta, "the blocks": schedule.block})
    with running(client, memory_budget, checkpoint), Engine(table.matrix, record) as engine:
        history, phase1_coef = _run(engine, problem, theta)
    return TSRightFit(history.theta, phase1_coef, history.frame(), engine.passes, seed is not None, table.names)


def _run(engine: Engine, problem: Problem, theta: np.ndarray) -> tuple[History, np.ndarray]:
    exact = Replay(engine, problem)
    history, phase1_coef = History(theta, problem.step_size), theta
    sizes = [problem.step_size] * problem.phase1_steps, [problem.step_size] * len(problem.schedule.phase2)
    for step, after in enumerate(iterates(exact, theta, problem.schedule, problem.sparsity, *sizes), 1):
        history.add(1 if step <= problem.phase1_steps else 2, after, exact.gradient, exact.loss)
        if step == problem.phase1_steps:
            phase1_coef = after.copy()
    history.check_loss(problem.family.baseline_loss(problem.y))
    return history, phase1_coef


def _signatures(problem: Problem) -> dict[str, str]:
    """A user's functions have no stable name, so they are known by what they give."""
    probe = np.sin(np.arange(15.0)) * np.geomspace(0.01, 20, 15)
    derivative = problem.family.derivative(probe, (probe[::-1] > 0) * 1.0)
    aggregate = problem.aggregator(np.outer(probe, [1, -2]))
    return {
        name: digest(np.asarray(value, np.float32)) for name, value in (("loss", derivative), ("aggregator", aggregate))
    }


def _response(y: np.ndarray, family: Family) -> np.ndarray:
    if np.isnan(y).any():
        raise ValueError(
            f"y has a missing value (NaN) at row {np.argmax(np.isnan(y))}. "
            "ts_right needs complete data. The estimators drop such rows, as does the command without --method paper."
        )
    family.check(y)
    return y


def _schedule(
    shape: tuple[int, int],
    phase2_rows: int,
    steps: list[int],
    blocks: tuple[int | None, int | None],
    sparsity: int,
    seed: int | None,
) -> Schedule:
    sizes = shape[0] - phase2_rows, phase2_rows // max(steps[1], 1)
    rules = paper_blocks(*sizes, shape[1], sparsity)
    first, second = (
        whole_number(f"phase{phase}_blocks", rule if given is None else given, 1) * bool(count)
        for phase, given, rule, count in zip((1, 2), blocks, rules, steps, strict=True)
    )
    schedule = make_schedule(shape[0], phase2_rows, first, steps[1], second, seed)
    for phase, given, size, count in zip(("I", "II"), blocks, sizes, steps, strict=True):
        if count and given is None and size < MIN_BLOCK_ROWS:
            warn(
                f"Too few rows for the paper's blocks: each step of Phase {phase} has {size}, so it takes their plain "
                "mean and is not robust. Use more rows or fewer Phase II steps."
            )
    return schedule
