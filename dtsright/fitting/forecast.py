"""What a default fit will cost, from the shape of X and a timed look at a little of it."""

import math
from dataclasses import dataclass

import numpy as np

from dtsright.arguments import Size
from dtsright.fitting.rates import sweep_rates
from dtsright.fitting.sparse.screening import PILOT_ABOVE, PILOT_SHARE, batch_size, takes_all_columns
from dtsright.machine import WORKER_SHARE, free_memory
from dtsright.matrix.base import Matrix
from dtsright.passes.engine import REMEMBERED_SHARE
from dtsright.passes.plan import checked_budget

SECOND_ROUND_ROWS = 5000
WORTH_SAVING = 0.5  # of a fit's time; a probe is too rough to promise less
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
    """For ``workers`` processes, or ``threads`` in this one."""
    budget = checked_budget(
        memory_budget,
        int(WORKER_SHARE * worker_limit) if worker_limit else free_memory() // (1 if threads else workers),
        matrix,
    )
    rows, features = matrix.shape
    batch = batch_size(rows)
    # Rank, read the working set, and check it. With few rows the check nearly always brings in more.
    rounds = 1 if rows > SECOND_ROUND_ROWS else 1.5
    reading = rounds * matrix.share_read(slice(0, rows), np.unique(np.arange(batch) * features // batch))
    passes = (PILOT_SHARE if rows > PILOT_ABOVE and not matrix.by_column else 1) + reading + rounds
    if takes_all_columns(features, batch):
        passes, batch = 1.0, features
    rate, direct_rate = sweep_rates(matrix)
    seconds_a_pass = matrix.nbytes / rate / (1 if threads and matrix.holds_gil else workers)
    decoded_once = threads and matrix.packs and not matrix.packed and rows * features / 4 < REMEMBERED_SHARE * budget
    sweeping = seconds_a_pass * (1 if decoded_once else passes)
    saved = sweeping - passes * matrix.nbytes / direct_rate / workers
    converting = seconds_a_pass + matrix.nbytes / WRITE_RATE
    return Forecast(
        passes=passes,
        worker_bytes=INTERPRETER_BYTES
        + 2 * matrix.chunk_memory
        + 80 * max(matrix.chunk_shape[1], features // (4 * workers)),
        working_set_bytes=batch * rows * matrix.dtype.itemsize,
        bytes_per_second=rate,
        seconds=SECONDS_PER_FIT + SECONDS_PER_ROW * rows + SECONDS_PER_FEATURE * features + sweeping,
        fits_to_repay=math.ceil(converting / saved)
        if not matrix.divisible and saved > WORTH_SAVING * (SECONDS_PER_FIT + sweeping)
        else None,
    )
