"""A polygenic fit that borrows: a weighted sum of its own effects, related traits' and published scores.

The weights come from a regression of y on each source's leave-one-out predictions, which is stacking (Wolpert, 1992).
A source enters by what it adds to the own prediction. Each such step has a normal prior around zero, whose variance is
learnt too (automatic relevance determination). So a source that adds nothing leaves the own fit as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtsright.fitting.estimate import Estimate
from dtsright.fitting.leakage import has_seen_noise
from dtsright.fitting.newton import columnless, null_fit
from dtsright.fitting.polygenic.calibration import finished, to_data_units
from dtsright.fitting.scales import with_term
from dtsright.fitting.settings import Settings
from dtsright.passes.engine import Engine
from dtsright.passes.predictions import predict
from dtsright.stats.algebra import damped, gram, inverse, without_terms
from dtsright.stats.ranks import is_skewed
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample

CORRECTION_ERROR = 0.05  # the share by which a leave-one-out correction may be off in all rows, beyond its known doubt
CLEAR = 2  # standard errors that a step needs to get any weight; beside a weak own fit, a chance one costs much
RELEVANCE_STEPS = 200
NOTHING_NEW = 1e-3  # of a source's variance: with less of its own, it only repeats the own prediction
SEEN_BEFORE = 3.5  # standard errors


@dataclass(frozen=True)
class Source:
    """Effects on X's own units, and what they say of some rows that they have not seen."""

    coef: np.ndarray  # (all columns,)
    scaling: Scaling  # of all columns; a scale of 0 marks one of which it knows nothing
    rows: np.ndarray
    left_out: np.ndarray  # Σ coef x for those rows, had each been left out
    doubt: np.ndarray | float = 0.0  # see Learnt

    @classmethod
    def of_fit(cls, estimate: Estimate, sample: Sample, features: int) -> "Source":
        """``sample`` is the one that was fitted."""
        assert estimate.learnt
        own, (coef, centre, scale, fill) = estimate.scaling, np.zeros((4, features))
        for whole, part in ((centre, own.centre), (scale, own.scale), (fill, own.fill)):
            whole[estimate.columns] = part
        coef[estimate.columns] = estimate.coef[estimate.fixed :] / own.scale
        others = sample.with_offset(estimate.coef[: estimate.fixed] @ sample.fixed)
        left_out = estimate.learnt.left_out - others[sample.rows.searchsorted(estimate.sample.rows)] + coef @ centre
        return cls(coef, Scaling(centre, scale, fill), estimate.sample.rows, left_out, estimate.learnt.doubt)

    def with_effects(self, coef: np.ndarray) -> "Source":
        """A published score, on the columns that this source knows."""
        return Source(coef * (self.scaling.scale > 0), self.scaling, self.rows[:0], self.left_out[:0])


@dataclass(frozen=True)
class Borrowed:
    estimate: Estimate
    weights: np.ndarray  # of each source's effects, the own first
    shares: np.ndarray  # of the variance of the sum; they add up to 1
    seen: np.ndarray  # the sources that have seen these rows' responses, and are left out


def borrow(
    engine: Engine, own: Estimate, sample: Sample, centred: bool, settings: Settings, sources: Sequence[Source]
) -> Borrowed:
    """``sample`` is the one that ``own`` was fitted to, and the first of the ``sources`` is that fit."""
    assert own.learnt
    sample = sample.take(sample.rows.searchsorted(own.sample.rows))
    fitted, predictions, errors = _predictions(engine, sources, sample.rows)
    terms, scaled = without_terms(predictions, sample.fixed, sample.weight), replace(sample, y=own.learnt.scaled)
    seen = np.zeros(len(sources), bool)
    if published := [at for at, each in enumerate(sources) if not len(each.rows)]:
        null = null_fit(columnless(scaled, centred), scaled, settings)
        residual = null.family.terms(scaled.with_offset(null.coef @ scaled.fixed), scaled.y)[1]
        coefs = np.array([sources[at].coef for at in published])
        seen[published] = has_seen_noise(engine, sample, residual, coefs, terms[published])
        for at in published:
            seen[at] |= _displaces_own(_Regression.of(scaled, centred, settings, terms[[0, at]], errors[[0, at]]))
    weights, used = np.zeros(len(sources)), np.flatnonzero(~seen)
    weights[used] = _weights(_Regression.of(scaled, centred, settings, terms[used], errors[used]))
    if weights[1:].any():
        if own.family.is_least_squares and (is_skewed(sample.y - own.learnt.left_out) or (scaled.y != sample.y).any()):
            in_sample = without_terms(weights @ fitted, sample.fixed, sample.weight)
            weights *= to_data_units(columnless(sample, centred), scaled, sample, weights @ terms, in_sample, settings)
        own = _weighted_sum(own, sample, centred, settings, sources, weights, weights @ predictions)
    else:
        weights[0] = 1
    parts = weights * (terms @ (sample.weight * (weights @ terms)))
    return Borrowed(own, weights, parts / parts.sum() + 0 if parts.any() else 1.0 * (weights != 0), seen)


