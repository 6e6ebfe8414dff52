"""The covariance of Cox's estimate.

The partial likelihood's Hessian is Σ w μ x x' less, for each event, the square of the mean x of the rows at risk. That
mean changes slowly, so with many events those in a period share one, and no row needs to meet another.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtsright.stats.algebra import bounded_exp, gram, inverse
from dtsright.stats.grouped import joint_covariance
from dtsright.stats.regression import Piece, Rows
from dtsright.stats.survival import Baseline, RiskSets

EXACT_CELLS = 2**22  # rows times events, up to which each event is a period of its own
EVEN_PERIODS, MOST_PERIODS = 16, 512
PERIODS_PER_TURNOVER = 5  # further ones, each time that the events have taken away a risk set's worth of risk
PERIODS_AT_ONCE = 32


@dataclass(frozen=True)
class _Periods:
    """Runs of the events' turns; see ``RiskSets``."""

    edges: np.ndarray
    starts: np.ndarray  # of each time's turns
    hazard: np.ndarray  # before each turn
    tied: np.ndarray  # likewise
    baseline: Baseline

    def events(self, y: np.ndarray, prediction: np.ndarray, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Two (periods, rows) arrays: the events that each row had, and those that it should have had."""
        first, own, stop = self.starts[y["first"]], self.starts[y["last"]], self.starts[y["last"] + 1]
        edges, risk = self.edges[part.start : part.stop + 1, None], bounded_exp(prediction)
        in_ties = np.clip(edges, own, stop)
        had = np.diff(in_ties, axis=0) * (y["event"] / np.maximum(stop - own, 1))
        exposure = np.diff(self.hazard[np.clip(edges, first, stop)] - y["event"] * self.tied[in_ties], axis=0)
        # The sums lose a hazard that is tiny because the row's own risk is huge. It belongs with the row's event.
        whole = (self.hazard[stop] - y["event"] * self.tied[stop]) - (self.hazard[first] - y["event"] * self.tied[own])
        return had, risk * (exposure + had * (self.baseline.exposure(y) - whole))


def covariance(design: Rows, coef: np.ndarray, baseline: Baseline, ridge: float) -> Any:
    """The inverse Hessian or, with unequal weights, Lin and Wei's sandwich. The intercept has no part in it."""
    sample, groups = design.sample, design.groups
    periods, weights = _periods(design, coef, baseline)
    sums, *blocks = design.sum(partial(_hessian_sums, periods, coef, groups))
    means, breads = sums / weights[:, None], []
    for group, block in zip(groups, blocks, strict=True):
        hessian = block - sums[:, group].T @ means[:, group] + ridge * np.eye(len(group))
        hessian[0] = hessian[:, 0] = 0
        hessian[0, 0] = block[0, 0]
        breads.append(inverse(hessian))
    if np.ptp(sample.weight):
        meats = design.sum(partial(_score_products, periods, coef, groups, means))
        breads = [bread @ (meat + ridge * np.eye(len(meat))) @ bread for bread, meat in zip(breads, meats, strict=True)]
    return joint_covariance(len(sample.fixed), groups, breads, sample.size)


def _periods(design: Rows, coef: np.ndarray, baseline: Baseline) -> tuple[_Periods, np.ndarray]:
    """The periods, and the weight of each one's events. They are short where few rows hold most of the risk."""
    sample = design.sample
    sets = RiskSets(sample.y, len(baseline.hazard))
    risk = sample.weight * bounded_exp(design.predictions(coef))
    share, faced = sets.at_turns(risk, sample.weight)
    edges = np.arange(len(share) + 1)
    if len(risk) * len(share) > EXACT_CELLS:
        leaving = risk[sets.events[np.argsort(sets.last[sets.events], kind="stable")]]
        lengths = np.cumsum(np.minimum(EVEN_PERIODS / len(share) + PERIODS_PER_TURNOVER * leaving / faced, 1))
        number = np.ceil(lengths * min(MOST_PERIODS / lengths[-1], 1))
        edges = np.r_[0, np.flatnonzero(np.diff(number)) + 1, len(share)]
    hazard, tied = (np.append(0, np.cumsum(values)) for values in (share / faced, share / faced * sets.gone))
    return _Periods(edges, sets.starts, hazard, tied, baseline), np.add.reduceat(share, edges[:-1])


def _hessian_sums(periods: _Periods, coef: np.ndarray, groups: list[np.ndarray], piece: Piece) -> tuple:
    prediction = piece.predict(coef)
    sums = [
        piece.products(
            piece.weight * periods.events(piece.y, prediction, slice(at, at + PERIODS_AT_ONCE))[1], exact=True
        )
        for at in range(0, len(periods.edges) - 1, PERIODS_AT_ONCE)
    ]
    weight = piece.weight * bounded_exp(prediction) * periods.baseline.exposure(piece.y)
    return np.concatenate(sums), *(piece.gram(group, weight) for group in groups)


def _score_products(
    periods: _Periods, coef: np.ndarray, groups: list[np.ndarray], means: np.ndarray, piece: Piece
) -> tuple:
    """The Gram matrices of the score residuals, Σ (events had - expected) (x - the period's mean)."""
    residuals = np.subtract(*periods.events(piece.y, piece.predict(coef), slice(0, len(means))))
    total = residuals.sum(axis=0)
    return tuple(
        sum(
            gram(x * total[run] - means[:, group].T @ residuals[:, run], piece.weight[run] ** 2)
            for run, x in piece.dense_runs(group)
        )
        for group in groups
    )
