"""From the chain's means to a model in the data's units, by regressions on its leave-one-out predictions.

Those are like the predictions of new samples, which the fit's own are not.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from dtsright.families.base import Family
from dtsright.fitting.estimate import Estimate, Learnt
from dtsright.fitting.polygenic.chain import Chain
from dtsright.fitting.polygenic.leave_one_out import LeftOut, left_out_score, score_slopes
from dtsright.fitting.scales import TWO_PARTS, UNTIED, VALUES, evidence_of, mean_regression, with_term
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import Workspace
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
            fitted = chain.genetic(mean["linear"])
            factor *= (unit := to_data_units(workspace, chain.sample, sample, left_out.genetic, fitted, settings))
            scaled = sample.y if scale == VALUES else unit * chain.sample.y
        if scale in (TWO_PARTS, UNTIED):
            scale, share = VALUES, family.explained_share(unit**2 * known, unit**2 * error, linear, sample)
    fixed_coef, family, linear, others = finished(workspace, sample, family, mean["fixed"], factor * rest, settings)
    fill = chain.fill[columns]
    scale, effects = family.variance_scale or scale, float(mean["effects"])
    return Estimate(
        columns,
        np.r_[fixed_coef, factor * mean["coef"][columns]],
        None,
        sample,
        family,
        pd.DataFrame([(1, at, np.nan, np.nan, move) for at, move in enumerate(chain.moves, 1)], columns=PROGRESS),
        None,
        Scaling(fill * workspace.centred, chain.unit[columns], fill),
        Learnt(share, scale, effects, chain.family.noise_df, linear, others, factor * left_out.shift, scaled),
    )


def finished(
    workspace: Workspace, sample: Sample, family: Family, start: np.ndarray, features: np.ndarray, settings: Settings
) -> tuple[np.ndarray, Family, np.ndarray, np.ndarray]:
    """Fits the fixed terms beside the ``features``' leave-one-out part, from their coefficients ``start``.

    Gives those coefficients, the family, the whole prediction, and what the fixed terms and the offset explain of that.
    """
    if settings.for_tests:  # those fit the fixed terms anew for each chromosome
        coef = start
    elif family.is_least_squares:
        final = mean_regression(workspace, replace(sample, y=sample.y - features), settings)
        coef, family = final.coef, final.family
    else:
        coef = family.calibrated(sample, sample.with_offset(features), start)
    linear = coef @ sample.fixed + features
    others = linear - without_terms(linear, sample.fixed, sample.weight)
    linear = sample.with_offset(linear)
    return coef, family.with_baseline(linear, sample), linear, sample.with_offset(others)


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


def to_data_units(
    workspace: Workspace, scaled: Sample, sample: Sample, left_out: np.ndarray, fitted: np.ndarray, settings: Settings
) -> float:
    """The slope of y's mean on the leave-one-out predictions, over the fit's loss's slope of the ``scaled`` y.

    Where they predict little, both slopes are noise, so the fitted values take their place.
    """
    if not fitted.any():
        return 1.0
    z = evidence_of(workspace, scaled, settings, left_out).z
    term = left_out + CLEAR_PREDICTION / (CLEAR_PREDICTION + z**2) * (fitted - left_out)
    term /= term.std()
    used = scaled.weight > 0  # the others are zeros that have no signal, and only dilute the slope
    rows = with_term(sample, term) if used.all() else with_term(sample, term).take(used)
    slope = mean_regression(workspace, rows, settings).coef[-1] * rows.size / sample.size
    return slope / evidence_of(workspace, scaled, settings, term).fit.coef[-1]
