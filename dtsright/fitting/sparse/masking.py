"""Masking: a column that matters can have a weak marginal score, where its correlates cancel its effect."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from dtsright.families.base import Fit
from dtsright.fitting.sparse.moves import OVERSHOOT
from dtsright.fitting.sparse.subset import Exploration
from dtsright.fitting.workspace import Workspace
from dtsright.stats.algebra import inverse
from dtsright.stats.bordered import Bordered
from dtsright.stats.regression import Piece
from dtsright.stats.sample import Sample

MASKED_SHARE = 0.25  # of the residual variance: where the overshoot explains less, little signal can be masked
CHANCE_OFFSET = 3.3  # the i-th largest of p chi-squared values is about 2 log(p / i) less this
CORRELATED = 0.5  # the share of a column's variance that others explain
OVERLAPPING = 0.25  # the same, for the candidates, of which the overfitted support has the nearest to only some
TOP_SHARE, FEWEST_SCORES = 5, 10  # the top fifth of the scores at the most are compared with chance
LEAST_INFLATION, INFLATION_NOISE = 1.15, 2  # the second, over the root of their number, allows for luck
MASKING_ROWS = 10_000  # with more, neighbours are not suspected of masking each other
MOST_COLUMNS = 48  # that are looked at


def may_be_masked(
    workspace: Workspace, rows: Sample, size: float, fit: Fit, beyond: Exploration, candidates: np.ndarray
) -> bool:
    """Whether screening should look further, which costs passes that easy data do not need.

    It should if forward steps past the best support gain more than the order statistics of p chi-squared values do,
    or if the columns have a large R² on each other. ``rows`` are some ordinary ones, out of a sample of this ``size``.
    """
    gains = beyond.gains[:OVERSHOOT]
    ranks = np.arange(1, len(gains) + 1)
    chance = np.maximum(2 * np.log(max(workspace.features - len(fit.columns), 1) / ranks) - CHANCE_OFFSET, 1)
    if gains.sum() > max(chance.sum(), MASKED_SHARE * size):  # the loss keeps falling faster than chance allows
        return True
    if _explained(workspace, rows, fit.columns, fit.columns) > CORRELATED:  # hidden factors
        return True
    # Neighbours are always correlated, and seldom mask each other, so that counts only where rows are few.
    others = np.setdiff1d(candidates, beyond.overfitted.columns)
    return size <= MASKING_ROWS and _explained(workspace, rows, others, beyond.overfitted.columns) > OVERLAPPING


def _explained(workspace: Workspace, rows: Sample, columns: np.ndarray, by: np.ndarray) -> float:
    """The median share of a column's variance, beyond the fixed terms, that the other columns of ``by`` explain."""
    columns, by = (part[:: 1 + len(part) // min(MOST_COLUMNS, len(rows.rows) // 4)] for part in (columns, by))
    if not len(columns) or len(by) < 2:
        return 0.0
    design = workspace.dense_design(rows, np.union1d(columns, by))
    products = Bordered.each(design.sum(partial(_products, design.fixed, np.arange(design.size))))[0].reduced
    wanted, given = (np.searchsorted(design.columns, part) for part in (columns, by))

    def left(inside: np.ndarray) -> np.ndarray:
        precision = inverse(products[np.ix_(inside, inside)])
        across = products[np.ix_(inside, wanted)]
        variances = np.diag(products)[wanted] - np.einsum("ij,ij->j", across, precision @ across)
        own = np.isin(wanted, inside)
        variances[own] = 1 / np.diag(precision)[np.searchsorted(inside, wanted[own])]
        return variances / max(len(rows.rows) - design.fixed - len(inside), 1)

    return float(np.median(1 - left(given) / np.maximum(left(given[:0]), 1e-300)))


def _products(fixed: int, terms: np.ndarray, piece: Piece) -> tuple:
    return tuple(piece.grams(fixed, [terms], np.ones(len(piece.y))))


def holds_small_effects(
    scores: np.ndarray, gains: np.ndarray, features: int, permuted: np.ndarray | None = None
) -> bool:
    """Whether the best ``scores`` outside a support, or without any the ``gains`` beyond it, are well above chance.

    The measure is a genomic inflation factor: their median ratio to the quantiles of p chi-squared values, or to
    the best scores against ``permuted`` residuals where those are larger.
    """
    count = min(len(scores), features // TOP_SHARE)
    squares = np.square(scores[:count]) if len(scores) else gains[: min(OVERSHOOT, features // 2)]
    if len(squares) < FEWEST_SCORES:
        return False
    chance = np.square(ndtri((np.arange(len(squares)) + 0.5) / (2 * features)))
    if permuted is not None:
        chance[: len(permuted)] = np.maximum(chance[: len(permuted)], np.square(permuted[: len(chance)]))
    return bool(np.median(squares / chance) > LEAST_INFLATION + INFLATION_NOISE / np.sqrt(len(squares)))
