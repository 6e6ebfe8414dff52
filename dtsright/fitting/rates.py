"""How quickly X can be swept, from a timed look at a little of it."""

import time

import numpy as np

from dtsright.execute.process import tuned_process
from dtsright.fitting.ranking.scores import Scores, whole_numbers
from dtsright.matrix.base import Matrix
from dtsright.matrix.memory import DenseMatrix
from dtsright.matrix.spans import cut_at
from dtsright.passes.reader import Reader
from dtsright.passes.sweep import sweep_slab

PROBE_CHUNKS = 6
PACKED_CHUNKS = 8  # one is over before the kernel's preparation is repaid
PROBE_BYTES = 16 * 2**20


def sweep_rates(matrix: Matrix) -> tuple[float, float]:
    """Bytes a second through the ranking kernel: from the source, and from memory, as a store of ours would give."""
    down, across = (cut_at(slice(0, size), edges) for size, edges in zip(matrix.shape, matrix.edges, strict=True))
    stored, direct = [], []
    for number in range(PROBE_CHUNKS):
        rows = next(matrix.row_tiles(down[number * len(down) // PROBE_CHUNKS], PROBE_BYTES))
        run = across[number * len(across) // PROBE_CHUNKS :][: PACKED_CHUNKS if matrix.packed else 1]
        stored.append(_rate(matrix, rows, slice(run[0].start, run[-1].stop)))
        copy = _Copy(np.array(matrix.read(rows, run[0]), order="C"))
        copy.missing, copy.is_large = matrix.missing, matrix.is_large
        direct.append(_rate(copy, slice(0, copy.shape[0]), slice(0, copy.shape[1])))
    return float(np.median(stored)), float(np.median(direct))


class _Copy(DenseMatrix):
    is_large = False  # as the whole matrix is, so that the same kernel runs


def _rate(matrix: Matrix, rows: slice, columns: slice) -> float:
    residual, _ = whole_numbers(np.sin(np.arange(1.0, rows.stop - rows.start + 1)))
    scores = Scores(
        rows, np.ones((1, len(residual)), bool), residual[None], np.zeros(1, int), np.zeros(1, bool), 1, True
    )
    reader, started = Reader(matrix, PROBE_BYTES, {}), time.perf_counter()
    with tuned_process():
        sweep_slab(columns, False, reader, scores)
    return reader.bytes_read / (time.perf_counter() - started)
