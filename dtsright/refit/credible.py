"""Which feature is the true one.

For each selected feature, the others are held fixed, and each neighbour is weighed by exp(z**2 / 2) for its z in the
feature's place, as one of SuSiE's single effects does. The loss is the fit's.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtsright.engine.engine import Engine
from dtsright.engine.reads import Reads
from dtsright.engine.sample import Sample
from dtsright.engine.sweeps.neighbours import neighbour_products
from dtsright.matrix.values import as_float
from dtsright.refit.mean_target import pull_and_slope, target_the_mean
from dtsright.refit.needs import Fetch, Search
from dtsright.refit.newton import EXACT, minimise, residuals
from dtsright.refit.rounds import Settings, null_fit
from dtsright.refit.spoiled import judge_clusters, without_far_rows
from dtsright.refit.workspace import Workspace
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.likelihoods import Logistic

LEAST_SLOPE = 0.05  # of the score, which turns negative in the tails
CONSTANT = 1e-13  # of a column's sum of squares: a variance below it is rounding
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

    def on_all_rows(*vectors: np.ndarray) -> np.ndarray:
        result = np.zeros((len(vectors), count))
        result[:, sample.rows] = vectors
        return result

    def locus(number: int) -> np.ndarray:
        """The score if this feature were left out, and the feature, scaled to length 1."""
        (x,) = as_float(workspace.working_set.values(selected[[number]], sample.rows), workspace.matrix.missing)
        x = np.where(np.isnan(x), np.nanmean(x), x)
        pull = sample.weight * score + weight * x * (coef[len(fixed) + number] / scaling.scale[number])
        x -= x.mean()
        return on_all_rows(pull - weight * (fixed @ pull @ precision @ fixed), x / np.linalg.norm(x))

    columns = np.unique(np.concatenate(neighbours))
    places = [np.searchsorted(columns, own) for own in neighbours]
    found = neighbour_products(engine, columns, on_all_rows(used, weight, *(fixed * weight)), locus, places)
    spread = found.squares[0] - found.shared[0] ** 2 / len(used)
    information = found.squares[1] - np.einsum("ij,ij->j", found.shared[2:], precision @ found.shared[2:])
    varies = (information > CONSTANT * found.squares[1]) & (spread > 0)
    sets = []
    for own, (pull, overlap) in zip(places, found.own, strict=True):
        evidence = np.where(varies[own], pull**2 / (2 * dispersion * information[own]), -np.inf)
        chance = np.exp(evidence - evidence.max())
        order = np.argsort(-chance, kind="stable")
        chance = chance[order] / chance.sum()
        last = chance[min(np.searchsorted(np.cumsum(chance), level), len(chance) - 1)]
        members = order[chance >= last * (1 - TIE * max(evidence.max(), 1))]
        sets.append(
            Members(
                columns[own[members]],
                chance[: len(members)],
                np.minimum(overlap[members] ** 2 / spread[own[members]], 1),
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
    fit = minimise(workspace.design(sample, selected), null.likelihood, null.coef_on(selected), EXACT)
    if isinstance(fit.likelihood, Logistic):
        prediction = sample.y - workspace.design(sample, selected).collect(partial(residuals, fit.coef))
        return sample, fit.coef, *fit.likelihood.terms(prediction, sample.y)[1:]
    if settings.drop_spoiled:
        sample = without_far_rows(workspace, sample, fit, np.ones(len(sample.rows)))
        spoiled, _ = yield from judge_clusters(workspace, sample, fit, settings.codes)
        sample = sample.take(~spoiled)
    final = target_the_mean(workspace, sample, fit)
    coef = np.r_[final.coef[:1] - final.offset, final.coef[1:]]
    score, slope = pull_and_slope(workspace.design(sample, selected).collect(partial(residuals, coef)), final.width)
    return sample, coef, score, np.maximum(slope, LEAST_SLOPE)
