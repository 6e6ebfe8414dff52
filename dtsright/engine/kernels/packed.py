"""Sums over packed calls, without unpacking them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from numba.extending import intrinsic

from dtsright.compiling import kernel
from dtsright.matrix.packed import Calls

LOW = np.uint64(0x5555555555555555)
ONE = np.uint64(1)
BLOCK_WORDS = 512  # of 64 samples; so many calls of a few variants stay in the first cache
WORD_MULTIPLE = 32  # the compiler's loop takes so many words a turn, and is slow on the rest
VARIANTS_AT_ONCE = 4


@dataclass(frozen=True)
class BitPlanes:
    """Rows of whole numbers, one for each sample, as a mask for each of their bits."""

    masks: np.ndarray  # (planes, words): a word has the samples of a word of codes, and of one half a variant later
    owners: np.ndarray  # which row each plane belongs to
    values: np.ndarray  # what its bit counts for
    rows: int


def bit_planes(weights: np.ndarray) -> BitPlanes:
    words = -(-weights.shape[1] // (64 * WORD_MULTIPLE)) * WORD_MULTIPLE
    padded = np.zeros(64 * words, np.int64)
    masks, owners, values = [], [], []
    for owner, row in enumerate(weights):
        padded[: len(row)] = row
        low, high = int(padded.min()), int(padded.max())
        bits = max(high, ~low).bit_length() + (low < 0)
        in_order: np.ndarray = padded.astype(np.int16 if bits < 16 else np.int64).reshape(2, -1).T.ravel()
        for bit in range(bits):
            masks.append(np.packbits((in_order & (1 << bit)).astype(bool), bitorder="little").view(np.uint64))
            owners.append(owner)
            values.append(-(1 << bit) if low < 0 and bit == bits - 1 else 1 << bit)  # two's complement
    return BitPlanes(
        np.array(masks, np.uint64).reshape(-1, words), np.array(owners, np.int64), np.array(values, float), len(weights)
    )


def class_sums(codes: np.ndarray, planes: BitPlanes) -> np.ndarray:
    """A (3, rows, variants) array: the sums over the samples with one copy, with two, and with no call."""
    sums = np.zeros((3, planes.rows, len(codes)))
    _count(codes, planes.masks, planes.owners, planes.values, sums)
    return sums


def _count_bits(context: Any, word: Any) -> Any:
    return word(word), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


_popcount: Any = intrinsic(_count_bits)


@njit
def _split(row: Any, aligned: Any, lows: Any, highs: Any) -> None:
    """Each code's low bit and high bit, apart, so that a word holds 64 samples."""
    for i in range(len(row)):
        aligned[i] = row[i]
    first_half, second_half = aligned.view(np.uint64)[: len(lows)], aligned.view(np.uint64)[len(lows) :]
    for i in range(len(lows)):
        lows[i] = first_half[i] & LOW | (second_half[i] & LOW) << ONE
        highs[i] = first_half[i] >> ONE & LOW | second_half[i] & ~LOW


@kernel
def _count(codes: Any, masks: Any, owners: Any, values: Any, sums: Any) -> None:
    words = masks.shape[1]
    low, high = np.empty((VARIANTS_AT_ONCE, words), np.uint64), np.empty((VARIANTS_AT_ONCE, words), np.uint64)
    aligned = np.zeros(16 * words, np.uint8)
    for start in range(0, len(codes), VARIANTS_AT_ONCE):
        count = min(VARIANTS_AT_ONCE, len(codes) - start)
        for k in range(count):
            _split(codes[start + k], aligned, low[k], high[k])
        for at in range(0, words, BLOCK_WORDS):
            for plane in range(len(masks)):
                mask = masks[plane, at : at + BLOCK_WORDS]
                for k in range(count):
                    lows, highs = low[k, at : at + BLOCK_WORDS], high[k, at : at + BLOCK_WORDS]
                    ones = twos = gaps = np.uint64(0)
                    for i in range(len(mask)):
                        ones += _popcount(mask[i] & ~lows[i] & highs[i])
                        twos += _popcount(mask[i] & ~lows[i] & ~highs[i])
                        gaps += _popcount(mask[i] & lows[i] & ~highs[i])
                    sums[0, owners[plane], start + k] += values[plane] * ones
                    sums[1, owners[plane], start + k] += values[plane] * twos
                    sums[2, owners[plane], start + k] += values[plane] * gaps


