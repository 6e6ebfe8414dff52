"""Passes over windows that this process holds."""

import numpy as np

from dtsright.design.spill import Shelf
from dtsright.fitting.polygenic.chain import Chain
from dtsright.fitting.polygenic.passes import Pass
from dtsright.fitting.polygenic.slabs import cut_windows
from dtsright.kernels.genotypes import EXACT_BYTES
from dtsright.passes.reader import Arrays
from dtsright.passes.windows import as_window

FITS_AT_ONCE = 2


class Serial:
    def __init__(self, chain: Chain) -> None:
        workspace, self.chain = chain.workspace, chain
        self.fixed, self.rows = chain.on_all_rows(chain.sample.fixed), chain.sample.rows
        self.windows, held = cut_windows(workspace.features), workspace.working_set
        self.shelf = Shelf(held.room // FITS_AT_ONCE)
        for columns in self.windows:
            values = np.zeros((columns.stop - columns.start, workspace.matrix.shape[0]), workspace.matrix.dtype)
            values[:, held.rows] = held.values(np.r_[columns], held.rows)
            window = as_window(values, workspace.matrix.missing)
            summary = chain.summariser(window)
            self.shelf.append((window, summary), window.nbytes + summary.nbytes)

    def run(self, step: Pass) -> Arrays:
        """A sample leaps too far for one quadratic model, so there every window has the loss's own score."""
        state, fixed, chain = step.start(), self.fixed, self.chain
        score = np.zeros(fixed.shape[1])
        for number, columns in enumerate(self.windows):
            window, summary = self.shelf[number]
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
        for number, columns in enumerate(self.windows):
            window, summary = self.shelf[number]
            shift = (mean["expected"] - mean["coef"])[columns] / np.where(summary.unit > 0, summary.unit, np.inf)
            explained += summary.through @ window.add_combination(
                shift, summary.centre, summary.fill, EXACT_BYTES, change
            )
        linear = mean["linear"] + (change - explained @ self.fixed)[self.rows]
        return mean | {"coef": mean["expected"], "linear": linear, "fixed": mean["fixed"] - explained}
