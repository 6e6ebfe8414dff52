"""A better z and β for the few variants where the normal curve, or one step of Newton's method, would not do."""

from dataclasses import dataclass, replace

import numpy as np

from dtsright.fitting.association.null import Null
from dtsright.kernels.columns import Columns, Moments
from dtsright.stats.regression import Scaling
from dtsright.stats.saddlepoint import Carriers, OfLoss, effect, saddlepoint_z

LEAST_Z = 2  # as in SAIGE: nearer the middle, the normal curve serves
Z_ERROR = 0.05  # that is let pass; at z = 5 it moves p by a quarter
LINEAR_TILT = 0.3  # of a carrier's η, up to which one step is within a few percent of β
STRONG, CLEAR_Z = 0.2, 3  # β times the column's standard deviation, from which it changes the null model; and its z
AMPLE_INFORMATION = 3  # times its largest x²: with more, Firth's penalty and the saddlepoint add little
# Standard errors between a clear β and that of the mean, from which the second is given. Ranks are the likelier to be
# off, as their unit is wrong if skewed noise is added to y.
DISAGREEING, DISAGREEING_RANKS = 3, 2


@dataclass(frozen=True)
class Tested:
    """Each array has a value for each column."""

    values: Columns
    moments: Moments
    score: np.ndarray
    information: np.ndarray

    def take(self, places: np.ndarray) -> "Tested":
        moments = Moments(*(each[places] for each in vars(self.moments).values()))
        return Tested(self.values.take(places), moments, self.score[places], self.information[places])


def refined(null: Null, tested: Tested) -> tuple[np.ndarray, np.ndarray]:
    """z and β."""
    z, beta = tested.score / np.sqrt(null.dispersion * tested.information), tested.score / tested.information
    of_mean = _of_mean(null, tested, z)
    for own in null.basis.batches(_is_doubtful(null, tested.moments, z, beta)):
        z[own], beta[own] = _from_carriers(null, tested.take(own))
    for own in null.basis.batches(of_mean * np.sign(z) > 0):
        assert null.of_mean
        loss, y = null.of_mean
        beta[own] = of_mean[own] / tested.information[own]
        if not null.family.is_least_squares:
            unbounded = replace(null, loss=loss, sample=replace(null.sample, y=y))
            beta[own] = _from_carriers(unbounded, replace(tested, score=of_mean).take(own))[1]
    return z, beta


def _is_doubtful(null: Null, moments: Moments, z: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """A column is as if so many ``carriers`` had one ``size``, and the rest 0. ``error`` is Edgeworth's."""
    size = np.where(np.isnan(moments.kurtosis), 1, np.sqrt(moments.variance * moments.kurtosis))
    carriers, (skew, kurtosis) = len(null.score) * moments.variance / size**2, np.abs(null.shape)
    error = skew * z**2 / (6 * np.sqrt(carriers)) + kurtosis * np.abs(z) ** 3 / (24 * carriers)
    tilt = np.abs(beta) * size / getattr(null.loss, "width", 1)
    return (np.abs(z) > LEAST_Z) & ((error > Z_ERROR) | (tilt > LINEAR_TILT))


def _from_carriers(null: Null, tested: Tested) -> tuple[np.ndarray, np.ndarray]:
    basis, family, score = null.basis, null.family, tested.score
    x = basis.residuals(tested.values, tested.moments.mean)
    carriers = Carriers.drawn(x, basis.weight, tested.information)
    places = np.searchsorted(basis.rows, carriers.rows)
    of_loss = OfLoss(null.loss, null.linear[places], null.sample.y[places])
    if family.has_events:
        z = saddlepoint_z(carriers, of_loss, score, of_events=True)
    else:
        scaled = replace(carriers, x=carriers.x * np.sqrt(null.weight[places]))
        z = saddlepoint_z(scaled, null.empirical, score / np.sqrt(null.dispersion), of_events=False)
    beta, information = effect(carriers, of_loss, score, null.weight.sum(), firth=not family.is_least_squares)
    if not (family.is_least_squares or null.exact):
        is_strong = (np.abs(beta) * np.sqrt(tested.moments.variance) > STRONG) & (np.abs(z) > CLEAR_Z)
        for at in np.flatnonzero(is_strong & (information > AMPLE_INFORMATION * carriers.largest**2)):
            beta[at], root = _refitted(null, x[at, basis.rows], beta[at])
            z[at] = root if family.has_events else z[at]
    return z, np.where(beta * score > 0, beta, score / tested.information)


def _refitted(null: Null, x: np.ndarray, start: float) -> tuple[float, float]:
    """β and the signed root of the likelihood ratio, with a new intercept or baseline, and the covariates rescaled."""
    family, sample = null.family, null.sample
    fitted = null.linear - sample.with_offset(np.zeros(len(x)))
    sample = replace(sample, fixed=np.array([np.ones(len(x)), fitted - fitted.mean(), x]))
    coef = family.calibrated(sample, null.linear, np.array([0, 0, start]))
    linear = null.linear + coef @ sample.fixed
    gain = np.sum(family.value(null.linear, sample.y) - family.with_baseline(linear, sample).value(linear, sample.y))
    return coef[-1], np.sign(start) * np.sqrt(2 * max(gain, 1e-6))


def _of_mean(null: Null, tested: Tested, z: np.ndarray) -> np.ndarray:
    """The score of the mean, for the clear variants where it disagrees with the test's (Hausman); otherwise 0.

    A variant that moves a few of its carriers far has a larger effect than bounded scores or ranks show.
    """
    scores, clear = np.zeros(len(z)), np.flatnonzero(np.abs(z) > CLEAR_Z)
    if null.of_mean and len(clear):
        values, centred = tested.values.take(clear), Scaling.about(tested.moments.mean[clear])
        excess, squares = null.excess
        (difference,) = values.products(excess, centred, exact_fill=True)
        (variance,) = values.square_products(squares, centred, exact_fill=True)
        limit = DISAGREEING_RANKS if null.is_ranked else DISAGREEING
        scores[clear] = (tested.score[clear] + difference) * (difference**2 > limit**2 * variance)
    return scores
