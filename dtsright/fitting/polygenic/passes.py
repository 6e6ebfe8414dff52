"""One pass of the sampler: each window's score against the residual, sampling inside it, and the residual's update."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtsright.engine.tasks import Arrays
from dtsright.engine.windows import Window
from dtsright.families.base import Family
from dtsright.fitting.polygenic.gibbs import sample_window
from dtsright.fitting.polygenic.summaries import Summarising, WindowSummary
from dtsright.matrix.spans import shifted


@dataclass(frozen=True)
class Pass:
    """A ``Visitor``. Effects are in the columns' units; see ``WindowSummary``."""

    summariser: Summarising
    y: np.ndarray  # these three have an entry for every row of X
    weight: np.ndarray
    linear: np.ndarray
    family: Family
    curvature: float
    variances: np.ndarray  # of the prior's components, the spike first
    shares: np.ndarray
    iterations: int
    exact: bool  # whether the residual follows the sample, as in Gibbs sampling, or the posterior mean
    seed: tuple[int, int]
    coef: np.ndarray  # those that ``linear`` has, from column ``first`` on
    state: np.ndarray
    first: int = 0

    def for_slab(self, columns: slice) -> Self:
        return replace(self, coef=self.coef[columns], state=self.state[columns], first=columns.start)

    def start(self) -> Arrays:
        by_column = {name: np.zeros(len(self.coef)) for name in ("unit", "fill")}
        sums = {"counts": np.zeros(len(self.shares)), "posterior_variance": np.zeros(1)}
        terms = {"fixed_change": np.zeros(len(self.summariser.fixed))}
        return {
            "linear": self.linear.copy(),
            "coef": self.coef.copy(),
            "state": self.state.copy(),
            **by_column,
            **sums,
            **terms,
        }

    def visit(self, state: Arrays, columns: slice, window: Window, summary: WindowSummary) -> None:
        """Samples the window's effects on a quadratic model of the loss, with the fixed terms projected out.

        The score of its columns X is (X - F A)' w s, for the rows' scores s, the fixed terms F and A = ``through``.
        """
        own, fixed, live = shifted(columns, self.first), self.summariser.fixed, summary.unit > 0
        per_unit = 1 / np.where(live, summary.unit, np.inf)
        row_score = self.weight * self.family.score(state["linear"], self.y)
        score = (
            window.products(row_score, summary.centre, summary.fill) - fixed @ row_score @ summary.through
        ) * per_unit
        rng = np.random.default_rng([*self.seed, columns.start])
        shape = self.iterations, len(score)
        draws = np.stack([rng.random(shape), rng.standard_normal(shape)], axis=1)
        coef, sample, variances = state["coef"][own], state["state"][own], np.outer(live, self.variances)
        mean, posterior_variance = sample_window(
            summary.triangle,
            score,
            self.curvature,
            coef,
            sample,
            variances,
            np.log(self.shares),
            draws,
            state["counts"],
        )
        state["counts"] -= (~live).sum() * self.shares
        state["posterior_variance"] += posterior_variance
        change = ((sample if self.exact else mean) - coef) * per_unit
        state["fixed_change"] -= (explained := summary.through @ change)
        state["linear"] += window.combination(change, summary.centre, summary.fill) - explained @ fixed
        coef[:] = sample if self.exact else mean
        state["unit"][own], state["fill"][own] = summary.unit, summary.fill

    def finish(self, state: Arrays) -> Arrays:
        return state

    def merge(self, results: Iterable[Arrays]) -> Arrays:
        """With relatives or ancestry every slab explains the same signal, so the sum of their changes is damped."""
        slabs = list(results)
        merged = {name: np.concatenate([slab[name] for slab in slabs]) for name in ("coef", "state", "unit", "fill")}
        merged |= {
            name: np.sum([slab[name] for slab in slabs], axis=0)
            for name in ("counts", "posterior_variance", "fixed_change")
        }
        total, apart = np.zeros(len(self.linear)), 0.0
        for slab in slabs:
            total += (change := slab["linear"] - self.linear)
            apart += self.summariser.weight @ change**2
        share = min(apart / max(self.summariser.weight @ total**2, 1e-300), 1) if len(slabs) > 1 else 1
        coef = self.coef + share * (merged["coef"] - self.coef)
        return merged | {
            "linear": self.linear + share * total,
            "coef": coef,
            "fixed_change": share * merged["fixed_change"],
        }
