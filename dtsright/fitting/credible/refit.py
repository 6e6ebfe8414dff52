"""The fit behind a model, on the scale of its selection, with each row's score."""

from dataclasses import replace

import numpy as np

from dtsright.families.base import Fit
from dtsright.fitting.newton import MANY_COEFFICIENTS, final_estimate, minimise, null_fit
from dtsright.fitting.outliers import judge_rows, without_far_rows
from dtsright.fitting.scales import UNTIED, VALUES, on_scale, scale_for_selection, scales_for, with_term
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import Workspace
from dtsright.passes.requests import Reads
from dtsright.stats.regression import Coefficients
from dtsright.stats.sample import Sample


def refitted(
    workspace: Workspace, settings: Settings, selected: np.ndarray, slopes: np.ndarray
) -> Reads[tuple[Sample, np.ndarray, np.ndarray, np.ndarray]]:
    """The fit's rows, on the scale of its selection; its coefficients; and each row's score, with its slope."""
    sample = workspace.sample
    if len(lost := np.setdiff1d(selected, (yield from workspace.fetch(selected)))):
        raise ValueError(
            f"Column {lost[0]} of X, which the model uses, is constant or a copy here. Pass the data of the fit."
        )
    null = null_fit(workspace, sample, settings)
    fit = _from_model(workspace, sample, null, selected, slopes * workspace.scaling(selected).scale)
    if settings.drop_spoiled:
        sample = without_far_rows(workspace, sample, fit, np.ones(len(sample.rows)))
        spoiled, _ = yield from judge_rows(workspace, sample, fit, settings.codes, selected)
        sample = sample.take(~spoiled)
    scales = [scale for scale in scales_for(workspace, sample, null) if scale != UNTIED]
    if len(scales) > 1 and (scale := scale_for_selection(workspace, sample, settings, null, fit, scales)) != VALUES:
        null = null_fit(workspace, sample := on_scale(scale, sample, null), settings)
        fit = minimise(workspace.design(sample, selected), null.family, null.coef_on(selected))
    if len(selected) <= MANY_COEFFICIENTS:
        final = final_estimate(workspace, sample, fit)
        coef = final.coef
    else:  # their covariance would cost more than all the rest
        one, together = _in_one_term(workspace, sample, fit)
        final = final_estimate(workspace, one, together)
        coef = _apart(final, fit)
    return sample, coef, *final.equation(workspace.design(sample, selected).predictions(coef), sample.y)


def _from_model(workspace: Workspace, sample: Sample, null: Fit, selected: np.ndarray, slopes: np.ndarray) -> Fit:
    """Many ``slopes`` keep their proportions."""
    start = replace(null, columns=selected, coef=np.r_[null.coef, slopes])
    if len(selected) <= MANY_COEFFICIENTS:
        return minimise(workspace.design(sample, selected), null.family, start.coef)
    _, together = _in_one_term(workspace, sample, start)
    return replace(start, coef=_apart(together, start), family=together.family)


def _in_one_term(workspace: Workspace, sample: Sample, fit: Fit) -> tuple[Sample, Fit]:
    """The sample with the columns' part of a fit as its last fixed term, and the fit of those terms."""
    slopes = np.where(np.arange(len(fit.coef)) < fit.fixed, 0, fit.coef)
    part = workspace.design(sample, fit.columns).predictions(slopes) - sample.with_offset(np.zeros(len(sample.rows)))
    design = workspace.design(one := with_term(sample, part), fit.columns[:0])
    return one, minimise(design, fit.family, np.r_[fit.coef[: fit.fixed], 1])


def _apart(together: Coefficients, fit: Coefficients) -> np.ndarray:
    return np.r_[together.coef[:-1], together.coef[-1] * fit.coef[fit.fixed :]]
