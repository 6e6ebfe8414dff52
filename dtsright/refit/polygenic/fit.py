"""The fit from start to finish.

With few rows and few cells it is Gibbs sampling, one block after another. Other data cannot afford its hundreds of
passes. There the residual follows each block's posterior mean instead, the other blocks' uncertainty counts as noise
(the Onsager correction), and slabs of blocks work side by side. That takes few passes, but is unsafe with few rows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from dtsright.engine.blocks import Block
from dtsright.engine.design import Scaling
from dtsright.engine.sample import Sample
from dtsright.engine.slabs import BLOCK_COLUMNS, cut_blocks
from dtsright.engine.spill import Shelf
from dtsright.engine.tasks import Arrays
from dtsright.method.history import PROGRESS
from dtsright.refit.estimate import Estimate, Learnt
from dtsright.refit.mean_target import offset_to_mean
from dtsright.refit.needs import Fetch, Hold, Search, Visit
from dtsright.refit.newton import Fit, logistic_with_offset
from dtsright.refit.polygenic import EXACT_CELLS, EXACT_ROWS
from dtsright.refit.polygenic.noise import DEGREES, fit_noise
from dtsright.refit.polygenic.passes import Pass
from dtsright.refit.polygenic.prior import Prior
from dtsright.refit.polygenic.summaries import Summarising
from dtsright.refit.rounds import LEAST_DF, NEAR, Settings, null_fit
from dtsright.refit.spoiled import SIZE_COLUMNS, judge_clusters, row_sizes
from dtsright.refit.workspace import Workspace
from dtsright.stats.algebra import gram, solve
from dtsright.stats.likelihoods import StudentT

LOGISTIC_VARIANCE = np.pi**2 / 3
MOST_EXACT_ROWS = 5000  # with more, small data too are safe with few passes
NOISE_PRIOR = 1  # rows
START_GRAIN = 1e-6  # of the noise's scale
NEGLIGIBLE = 0.2  # of the noise's variance, added to the fitted variance, which may be none
WITHIN_DOUBT = 0.015  # of the posterior variance: so small a move can take no more than that off the error
ROBUST_TO_VARIANCE = 1.5  # a normal's variance, over the squared scale of the t(3) that fits it
SIZE_STRIDE = 16  # between the columns from which a row's size is judged
FITS_AT_ONCE = 2
RECENCY = 3  # the average weighs a pass by its number to this power, so the first ones fade


@dataclass(frozen=True)
class Pace:
    sweeps: int  # within a block, at each visit
    look_every: int  # passes
    fewest: int
    most: int
    settled: float  # the share of the fitted variance by which the average may move between looks


EXACT_PACE = Pace(sweeps=2, look_every=50, fewest=200, most=2000, settled=1.5e-3)
MEAN_PACE = Pace(sweeps=15, look_every=3, fewest=9, most=60, settled=1.5e-3)


def polygenic(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Estimate]:
    rows, features = len(workspace.sample.rows), workspace.features
    held = rows * features <= EXACT_CELLS or len(sample.rows) < EXACT_ROWS
    exact = held and rows <= MOST_EXACT_ROWS
    pace = EXACT_PACE if exact else MEAN_PACE
    probes = np.arange(features) if held else np.arange(0, min(features, BLOCK_COLUMNS), SIZE_STRIDE)
    yield Hold(probes)
    probes = yield Fetch(probes[:: 1 + len(probes) // SIZE_COLUMNS[1]])
    sizes = row_sizes(workspace, sample, probes)
    null = null_fit(workspace, sample, settings)
    if settings.drop_spoiled and isinstance(null.likelihood, StudentT):
        spoiled, _ = yield from judge_clusters(workspace, sample, null, settings.codes)
        if spoiled.any():
            sample, sizes = sample.take(~spoiled), sizes[~spoiled]
            null = null_fit(workspace, sample, settings)
    chain = _Chain(workspace, sample, sizes, _coarse(null), exact, pace, settings.seed)
    serial = _Serial(workspace, chain.summariser) if held else None
    settled = False
    while not settled and chain.passes < pace.most:
        step = chain.next_pass()
        chain.take(serial.run(step) if serial else (yield Visit(step)))
        settled = chain.has_settled()
    unsettled = None if settled else f"the effects were still moving after {pace.most} passes. Use a CV estimator"
    return chain.estimate(unsettled)


def _coarse(null: Fit) -> Fit:
    """Its last digits depend on the memory budget, and a sampler would magnify them."""
    likelihood, grain = null.likelihood, START_GRAIN
    if isinstance(likelihood, StudentT):
        likelihood = replace(likelihood, scale=float(f"{likelihood.scale:.6g}"))
        grain *= likelihood.scale
    return replace(null, likelihood=likelihood, coef=np.round(null.coef / grain) * grain)


class _Serial:
    """Passes over blocks that this process holds."""

    def __init__(self, workspace: Workspace, summariser: Summarising) -> None:
        self.blocks, held = cut_blocks(workspace.features), workspace.working_set
        self.shelf = Shelf(held.room // FITS_AT_ONCE)
        for columns in self.blocks:
            values = np.zeros((columns.stop - columns.start, workspace.matrix.shape[0]), workspace.matrix.dtype)
            values[:, held.rows] = held.values(np.r_[columns], held.rows)
            block = Block.of(values, workspace.matrix.missing)
            summary = summariser(block)
            self.shelf.append((block, summary), block.nbytes + summary.nbytes)

    def run(self, step: Pass) -> Arrays:
        state = step.start()
        for number, columns in enumerate(self.blocks):
            step.visit(state, columns, *self.shelf[number])
        return state


class _Chain:
    def __init__(
        self, workspace: Workspace, sample: Sample, sizes: np.ndarray, null: Fit, exact: bool, pace: Pace, seed: int
    ) -> None:
        self.workspace, self.sample, self.exact, self.pace, self.seed = workspace, sample, exact, pace, seed
        self.likelihood, self.least_df = null.likelihood, 0.0
        self.weight = sample.weight / np.maximum(sizes / NEAR, 1) ** 2  # so that no far row can lever the fit
        self.fixed_coef, self.linear = null.coef, null.coef @ sample.fixed
        if isinstance(null.likelihood, StudentT):
            self.least_df = null.likelihood.df * (null.likelihood.df > LEAST_DF)
            size = null.likelihood.scale**2 * ROBUST_TO_VARIANCE
            information = 1 / size
        else:
            chance = expit(self.linear)
            information, size = float(np.average(chance * (1 - chance), weights=self.weight)), 2 * LOGISTIC_VARIANCE
        self.summariser = Summarising(
            self._on_all_rows(self.weight), self._on_all_rows(sample.fixed), workspace.centred
        )
        self.prior = Prior(size, information * sample.size, workspace.features, hasty=not exact)
        self.coef, self.state, self.unit, self.fill = np.zeros((4, workspace.features))
        self.passes, self.spread = 0, 0.0
        self.steps: list[tuple[float, ...]] = []
        self.mean: Arrays = {}
        self.looked = np.zeros(len(sample.y))

    def next_pass(self) -> Pass:
        sample, likelihood = self.sample, self.likelihood
        if isinstance(likelihood, StudentT):
            for _ in range(1 if self.passes else len(DEGREES)):
                self.likelihood = likelihood = fit_noise(
                    sample.y - self.linear, self.weight, likelihood, self.least_df, NOISE_PRIOR
                )
            # The residuals of a posterior mean understate the noise.
            seen = likelihood.scale**2
            likelihood = replace(likelihood, scale=math.sqrt(seen / 2 + math.sqrt(seen**2 / 4 + seen * self.spread)))
            information = (likelihood.df + 1) / (likelihood.df + 3) / likelihood.scale**2
        else:
            chance = expit(self.linear)
            information = max(float(np.average(chance * (1 - chance), weights=self.weight)), 1 / sample.size)
        hessian = information * gram(sample.fixed, self.weight)
        step = solve(hessian, sample.fixed @ (self.weight * likelihood.score(self.linear, sample.y)))
        self.fixed_coef, self.linear = self.fixed_coef + step, self.linear + step @ sample.fixed
        y, weight, linear = map(self._on_all_rows, (sample.y, self.weight, self.linear))
        return Pass(
            self.summariser, y, weight, linear, likelihood, information / (1 + information * self.spread),
            self.prior.variances, self.prior.shares, self.pace.sweeps, self.exact, (self.seed, self.passes),
            self.coef, self.state,
        )  # fmt: skip

    def take(self, result: Arrays) -> None:
        self.passes += 1
        moved = np.linalg.norm(result["coef"] - self.coef)
        self.coef, self.state, self.unit, self.fill = (result[name] for name in ("coef", "state", "unit", "fill"))
        self.linear, self.fixed_coef = result["linear"][self.sample.rows], self.fixed_coef + result["fixed_change"]
        self.spread = 0 if self.exact else float(result["spread"][0]) / self.summariser.weight.sum()
        self.prior.learn(result["counts"])
        genetic = self._without_fixed(self.linear)
        now = {
            "coef": self.coef,
            "fixed": self.fixed_coef,
            "linear": self.linear,
            "variance": np.average(genetic**2, weights=self.weight) + self.spread,
            "effects": self.prior.effects,
        }
        pull = (RECENCY + 1) / (self.passes + RECENCY)
        self.mean = {name: (1 - pull) * self.mean.get(name, 0) + pull * value for name, value in now.items()}
        self.steps.append((1, self.passes, np.nan, np.nan, moved * pull))

    def has_settled(self) -> bool:
        if self.passes % self.pace.look_every:
            return False
        before, self.looked = self.looked, self._without_fixed(self.mean["linear"])
        moved, size = (np.average(values**2, weights=self.weight) for values in (self.looked - before, self.looked))
        noise = self.likelihood.scale**2 if isinstance(self.likelihood, StudentT) else LOGISTIC_VARIANCE
        allowed = self.pace.settled * (size + NEGLIGIBLE * noise) + WITHIN_DOUBT * self.spread
        return self.passes >= self.pace.fewest and bool(moved <= allowed)

    def _without_fixed(self, linear: np.ndarray) -> np.ndarray:
        fixed = self.sample.fixed
        return linear - solve(gram(fixed, self.weight), fixed @ (self.weight * linear)) @ fixed

    def _on_all_rows(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros((*values.shape[:-1], self.workspace.matrix.shape[0]))
        result[..., self.sample.rows] = values
        return result

    def estimate(self, unsettled: str | None) -> Estimate:
        sample, likelihood, columns = self.sample, self.likelihood, np.flatnonzero(self.unit)
        centre = self.fill[columns] * self.workspace.centred
        scaling, linear, fixed_coef = (
            Scaling(centre, self.unit[columns], self.fill[columns]),
            self.mean["linear"],
            self.mean["fixed"],
        )
        variance = float(self.mean["variance"])
        if isinstance(likelihood, StudentT):
            residual = sample.y - linear
            if self.workspace.centred:
                fixed_coef[0] += offset_to_mean(residual, self.weight, likelihood.width)
            total = np.average(self._without_fixed(sample.y) ** 2, weights=self.weight)
            learnt = Learnt(min(variance / max(total, 1e-300), 1), float(self.mean["effects"]), likelihood.df)
        else:
            fixed_coef = logistic_with_offset(sample, linear - fixed_coef @ sample.fixed, fixed_coef)
            learnt = Learnt(variance / (variance + LOGISTIC_VARIANCE), float(self.mean["effects"]), None)
        coef = np.r_[fixed_coef, self.mean["coef"][columns]]
        return Estimate(
            columns,
            coef,
            None,
            sample,
            likelihood,
            pd.DataFrame(self.steps, columns=PROGRESS),
            unsettled,
            scaling,
            learnt,
        )
