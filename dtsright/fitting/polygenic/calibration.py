"""From the chain's means to a model in the data's units, by regressions on its leave-one-out predictions.

Those are like the predictions of new samples, which the fit's own are not.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from dtsright.fitting.estimate import Estimate, Learnt
from dtsright.fitting.polygenic.chain import Chain
from dtsright.fitting.polygenic.leave_one_out import LeftOut, left_out_score, score_slopes
from dtsright.fitting.scales import TWO_PARTS, UNTIED, VALUES, evidence_of, mean_regression, with_term
from dtsright.fitting.settings import Settings
from dtsright.method.history import PROGRESS
from dtsright.passes.reader import Arrays
from dtsright.stats.algebra import gram, solve, without_terms
from dtsright.stats.ranks import is_skewed
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample

SLOPE_STEPS = 5
CLEAR_PREDICTION = 10  # on a chi-squared scale: with less, a slope on leave-one-out predictions is mostly noise


def calibrated(chain: Chain, mean: Arrays, sample: Sample, scale: str, settings: Settings) -> Estimate:
    """``sample`` has y's own values, and the chain has them on this ``scale``."""
    workspace, family, columns = chain.workspace, chain.family, np.flatnonzero(chain.unit)
    left_out = chain.left_out(mean)
    factor, (known, error, linear) = _slope(chain, left_out, 0.0)[0], _variances(chain, left_out)
    share = family.explained_share(known, error, linear, chain.sample)
    rest = left_out.linear - sample.with_offset(mean["fixed"] @ sample.fixed)
    scaled = sample.y
    if family.is_least_squares:
        if scale != VALUES or is_skewed(sample.y - left_out.linear):
            factor *= (unit := _to_data_units(chain, sample, left_out.genetic, chain.genetic(mean["linear"]), settings))
            scaled = sample.y if scale == VALUES else unit * chain.sample.y
        if scale in (TWO_PARTS, UNTIED):
            scale, share = VALUES, family.explained_share(unit**2 * known, unit**2 * error, linear, sample)
        final = mean_regression(workspace, replace(sample, y=sample.y - factor * rest), settings)
        fixed_coef, family, rest = final.coef, final.family, factor * rest
    else:
        fixed_coef = family.calibrated(sample, rest := sample.with_offset(factor * rest), mean["fixed"])
    linear, fill = rest + fixed_coef @ sample.fixed, chain.fill[columns]
    others = linear - without_terms(linear - sample.with_offset(0 * linear), sample.fixed, sample.weight)
    scale, effects = family.variance_scale or scale, float(mean["effects"])
    return Estimate(
        columns,
        np.r_[fixed_coef, factor * mean["coef"][columns]],
        None,
        sample,
        family.with_baseline(linear, sample),
        pd.DataFrame([(1, at, np.nan, np.nan, move) for at, move in enumerate(chain.moves, 1)], columns=PROGRESS),
        None,
        Scaling(fill * workspace.centred, chain.unit[columns], fill),
        Learnt(share, scale, effects, chain.family.noise_df, linear, others, factor * left_out.shift, scaled),
    )


def _slope(chain: Chain, left_out: LeftOut, variance: float) -> tuple[float, np.ndarray]:
    """The calibration slope of the features' part, and the predictions with it. ``variance`` is that of their error.

    It has a normal prior around 1, which holds it where the predictions are weak.
    """
    sample, family, linear = with_term(chain.sample, left_out.genetic), chain.family, left_out.linear
    weight, slope, score = sample.weight, 1.0, np.zeros(len(linear))
    information = None  # the first step's serves them all
    for _ in range(SLOPE_STEPS):
        family = family.with_baseline(linear + variance * score, sample)
        score = weight * left_out_score(family, linear, sample.y, variance)
        if information is None:
            information = gram(sample.fixed, weight * np.maximum(score_slopes(family, linear, sample.y, variance), 0))
        hessian, descent = information.copy(), sample.fixed @ score
        # An error in the v that was taken off moves the predictions along the scores.
        noise = np.square(score) @ left_out.genetic**2 + (left_out.doubt * score @ score) ** 2
        prior = noise / max(hessian[-1, -1], 1e-300) / chain.slope_range**2
        hessian[-1, -1] += prior
        descent[-1] -= prior * (slope - 1)
        step = solve(hessian, descent)
        slope, linear = slope + step[-1], linear + step @ sample.fixed
    return float(slope), linear


def _variances(chain: Chain, left_out: LeftOut) -> tuple[float, float, np.ndarray]:
    """The arguments of ``Family.explained_share``.

    A slope b above 1 shows that the prior's variance was b times too small, as EM leaves it under long-range LD.
    Gibbs sampling has no such fault, and there the slope only changes the unit.
    """
    slope, linear = _slope(chain, left_out, left_out.variance)
    known = np.average(left_out.genetic**2, weights=chain.sample.weight)
    total = (known + left_out.variance) * (slope**2 if chain.exact else slope)
    return known * slope**2, max(total - known * slope**2, 0), linear


def _to_data_units(chain: Chain, sample: Sample, left_out: np.ndarray, fitted: np.ndarray, settings: Settings) -> float:
    """The slope of y's mean on the leave-one-out predictions, over the slope that the chain's own loss gives.

    Where they predict little, both slopes are noise, so the fitted values take their place.
    """
    if not fitted.any():
        return 1.0
    z = evidence_of(chain.workspace, chain.sample, settings, left_out).z
    term = left_out + CLEAR_PREDICTION / (CLEAR_PREDICTION + z**2) * (fitted - left_out)
    term /= term.std()
    used = chain.sample.weight > 0  # the others are zeros that have no signal, and only dilute the slope
    rows = with_term(sample, term) if used.all() else with_term(sample, term).take(used)
    slope = mean_regression(chain.workspace, rows, settings).coef[-1] * rows.size / sample.size
    return slope / evidence_of(chain.workspace, chain.sample, settings, term).fit.coef[-1]
