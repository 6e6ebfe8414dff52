"""The scale on which a number is fitted: its own values, or normal ranks.

Where y is a rising function of a linear prediction plus noise, as a log-normal trait is, its tail holds signal, and a
robust loss on its values throws that away. Its ranks keep it. Where noise is added to y, the values are better. So the
scale is the one on which a prediction is clearest. The least-squares slopes on two such scales are in proportion
(Brillinger, 1983), so one factor brings a fit back to the data's units.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtsright.families.base import Family, Final, Fit
from dtsright.fitting.newton import MANY_COEFFICIENTS, final_estimate, minimise, null_fit
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import Workspace
from dtsright.stats.algebra import gram, solve, without_terms
from dtsright.stats.ranks import MANY_TIES, commonest, is_skewed, normal_ranks
from dtsright.stats.regression import Coefficients
from dtsright.stats.sample import Sample
from dtsright.stats.stack import stacked

VALUES, RANKS, RESIDUAL_RANKS = "values", "normal ranks", "normal ranks after the covariates"
TWO_PARTS, UNTIED = "two parts", "untied"  # these have no variance that is worth reporting
FEWEST_UNTIED = 100  # rows
BENDING_STEPS = 5  # of reweighted least squares
JUDGING_ROWS = 30_000  # enough to see a difference of 1% in information


@dataclass(frozen=True)
class Evidence:
    """How clear a regression is on one scale."""

    fit: Fit
    z: float  # the root of the Wald statistic of its terms beyond the covariates
    clarity: float  # the same, as far as it holds for a further small effect
    scores: np.ndarray  # of the rows


def scales_for(workspace: Workspace, sample: Sample, null: Fit, for_tests: bool = False) -> list[str]:
    """The scales worth trying, the likeliest first. Covariates may act on y before its skew arises, or after.

    Association tests need every row, and with many ties they keep to the usual ranks unless two parts are clearer.
    """
    if not (null.family.is_least_squares and workspace.centred):
        return [VALUES]
    sample, (mode, share) = sample.thinned(JUDGING_ROWS), commonest(sample)
    ranked, rest = [RANKS, RESIDUAL_RANKS][: len(sample.fixed)], sample.y[sample.y != mode]
    parts = [TWO_PARTS, UNTIED] * bool(
        share > MANY_TIES and len(rest) >= FEWEST_UNTIED and mode < rest.min() < rest.max()
    )
    if for_tests and share > MANY_TIES:
        return [RANKS, *parts[:1]]
    return parts + ([*ranked, VALUES] if is_skewed(sample.y - null.coef @ sample.fixed) else [VALUES, *ranked])


def on_scale(scale: str, sample: Sample, null: Fit) -> Sample:
    """Two parts are for many zeros and then a quantity, as cigarettes a day. Either may hold the signal.

    Each part gets half of the variance. The untied scale is the quantity alone.
    """
    if scale == VALUES:
        return sample
    if scale in (RANKS, RESIDUAL_RANKS):
        return replace(sample, y=normal_ranks(sample.y if scale == RANKS else sample.y - null.coef @ sample.fixed))
    untied, ranks = sample.y > commonest(sample)[0], np.zeros(len(sample.y))
    ranks[untied] = normal_ranks(sample.y[untied])
    if scale == UNTIED:
        return replace(sample, y=ranks, weight=sample.weight * untied)
    return replace(sample, y=ranks / ranks.std() + (untied - untied.mean()) / untied.std())


def scale_for_selection(
    workspace: Workspace, sample: Sample, settings: Settings, null: Fit, fit: Coefficients, scales: list[str]
) -> str:
    """The one of the ``scales`` on which a fit's columns are clearest. The values stay unless another leads."""
    sample = sample.thinned(JUDGING_ROWS)
    samples = [on_scale(scale, sample, null) for scale in scales]
    if len(fit.columns) <= MANY_COEFFICIENTS:
        found = [evidence(workspace, each, settings, fit.columns) for each in samples]
    else:
        prediction = workspace.design(sample, fit.columns).predictions(fit.coef)
        prediction = without_terms(prediction, sample.fixed, sample.weight)
        found = [evidence_of(workspace, each, settings, prediction / prediction.std()) for each in samples]
    return scales[clearest(found, scales.index(VALUES))]


def with_term(sample: Sample, values: np.ndarray) -> Sample:
    """The sample with one more fixed term, which comes last."""
    return replace(sample, fixed=stacked(sample.fixed, values))


def evidence(workspace: Workspace, sample: Sample, settings: Settings, columns: np.ndarray, terms: int = 0) -> Evidence:
    """The evidence for y's regression on the columns, and on the last so many of the fixed ``terms``.

    Their Wald statistic is Σ w η² (Σ w ψ')² / (n Σ w ψ²), for their part η of the prediction and the rows' scores ψ.
    """
    sample = sample.thinned(JUDGING_ROWS)
    null, design = null_fit(workspace, sample, settings), workspace.design(sample, columns)
    fit = minimise(design, null.family, null.coef_on(columns))
    prediction = design.predictions(fit.coef)
    fit = minimise(design, fit.family.with_fitted_noise(prediction, sample.y, sample.weight, first=True), fit.coef)
    prediction = design.predictions(fit.coef)
    part = without_terms(prediction, sample.fixed[: len(sample.fixed) - terms], sample.weight)
    variance, slope = fit.moments[2:]
    z = max(slope, 0) * np.sqrt(np.average(part**2, weights=sample.weight) / max(variance, 1e-300))
    local = _local_slope(fit.family, sample, prediction, part) if part.any() else 1.0
    return Evidence(fit, z, z * float(np.clip(local, 0, 1)), sample.weight * fit.family.score(prediction, sample.y))


def _local_slope(family: Family, sample: Sample, prediction: np.ndarray, part: np.ndarray) -> float:
    """The mean slope of y on a ``part`` of its prediction, by a quadratic, where a straight line has 1.

    On a curved scale, one large effect gives a steep line, though small effects hardly move most of the rows.
    """
    terms, bent = np.vander(part / part.std(), 3, increasing=True).T, prediction
    for _ in range(BENDING_STEPS):
        weight = sample.weight * family.curvature_bound(bent, sample.y, 0)
        coef = solve(gram(terms, weight), terms @ (weight * (sample.y - prediction)))
        bent = prediction + coef @ terms
    weight = sample.weight * family.terms(prediction, sample.y)[2]
    return float(1 + np.average(coef[1] + 2 * coef[2] * terms[1], weights=weight) / part.std())


def evidence_of(workspace: Workspace, sample: Sample, settings: Settings, prediction: np.ndarray) -> Evidence:
    """The evidence for y's regression on one prediction, whose slope is the fit's last coefficient."""
    return evidence(workspace, with_term(sample, prediction), settings, np.empty(0, np.int64), 1)


def clearest(found: list[Evidence], present: int) -> int:
    """The ``present`` scale stays unless another's clarity is higher by a standard error of their difference."""

    def lead(other: Evidence) -> float:
        alike = np.corrcoef(other.scores, found[present].scores)[0, 1]
        return other.clarity - found[present].clarity - np.sqrt(2 * max(1 - alike, 1e-6))

    rivals = [number for number, other in enumerate(found) if number != present and lead(other) > 0]
    return max(rivals, key=lambda number: found[number].clarity, default=present)


def mean_regression(workspace: Workspace, sample: Sample, settings: Settings) -> Final:
    """Regresses y on the fixed terms alone, as robustly as leaves the mean its target."""
    return final_estimate(workspace, sample, null_fit(workspace, sample, settings))
