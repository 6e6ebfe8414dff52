"""The fit from start to finish.

Small data get Gibbs sampling, one block after another, in this process. Large data cannot afford its hundreds of
passes. There the residual follows each block's posterior mean instead, the other blocks' uncertainty counts as noise
(the Onsager correction), and slabs of blocks work side by side. That takes few passes, but is unsafe with few rows.
"""

import math
import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from dtsright.engine.blocks import Block
from dtsright.engine.design import Sample, Scaling
from dtsright.engine.slabs import BLOCK_COLUMNS, cut_blocks
from dtsright.engine.spill import Shelf
from dtsright.engine.tasks import Arrays
from dtsright.refit.estimate import Estimate, Learnt
from dtsright.refit.mean_target import offset_to_mean
from dtsright.refit.needs import Fetch, Hold, Search, Visit
from dtsright.refit.newton import Fit, logistic_with_offset
from dtsright.refit.polygenic import EXACT_CELLS, EXACT_ROWS
from dtsright.refit.polygenic.noise import DEGREES, fit_noise
from dtsright.refit.polygenic.passes import Pass
from dtsright.refit.polygenic.summaries import Summarising
from dtsright.refit.rounds import LEAST_DF, NEAR, Settings, null_fit
from dtsright.refit.spoiled import SIZE_COLUMNS, judge_clusters, row_sizes
from dtsright.refit.workspace import Workspace
from dtsright.stats.algebra import gram, solve
from dtsright.stats.likelihoods import StudentT

E = lambda k, d: float(os.environ.get(k, d))
SMALLEST_EFFECT, LARGEST_EFFECT = E("LO", 0.25), 0.3  # variances: over the information in the data, and over that of y
COMPONENT_RATIO = 4
FIRST_SHARE = 0.25  # of the variance, which the first prior explains
LOGISTIC_VARIANCE = np.pi**2 / 3
NOISE_PRIOR = E("NP", 1)  # rows
MOMENTUM = E("MOM", 2)  # EM alone moves the prior's shares too slowly for so few passes
NEGLIGIBLE = 0.2  # of the noise's variance, added to the fitted variance, which may be none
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


EXACT_PACE = Pace(2, 50, int(E("F", 200)), 2000, E("TOL", 1.5e-3))
MEAN_PACE = Pace(int(E("SW", 15)), 3, int(E("F", 9)), 60, E("TOL", 1.5e-3))


