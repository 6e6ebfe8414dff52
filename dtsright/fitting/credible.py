"""Which feature is the true one.

For each selected feature, the others are held fixed, and each neighbour is weighed by exp(z**2 / 2) for its z in the
feature's place, as one of SuSiE's single effects does. The loss is the fit's. Effects that are too small to select add
to every z², so among many neighbours those are divided by their genomic inflation factor.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtsright.engine.engine import Engine
from dtsright.engine.needs import Fetch, Search
from dtsright.engine.reads import Reads
from dtsright.engine.sweeps.neighbours import Leads, neighbour_products
from dtsright.engine.workspace import Workspace
from dtsright.fitting.newton import final_estimate, minimise, null_fit
from dtsright.fitting.outliers import judge_rows, without_far_rows
from dtsright.fitting.settings import Settings
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.regression import predictions
from dtsright.stats.sample import Sample

CONSTANT = 1e-13  # of a column's sum of squares: a variance below it is rounding
MANY_COLUMNS, MEDIAN_CHI_SQUARED = 2000, 0.455
TIE = 1e-9  # copies of a column have the same probability, but for rounding


@dataclass(frozen=True)
class Members:
    columns: np.ndarray  # the likeliest first
    probability: np.ndarray
    r2: np.ndarray  # with the selected column


def credible_members(
    engine: Engine,
    settings: Settings,
    selected: np.ndarray,
    neighbours: list[np.ndarray],
    level: float,
    workspace: Workspace,
) -> Reads[list[Members]]:
    """``selected`` is sorted, and ``neighbours`` has the sorted columns that could stand in for each."""
    ((sample, coef, score, slope),) = yield from workspace.together([_refitted(workspace, settings, selected)])
    count, fixed = workspace.matrix.shape[0], sample.fixed
    weight, used = sample.weight * slope, np.ones(len(sample.rows))
    dispersion = np.square(sample.weight * score).sum() / weight.sum()
    precision, scaling = inverse(gram(fixed, weight)), workspace.scaling(selected)
    vectors = np.zeros((3 + len(fixed), count))
    vectors[:3, sample.rows], vectors[3:, sample.rows] = (used, weight, sample.weight * score), fixed * weight
    values = None if workspace.matrix.by_column else workspace.working_set.values(selected, workspace.working_set.rows)
    if values is not None:
        held = workspace.working_set.rows
        values = np.pad(values, [(0, 0), (held.start, count - held.stop)])
    columns = np.unique(np.concatenate(neighbours))
    places = [np.searchsorted(columns, own) for own in neighbours]
    found = neighbour_products(engine, columns, vectors, Leads(selected, scaling.fill, values), places)
    totals, across = found.shared[0], found.shared[3:]
    through, sum_of_squares = precision @ across, found.squares[0] - totals**2 / len(used)
    information = found.squares[1] - np.einsum("ij,ij->j", across, through)
    scores = found.shared[2] - fixed @ (sample.weight * score) @ through
    varies, sets = (information > CONSTANT * found.squares[1]) & (sum_of_squares > 0), []
    if varies.sum() >= MANY_COLUMNS:
        dispersion *= max(np.median(scores[varies] ** 2 / information[varies]) / (dispersion * MEDIAN_CHI_SQUARED), 1)
    leads, slopes = np.searchsorted(columns, selected), coef[len(fixed) :] / scaling.scale
    for own, lead, effect, (plain, weighted) in zip(places, leads, slopes, found.own, strict=True):
        # The score of each neighbour if the selected column were left out, with the fixed terms projected out.
        partial_score = scores[own] + effect * (weighted - across[:, lead] @ through[:, own])
        overlap = (plain - totals[lead] * totals[own] / len(used)) / np.sqrt(sum_of_squares[lead])
        evidence = np.where(varies[own], partial_score**2 / (2 * dispersion * information[own]), -np.inf)
        chance = np.exp(evidence - evidence.max())
        order = np.argsort(-chance, kind="stable")
        chance = chance[order] / chance.sum()
        last = chance[min(np.searchsorted(np.cumsum(chance), level), len(chance) - 1)]
        members = order[chance >= last * (1 - TIE * max(evidence.max(), 1))]
        sets.append(
            Members(
                columns[own[members]],
                chance[: len(members)],
                np.minimum(overlap[members] ** 2 / sum_of_squares[own[members]], 1),
            )
        )
    return sets


def _refitted(
    workspace: Workspace, settings: Settings, selected: np.ndarray
) -> Search[tuple[Sample, np.ndarray, np.ndarray, np.ndarray]]:
    """The rows that the fit used, its coefficients, and each row's score and that score's slope."""
    sample = workspace.sample
    if len(lost := np.setdiff1d(selected, (yield Fetch(selected)))):
        raise ValueError(
            f"Column {lost[0]} of X, which the model uses, is constant or a copy here. Pass the data of the fit."
        )
    null = null_fit(workspace, sample, settings)
    fit = minimise(workspace.design(sample, selected), null.family, null.coef_on(selected))
    if settings.drop_spoiled:
        sample = without_far_rows(workspace, sample, fit, np.ones(len(sample.rows)))
        spoiled, _ = yield from judge_rows(workspace, sample, fit, settings.codes)
        sample = sample.take(~spoiled)
    final = final_estimate(workspace, sample, fit)
    prediction = workspace.design(sample, selected).collect(partial(predictions, final.coef))
    return sample, final.coef, *final.equation(prediction, sample.y)
