"""A Bayesian mixture regression, as in BayesR, from start to finish.

With few rows and few cells it is Gibbs sampling, one window after another. Other data cannot afford its hundreds of
passes. There the residual follows each window's posterior mean instead, the other windows' uncertainty counts as noise
(the Onsager correction), and slabs of windows work side by side. That takes few passes, but is unsafe with few rows.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dtsright.engine.kernels.genotypes import EXACT_BYTES
from dtsright.engine.needs import Fetch, Hold, Search, Visit
from dtsright.engine.slabs import STAGE, WINDOW_COLUMNS, cut_windows
from dtsright.engine.spill import Shelf
from dtsright.engine.tasks import Arrays
from dtsright.engine.windows import as_window
from dtsright.engine.workspace import Workspace
from dtsright.families.base import Fit
from dtsright.fitting.estimate import Estimate, Learnt
from dtsright.fitting.newton import null_fit
from dtsright.fitting.outliers import SIZE_COLUMNS, judge_clusters, row_sizes
from dtsright.fitting.polygenic import EXACT_CELLS, EXACT_ROWS
from dtsright.fitting.polygenic.passes import Pass
from dtsright.fitting.polygenic.prior import Prior
from dtsright.fitting.polygenic.summaries import Summarising
from dtsright.fitting.settings import Settings
from dtsright.fitting.sparse.screening import NEAR
from dtsright.method.history import PROGRESS
from dtsright.progress import Progress, report
from dtsright.stats.algebra import gram, solve
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample
from dtsright.stats.survival import values_of

MOST_EXACT_ROWS = 5000  # with more, small data too are safe with few passes
START_DIGITS = 6
NEGLIGIBLE = 0.2  # of the noise's variance, added to the fitted variance, which may be none
WITHIN_POSTERIOR = 0.015  # of the posterior variance: so small a move can take no more than that off the error
SIZE_STRIDE = 16  # between the columns from which a row's size is judged
FITS_AT_ONCE = 2
STEP_LENGTHS = (0.75 ** np.arange(12)).tolist()
OVERSHOOT = 1.25  # of a step; swings die away quickly below this, and grow from 2
RECENCY = 3  # the average weighs a pass by its number to this power, so the first ones fade


@dataclass(frozen=True)
class ChainLength:
    iterations: int  # within a window, at each visit
    look_every: int  # passes
    fewest: int
    most: int
    settled: float  # the share of the fitted variance by which the average may move between looks


EXACT_LENGTH = ChainLength(iterations=2, look_every=50, fewest=200, most=2000, settled=1.5e-3)
CENSORED_LENGTH = replace(EXACT_LENGTH, fewest=700)  # few events leave a wide posterior, whose mean is slow to settle
MEAN_LENGTH = ChainLength(iterations=15, look_every=3, fewest=9, most=60, settled=1.5e-3)


def polygenic(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Estimate]:
    rows, features = len(workspace.sample.rows), workspace.features
    held = rows * features <= EXACT_CELLS or len(sample.rows) < EXACT_ROWS
    exact = held and rows <= MOST_EXACT_ROWS
    length = MEAN_LENGTH if not exact else CENSORED_LENGTH if settings.family.is_censored else EXACT_LENGTH
    probes = np.arange(features) if held else np.arange(0, min(features, WINDOW_COLUMNS), SIZE_STRIDE)
    yield Hold(probes)
    probes = yield Fetch(probes[:: 1 + len(probes) // SIZE_COLUMNS[1]])
    sizes = row_sizes(workspace, sample, probes)
    null = null_fit(workspace, sample, settings)
    if settings.drop_spoiled:
        spoiled, _ = yield from judge_clusters(workspace, sample, null, settings.codes)
        if spoiled.any():
            sample, sizes = sample.take(~spoiled), sizes[~spoiled]
            null = null_fit(workspace, sample, settings)
    chain = _Chain(workspace, sample, sizes, _coarse(null), exact, length, settings.seed)
    serial = _Serial(workspace, chain) if held else None
    settled = False
    while not settled and chain.passes < length.most:
        step = chain.next_pass()
        chain.take(serial.run(step, chain) if serial else (yield Visit(step)))
        if not chain.passes % length.look_every:
            settled = chain.has_settled(serial.rao_blackwellised(chain.mean) if serial and exact else chain.mean)
        if serial:  # the engine reports other passes
            due = max(length.fewest, (chain.passes // length.look_every + 1) * length.look_every)
            report(Progress(STAGE, 0, chain.passes, chain.passes if settled else due))
    unsettled = None if settled else f"the effects were still moving after {length.most} steps. Give shrinkage a number"
    separating = null.family.separating_terms(workspace.design(sample, null.columns), null)
    return replace(chain.estimate(unsettled), separating=separating)


def _coarse(null: Fit) -> Fit:
    """Its last digits depend on the memory budget, and a sampler would magnify them."""
    family, coef = null.family.rounded(null.coef, START_DIGITS)
    return replace(null, family=family, coef=coef)


class _Serial:
    """Passes over windows that this process holds."""

    def __init__(self, workspace: Workspace, chain: "_Chain") -> None:
        self.fixed, self.rows = chain.on_all_rows(chain.sample.fixed), chain.sample.rows
        self.windows, held = cut_windows(workspace.features), workspace.working_set
        self.shelf = Shelf(held.room // FITS_AT_ONCE)
        for columns in self.windows:
            values = np.zeros((columns.stop - columns.start, workspace.matrix.shape[0]), workspace.matrix.dtype)
            values[:, held.rows] = held.values(np.r_[columns], held.rows)
            window = as_window(values, workspace.matrix.missing)
            summary = chain.summariser(window)
            self.shelf.append((window, summary), window.nbytes + summary.nbytes)

    def run(self, step: Pass, chain: "_Chain") -> Arrays:
        """Rows are few, so every window can have the loss's own score."""
        state, fixed = step.start(), self.fixed
        score = np.zeros(fixed.shape[1])
        for number, columns in enumerate(self.windows):
            linear = chain.linear + state["change"][self.rows] - (state["explained"] @ fixed)[self.rows]
            score[self.rows] = chain.weight * chain.working.sampling_score(linear, chain.sample.y)
            window, summary = self.shelf[number]
            step.sample(state, columns, window, summary, score, fixed @ score)
        return state

    def rao_blackwellised(self, mean: Arrays) -> Arrays:
        """With the average of the effects' conditional means, which is far less noisy than that of their samples."""
        change, explained = np.zeros(self.fixed.shape[1]), np.zeros(len(self.fixed))
        for number, columns in enumerate(self.windows):
            window, summary = self.shelf[number]
            shift = (mean["expected"] - mean["coef"])[columns] / np.where(summary.unit > 0, summary.unit, np.inf)
            explained += summary.through @ window.add_combination(
                shift, summary.centre, summary.fill, EXACT_BYTES, change
            )
        linear = mean["linear"] + (change - explained @ self.fixed)[self.rows]
        return mean | {"coef": mean["expected"], "linear": linear, "fixed": mean["fixed"] - explained}