def polygenic(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Estimate]:
    rows, features = len(workspace.sample.rows), workspace.features
    exact = rows * features <= EXACT_CELLS or len(sample.rows) < EXACT_ROWS
    pace = EXACT_PACE if exact else MEAN_PACE
    probes = np.arange(features) if exact else np.arange(0, min(features, BLOCK_COLUMNS), SIZE_STRIDE)
    yield Hold(probes)
    probes = yield Fetch(probes[:: 1 + len(probes) // SIZE_COLUMNS[1]])
    sizes = row_sizes(workspace, sample, probes)
    null = null_fit(workspace, sample, settings)
    if settings.drop_spoiled and isinstance(null.likelihood, StudentT):
        spoiled, _ = yield from judge_clusters(workspace, sample, null, settings.codes)
        if spoiled.any():
            sample, sizes = sample.take(~spoiled), sizes[~spoiled]
            null = null_fit(workspace, sample, settings)
    chain = _Chain(workspace, sample, sizes, null, exact, pace, settings.seed)
    serial = _Serial(workspace, chain.summariser) if exact else None
    settled = False
    while not settled and chain.passes < pace.most:
        step = chain.next_pass()
        chain.take(serial.run(step) if serial else (yield Visit(step)))
        settled = chain.has_settled()
    unsettled = None if settled else f"the effects were still moving after {pace.most} passes. Use a CV estimator"
    return chain.estimate(unsettled)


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
        smallest = min(
            SMALLEST_EFFECT / (information * sample.size), size * FIRST_SHARE / workspace.features * E("PP", 16)
        )
        count = max(int(np.ceil(np.log(LARGEST_EFFECT * size / smallest) / np.log(COMPONENT_RATIO))), 1)
        self.variances = np.r_[0, smallest * float(COMPONENT_RATIO) ** np.arange(count + 1)]
        shares = self.variances[1:] ** -E("SL", 1.25)
        shares *= min(FIRST_SHARE * size / workspace.features / (shares @ self.variances[1:]), 0.5 / shares.sum())
        self.shares = self.first_shares = np.r_[1 - shares.sum(), shares]
        self.coef, self.state, self.unit, self.fill = np.zeros((4, workspace.features))
        self.passes, self.spread, self.steps = 0, 0.0, []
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
            likelihood = replace(
                likelihood, scale=math.sqrt(seen / 2 + math.sqrt(seen**2 / 4 + seen * self.spread * E("ON", 1)))
            )
            information = (likelihood.df + 1) / (likelihood.df + 3) / likelihood.scale**2
        else:
            chance = expit(self.linear)
            information = max(float(np.average(chance * (1 - chance), weights=self.weight)), 1 / sample.size)
        hessian = information * gram(sample.fixed, self.weight)
        step = solve(hessian, sample.fixed @ (self.weight * likelihood.score(self.linear, sample.y)))
        self.fixed_coef, self.linear = self.fixed_coef + step, self.linear + step @ sample.fixed
        return Pass(
            self.summariser, *map(self._on_all_rows, (sample.y, self.weight, self.linear)), likelihood,
            information / (1 + information * self.spread * E("ON", 1)), self.variances, self.shares, self.pace.sweeps, self.exact,
            (self.seed, self.passes), self.coef, self.state,
        )  # fmt: skip

    def take(self, result: Arrays) -> None:
        self.passes += 1
        moved = np.linalg.norm(result["coef"] - self.coef)
        self.coef, self.state, self.unit, self.fill = (result[name] for name in ("coef", "state", "unit", "fill"))
        self.linear, self.fixed_coef = result["linear"][self.sample.rows], self.fixed_coef + result["fixed_change"]
        self.spread = 0 if self.exact else float(result["spread"][0]) / self.summariser.weight.sum()
        counts = np.maximum(result["counts"], 0) + E("PC", 1) * self.first_shares / self.first_shares[1:].sum()
        ratio = counts / counts.sum() / self.shares
        self.shares = self.shares * ratio ** (MOMENTUM if not self.exact else E("XM", 1))
        self.shares /= self.shares.sum()
        genetic = self._without_fixed(self.linear)
        now = {
            "coef": self.coef,
            "fixed": self.fixed_coef,
            "linear": self.linear,
            "variance": np.average(genetic**2, weights=self.weight) + self.spread,
            "effects": counts[1:].sum(),
        }
        pull = (RECENCY + 1) / (self.passes + RECENCY)
        self.mean = {name: (1 - pull) * self.mean.get(name, 0) + pull * value for name, value in now.items()}
        self.steps.append((1, self.passes, np.nan, np.nan, moved * pull))
        if os.environ.get("DBG") and self.passes % (25 if self.exact else 1) == 0:
            import builtins

            print(
                self.passes,
                self.likelihood,
                round(self.spread, 3),
                result.get("share"),
                (self.shares * self.variances * len(self.coef)).round(3),
                getattr(builtins, "JUDGE", lambda c: "")(self.mean["coef"] / np.where(self.unit > 0, self.unit, 1)),
                flush=True,
            )

    def has_settled(self) -> bool:
        if self.passes % self.pace.look_every:
            return False
        before, self.looked = self.looked, self._without_fixed(self.mean["linear"])
        moved, size = (np.average(values**2, weights=self.weight) for values in (self.looked - before, self.looked))
        noise = self.likelihood.scale**2 if isinstance(self.likelihood, StudentT) else LOGISTIC_VARIANCE
        if os.environ.get("DBG"):
            print("moved", moved / (size + NEGLIGIBLE * noise))
        return self.passes >= self.pace.fewest and moved <= self.pace.settled * (size + NEGLIGIBLE * noise)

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
            pd.DataFrame(self.steps, columns=["phase", "step", "loss", "gradient_norm", "change"]),
            unsettled,
            scaling,
            learnt,
        )
