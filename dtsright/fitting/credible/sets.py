"""Which feature is the true one.

For each selected feature, the others are held fixed, and each neighbour is weighed by exp(z**2 / 2) for its z in the
feature's place, as one of SuSiE's single effects does. ``joint`` then sets the nearby signals free. The loss is the
fit's. Effects that are too small to select add to every z², so among many neighbours those are divided by their genomic
inflation factor. A z² that rests on a few rows, as that of a singleton in a case does, is brought down to its
likelihood ratio.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtsright.execute.process import release_memory
from dtsright.fitting.credible.joint import Joint, Signal, joints
from dtsright.fitting.credible.neighbours import Leads, Neighbours
from dtsright.fitting.credible.refit import refitted
from dtsright.fitting.credible.screen import FEWEST_ROWS, Freed, Screen
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import Workspace
from dtsright.kernels.columns import DenseColumns, as_columns
from dtsright.kernels.genotypes import Masks
from dtsright.passes.engine import Engine
from dtsright.passes.regions import SomeRows
from dtsright.passes.requests import Reads
from dtsright.stats.algebra import gram, inverse
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample
from dtsright.stats.score_test import CONCENTRATED, chi_squared_variance
from dtsright.stats.stack import spread

CONSTANT = 1e-13  # of a column's sum of squares: a variance below it is rounding
MANY_COLUMNS, MEDIAN_CHI_SQUARED = 2000, 0.455
UNLINKED, MOST_UNLINKED = 0.1, 0.25  # an r²; and the share of a set that may be below it, if that is to be one locus
LEAST_ODDS = 0.02  # against the lead: with less, a neighbour is rarely in a set, and rough evidence will do
JOINT_ROWS, LEAST_SPARE = 4096, 0.1
TIE = 1e-5  # copies of a column have the same probability, but for rounding


@dataclass(frozen=True)
class Members:
    columns: np.ndarray  # the likeliest first
    probability: np.ndarray
    r2: np.ndarray  # with the selected column
    resolved: bool  # if not, it has been cut to the selected column


class _Loci(NamedTuple):
    sample: Sample  # weighted by the slopes of the rows' scores
    score: np.ndarray  # weighted
    selected: np.ndarray
    effects: np.ndarray  # in the data's units
    neighbours: list[np.ndarray]
    spare: float  # the share of the rows that the fit's terms leave, by which its scores vary too little


def credible_members(
    engine: Engine,
    settings: Settings,
    selected: np.ndarray,
    slopes: np.ndarray,
    neighbours: list[np.ndarray],
    level: float,
    workspace: Workspace,
) -> Reads[list[Members]]:
    """``selected`` is sorted, and has the model's ``slopes``. ``neighbours`` has each one's sorted stand-ins."""
    sample, coef, score, slope = yield from refitted(workspace, settings, selected, slopes)
    effects = coef[len(sample.fixed) :] / workspace.scaling(selected).scale
    spare = 1 if settings.family.has_events else max(1 - len(coef) / len(sample.rows), LEAST_SPARE)
    loci = _Loci(
        replace(sample, weight=sample.weight * slope), sample.weight * score, selected, effects, neighbours, spare
    )
    is_large = engine.matrix.by_column and len(sample.rows) >= FEWEST_ROWS
    found = _screened(engine, workspace, loci) if is_large else _weighed(engine, workspace, loci)
    every = joints(
        [
            Signal(lead, its[3, own == lead].item(), own, its[0], its[1], its[2], len(sample.rows))
            for lead, own, its in zip(selected.tolist(), neighbours, found, strict=True)
        ]
    )
    return [
        smallest_set(each.own.columns, evidence, each.own.r2, each.own.columns == each.own.lead, level)
        for each, evidence in zip(every, _joint_evidence(engine, loci.sample, every), strict=True)
    ]


def _joint_evidence(engine: Engine, sample: Sample, every: list[Joint]) -> Iterator[np.ndarray]:
    """Some rows will do for the correlations, as they only correct evidence that comes from all."""
    some, matrix = sample.thinned(JOINT_ROWS + 2 * len(sample.fixed)), engine.matrix
    columns = np.unique(np.concatenate([each.columns for each in every]))
    freed = Freed(replace(some, weight=np.maximum(some.weight, 0)))
    stored = SomeRows("Comparing the neighbours", columns, some.rows).array(engine)
    values = as_columns(stored, matrix.missing) if matrix.is_large else DenseColumns(stored, matrix.missing)
    present, total, _ = values.counts(Masks(values.height))
    means = total / np.maximum(present, 1)

    def evidence(joint: Joint) -> np.ndarray:
        if not len(own := columns.searchsorted(joint.columns)):
            return joint.own.evidence
        return joint.evidence(freed.correlations(values.take(own).standardised(Scaling.about(means[own]), np.float32)))

    return map(evidence, every)


def _screened(engine: Engine, workspace: Workspace, loci: _Loci) -> list[np.ndarray]:
    """``_weighed``, from a first look, for all neighbours but those that may come near the best.

    In its lead's place, a neighbour has its own z now, plus their correlation times the lead's.
    """
    sample, score, selected, effects, neighbours, spare = loci
    weight = np.maximum(sample.weight, 0)  # a robust score falls in the tails
    even = replace(sample, weight=weight * (sample.size / weight.sum()))
    seen = Screen(workspace, even, score, selected, neighbours).glance(engine)
    release_memory()  # a scheduler in this process has only now let go of its copy of the covariates
    dispersion, varies = score @ score / sample.size / spare, seen.information > 0
    z = seen.scores / np.sqrt(dispersion * np.where(varies, seen.information, np.inf))
    inflation = _inflation(z[varies & np.isin(seen.columns, np.concatenate(neighbours), kind="table")] ** 2)
    of_leads = effects * np.sqrt(seen.information[np.searchsorted(seen.columns, selected)] / dispersion)
    found, are_near = [], []
    for lead, own, r, error, its in zip(selected, neighbours, seen.correlations, seen.errors, of_leads, strict=True):
        places, r = np.searchsorted(seen.columns, own), np.where(own == lead, 1, r)
        size = np.abs(z[places] + r * its)
        evidence, unit = np.where(varies[places], size**2 / (2 * inflation), -np.inf), np.sqrt(inflation)
        found.append(np.array([evidence, r**2, z[places] / unit, r * its / unit]))
        least = size[own == lead] ** 2 + 2 * inflation * np.log(LEAST_ODDS)
        are_near.append(((size + error * abs(its)) ** 2 >= least) | (own == lead))
    if near := [locus for locus, its in enumerate(are_near) if its.sum() > 1]:
        rivals = _Loci(
            sample, score, selected[near], effects[near], [neighbours[at][are_near[at]] for at in near], spare
        )
        for at, exact in zip(near, _weighed(engine, workspace, rivals, inflation), strict=True):
            is_lead = neighbours[at] == selected[at]
            found[at][0] += exact[0, is_lead[are_near[at]]] - found[at][0, is_lead]  # the others keep their odds
            found[at][:, are_near[at]] = exact
    return found


def _inflation(chi_squared: np.ndarray) -> float:
    return max(float(np.median(chi_squared)) / MEDIAN_CHI_SQUARED, 1) if len(chi_squared) >= MANY_COLUMNS else 1


def _weighed(engine: Engine, workspace: Workspace, loci: _Loci, inflation: float | None = None) -> list[np.ndarray]:
    """For each locus, four rows on its neighbours.

    They are the log evidence in the lead's place, the r² with the lead, the z that is left, and the lead's part of z.
    """
    sample, score, selected, effects, neighbours, spare = loci
    count, fixed = workspace.matrix.shape[0], sample.fixed
    weight, used = sample.weight, np.ones(len(sample.rows))
    dispersion = score @ score / weight.sum()
    precision, scaling = inverse(gram(fixed, weight)), workspace.scaling(selected)
    held, values = workspace.working_set, None
    if not workspace.matrix.by_column:
        values = np.pad(held.values(selected, held.rows), [(0, 0), (held.rows.start, count - held.rows.stop)])
    workspace.release()
    vectors = spread(np.array([used, weight, score**2, score]), sample.rows, count)
    terms = np.zeros((len(fixed), count), np.float32 if workspace.matrix.stays_packed else float)
    for term, own in zip(fixed, terms, strict=True):
        own[sample.rows] = term * weight
    columns = np.unique(np.concatenate(neighbours))
    places = [np.searchsorted(columns, own) for own in neighbours]
    found = Neighbours(columns, vectors, terms, Leads(selected, scaling.fill, values), places).products(engine)
    totals, across = found.shared[0], found.shared[4:]
    through, sum_of_squares = precision @ across, found.squares[0] - totals**2 / len(used)
    information = found.squares[1] - np.einsum("ij,ij->j", across, through)
    scores, means = found.shared[3] - fixed @ score @ through, totals / len(used)
    observed = found.squares[2] - means * (2 * found.shared[2] - means * (score @ score))
    expected = dispersion * (found.squares[1] - means * (2 * found.shared[1] - means * weight.sum()))
    excess = observed / np.maximum(expected, 1e-300)
    overstated = np.where(excess > CONCENTRATED, chi_squared_variance(excess, np.ones(len(excess))), 1)
    varies, sets = (information > CONSTANT * found.squares[1]) & (sum_of_squares > 0), []
    dispersion /= spare
    dispersion *= inflation or _inflation(scores[varies] ** 2 / (dispersion * information[varies]))
    leads = np.searchsorted(columns, selected)
    for own, lead, effect, (plain, weighted) in zip(places, leads, effects, found.own, strict=True):
        # The score of each neighbour if the selected column were left out, with the fixed terms projected out.
        parts = np.array([scores[own], effect * (weighted - across[:, lead] @ through[:, own])])
        overlap = (plain - totals[lead] * totals[own] / len(used)) / np.sqrt(sum_of_squares[lead])
        variance = dispersion * information[own] * overstated[own]
        parts /= np.sqrt(np.where(varies[own], variance, np.inf))
        evidence = np.where(varies[own], parts.sum(axis=0) ** 2 / 2, -np.inf)
        r2 = np.minimum(overlap**2 / sum_of_squares[own], 1)
        sets.append(np.array([evidence, r2, *parts]))
    return sets


def probabilities(evidence: np.ndarray) -> np.ndarray:
    chance = np.exp(evidence - evidence.max())
    return chance / chance.sum()


def smallest_set(
    columns: np.ndarray, evidence: np.ndarray, r2: np.ndarray, is_selected: np.ndarray, level: float
) -> Members:
    chance = probabilities(evidence)
    order = np.argsort(-chance, kind="stable")
    last = chance[order[np.searchsorted(np.cumsum(chance[order])[:-1], level)]]
    members = order[chance[order] >= last * (1 - min(TIE * max(evidence.max(), 1), 0.01))]
    if not (resolved := bool(np.mean(r2[members] < UNLINKED) <= MOST_UNLINKED)):
        members = np.flatnonzero(is_selected)
    return Members(columns[members], chance[members], r2[members], resolved)