class _Chain:
    def __init__(
        self,
        workspace: Workspace,
        sample: Sample,
        sizes: np.ndarray,
        null: Fit,
        exact: bool,
        length: ChainLength,
        seed: int,
    ) -> None:
        self.workspace, self.sample, self.exact, self.length, self.seed = workspace, sample, exact, length, seed
        self.family = self.working = null.family
        self.weight = sample.weight / np.maximum(sizes / NEAR, 1) ** 2  # so that no far row can lever the fit
        self.fixed_gram = gram(sample.fixed, self.weight)
        self.fixed_coef, self.linear = null.coef, sample.with_offset(null.coef @ sample.fixed)
        size, information = null.family.prior_scales(self.linear, sample.y, self.weight)
        self.summariser = Summarising(self.on_all_rows(self.weight), self.on_all_rows(sample.fixed), workspace.centred)
        self.prior = Prior(size, information * sample.size, workspace.features, accelerated=not exact)
        self.coef, self.state, self.unit, self.fill = np.zeros((4, workspace.features))
        self.stiffness = np.full(workspace.features, 1 if null.family.is_least_squares else np.nan, np.float32)
        self.passes, self.posterior_variance = 0, 0.0
        self.steps: list[tuple[float, ...]] = []
        self.mean: Arrays = {}
        self.best: Arrays = {}
        self.looked = np.zeros(len(sample.y))

    def next_pass(self) -> Pass:
        """Fits the noise, and takes a step of Fisher scoring on the fixed terms.

        A row's information I falls to I / (1 + I v) where its prediction has the posterior variance v.
        """
        sample = self.sample
        self.family = self.family.with_baseline(self.linear, replace(sample, weight=self.weight))
        self.family = self.family.with_fitted_noise(self.linear, sample.y, self.weight, first=not self.passes)
        self.working = family = self.family.with_uncertainty(self.posterior_variance)
        information = max(family.information(self.linear, sample.y, self.weight), 1 / sample.size)
        hessian = information * self.fixed_gram
        step = solve(hessian, sample.fixed @ (self.weight * family.score(self.linear, sample.y)))
        self.fixed_coef, self.linear = self.fixed_coef + step, self.linear + step @ sample.fixed
        score = self.weight * family.score(self.linear, sample.y)
        curvature = information / (1 + information * self.posterior_variance)
        return Pass(
            self.summariser, self.on_all_rows(score).astype(np.float32), sample.fixed @ score, curvature,
            self.prior.variances, self.prior.shares, self.length.iterations, self.exact, (self.seed, self.passes),
            self.coef, self.state, self.stiffness,
        )  # fmt: skip

    def take(self, result: Arrays) -> None:
        """Adds a pass to the running means, which are the estimate, and takes an EM step on the prior."""
        self.passes += 1
        change = result["change"][self.sample.rows] - result["explained"] @ self.sample.fixed
        if (length := self._step_length(change)) < 1:
            result = result | {"coef": self.coef + length * (result["coef"] - self.coef)}
        moved = np.linalg.norm(result["coef"] - self.coef)
        self.coef, self.state, self.unit, self.fill = (result[name] for name in ("coef", "state", "unit", "fill"))
        self.stiffness = result["stiffness"]
        self.linear = self.linear + length * change
        self.fixed_coef = self.fixed_coef - length * result["explained"]
        self.posterior_variance = (
            0 if self.exact else float(result["posterior_variance"][0]) / self.summariser.weight.sum()
        )
        self.prior.learn(result["counts"])
        genetic = self._genetic(self.linear)
        now = {
            "coef": self.coef,
            "expected": result.get("expected", self.coef),
            "fixed": self.fixed_coef,
            "linear": self.linear,
            "variance": np.average(genetic**2, weights=self.weight) + self.posterior_variance,
            "effects": self.prior.effects,
        }
        share = (RECENCY + 1) / (self.passes + RECENCY)
        self.mean = {name: (1 - share) * self.mean.get(name, 0) + share * value for name, value in now.items()}
        self.steps.append((1, self.passes, np.nan, np.nan, moved * share))

    def _step_length(self, change: np.ndarray) -> float:
        """A line search: the share of a pass's change in η at which the score falls about as far as the pass assumed.

        With rare cases and strong effects, the few rows at high risk hold nearly all the information. Along the effects
        the loss then curves several times as sharply as in the average row, and whole steps would swing ever wider.
        """
        family, y, weighted = self.working, self.sample.y, self.weight * change
        if self.exact or family.is_least_squares:
            return 1.0
        assumed = family.information(self.linear, y, self.weight) * (weighted @ change)
        before = weighted @ family.score(self.linear, y)
        for length in STEP_LENGTHS:
            if before - weighted @ family.score(self.linear + length * change, y) <= OVERSHOOT * assumed:
                break
        return length

    def has_settled(self, best: Arrays) -> bool:
        """``best`` is the estimate so far."""
        self.best, before, self.looked = best, self.looked, self._genetic(best["linear"])
        moved, size = (np.average(values**2, weights=self.weight) for values in (self.looked - before, self.looked))
        noise = self.family.noise_variance
        # Samples vary by the posterior variance more than their mean does.
        uncertainty = max(float(best["variance"] - size), 0.0) if self.exact else self.posterior_variance
        allowed = self.length.settled * (size + NEGLIGIBLE * noise) + WITHIN_POSTERIOR * uncertainty
        return self.passes >= self.length.fewest and bool(moved <= allowed)

    def _genetic(self, linear: np.ndarray) -> np.ndarray:
        return self._without_fixed(linear if self.sample.offset is None else linear - self.sample.offset)

    def _without_fixed(self, linear: np.ndarray) -> np.ndarray:
        fixed = self.sample.fixed
        return linear - solve(self.fixed_gram, fixed @ (self.weight * linear)) @ fixed

    def on_all_rows(self, values: np.ndarray) -> np.ndarray:
        if len(self.sample.rows) == self.workspace.matrix.shape[0]:
            return np.ascontiguousarray(values, float)
        result = np.zeros((*values.shape[:-1], self.workspace.matrix.shape[0]))
        result[..., self.sample.rows] = values
        return result

    def estimate(self, unsettled: str | None) -> Estimate:
        sample, family, columns = self.sample, self.family, np.flatnonzero(self.unit)
        centre = self.fill[columns] * self.workspace.centred
        scaling, linear, fixed_coef = (
            Scaling(centre, self.unit[columns], self.fill[columns]),
            self.best["linear"],
            self.best["fixed"],
        )
        fixed_coef = family.calibrated(sample, rest := linear - fixed_coef @ sample.fixed, fixed_coef)
        family = family.with_baseline(rest + fixed_coef @ sample.fixed, sample)
        if self.workspace.centred:
            fixed_coef[0] += family.intercept_shift(linear, sample.y, self.weight)
        total = float(np.average(self._without_fixed(values_of(sample.y)) ** 2, weights=self.weight))
        share = family.explained_share(
            float(self.best["variance"]), total, family.information(linear, sample.y, self.weight)
        )
        learnt = Learnt(share, float(self.best["effects"]), family.noise_df)
        coef = np.r_[fixed_coef, self.best["coef"][columns]]
        return Estimate(
            columns,
            coef,
            None,
            sample,
            family,
            pd.DataFrame(self.steps, columns=PROGRESS),
            unsettled,
            scaling,
            learnt,
        )
