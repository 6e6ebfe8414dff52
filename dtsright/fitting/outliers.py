"""Rows that are no part of the noise's tail. Left in, they would pass for skew, or draw in columns that fit them."""

from functools import partial
from itertools import chain

import numpy as np
from scipy.special import bdtrc

from dtsright.families.base import Family, Fit
from dtsright.fitting.newton import profiled
from dtsright.fitting.workspace import Workspace
from dtsright.passes.requests import Reads
from dtsright.stats.algebra import without_terms
from dtsright.stats.regression import Piece
from dtsright.stats.sample import Sample
from dtsright.stats.scaling import without_wild
from dtsright.stats.score_test import bonferroni_z

GROSS = 5  # residuals beyond this many scales
FAR = (12, 6, 3)  # leverage, in units of the median row's
WILD_CELL, CARRIED = 100, 3  # robust scales; beyond the second lie the carriers of a rare variant
MOST_SPOILED = 0.3  # of the rows; more than that is a second population, not a fault
MOST_LONE = 0.1  # of the rows, or of the events; with more, it is the fit that is implausible
DETERMINED = 1e-10  # of the variance of y
SIZE_COLUMNS = (8, 16)  # fewest and most from which a row's size is judged
SIZE_OFFSET = 0.3  # added to each cell, so that a zero does not make the geometric mean zero
MEDIAN_ROWS = 10_000
EXCESS, CHANCE = 3, 0.01  # far rows are suspect if gross this many times as often, and that is this unlikely
TAIL_START = 3  # scales
FEWEST_IN_CLUSTER = 8
FALSE_PREDICTION = 0.001  # the chance that a random cluster seems to be predicted
SUSPECTS = 8  # columns that are looked at closely for that
OUTNUMBERS = 5  # times the rows in the gap; under a Cauchy tail the two counts are about equal