def whole_gram(calls: Calls, used: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """X'X over the ``used`` rows, with ``fill``, which is 0, 1 or 2, for missing calls."""
    result = np.empty((len(fill), len(fill)))
    _cross(calls.codes, bit_planes(calls.padded(used[None])).masks[0], fill, result)
    return result


@kernel
def _cross(codes: Any, mask: Any, fill: Any, result: Any) -> None:
    words = len(mask)
    some, both = np.empty((len(codes), words), np.uint64), np.empty((len(codes), words), np.uint64)
    aligned = np.zeros(16 * words, np.uint8)
    for j in range(len(codes)):
        a, b = some[j], both[j]
        _split(codes[j], aligned, a, b)
        gap_has_some, gap_has_both = np.uint64(0) - np.uint64(fill[j] >= 1), np.uint64(0) - np.uint64(fill[j] == 2)
        for i in range(words):
            low, high = a[i], b[i]
            a[i], b[i] = mask[i] & (~low | ~high & gap_has_some), mask[i] & ~high & (~low | gap_has_both)
        for k in range(j + 1):
            c, d, ones, threes = some[k], both[k], np.uint64(0), np.uint64(0)
            for i in range(words):  # 1 by 1 is 1, 1 by 2 is 1 + 1, and 2 by 2 is 1 + 3
                ones += _popcount(a[i] & c[i]) + _popcount(a[i] & d[i] ^ b[i] & c[i])
                threes += _popcount(b[i] & d[i])
            result[j, k] = result[k, j] = ones + np.uint64(3) * threes


def products(calls: Calls, values: np.ndarray) -> np.ndarray:
    """In float32: values @ X over the calls, and the sum of the values where a call is missing."""
    sums = np.empty((2, len(calls.codes)))
    _multiply(calls.codes, np.ascontiguousarray(calls.padded(values.astype(np.float32)).reshape(-1, 4).T), sums)
    return sums


@kernel
def _multiply(codes: Any, values: Any, sums: Any) -> None:
    """``values[k, i]`` belongs to sample 4 i + k."""
    first, second, third, fourth, none = values[0], values[1], values[2], values[3], np.float32(0)
    for j in range(len(codes)):
        row, ones, twos, gaps = codes[j], none, none, none
        for i in range(len(row)):
            a, b, c, d, p, q, r, s = (
                row[i] & 3,
                row[i] & 12,
                row[i] & 48,
                row[i] & 192,
                first[i],
                second[i],
                third[i],
                fourth[i],
            )
            twos += (
                (p if a == 0 else none) + (q if b == 0 else none) + (r if c == 0 else none) + (s if d == 0 else none)
            )
            gaps += (
                (p if a == 1 else none) + (q if b == 4 else none) + (r if c == 16 else none) + (s if d == 64 else none)
            )
            ones += (
                (p if a == 2 else none) + (q if b == 8 else none) + (r if c == 32 else none) + (s if d == 128 else none)
            )
        sums[0, j], sums[1, j] = ones + 2 * twos, gaps


def combination(calls: Calls, coef: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """X @ coef, in the type of ``coef``, with ``fill`` for missing calls."""
    table = np.column_stack([2 * coef, fill * coef, coef]).astype(coef.dtype)
    totals = np.zeros((4, calls.codes.shape[1]), coef.dtype)
    _combine(calls.codes, table, totals)
    return totals.T.ravel()[calls.places]


@kernel
def _combine(codes: Any, table: Any, totals: Any) -> None:
    """``totals[k, i]`` belongs to sample 4 i + k, so that the loop over bytes is vectorised."""
    first, second, third, fourth = totals[0], totals[1], totals[2], totals[3]
    for j in range(len(codes)):
        row, two, gap, one = codes[j], table[j, 0], table[j, 1], table[j, 2]
        if one == 0:
            continue
        none = one - one
        for i in range(len(row)):
            byte = row[i]
            first[i] += (none if byte & 1 else one) if byte & 2 else (gap if byte & 1 else two)
            second[i] += (none if byte & 4 else one) if byte & 8 else (gap if byte & 4 else two)
            third[i] += (none if byte & 16 else one) if byte & 32 else (gap if byte & 16 else two)
            fourth[i] += (none if byte & 64 else one) if byte & 128 else (gap if byte & 64 else two)
