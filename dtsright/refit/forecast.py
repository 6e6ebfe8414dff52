"""What a default fit will cost, from the shape of X and a timed look at a little of it."""

import math
import time
from dataclasses import dataclass

import numpy as np

from dtsright.arguments import Size
from dtsright.engine.cluster import WORKER_SHARE
from dtsright.engine.plan import checked_budget
from dtsright.engine.process import tuned_process
from dtsright.engine.sweeps.scores import Scores, is_large
from dtsright.engine.tasks import Reader, reduce_region
from dtsright.engine.threads import free_memory
from dtsright.matrix.base import Matrix
from dtsright.matrix.memory import DenseMatrix
from dtsright.matrix.spans import cut_at
from dtsright.refit.estimate import PILOT_ABOVE, PILOT_SHARE, batch_size, takes_all_columns

PROBE_CHUNKS = 6
PROBE_BYTES = 16 * 2**20
INTERPRETER_BYTES = 200 * 10**6
SECONDS_PER_ROW = 3e-6  # of the refit, with about ten features
SECONDS_PER_FIT = 0.2
WRITE_RATE = 300 * 10**6  # bytes a second


@dataclass(frozen=True)
class Forecast:
    passes: float
    worker_bytes: int
    working_set_bytes: int
    bytes_per_second: float  # of one worker
    seconds: float
    fits_to_repay: int | None  # the cost of converting; None if that gains little


def forecast(matrix: Matrix, workers: int, worker_limit: int | None, memory_budget: Size) -> Forecast:
    checked_budget(
        memory_budget, int(WORKER_SHARE * worker_limit) if worker_limit else free_memory() // workers, matrix
    )
    rows, features = matrix.shape
    batch = batch_size(rows)
    # Rank, read the working set, and check it. With few rows the check nearly always brings in more.
    passes = 2 + PILOT_SHARE if rows > PILOT_ABOVE else 3.0 if rows > 5000 else 4.0
    if takes_all_columns(features, batch):
        passes, batch = 1.0, features
    rate, direct_rate = _rates(matrix)
    sweeping = passes * matrix.nbytes / workers
    saved = sweeping / rate - sweeping / direct_rate
    converting = matrix.nbytes * (1 / rate / workers + 1 / WRITE_RATE)
    return Forecast(
        passes=passes,
        worker_bytes=INTERPRETER_BYTES
        + 2 * matrix.chunk_memory
        + 72 * max(matrix.chunk_shape[1], features // (4 * workers)),
        working_set_bytes=batch * rows * matrix.dtype.itemsize,
        bytes_per_second=rate,
        seconds=SECONDS_PER_FIT + SECONDS_PER_ROW * rows + sweeping / rate,
        fits_to_repay=math.ceil(converting / saved) if not matrix.divisible and direct_rate > 1.5 * rate else None,
    )


def _rates(matrix: Matrix) -> tuple[float, float]:
    """Bytes a second through the ranking kernel: from the source, and from memory, as a store of ours would give."""
    down, across = (cut_at(slice(0, size), edges) for size, edges in zip(matrix.shape, matrix.edges, strict=True))
    stored, direct = [], []
    for number in range(PROBE_CHUNKS):
        rows = next(matrix.row_tiles(down[number * len(down) // PROBE_CHUNKS], PROBE_BYTES))
        columns = across[number * len(across) // PROBE_CHUNKS]
        stored.append(_rate(matrix, rows, columns, is_large(matrix)))
        copy = DenseMatrix(np.array(matrix.read(rows, columns), order="C"))
        copy.missing = matrix.missing
        direct.append(_rate(copy, slice(0, copy.shape[0]), slice(0, copy.shape[1]), is_large(matrix)))
    return float(np.median(stored)), float(np.median(direct))


def _rate(matrix: Matrix, rows: slice, columns: slice, matrix_is_large: bool) -> float:
    count = rows.stop - rows.start
    scores = Scores(
        rows, np.ones(count, bool), np.ones((1, count), np.float32), np.zeros(1, bool), 1, True, matrix_is_large
    )
    reader, started = Reader(matrix, PROBE_BYTES, {}), time.perf_counter()
    with tuned_process(), np.errstate(all="ignore"):
        reduce_region(scores, rows, columns, False, reader)
    return reader.bytes_read / (time.perf_counter() - started)
