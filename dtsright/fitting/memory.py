"""How many fits there is memory for at once."""

from dtsright.fitting.many import ROW_BYTES
from dtsright.fitting.polygenic import EXACT_CELLS, FEWEST_SLABS
from dtsright.fitting.sparse.screening import batch_size
from dtsright.passes.engine import Engine

STATE_SHARE = 0.4  # of the budget, for the fits that are under way; sweeps need the rest
COLUMNS_HELD = 5  # batches, by a typical fit
SAMPLER_COLUMN_BYTES = 150  # and a sampler for each column, or with a Gram matrix of its own, GRAM_BYTES more
GRAM_BYTES = 4 * 128
RANKING_BYTES = 72  # for each column and residual


def group_size(engine: Engine, fits: int, sampled: bool) -> int:
    """How many responses can be under way at once, each with so many ``fits``, which may be ``sampled``."""
    matrix = engine.matrix
    rows, features = matrix.shape
    columns = min(COLUMNS_HELD * batch_size(rows) * fits, features)
    if sampled and rows * features <= EXACT_CELLS:
        columns = features * (1 + fits)
    each = (
        rows * (columns * matrix.dtype.itemsize + ROW_BYTES * fits) + sampled * fits * features * SAMPLER_COLUMN_BYTES
    )
    room = min(engine.budget * engine.executor.workers, engine.local_budget)
    # A ranking must have room for the sums of a whole chunk's columns, and a sampler's task for a slab's Gram matrices.
    in_a_task = fits * max(
        RANKING_BYTES * matrix.chunk_shape[1], sampled * (features // FEWEST_SLABS * GRAM_BYTES + rows * ROW_BYTES)
    )
    return max(
        min(int(STATE_SHARE * room) // each, engine.budget // (4 * engine.executor.threads_per_worker * in_a_task)), 1
    )
