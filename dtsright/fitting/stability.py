"""Selection on many subsamples, which share every sweep."""

from collections.abc import Sequence

import numpy as np

from dtsright.fitting.outliers import row_sizes
from dtsright.fitting.settings import Settings
from dtsright.fitting.sparse.quadratic import Quadratic
from dtsright.fitting.sparse.screening import NEAR, select
from dtsright.fitting.sparse.subset import Selector
from dtsright.fitting.workspace import Workspace
from dtsright.matrix.spans import cut_every
from dtsright.passes.requests import Reads, together

FEWEST_TOGETHER = 25  # subsamples; each further group costs a fit's passes
SUBSAMPLE_ROW_BYTES = 32  # that one subsample's fit holds, per row of X
CLOSE = 0.5  # the r-squared from which two features count as one locus
CORRELATION_ROWS = 4000
COLUMNS_AT_ONCE = 512


def selection_counts(
    workspace: Workspace, subsamples: Sequence[np.ndarray], settings: Settings, fewest: int
) -> Reads[tuple[np.ndarray, np.ndarray]]:
    """How many of the subsamples select each column, and how many select it or a close correlate.

    An automatic sparsity is raised to ``fewest``.
    """

    def support(index: np.ndarray) -> Reads[np.ndarray]:
        sample = workspace.sample.take(index).normalised()
        selection = yield from select(workspace, sample, settings)
        fit = selection.fit
        if settings.sparsity is None and len(fit.columns) < fewest:
            selector = Selector(workspace, selection.clean, fewest, Quadratic(workspace))
            fit = selector.improve(fit, selection.candidates)[0]
        return fit.columns

    at_once = max(2 * workspace.working_set.room // (SUBSAMPLE_ROW_BYTES * len(workspace.sample.rows)), FEWEST_TOGETHER)
    supports: list[np.ndarray] = []
    for at in range(0, len(subsamples), at_once):
        supports += yield from together([support(index) for index in subsamples[at : at + at_once]])
    counts = np.bincount(np.concatenate(supports), minlength=workspace.features)
    return counts, np.maximum(_locus_counts(workspace, supports), counts)


def _locus_counts(workspace: Workspace, supports: list[np.ndarray]) -> np.ndarray:
    """Only columns in the working set are looked at. A close correlate of a column that is often selected is there."""
    counts, chosen = np.zeros(workspace.features, np.int64), np.unique(np.concatenate(supports))
    if not len(chosen):
        return counts
    held, rows = workspace.working_set.columns, workspace.sample.thinned(CORRELATION_ROWS)
    held = held[workspace.scaling(held).scale > 0]
    selected = np.array([np.isin(chosen, support) for support in supports], np.float32)

    def directions(columns: np.ndarray) -> np.ndarray:
        """Rows are shrunk to the typical size first, as one far row would make all columns look alike."""
        x = workspace.dense_design(rows, columns).collect(lambda piece: piece.x[len(rows.fixed) :]) / damping
        x -= x.mean(axis=1, keepdims=True)
        return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)

    damping = np.maximum(row_sizes(workspace, rows, held) / NEAR, 1)
    leads = directions(chosen)
    for group in cut_every(slice(0, len(held)), COLUMNS_AT_ONCE):
        counts[held[group]] = (selected @ (np.square(leads @ directions(held[group]).T) >= CLOSE) > 0).sum(axis=0)
    return counts
