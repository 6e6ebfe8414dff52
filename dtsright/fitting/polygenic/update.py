"""One pass of the sampler: each window's score against the residual, sampling inside it, and the residual's update."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dtsright.fitting.polygenic.gibbs import sample_window
from dtsright.fitting.polygenic.prior import TILT_SUMS
from dtsright.fitting.polygenic.residuals import Residuals
from dtsright.fitting.polygenic.summaries import Summarising, WindowSummary
from dtsright.kernels.columns import Columns
from dtsright.kernels.genotypes import Ordered, Vectors
from dtsright.matrix.spans import shifted
from dtsright.passes.reader import Arrays
from dtsright.stats.algebra import times
from dtsright.stats.regression import Scaling

STIFF = 1.5  # less needs no shorter steps, and is mostly chance, which would pass for evidence against any effect
RECENT_DRAWS = 32  # windows, which is one or more for each thread
# Over the slabs; the rest of a pass's results are by column.
SUMMED = ("counts", "tilting", "posterior_variance", "explained", "change", "apart")


@dataclass(frozen=True)
class Update:
    """What one chain does in one pass. It is a step of Fisher scoring: a row's score falls as its η rises.

    It falls in proportion, so a pass needs neither y nor the covariates. Effects are in the units of ``WindowSummary``.
    """

    summariser: Summarising
    score: Ordered  # weighted, of every row of X
    fixed_score: np.ndarray  # its products with the fixed terms
    curvature: float
    variances: np.ndarray  # of the prior's components, the spike first
    shares: np.ndarray
    tilt: float
    iterations: int
    exact: bool  # whether η follows the sample, as in Gibbs sampling, or the posterior mean
    seed: tuple[int, int]
    coef: np.ndarray  # those that η has, from column ``first`` on
    state: np.ndarray
    stiffness: np.ndarray  # see ``measured_stiffness``; NaN until it has been measured
    first: int = 0

    def request_key(self) -> tuple[Any, ...]:
        others = (getattr(self, each.name) for each in fields(self)[2:])
        return "Pass", self.summariser, self.score.values, *others  # as checkpoints name it

    def of_columns(self, columns: slice) -> dict[str, Any]:
        """The fields that belong to these columns, for ``replace``."""
        own = {name: getattr(self, name)[columns] for name in ("coef", "state", "stiffness")}
        return own | {"first": columns.start}

    def start(self) -> Arrays:
        """``explained`` is the regression of X δ, for the effects' change δ, on the fixed terms. X δ is ``change``."""
        sizes = {"counts": len(self.shares), "posterior_variance": 1, "explained": len(self.fixed_score)}
        sizes |= {"tilting": TILT_SUMS} | dict.fromkeys(("unit", "fill"), len(self.coef))
        return {name: np.zeros(size) for name, size in sizes.items()} | {
            "coef": self.coef.copy(),
            "state": self.state.copy(),
            "stiffness": self.stiffness.copy(),
        }

    def sample(
        self, state: Arrays, columns: slice, window: Columns, summary: WindowSummary, products: np.ndarray
    ) -> np.ndarray:
        """Samples a window's effects on a quadratic model of the loss, and gives their change in the data's units.

        With the fixed terms F projected out, the score of its columns X is X's - A'F's, for the rows' scores s and
        A = ``through``. ``products`` is X's.
        """
        own, per_unit = shifted(columns, self.first), summary.per_unit
        fixed_score = self.fixed_score - self.curvature * (self.summariser.fixed_gram @ state["explained"])
        if np.isnan(state["stiffness"][own.start]):
            state["stiffness"][own] = self.measured_stiffness(window, summary)
        coef, triangle = state["coef"][own], summary.scaled_triangle(state["stiffness"][own])
        mean, variance = sample_window(
            triangle, (products - fixed_score @ summary.through) * per_unit, self.curvature, coef, state["state"][own],
            summary.log_sd, (self.variances, self.shares, self.tilt), self.draws(columns),
            (state["counts"], state["tilting"]),
        )  # fmt: skip
        state["posterior_variance"] += variance
        return (mean - coef) * per_unit

    def move(self, state: Arrays, columns: slice, summary: WindowSummary, change: np.ndarray) -> None:
        own = shifted(columns, self.first)
        state["coef"][own] += change * summary.unit
        state["explained"] += summary.through @ change
        state["unit"][own], state["fill"][own] = summary.unit, summary.scaling.fill

    def draws(self, columns: slice) -> np.ndarray:
        return _draws(self.seed, self.iterations, columns.start, columns.stop)

    def measured_stiffness(self, window: Columns, summary: WindowSummary) -> np.ndarray:
        """The root of each column's Σ x² s² over its expectation, and at least 1, to scale its Gram matrix by.

        A rare variant's carriers may hold many times the expected cases. Once it fits them, the loss curves that many
        times more sharply than the average row's, and steps that ignored this would swing ever wider.
        """
        observed, expected = window.square_products(self._variances, summary.scaling)
        ratio = observed / np.where(expected > 0, expected, np.inf)
        return np.sqrt(np.where(ratio > STIFF, ratio, 1))

    @cached_property
    def _variances(self) -> Vectors:
        weight = self.summariser.weight
        squares = np.divide(np.square(self.score.values, dtype=float), weight, np.zeros(len(weight)), where=weight > 0)
        return Vectors(np.array([squares, weight * squares.sum() / weight.sum()]))

    def finish(self, state: Arrays) -> Arrays:
        return state | {"apart": np.array([self._squared_change(state)]), "change": state["change"].astype(np.float32)}

    def conclude(self, total: Arrays) -> Arrays:
        """With relatives or ancestry every slab explains the same signal, so the sum of their changes is damped."""
        share = min(total["apart"].item() / max(self._squared_change(total), 1e-300), 1)
        return total | {
            "coef": self.coef + share * (total["coef"] - self.coef),
            "change": share * total["change"],
            "explained": share * total["explained"],
            "share": np.array([share]),
        }

    def _squared_change(self, state: Arrays) -> float:
        """The weighted sum of squares of the change in η, beyond the fixed terms."""
        explained, whole = state["explained"], times(self.summariser.weight, state["change"] ** 2)
        return float(whole - explained @ self.summariser.fixed_gram @ explained)


