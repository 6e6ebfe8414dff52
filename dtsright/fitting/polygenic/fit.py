"""A Bayesian mixture regression, as in BayesR, from start to finish.

With few rows and few cells it is Gibbs sampling, one window after another. Other data cannot afford its hundreds of
passes. There the residual follows each window's posterior mean instead, the other windows' uncertainty counts as noise
(the Onsager correction), and slabs of windows work side by side. That takes few passes, but is unsafe with few rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtsright.families.base import Fit
from dtsright.fitting.estimate import Estimate
from dtsright.fitting.newton import null_fit, row_scores
from dtsright.fitting.outliers import SIZE_COLUMNS, judge_clusters, row_sizes
from dtsright.fitting.polygenic import EXACT_CELLS, EXACT_ROWS
from dtsright.fitting.polygenic.calibration import calibrated
from dtsright.fitting.polygenic.chain import Chain, GibbsChain, MeanChain
from dtsright.fitting.polygenic.leave_one_out import Watch
from dtsright.fitting.polygenic.serial import Serial
from dtsright.fitting.polygenic.slabs import STAGE
from dtsright.fitting.scales import VALUES, clearest, evidence_of, on_scale, scales_for
from dtsright.fitting.settings import Settings
from dtsright.fitting.sparse.screening import NEAR
from dtsright.fitting.workspace import Workspace
from dtsright.passes.needs import Fetch, Hold, Search, Visit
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


def polygenic(workspace: Workspace, sample: Sample, settings: Settings) -> Search[Estimate]:
    rows, features = len(workspace.sample.rows), workspace.features
    held = rows * features <= EXACT_CELLS or len(sample.rows) < EXACT_ROWS
    exact = held and rows <= MOST_EXACT_ROWS
    length = MEAN_LENGTH if not exact else CENSORED_LENGTH if settings.family.is_censored else EXACT_LENGTH
    probes = spaced_index(features, SIZE_COLUMNS[1])
    yield Hold(np.arange(features) if held else probes)
    sizes = row_sizes(workspace, sample, (yield Fetch(probes)))
    null = null_fit(workspace, sample, settings)
    if settings.drop_spoiled:
        spoiled, _ = yield from judge_clusters(workspace, sample, null, settings.codes)
        if spoiled.any():
            sample, sizes = sample.take(~spoiled), sizes[~spoiled]
            null = null_fit(workspace, sample, settings)
    damped = replace(sample, weight=sample.weight / np.maximum(sizes / NEAR, 1) ** 2)  # so that no far row is a lever
    scales, chosen = scales_for(workspace, damped, null), 0
    first = on_scale(scales[0], damped, null)
    start = null if scales[0] == VALUES else null_fit(workspace, first, settings)
    chain = (GibbsChain if exact else MeanChain)(workspace, first, _coarse(start), settings.seed)
    serial = Serial(chain) if held else None
    watch = Watch(row_scores(workspace.design(damped, null.columns), null.family, null.coef))
    settled, fallen, looked = False, False, np.zeros(len(sample.y))
    while not (settled or fallen) and chain.passes < length.most:
        step = chain.next_pass()
        chain.take(serial.run(step) if serial else (yield Visit(step)))
        if chain.passes in length.choices and len(scales) > 1:
            chosen = _choose_scale(chain, [on_scale(scale, damped, null) for scale in scales], chosen, settings)
        if not chain.passes % length.look_every:
            mean = serial.rao_blackwellised(chain.mean) if serial and exact else chain.mean
            left_out, before, looked = chain.left_out(mean), looked, chain.genetic(mean["linear"])
            moved, size = (np.average(values**2, weights=damped.weight) for values in (looked - before, looked))
            noise = chain.family.noise_variance
            allowed = length.settled * (size + NEGLIGIBLE * noise) + WITHIN_POSTERIOR * left_out.variance
            settled = chain.passes >= length.fewest and bool(moved <= allowed)
            fallen = chain.passes > length.choices[-1] and watch.has_fallen(left_out, noise)
        if serial:  # the engine reports other passes
            due = max(length.fewest, (chain.passes // length.look_every + 1) * length.look_every)
            report(Progress(STAGE, 0, chain.passes, chain.passes if settled or fallen else due))
    unsettled = None if settled else f"the effects were still moving after {length.most} steps. Give shrinkage a number"
    if fallen:
        unsettled = "its leave-one-out accuracy fell as it ran, so it was stopped. Give shrinkage a number"
    separating = null.family.separating_terms(workspace.design(sample, null.columns), null)
    estimate = calibrated(chain, mean, sample, scales[chosen], settings)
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
