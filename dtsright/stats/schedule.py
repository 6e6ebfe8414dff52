"""Which row goes to which phase, batch and block. It depends on y and the seed, never on storage."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from dtsright.messages import logger

MIN_BLOCK_ROWS = 10  # the paper's m_min


@dataclass(frozen=True)
class Schedule:
    """Blocks are numbered through Phase I and then through each Phase II batch."""

    block: np.ndarray  # of each row; -1 where no step uses the row
    sizes: np.ndarray  # rows in each block
    phase1: range
    phase2: tuple[range, ...]

    def rows(self, batch: range) -> np.ndarray:
        return np.flatnonzero((self.block >= batch.start) & (self.block < batch.stop))


def paper_blocks(phase1_rows: int, batch_rows: int, features: int, sparsity: int) -> tuple[int, int]:
    """The paper's K1 and K2. Its rule uses the true sparsity, and its working sparsity is twice that."""
    log_p = math.log(features)
    first = min(math.ceil(sparsity / 2 * log_p), phase1_rows // MIN_BLOCK_ROWS)
    second = min(math.ceil(log_p), batch_rows // MIN_BLOCK_ROWS)
    return max(first, 1), max(second, 1)


def make_schedule(
    rows: int, phase2_rows: int, phase1_blocks: int, batches: int, phase2_blocks: int, seed: int | None
) -> Schedule:
    """Cut the rows as ``numpy.array_split`` does, after a permutation if there is a seed."""
    phase1_rows = rows - phase2_rows
    if phase1_rows < phase1_blocks:
        raise ValueError(
            f"Too few rows for the blocks: Phase I has {phase1_rows} rows for {phase1_blocks} blocks. "
            "Lower phase1_blocks or phase2_fraction, or use more rows."
        )
    if phase2_rows < batches * phase2_blocks:
        raise ValueError(
            f"Too few rows for the blocks: Phase II has {phase2_rows} rows for {batches} steps of {phase2_blocks} "
            "blocks. Lower phase2_steps or phase2_blocks, raise phase2_fraction, or use more rows."
        )
    first = _even_sizes(phase1_rows, phase1_blocks)
    second = [size for batch in _even_sizes(phase2_rows, batches) for size in _even_sizes(batch, phase2_blocks)]
    sizes = np.array(first + second)
    numbers = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    start = 0 if first else phase1_rows
    block = np.full(rows, -1, dtype=np.int32)
    block[start : start + len(numbers)] = numbers
    if seed is not None:
        block[np.random.default_rng(seed).permutation(rows)] = block.copy()
    starts = [phase1_blocks + step * phase2_blocks for step in range(batches)]
    return Schedule(block, sizes, range(phase1_blocks), tuple(range(at, at + phase2_blocks) for at in starts))


def _even_sizes(total: int, parts: int) -> list[int]:
    return [total // parts + (part < total % parts) for part in range(parts)]


def should_shuffle(shuffle: bool | str, y: np.ndarray) -> bool:
    if isinstance(shuffle, bool | np.bool_):
        return bool(shuffle)
    if shuffle != "auto":
        raise ValueError(f'shuffle must be True, False or "auto", not {shuffle!r}.')
    informative = _order_is_informative(y)
    if informative:
        logger.info("The response varies with row order, so rows go to blocks by a seeded shuffle.")
    return informative


def _order_is_informative(y: np.ndarray) -> bool:
    """Chi-squared tests of whether runs of rows differ in their mix of low, middling and high responses."""
    y = y[:: max(1, len(y) // 50_000)]
    level = np.searchsorted(np.unique(np.quantile(y, [0.15, 0.5, 0.85], method="lower")), y)
    share = np.bincount(level) / len(y)
    present = share > 0
    for runs in (2, 8, 32):
        if present.sum() < 2 or len(y) < MIN_BLOCK_ROWS * runs:
            break
        counts = np.array([np.bincount(run, minlength=len(share))[present] for run in np.array_split(level, runs)])
        expected = counts.sum(axis=1, keepdims=True) * share[present]
        if chdtrc((runs - 1) * (present.sum() - 1), ((counts - expected) ** 2 / expected).sum()) < 1e-5:
            return True
    return False