def row_sizes(workspace: Workspace, sample: Sample, candidates: np.ndarray) -> np.ndarray:
    """How large each row is throughout, in units of the typical row. With few columns, all count as typical.

    Genotypes do not count: there a large row is the carrier of a haplotype.
    """
    if len(candidates := candidates[~workspace.is_bounded(candidates)]) < SIZE_COLUMNS[0]:
        return np.ones(len(sample.rows), np.float32)
    columns = candidates[:: -(-len(candidates) // SIZE_COLUMNS[1])]
    sizes = workspace.dense_design(sample, columns).collect(partial(_mean_size, len(sample.fixed)))
    return np.divide(sizes, _typical(sizes) or np.inf, out=sizes)


def without_wild_cells(workspace: Workspace, sample: Sample, candidates: np.ndarray) -> Sample:
    """For a start: a median of blocks breaks down once half of them have such a cell in one column."""
    measured = candidates[~workspace.is_bounded(candidates)]
    wild = workspace.dense_design(sample, measured).collect(partial(_has_far_cell, len(sample.fixed), WILD_CELL))
    return sample.take(~wild) if 0 < wild.mean() < MOST_SPOILED else sample


def without_far_rows(workspace: Workspace, sample: Sample, fit: Fit, sizes: np.ndarray) -> Sample:
    """Drop bad leverage points: rows that are far out among the features, and fail to follow the fit."""
    design = workspace.design(sample, fit.columns)
    family = profiled(design, fit.family, fit.coef)
    measured = fit.fixed + np.flatnonzero(~workspace.is_bounded(fit.columns))
    residual, norm = design.collect(partial(_residual_and_norm, fit.coef, measured, family))
    norm /= max(_typical(norm), 1)
    leverage = np.maximum(norm, sizes, out=norm)  # the norm on the support shows single wild cells
    spoiled = _bad_leverage(np.abs(residual, out=residual) > GROSS, leverage)
    return (
        sample.take(~spoiled)
        if 0 < spoiled.mean() < MOST_SPOILED and _varies(fit.family, sample.y[~spoiled])
        else sample
    )


def judge_clusters(
    workspace: Workspace, sample: Sample, fit: Fit, codes: tuple[float, ...]
) -> Reads[tuple[np.ndarray, np.ndarray]]:
    """Parts the rows whose residuals lie beyond a gap into those that are spoiled, and those that are real events.

    This must wait until selection is over: they may be the carriers of a variant that is still to be found.
    """
    spoiled, real = np.zeros((2, len(sample.rows)), bool)
    if fit.family.is_censored:  # a wrong time shows only at an extreme risk, so the fit would predict every cluster
        return spoiled, real
    residual = workspace.design(sample, fit.columns).collect(partial(_in_scales, fit.coef, fit.family))
    for _ in ("above", "below"):
        spoiled |= (coded := _beyond_gap(residual, 1) & np.isin(sample.y, codes))
        cluster = _beyond_gap(np.where(coded, 0, residual))
        if cluster.any():
            faulty = cluster.mean() < MOST_SPOILED and _varies(fit.family, sample.y[~cluster & ~spoiled])
            (spoiled if faulty and not (yield from _is_predicted(workspace, sample, fit, cluster)) else real)[
                cluster
            ] = True
        residual *= -1
    return spoiled, real


def check_undetermined(sample: Sample) -> None:
    y = without_wild(sample.y)
    if without_terms(y, sample.fixed, sample.weight).var() < DETERMINED * y.var():
        raise ValueError("The covariates determine the response, so nothing is left to test. Is it one of them?")


def coded_rows(y: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    """Marks the numbers that often stand for a missing one, where they lie beyond a gap. It needs no fit."""
    deviations = y - np.median(y)
    deviations /= _typical(np.abs(deviations[deviations != 0]))
    return (_beyond_gap(deviations, 1) | _beyond_gap(-deviations, 1)) & np.isin(y, codes)


def judge_rows(
    workspace: Workspace, sample: Sample, fit: Fit, codes: tuple[float, ...], hidden: np.ndarray
) -> Reads[tuple[np.ndarray, np.ndarray]]:
    """Adds to ``judge_clusters`` the lone rows that a fit of all the effects makes implausible.

    The fit does not yet have the effects of its ``hidden`` columns, so their carriers are spared.
    """
    spoiled, real = yield from judge_clusters(workspace, sample, fit, codes)
    lone = fit.family.implausible(workspace.design(sample, fit.columns), fit) & ~real & ~spoiled
    if lone.any() and len(hidden):
        lone &= ~workspace.dense_design(sample, hidden).collect(partial(_has_far_cell, fit.fixed, CARRIED))
    strata = fit.family.strata(sample.y)
    if (lone if strata is None else lone[strata > 0]).mean() > MOST_LONE:
        return spoiled, real | lone
    return spoiled | lone, real


def _varies(family: Family, y: np.ndarray) -> bool:
    """False if most measurements have one value: the others are then the events, and no faults."""
    return not family.is_least_squares or bool((y == np.median(y)).mean() <= 0.5)


def _is_predicted(workspace: Workspace, sample: Sample, fit: Fit, cluster: np.ndarray) -> Reads[bool]:
    """Whether the fit's own prediction, a covariate or any one feature tells which rows are in the cluster."""
    member = cluster - cluster.mean()
    fitted = workspace.design(sample, fit.columns).predictions(fit.coef)
    for values in chain([fitted], sample.fixed):
        # A few members give a self-normalised score long tails, so it must hold against the plain variance too.
        centred = values - values.mean()
        variance = max(np.square(centred) @ np.square(member), centred.var() * (member @ member))
        if np.ptp(values) and (centred @ member) ** 2 > bonferroni_z(FALSE_PREDICTION, len(fit.coef)) ** 2 * variance:
            return True
    threshold = bonferroni_z(FALSE_PREDICTION, workspace.features)
    (ranking,) = yield from workspace.rank(sample.rows, member[None], SUSPECTS)
    suspects = yield from workspace.fetch(ranking.columns[ranking.scores > threshold])
    if not len(suspects):
        return False
    values = workspace.dense_design(sample, suspects).collect(lambda piece: piece.x[len(sample.fixed) :])
    values -= values.mean(axis=1, keepdims=True)
    return bool(((values @ member) ** 2 > threshold**2 * values.var(axis=1) * (member @ member)).any())


def _typical(values: np.ndarray) -> float:
    return float(np.median(values[:: 1 + len(values) // MEDIAN_ROWS]))


def _mean_size(fixed: int, piece: Piece) -> np.ndarray:
    # A geometric mean, which the few large cells of a sparse or genotype row hardly move.
    return np.exp(np.log(np.abs(piece.x[fixed:]) + SIZE_OFFSET).mean(axis=0)).astype(np.float32)


def _has_far_cell(fixed: int, limit: float, piece: Piece) -> np.ndarray:
    x = piece.x[fixed:]
    return np.maximum(x.max(axis=0, initial=0), -x.min(axis=0, initial=0)) > limit


def _in_scales(coef: np.ndarray, family: Family, piece: Piece) -> np.ndarray:
    """The residuals. Like the sizes, they are only compared with limits, so float32 will do."""
    return family.outlyingness(piece.predict(coef), piece.y).astype(np.float32)


def _residual_and_norm(coef: np.ndarray, terms: np.ndarray, family: Family, piece: Piece) -> np.ndarray:
    squares = np.concatenate([np.einsum("ij,ij->j", x, x) for _, x in piece.dense_runs(terms)])
    return np.array([_in_scales(coef, family, piece), np.sqrt(squares)], np.float32)


def _bad_leverage(gross: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Far rows whose residuals are gross much more often than the others'."""
    near = leverage <= FAR[-1]
    usual = (gross[near].sum() + 1) / (near.sum() + 2)
    spoiled = np.zeros(len(gross), bool)
    for distance in FAR:
        far = (leverage > distance) & ~spoiled
        count, total = int((far & gross).sum()), int(far.sum())
        if count > EXCESS * usual * total and bdtrc(count - 1, total, usual) < CHANCE:
            # Where many are, the rest follow the fit by luck, or because it has bent to them.
            spoiled |= far if count > total / 3 else far & gross
    return spoiled


def _beyond_gap(residual: np.ndarray, fewest: int = FEWEST_IN_CLUSTER) -> np.ndarray:
    """A cluster of large positive residuals with few before it. A real tail thins out as it goes."""
    tail = residual[residual > TAIL_START]
    for edge in TAIL_START * 2 ** np.arange(0, 64, 0.5):
        beyond = int((tail > 2 * edge).sum())
        if not beyond:
            break
        if beyond >= fewest + OUTNUMBERS * ((tail > edge).sum() - beyond):
            return residual > 2 * edge
    return np.zeros(len(residual), bool)
