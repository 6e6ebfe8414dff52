"""The last check of a selection. A loss that levels off takes a large effect in a few rows for outliers.

So the residuals are tested once more, as a standard analysis would test them: by scores that never fall as y rises.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, takewhile

import numpy as np

from dtsright.families.base import Final, Fit
from dtsright.fitting.newton import profiled
from dtsright.fitting.sparse import criterion
from dtsright.fitting.sparse.stepwise import REPEATS, forward
from dtsright.fitting.workspace import Workspace
from dtsright.stats.algebra import without_terms
from dtsright.stats.ranks import normal_ranks
from dtsright.stats.regression import Piece
from dtsright.stats.sample import Sample
from dtsright.stats.score_test import bonferroni_z, chi_squared_variance
from dtsright.stats.stack import stacked

FALSE_ALARMS = 0.001  # in a fit, by Bonferroni's bound
FALSE_REPEATS = 0.05  # likewise, among the columns that are clear on their own. Most can only repeat a selected one.
FEWEST_REPEATS = 100  # that are allowed for, as the noise which made a column clear alone is in both tests
WILD_ROWS = 7  # the largest so many residuals are pulled in, or else one could drown all the others
LOPSIDED = 3  # standard errors between the residuals' mean and the fit
FEWEST_ROWS = 100  # with fewer, the scores are too far from normal
LEAST_VARIANCE = 0.2  # of a row's score, over the average row's


@dataclass(frozen=True)
class MonotoneScores:
    values: np.ndarray  # weighted, of each row
    spread: np.ndarray  # with which their variance may rise
    are_ranks: bool = False  # if so, they are normal however few rows carry a variant


def threshold(features: int, alarms: float = FALSE_ALARMS) -> float:
    """Bonferroni's limit for so many features, on a chi-squared scale."""
    return bonferroni_z(alarms, features) ** 2


def thresholds(features: int, columns: np.ndarray, clear_alone: np.ndarray) -> np.ndarray:
    """A variant that a standard scan would report need only show that it is no mere echo of the selected ones."""
    lenient = threshold(max(len(clear_alone), FEWEST_REPEATS), FALSE_REPEATS)
    return np.where(np.isin(columns, clear_alone), min(lenient, threshold(features)), threshold(features))


def monotone_scores(workspace: Workspace, sample: Sample, fit: Fit | Final) -> list[MonotoneScores]:
    """The plain likelihood's scores. Numbers have normal ranks, and the plain ones too if one tail is the heavier."""
    design = workspace.design(sample, fit.columns)
    prediction = design.predictions(fit.coef)
    if not fit.family.is_least_squares:
        family = profiled(design, fit.family, fit.coef).for_final_fit()
        plain = _centred(_without_wild(family.score(prediction, sample.y)), sample)
        return [MonotoneScores(plain, family.curvature(prediction, sample.y))]
    residual = sample.y - prediction
    tests = [MonotoneScores(_centred(normal_ranks(residual), sample), prediction, are_ranks=True)]
    if abs(sample.weight @ (plain := _without_wild(residual))) > LOPSIDED * np.linalg.norm(sample.weight * plain):
        tests.append(MonotoneScores(_centred(plain, sample), prediction))
    return tests


def _without_wild(scores: np.ndarray) -> np.ndarray:
    place = max(len(scores) - WILD_ROWS - 1, len(scores) // 2)
    limit = max(np.partition(np.abs(scores), place)[place], 1)  # a case's score is up to 1
    return scores.clip(-limit, limit)


def _centred(scores: np.ndarray, sample: Sample) -> np.ndarray:
    return sample.weight * without_terms(scores, sample.fixed, sample.weight)


def hidden_columns(
    workspace: Workspace, sample: Sample, fit: Fit | Final, suspects: np.ndarray, clear_alone: np.ndarray
) -> np.ndarray:
    """The suspects that a test finds beside the fit's columns and each other."""
    strict = max(threshold(workspace.features), criterion.penalty(sample.size, workspace.features, len(fit.columns)))
    columns = fit.columns
    for test in monotone_scores(workspace, sample, fit) if sample.size >= FEWEST_ROWS else ():
        others = np.setdiff1d(suspects, columns)
        squares, variances = _statistics(workspace, sample, others, test)
        is_reported = np.isin(others, clear_alone) & workspace.is_bounded(others)
        least = np.where(is_reported, thresholds(workspace.features, others, clear_alone), strict)
        if (clear := squares > least * variances).any():
            needed = dict(zip(others[clear].tolist(), (least * variances)[clear], strict=True))
            columns = np.union1d(columns, _forward(workspace, replace(sample, y=test.values), columns, needed))
    return np.setdiff1d(columns, fit.columns)


def _statistics(
    workspace: Workspace, sample: Sample, columns: np.ndarray, test: MonotoneScores
) -> tuple[np.ndarray, np.ndarray]:
    """What each column takes off the scores' sum of squares, and the variance by which that is chi-squared."""
    squares, weight = np.square(test.values), sample.weight
    each = np.divide(squares, weight**2, np.zeros(len(weight)), where=weight > 0)
    # One ancestry may have more cases, or more noise, and also variants of its own.
    usual = each - without_terms(each, stacked(np.ones(len(weight)), sample.fixed, test.spread), weight)
    usual = weight**2 * np.maximum(usual, LEAST_VARIANCE * np.average(each, weights=weight))
    rows = Sample(sample.rows, np.column_stack([test.values, squares, usual, weight]), weight, sample.fixed[:0])
    score, (observed, expected, size) = workspace.design(rows, columns).sum(_score_sums, small=True)
    of_calls = expected if test.are_ranks else chi_squared_variance(observed, expected)
    size = np.where(size > 0, size, np.inf)
    return score**2 / size, np.where(workspace.is_bounded(columns), of_calls, np.maximum(observed, expected)) / size


def _score_sums(piece: Piece) -> tuple:
    vectors = np.ascontiguousarray(piece.y.T)
    return piece.products(vectors[0]), piece.square_products(vectors[1:])


def _forward(workspace: Workspace, scores: Sample, inside: np.ndarray, needed: dict[int, float]) -> np.ndarray:
    """Forward selection by least squares, of the columns that gain what is ``needed`` of each."""
    design = workspace.design(scores, np.union1d(inside, list(needed)))
    column = np.r_[np.full(design.fixed, -1), design.columns]  # of each term
    is_new, found = np.isin(column, list(needed)), []
    groups = [group for group in design.groups if is_new[group].any()]
    (target,) = design.sum(_products, small=True)
    grams = chain(*design.sums_by_group(groups, lambda own: partial(_grams, groups[own])))
    for group, gram in zip(groups, grams, strict=True):
        path = forward(gram, target[group], np.flatnonzero(~is_new[group]), REPEATS * np.diag(gram))
        steps = takewhile(lambda step: step[1] > min(needed.values()), path)
        found += [column[group[at]] for at, gain in steps if gain > needed[column[group[at]]]]
    return np.array(found, np.int64)


def _products(piece: Piece) -> tuple:
    return (piece.products(piece.y),)


def _grams(groups: list[np.ndarray], piece: Piece) -> tuple:
    return tuple(piece.gram(group, piece.weight) for group in groups)
