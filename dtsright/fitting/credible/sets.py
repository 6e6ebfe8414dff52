"""Which feature is the true one.

For each selected feature, the others are held fixed, and each neighbour is weighed by exp(z**2 / 2) for its z in the
feature's place, as one of SuSiE's single effects does. The loss is the fit's. Effects that are too small to select add
to every z², so among many neighbours those are divided by their genomic inflation factor. A z² that rests on
a few rows, as that of a singleton in a case does, is brought down to its likelihood ratio.
"""

from dataclasses import dataclass

import numpy as np

from dtsright.fitting.credible.neighbours import Leads, Neighbours
from dtsright.fitting.newton import final_estimate, minimise, null_fit
from dtsright.fitting.outliers import judge_rows, without_far_rows
from dtsright.fitting.scales import UNTIED, VALUES, on_scale, scale_for_selection, scales_for
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import Workspace
from dtsright.passes.engine import Engine
from dtsright.passes.requests import Reads
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.sample import Sample
from dtsright.stats.score_test import CONCENTRATED, chi_squared_variance

CONSTANT = 1e-13  # of a column's sum of squares: a variance below it is rounding
MANY_COLUMNS, MEDIAN_CHI_SQUARED = 2000, 0.455
UNLINKED, MOST_UNLINKED = 0.1, 0.25  # an r²; and the share of a set that may be below it, if that is to be one locus
TIE = 1e-9  # copies of a column have the same probability, but for rounding


@dataclass(frozen=True)
class Members:
    columns: np.ndarray  # the likeliest first
    probability: np.ndarray
    r2: np.ndarray  # with the selected column
    resolved: bool  # if not, it has been cut to the selected column


def credible_members(
    engine: Engine,
    settings: Settings,
    selected: np.ndarray,
    neighbours: list[np.ndarray],
    level: float,
    workspace: Workspace,
) -> Reads[list[Members]]:
    """``selected`` is sorted, and ``neighbours`` has the sorted columns that could stand in for each."""
    sample, coef, score, slope = yield from _refitted(workspace, settings, selected)
    count, fixed = workspace.matrix.shape[0], sample.fixed
    weight, score, used = sample.weight * slope, sample.weight * score, np.ones(len(sample.rows))
    dispersion = score @ score / weight.sum()
    precision, scaling = inverse(gram(fixed, weight)), workspace.scaling(selected)
    vectors = np.zeros((4 + len(fixed), count))
    vectors[:4, sample.rows], vectors[4:, sample.rows] = (used, weight, score**2, score), fixed * weight
    values = None if workspace.matrix.by_column else workspace.working_set.values(selected, workspace.working_set.rows)
    if values is not None:
        held = workspace.working_set.rows
        values = np.pad(values, [(0, 0), (held.start, count - held.stop)])
    columns = np.unique(np.concatenate(neighbours))
    places = [np.searchsorted(columns, own) for own in neighbours]
    found = Neighbours(columns, vectors, Leads(selected, scaling.fill, values), places).products(engine)
    totals, across = found.shared[0], found.shared[4:]
    through, sum_of_squares = precision @ across, found.squares[0] - totals**2 / len(used)
    information = found.squares[1] - np.einsum("ij,ij->j", across, through)
    scores, means = found.shared[3] - fixed @ score @ through, totals / len(used)
    observed = found.squares[2] - means * (2 * found.shared[2] - means * (score @ score))
    expected = dispersion * (found.squares[1] - means * (2 * found.shared[1] - means * weight.sum()))
    excess = observed / np.maximum(expected, 1e-300)
    overstated = np.where(excess > CONCENTRATED, chi_squared_variance(excess, np.ones(len(excess))), 1)
    varies, sets = (information > CONSTANT * found.squares[1]) & (sum_of_squares > 0), []
    if varies.sum() >= MANY_COLUMNS:
        dispersion *= max(np.median(scores[varies] ** 2 / information[varies]) / (dispersion * MEDIAN_CHI_SQUARED), 1)
    leads, slopes = np.searchsorted(columns, selected), coef[len(fixed) :] / scaling.scale
    for own, lead, effect, (plain, weighted) in zip(places, leads, slopes, found.own, strict=True):
        # The score of each neighbour if the selected column were left out, with the fixed terms projected out.
        partial_score = scores[own] + effect * (weighted - across[:, lead] @ through[:, own])
        overlap = (plain - totals[lead] * totals[own] / len(used)) / np.sqrt(sum_of_squares[lead])
        variance = dispersion * information[own] * overstated[own]
        evidence = np.where(varies[own], partial_score**2 / (2 * variance), -np.inf)
        r2 = np.minimum(overlap**2 / sum_of_squares[own], 1)
        sets.append(_smallest_set(columns[own], evidence, r2, own == lead, level))
    return sets


def _smallest_set(
    columns: np.ndarray, evidence: np.ndarray, r2: np.ndarray, is_selected: np.ndarray, level: float
) -> Members:
    chance = np.exp(evidence - evidence.max())
    chance /= chance.sum()
    order = np.argsort(-chance, kind="stable")
    last = chance[order[np.searchsorted(np.cumsum(chance[order])[:-1], level)]]
    members = order[chance[order] >= last * (1 - TIE * max(evidence.max(), 1))]
    if not (resolved := bool(np.mean(r2[members] < UNLINKED) <= MOST_UNLINKED)):
        members = np.flatnonzero(is_selected)
    return Members(columns[members], chance[members], r2[members], resolved)


def _refitted(
    workspace: Workspace, settings: Settings, selected: np.ndarray
) -> Reads[tuple[Sample, np.ndarray, np.ndarray, np.ndarray]]:
    """The fit's rows, on the scale of its selection; its coefficients; and each row's score, with its slope."""
    sample = workspace.sample
    if len(lost := np.setdiff1d(selected, (yield from workspace.fetch(selected)))):
        raise ValueError(
            f"Column {lost[0]} of X, which the model uses, is constant or a copy here. Pass the data of the fit."
        )
    null = null_fit(workspace, sample, settings)
    fit = minimise(workspace.design(sample, selected), null.family, null.coef_on(selected))
    if settings.drop_spoiled:
        sample = without_far_rows(workspace, sample, fit, np.ones(len(sample.rows)))
        spoiled, _ = yield from judge_rows(workspace, sample, fit, settings.codes, selected)
        sample = sample.take(~spoiled)
    scales = [scale for scale in scales_for(workspace, sample, null) if scale != UNTIED]
    if len(scales) > 1 and (scale := scale_for_selection(workspace, sample, settings, null, fit, scales)) != VALUES:
        null = null_fit(workspace, sample := on_scale(scale, sample, null), settings)
        fit = minimise(workspace.design(sample, selected), null.family, null.coef_on(selected))
    final = final_estimate(workspace, sample, fit)
    prediction = workspace.design(sample, selected).predictions(final.coef)
    return sample, final.coef, *final.equation(prediction, sample.y)