def visit(
    updates: Sequence[Update], windows: Iterable[tuple[slice, Columns, Sequence[WindowSummary]]]
) -> Iterator[Arrays]:
    """Takes the chains through the windows together. Each window comes with its summary for each of them."""
    states = [each.start() for each in updates]
    residuals = Residuals([(each.score, each.summariser.ordered_weight, each.curvature) for each in updates])
    for columns, window, summaries in windows:
        ordered, scalings = residuals.follow(window), Scaling.stacked([each.scaling for each in summaries])
        chains = list(zip(updates, states, summaries, strict=True))
        wanted = [
            update.sample(state, columns, window, summary, products)
            for (update, state, summary), products in zip(chains, residuals.products(ordered, scalings), strict=True)
        ]
        added = residuals.add(ordered, np.array(wanted), scalings)  # what rounding leaves is made up at the next visit
        for (update, state, summary), change in zip(chains, added, strict=True):
            update.move(state, columns, summary, change)
    return (state | {"change": change} for state, change in zip(states, residuals.changes(), strict=True))


@lru_cache(maxsize=RECENT_DRAWS)
def _draws(seed: tuple[int, int], iterations: int, first: int, stop: int) -> np.ndarray:
    """Uniform and normal numbers, for each iteration and column. Chains that visit a window together share them."""
    rng, draws = np.random.default_rng([*seed, first]), np.empty((2, iterations, stop - first))
    rng.random(out=draws[0])
    rng.standard_normal(out=draws[1])
    return draws
