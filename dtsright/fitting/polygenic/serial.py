"""Passes over windows that this process holds."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import call

import numpy as np

from dtsright.design.spill import Shelf
from dtsright.fitting.polygenic.chain import Chain
from dtsright.fitting.polygenic.gibbs import sample_windows
from dtsright.fitting.polygenic.summaries import WindowSummary
from dtsright.fitting.polygenic.update import Update, visit
from dtsright.kernels.columns import Columns, DenseColumns, PackedColumns, as_columns
from dtsright.matrix.values import MISSING_CALL
from dtsright.passes.reader import Arrays
from dtsright.passes.windows import WINDOW_COLUMNS, cut_windows, spanning

FITS_AT_ONCE = 2
EXACT_RUNS = 64  # a sample leaps too far for one quadratic model, but not in so small a share of its columns


class Serial:
    """It keeps runs of columns, each with its values and its summary. Unless the chain is exact, a run is a window."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.fixed, self.rows = chain, chain.on_all_rows(chain.sample.fixed), chain.sample.rows
        self._runs: list[Callable[[], tuple[slice, Columns, WindowSummary]]] = []

    def run(self, step: Update) -> Arrays:
        if not self._runs:
            shelf = Shelf(self.chain.workspace.working_set.room // FITS_AT_ONCE)
            self._runs = [shelf.put(run, run[1].nbytes + run[2].nbytes) for run in self._summarised(step)]
        if step.exact:
            state = step.start() | {"expected": np.zeros(len(step.coef)), "change": np.zeros(self.fixed.shape[1])}
            for columns, values, summary in map(call, self._runs):
                assert isinstance(values, DenseColumns)
                self._sample(step, state, columns, values, summary)
        else:
            (state,) = visit([step], ((own, values, [summary]) for own, values, summary in map(call, self._runs)))
        return state | {"share": np.ones(1)}

    def rao_blackwellised(self, mean: Arrays) -> Arrays:
        """With the average of the effects' conditional means, which is far less noisy than that of their samples."""
        change, explained = np.zeros(self.fixed.shape[1]), np.zeros(len(self.fixed))
        for columns, values, summary in map(call, self._runs):
            shift = (mean["expected"][columns] - mean["coef"][columns]) * summary.per_unit
            explained += summary.through @ values.combine(shift, summary.scaling, change)
        linear = mean["linear"] + (change - explained @ self.fixed)[self.rows]
        return mean | {"coef": mean["expected"], "linear": linear, "fixed": mean["fixed"] - explained}

    def _summarised(self, step: Update) -> Iterator[tuple[slice, Columns, WindowSummary]]:
        workspace, summarise = self.chain.workspace, self.chain.summariser
        held, matrix = workspace.working_set, workspace.matrix
        for windows in cut_windows(workspace.features, EXACT_RUNS if step.exact else workspace.features):
            span = spanning(windows)
            stored = np.zeros((span.stop - span.start, matrix.shape[0]), matrix.dtype)
            stored[:, held.rows] = held.values(np.r_[span], held.rows)
            values = as_columns(stored, matrix.missing)
            if not step.exact:
                yield span, values, summarise(values)
                continue
            parts = []
            for columns in windows:
                summary = summarise(window := values.take(np.r_[columns] - span.start))
                if np.isnan(step.stiffness[columns.start]):
                    summary = replace(
                        summary, triangle=summary.scaled_triangle(step.measured_stiffness(window, summary))
                    )
                parts.append(summary)
            if isinstance(values, PackedColumns):  # in one type, so that all formats round alike
                values = DenseColumns(np.ascontiguousarray(values.tiles[0].unpacked().T), MISSING_CALL, compiled=True)
            yield span, values, WindowSummary.side_by_side(parts)

    def _sample(self, step: Update, state: Arrays, own: slice, values: DenseColumns, summary: WindowSummary) -> None:
        """Starts from the loss's own score."""
        chain, score, summariser = self.chain, np.zeros(self.fixed.shape[1]), step.summariser
        linear = chain.linear + (state["change"] - state["explained"] @ self.fixed)[self.rows]
        score[self.rows] = chain.sample.weight * chain.family.sampling_score(linear, chain.sample.y)
        scaling, curvature = summary.scaling, step.curvature
        sample_windows(
            (values.values, values.mark, WINDOW_COLUMNS),
            (scaling.centre, scaling.fill, summary.per_unit, summary.log_sd, summary.triangle, summary.through),
            (score, curvature * summariser.weight, self.fixed @ score, curvature * summariser.fixed_gram, curvature),
            (step.variances, step.shares, step.tilt),
            step.draws(own),
            (state["coef"][own], state["state"][own], state["expected"][own]),
            ((state["counts"], state["tilting"]), state["change"], state["explained"]),
        )
        state["unit"][own], state["fill"][own] = summary.unit, summary.scaling.fill
