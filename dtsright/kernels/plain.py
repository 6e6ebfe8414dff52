"""Integer products with genotypes, for any processor. Each adds to its last argument.

Sums of integers are exact, so these and their twins in ``avx2`` give the same results. All arrays are contiguous. A
table has a value for each of a variant's four codes. Vectors and totals are padded with zeros to a multiple of 128.
"""

from typing import Any

import numpy as np
from numba import njit

from dtsright.compiling import kernel

INTERLEAVED = False
RUN_BYTES = 4096  # of a variant at a time; 32 bits hold their sum


@njit
def _look_up(codes: Any, table: Any, fours: Any) -> None:
    """Each of ``fours`` gets the four bytes that the table gives for a byte of codes."""
    halves = np.empty(16, np.uint32)
    for half in range(16):
        halves[half] = np.uint32(table[half & 3]) | np.uint32(table[half >> 2]) << np.uint32(8)
    for i in range(len(codes)):
        fours[i] = halves[codes[i] & 15] | halves[codes[i] >> 4] << np.uint32(16)


@njit
def _dot(x: Any, y: Any) -> int:
    total = np.int32(0)
    for i in range(len(x)):
        total = np.int32(total + np.int32(x[i]) * np.int32(y[i]))
    return int(total)


@kernel
def call_products(codes: Any, first: int, tables: Any, vectors: Any, sums: Any) -> None:
    """sums[v, j] += Σ_i tables[j, code] · vectors[v, i], over the samples from byte ``first`` on.

    Tables hold at most 64, and vectors are int8.
    """
    fours, length = np.empty(RUN_BYTES, np.uint32), min(vectors.shape[1] // 4, codes.shape[1] - first)
    for at in range(0, length, RUN_BYTES):
        size = min(RUN_BYTES, length - at)
        for j in range(len(codes)):
            _look_up(codes[j, first + at : first + at + size], tables[j], fours)
            for v in range(len(vectors)):
                sums[v, j] += _dot(fours.view(np.uint8)[: 4 * size], vectors[v, 4 * at :])


@kernel
def call_combination(codes: Any, variants: Any, tables: Any, totals: Any) -> None:
    """totals[v, i] += Σ_j tables[v, j, code of variants[j]], for tables of bytes."""
    fours = np.empty(RUN_BYTES, np.uint32)
    for at in range(0, codes.shape[1], RUN_BYTES):
        for v in range(len(totals)):
            size, part, values = min(RUN_BYTES, codes.shape[1] - at), totals[v, 4 * at :], fours.view(np.uint8)
            for j in range(len(variants)):
                _look_up(codes[variants[j], at : at + size], tables[v, j], fours)
                for i in range(4 * size):
                    part[i] += values[i]


@kernel
def call_values(codes: Any, first: int, tables: Any, mask: Any, values: Any) -> None:
    """values[j, i] = tables[j, code] & mask[i], for the samples from byte ``first`` on. This one does not add."""
    for j in range(len(codes)):
        out = values[j]
        _look_up(codes[j, first : first + len(mask) // 4], tables[j], out.view(np.uint32))
        for i in range(len(mask)):
            out[i] &= mask[i]


@kernel
def byte_products(x: Any, y: Any, lower: bool, small: bool, sums: Any) -> None:
    """sums[v, j] += Σ_i x[j, i] · y[v, i], for x up to 127 and int8 y; if ``lower``, at least where v <= j.

    ``small`` promises that no value is over 2.
    """
    for at in range(0, x.shape[1], RUN_BYTES):
        for j in range(len(x)):
            for v in range(j + 1 if lower else len(y)):
                sums[v, j] += _dot(x[j, at : at + RUN_BYTES], y[v, at:])
