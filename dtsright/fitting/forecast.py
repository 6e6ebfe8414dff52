"""What a default fit will cost, from the shape of X and a timed look at a little of it."""

import math
import time
from dataclasses import dataclass

import numpy as np

from dtsright.arguments import Size
from dtsright.execute.process import tuned_process
from dtsright.fitting.ranking.scores import Scores, whole_numbers
from dtsright.fitting.sparse.screening import PILOT_ABOVE, PILOT_SHARE, batch_size, takes_all_columns
from dtsright.machine import WORKER_SHARE, free_memory
from dtsright.matrix.base import Matrix
from dtsright.matrix.memory import DenseMatrix
from dtsright.matrix.spans import cut_at
from dtsright.passes.engine import REMEMBERED_SHARE
from dtsright.passes.plan import checked_budget
from dtsright.passes.reader import Reader
from dtsright.passes.sweep import sweep_slab

TIMED_CHUNKS = 6
PACKED_CHUNKS = 8  # one is over before the kernel's preparation is repaid
TIMED_BYTES = 16 * 2**20
SECOND_ROUND_ROWS = 5000
WORTH_SAVING = 0.5  # of a fit's time; so short a look is too rough to promise less
INTERPRETER_BYTES = 200 * 10**6
SECONDS_PER_ROW = 5e-6  # of the refit, with about ten features
SECONDS_PER_FEATURE = 3e-6  # for its label, its moments and its place in a ranking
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


def forecast(matrix: Matrix, workers: int, worker_limit: int | None, memory_budget: Size, threads: bool) -> Forecast:
    """The cost of a fit on ``workers`` processes, or on so many ``threads`` of this one."""
    usual = int(WORKER_SHARE * worker_limit) if worker_limit else free_memory() // (1 if threads else workers)
    budget = checked_budget(memory_budget, usual, matrix)
    rows, features = matrix.shape
    batch = batch_size(rows)
    # Rank, read the working set, and check it. With few rows the check nearly always brings in more.
    rounds = 1 if rows > SECOND_ROUND_ROWS else 1.5
    reading = rounds * matrix.share_read(slice(0, rows), np.unique(np.arange(batch) * features // batch))
    passes = (PILOT_SHARE if rows > PILOT_ABOVE and not matrix.by_column else 1) + reading + rounds
    if takes_all_columns(features, batch):
        passes, batch = 1.0, features
    rate, direct_rate = _sweep_rates(matrix)
    seconds_a_pass = matrix.nbytes / rate / (1 if threads and matrix.holds_gil else workers)
    decoded_once = threads and matrix.packs and not matrix.packed and rows * features / 4 < REMEMBERED_SHARE * budget
    sweeping = seconds_a_pass * (1 if decoded_once else passes)
    saved = sweeping - passes * matrix.nbytes / direct_rate / workers
    converting = seconds_a_pass + matrix.nbytes / WRITE_RATE
    pays = not matrix.divisible and saved > WORTH_SAVING * (SECONDS_PER_FIT + sweeping)
    memory = INTERPRETER_BYTES + 2 * matrix.chunk_memory + 80 * max(matrix.chunk_shape[1], features // (4 * workers))
    seconds = SECONDS_PER_FIT + SECONDS_PER_ROW * rows + SECONDS_PER_FEATURE * features + sweeping
    held = batch * rows * matrix.dtype.itemsize
    return Forecast(passes, memory, held, rate, seconds, math.ceil(converting / saved) if pays else None)


def _sweep_rates(matrix: Matrix) -> tuple[float, float]:
    """Bytes a second through the ranking kernel: from the source, and from memory, as a store of ours would give."""
    down, across = (cut_at(slice(0, size), edges) for size, edges in zip(matrix.shape, matrix.edges, strict=True))
    stored, direct = [], []
    for number in range(TIMED_CHUNKS):
        rows = next(matrix.row_tiles(down[number * len(down) // TIMED_CHUNKS], TIMED_BYTES))
        run = across[number * len(across) // TIMED_CHUNKS :][: PACKED_CHUNKS if matrix.packed else 1]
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
    reader, started = Reader(matrix, TIMED_BYTES, {}), time.perf_counter()
    with tuned_process():
        sweep_slab(columns, False, reader, scores)
    return reader.bytes_read / (time.perf_counter() - started)
