"""Passes over windows that this process holds."""

from operator import call

import numpy as np

from dtsright.design.spill import Shelf
from dtsright.fitting.polygenic.chain import Chain
from dtsright.fitting.polygenic.update import Update
from dtsright.kernels.columns import as_columns
from dtsright.passes.reader import Arrays
from dtsright.passes.windows import cut_windows

FITS_AT_ONCE = 2


class Serial:
    def __init__(self, chain: Chain) -> None:
        workspace, self.chain = chain.workspace, chain
        self.fixed, self.rows = chain.on_all_rows(chain.sample.fixed), chain.sample.rows
        held, self.windows = workspace.working_set, []
        shelf = Shelf(held.room // FITS_AT_ONCE)
        for columns in cut_windows(workspace.features)[0]:
            values = np.zeros((columns.stop - columns.start, workspace.matrix.shape[0]), workspace.matrix.dtype)
            values[:, held.rows] = held.values(np.r_[columns], held.rows)
            window = as_columns(values, workspace.matrix.missing)
            summary = chain.summariser(window)
            self.windows.append(shelf.put((columns, window, summary), window.nbytes + summary.nbytes))

    def run(self, step: Update) -> Arrays:
        """A sample leaps too far for one quadratic model, so there every window has the loss's own score."""
        state, fixed, chain = step.start(), self.fixed, self.chain
        score = np.zeros(fixed.shape[1])
        for columns, window, summary in map(call, self.windows):
            if not step.exact:
                step.visit(state, columns, window, summary)
                continue
            linear = chain.linear + state["change"][self.rows] - (state["explained"] @ fixed)[self.rows]
            score[self.rows] = chain.sample.weight * chain.family.sampling_score(linear, chain.sample.y)
            step.sample(state, columns, window, summary, score, fixed @ score)
        return state | {"share": np.ones(1)}

    def rao_blackwellised(self, mean: Arrays) -> Arrays:
        """With the average of the effects' conditional means, which is far less noisy than that of their samples."""
        change, explained = np.zeros(self.fixed.shape[1]), np.zeros(len(self.fixed))
        for columns, window, summary in map(call, self.windows):
            shift = (mean["expected"] - mean["coef"])[columns] / np.where(summary.unit > 0, summary.unit, np.inf)
            explained += summary.through @ window.combine(shift, summary.scaling, change)
        linear = mean["linear"] + (change - explained @ self.fixed)[self.rows]
        return mean | {"coef": mean["expected"], "linear": linear, "fixed": mean["fixed"] - explained}
