"""A Bayesian mixture regression, as in BayesR, from start to finish.

With few rows and few cells it is Gibbs sampling, one window after another. Other data cannot afford its hundreds of
passes. There the residual follows each window's posterior mean instead, the other windows' uncertainty counts as noise
(the Onsager correction), and slabs of windows work side by side. That takes few passes, but is unsafe with few rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtsright.execute.threads import Threads
from dtsright.families.base import Fit
from dtsright.fitting.estimate import Estimate
from dtsright.fitting.newton import null_fit, row_scores
from dtsright.fitting.outliers import SIZE_COLUMNS, judge_clusters, row_sizes
from dtsright.fitting.polygenic import EXACT_CELLS, EXACT_ROWS
from dtsright.fitting.polygenic.calibration import calibrated
from dtsright.fitting.polygenic.chain import Chain, GibbsChain, MeanChain
from dtsright.fitting.polygenic.leave_one_out import Watch
from dtsright.fitting.polygenic.serial import Serial
from dtsright.fitting.polygenic.slabs import STAGE, Slabs
from dtsright.fitting.polygenic.update import Update
from dtsright.fitting.scales import VALUES, clearest, evidence_of, on_scale, scales_for
from dtsright.fitting.settings import Settings
from dtsright.fitting.sparse.screening import NEAR
from dtsright.fitting.workspace import Workspace
from dtsright.machine import cores
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays
from dtsright.passes.requests import Reads, Request, ask
from dtsright.progress import Progress, report
from dtsright.stats.sample import Sample, spaced_index

MOST_EXACT_ROWS = 5000  # with more, small data too are safe with few passes
START_DIGITS = 6
MOST_CLEARER = 2  # times: a scale that is clearer still keeps its noise in reach of the prior, and the effects grow
NEGLIGIBLE = 0.2  # of the noise's variance, added to the fitted variance, which may be none
WITHIN_POSTERIOR = 0.015  # of the posterior variance: so small a move can take no more than that off the error


@dataclass(frozen=True)
class ChainLength:
    choices: tuple[int, ...]  # the passes after which the scale is chosen
    look_every: int  # passes
    fewest: int
    most: int
    settled: float  # the share of the fitted variance by which the average may move between looks


EXACT_LENGTH = ChainLength(choices=(50, 100), look_every=50, fewest=200, most=2000, settled=1.5e-3)
CENSORED_LENGTH = replace(EXACT_LENGTH, fewest=700)  # few events leave a wide posterior, whose mean is slow to settle
MEAN_LENGTH = ChainLength(choices=(2, 4), look_every=3, fewest=9, most=60, settled=1.5e-3)


def polygenic(workspace: Workspace, sample: Sample, settings: Settings) -> Reads[Estimate]:
    rows, features = len(workspace.sample.rows), workspace.features
    held = rows * features <= EXACT_CELLS or len(sample.rows) < EXACT_ROWS
    exact = held and rows <= MOST_EXACT_ROWS
    probes = spaced_index(features, SIZE_COLUMNS[1])
    yield from workspace.hold(np.arange(features) if held else probes)
    sizes = row_sizes(workspace, sample, (yield from workspace.fetch(probes)))
    null = null_fit(workspace, sample, settings)
    if settings.drop_spoiled:
        spoiled, _ = yield from judge_clusters(workspace, sample, null, settings.codes)
        if spoiled.any():
            sample, sizes = sample.take(~spoiled), sizes[~spoiled]
            null = null_fit(workspace, sample, settings)
    sampler = Sampler(workspace, sample, sizes, null, settings, exact)
    if held:
        sampler.run_here()
        return sampler.estimate()
    if isinstance(estimate := (yield from ask(sampler)), ValueError):
        raise estimate
    return estimate


class Sampler(Request):
    """All of a fit's state between passes: its chain, the scale of y, and whether it has settled.

    As a request, it is answered by its estimate, or by the error that its data caused. No earlier pass is kept.
    """

    order = 2

    def __init__(
        self, workspace: Workspace, sample: Sample, sizes: np.ndarray, null: Fit, settings: Settings, exact: bool
    ) -> None:
        self.sample, self.null, self.settings = sample, null, settings
        self.length = MEAN_LENGTH if not exact else CENSORED_LENGTH if settings.family.is_censored else EXACT_LENGTH
        self.damped = replace(sample, weight=sample.weight / np.maximum(sizes / NEAR, 1) ** 2)  # no far row is a lever
        self.scales, self.chosen = scales_for(workspace, self.damped, null, settings.for_tests), 0
        first = on_scale(self.scales[0], self.damped, null)
        start = null if self.scales[0] == VALUES else null_fit(workspace, first, settings)
        self.chain = (GibbsChain if exact else MeanChain)(workspace, first, _coarse(start), settings.seed)
        self.watch = Watch(row_scores(workspace.design(self.damped, null.columns), null.family, null.coef))
        self.settled, self.fallen, self.looked, self.mean = False, False, np.zeros(len(sample.y)), self.chain.mean

    @classmethod
    def answer(cls, engine: Engine, requests: Sequence["Sampler"]) -> list[Any]:
        """The chains, of all folds and responses, take each pass together. Between passes they move on threads."""
        slabs, threads, steps = Slabs(), Threads(cores()), dict[Sampler, Any].fromkeys(requests)
        found: dict[Sampler, Any] = {}
        while steps:
            found |= zip(steps, threads.submit([(each._step, result) for each, result in steps.items()]), strict=True)
            going = [each for each in steps if isinstance(found[each], Update)]
            slabs.updates = [found[each] for each in going]
            steps = dict(zip(going, engine.run(slabs) if going else (), strict=True))
        return [found[each] for each in requests]

    def _step(self, result: Arrays | None) -> Update | Estimate | ValueError:
        try:
            if result is not None:
                self._take(result)
            return self.estimate().reported() if self._is_over else self.chain.next_update()
        except ValueError as error:
            return error

    def run_here(self) -> None:
        """Runs the chain to its end, on a working set that has all of X."""
        chain, serial, every = self.chain, Serial(self.chain), self.length.look_every
        while not self._is_over:
            self._take(serial.run(chain.next_update()), serial if chain.exact else None)
            due = max(self.length.fewest, (chain.passes // every + 1) * every)
            report(Progress(STAGE, 0, chain.passes, chain.passes if self._is_over else due))

    @property
    def _is_over(self) -> bool:
        return self.settled or self.fallen or self.chain.passes >= self.length.most

    def _take(self, result: Arrays, serial: Serial | None = None) -> None:
        chain, length = self.chain, self.length
        chain.take(result)
        if chain.passes in length.choices and len(self.scales) > 1:
            samples = [on_scale(scale, self.damped, self.null) for scale in self.scales]
            self.chosen = _choose_scale(chain, samples, self.chosen, self.settings)
        if chain.passes % length.look_every:
            return
        self.mean = serial.rao_blackwellised(chain.mean) if serial else chain.mean
        left_out, before, self.looked = chain.left_out(self.mean), self.looked, chain.genetic(self.mean["linear"])
        moved, size = (np.average(each**2, weights=self.damped.weight) for each in (self.looked - before, self.looked))
        noise = chain.family.noise_variance
        allowed = length.settled * (size + NEGLIGIBLE * noise) + WITHIN_POSTERIOR * left_out.variance
        self.settled = chain.passes >= length.fewest and bool(moved <= allowed)
        self.fallen = chain.passes > length.choices[-1] and self.watch.has_fallen(left_out, noise)

    def estimate(self) -> Estimate:
        unsettled = None
        if self.fallen:
            unsettled = "its leave-one-out accuracy fell as it ran, so it was stopped. Give shrinkage a number"
        elif not self.settled:
            unsettled = f"the effects were still moving after {self.length.most} steps. Give shrinkage a number"
        null = self.null
        separating = null.family.separating_terms(self.chain.workspace.design(self.sample, null.columns), null)
        estimate = calibrated(self.chain, self.mean, self.sample, self.scales[self.chosen], self.settings)
        return replace(estimate, unsettled=unsettled, separating=separating)


def _coarse(null: Fit) -> Fit:
    """Its last digits depend on the memory budget, and a sampler would magnify them."""
    family, coef = null.family.rounded(null.coef, START_DIGITS)
    return replace(null, family=family, coef=coef)


def _choose_scale(chain: Chain, samples: list[Sample], present: int, settings: Settings) -> int:
    """Moves the chain to the scale on which its leave-one-out predictions are clearest."""
    left_out, workspace = chain.left_out(chain.mean), chain.workspace
    if not left_out.genetic.any():
        return present
    samples[present] = chain.sample
    found = [evidence_of(workspace, sample, settings, left_out.genetic / left_out.genetic.std()) for sample in samples]
    chosen = clearest(found, present)
    new, old = found[chosen], found[present]
    if chosen == present or new.fit.coef[-1] <= 0 or not old.z:
        return present
    # The new y takes the units of the old, in which the effects and their prior are.
    unit = abs(new.fit.coef[-1] / old.fit.coef[-1]) * min(MOST_CLEARER * old.z / new.z, 1)
    y = samples[chosen].y / float(f"{unit:.{START_DIGITS}g}")
    sample = replace(samples[chosen], y=y)
    shift = _coarse(null_fit(workspace, replace(sample, offset=left_out.linear), settings))
    chain.change_scale(sample, shift.family, shift.coef)
    return chosen