def _predictions(engine: Engine, sources: Sequence[Source], rows: np.ndarray) -> np.ndarray:
    """Three (sources, rows): the plain predictions, those that have not seen their row, and a standard error of these.

    That error is common to all rows. It lies along each one's own noise, which traits share, so it passes for signal.
    """
    coefs, fills = np.array([each.coef for each in sources]), np.array([each.scaling.fill for each in sources])
    fitted, _ = predict(engine, np.arange(coefs.shape[1]), coefs, fills)
    left_out, errors = fitted.copy(), np.zeros(fitted.shape)
    for at, each in enumerate(sources):
        left_out[at, each.rows] = each.left_out
        errors[at, each.rows] = CORRECTION_ERROR * (each.left_out - fitted[at, each.rows]) + each.doubt
    return np.array([fitted, left_out, errors])[..., rows]


@dataclass(frozen=True)
class _Regression:
    """At the true weights b, ``target`` is normal, with the mean ``hessian`` b and the covariance ``noise``."""

    target: np.ndarray
    hessian: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, sample: Sample, centred: bool, settings: Settings, terms: np.ndarray, errors: np.ndarray
    ) -> "_Regression":
        units = np.where((deviations := terms.std(axis=1)) > 0, deviations, 1)
        whole = with_term(sample, terms / units[:, None])
        fit = null_fit(columnless(whole, centred), whole, settings)
        _, score, curvature = fit.family.terms(whole.with_offset(fit.coef @ whole.fixed), sample.y)
        weight = sample.weight * curvature
        hessian = gram(without_terms(terms, sample.fixed, weight), weight)
        bias = errors @ (sample.weight * score)
        return cls(hessian @ (fit.coef[-len(terms) :] / units), hessian, fit.dispersion * hessian + np.diag(bias**2))


def _displaces_own(pair: _Regression) -> bool:
    """A second sign that a score was trained on these rows, for one whose method is like ours.

    It is then the own fit, more or less, before its rows are left out. What it has beyond the own leave-one-out
    prediction is each row's noise, so the own prediction gets a negative weight, which further data never deserve.
    """
    own = inverse(pair.hessian)[0]
    return bool(own @ pair.target < -SEEN_BEFORE * np.sqrt(own @ pair.noise @ own))


def _weights(regression: _Regression) -> np.ndarray:
    """The posterior mean. The prior's mean is the own fit alone."""
    hessian = regression.hessian
    steps = np.eye(len(hessian))
    steps[1:, 0] = -hessian[0, 1:] / (hessian[0, 0] or 1)
    sizes = np.einsum("ij,jk,ik->i", steps, hessian, steps)
    steps = steps[kept := sizes > NOTHING_NEW * hessian.diagonal()] / np.sqrt(sizes[kept])[:, None]
    target, slopes = steps @ (regression.target - hessian[0]), steps @ hessian @ steps.T
    noise, variances = damped(CLEAR**2 * steps @ regression.noise @ steps.T), np.zeros(len(steps))
    for _ in range(RELEVANCE_STEPS * bool(len(steps))):  # the marginal likelihood's maximum (Tipping and Faul, 2003)
        before = variances.copy()
        for at, slope in enumerate(slopes):
            variances[at] = 0
            through = np.linalg.solve(noise + (slopes * variances) @ slopes, slope)
            precision = through @ slope
            variances[at] = max((through @ target) ** 2 - precision, 0) / precision**2
        if np.allclose(variances, before):
            break
    found = variances * (slopes @ np.linalg.solve(noise + (slopes * variances) @ slopes, target))
    return np.eye(len(hessian))[0] + found @ steps


def _weighted_sum(
    own: Estimate, sample: Sample, centred: bool, settings: Settings, sources: Sequence[Source], weights: np.ndarray,
    left_out: np.ndarray,
) -> Estimate:  # fmt: skip
    """A column is filled and scaled as by the first source that knows it."""
    assert own.learnt
    coef = weights @ np.array([each.coef for each in sources])
    columns = np.union1d(own.columns, np.flatnonzero(coef))
    known = np.argmax([each.scaling.scale[columns] > 0 for each in sources], axis=0), columns
    scaling = Scaling(
        *(np.array([getattr(each.scaling, name) for each in sources])[known] for name in ("centre", "scale", "fill"))
    )
    left_out = left_out - coef[columns] @ scaling.centre
    start, workspace = own.coef[: own.fixed], columnless(sample, centred)
    fixed_coef, family, linear, others = finished(workspace, sample, own.family, start, left_out, settings)
    learnt = replace(own.learnt, left_out=linear, covariates_part=others, doubt=weights[0] * own.learnt.doubt)
    coef = np.r_[fixed_coef, coef[columns] * scaling.scale]
    return replace(own, columns=columns, coef=coef, family=family, scaling=scaling, learnt=learnt)
