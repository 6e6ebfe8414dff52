"""Loops over calls and dosages that the compiler vectorises well on any processor."""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import intrinsic

from dtsright.compiling import kernel

LOW = np.uint64(0x5555555555555555)
ONE = np.uint64(1)
RUN = 8192  # samples at a time, which stay in the first cache, and whose sums 32 bits hold


def _count_bits(context: Any, word: Any) -> Any:
    return word(word), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


_popcount: Any = intrinsic(_count_bits)


@kernel
def count_calls(codes: Any, masks: Any, counts: Any) -> None:
    """counts[:, m, j] are the samples in mask m whose code has its low bit, its high bit, and both.

    A mask's even bits are the samples of a word of codes, and its odd bits those half a variant later.
    """
    words = masks.shape[1]
    lows, highs, aligned = np.empty(words, np.uint64), np.empty(words, np.uint64), np.zeros(16 * words, np.uint8)
    first, second = aligned.view(np.uint64)[:words], aligned.view(np.uint64)[words:]
    for j in range(len(codes)):
        row = codes[j]
        for i in range(len(row)):
            aligned[i] = row[i]
        for i in range(words):
            lows[i] = first[i] & LOW | (second[i] & LOW) << ONE
            highs[i] = first[i] >> ONE & LOW | second[i] & ~LOW
        for m in range(len(masks)):
            mask, low, high, both = masks[m], np.uint64(0), np.uint64(0), np.uint64(0)
            for i in range(words):
                low += _popcount(mask[i] & lows[i])
                high += _popcount(mask[i] & highs[i])
                both += _popcount(mask[i] & lows[i] & highs[i])
            counts[0, m, j], counts[1, m, j], counts[2, m, j] = low, high, both


@njit(inline="always")
def _code(row: Any, place: Any) -> Any:
    at = np.uint64(place)
    return np.uint64(row[at >> np.uint64(2)]) >> (at << ONE & np.uint64(6)) & np.uint64(3)


@kernel
def gather_calls(codes: Any, places: Any, result: Any) -> None:
    """The codes of these samples, packed again."""
    last = len(places) - 1
    for j in range(len(codes)):
        row, out = codes[j], result[j]
        for i in range(len(out)):
            a, b = _code(row, places[4 * i]), _code(row, places[min(4 * i + 1, last)])
            c, d = _code(row, places[min(4 * i + 2, last)]), _code(row, places[min(4 * i + 3, last)])
            out[i] = a | b << np.uint64(2) | c << np.uint64(4) | d << np.uint64(6)


@kernel
def unpack_calls(codes: Any, variants: Any, places: Any, tables: Any, result: Any) -> None:
    """result[j, i] = tables[j, the code of variants[j] for sample places[i]]. One table may serve for all."""
    for j in range(len(variants)):
        row, table, out = codes[variants[j]], tables[min(j, len(tables) - 1)], result[j]
        for i in range(len(places)):
            out[i] = table[_code(row, places[i])]


@kernel
def copy_rows(source: Any, rows: Any, first: int, places: Any, result: Any) -> None:
    """result[places[j]] = source[rows[j], first:], as far as it goes."""
    for j in range(len(rows)):
        row, out = source[rows[j], first:], result[places[j]]
        for i in range(len(out)):
            out[i] = row[i]


@kernel
def level_moments(levels: Any, weights: Any, sums: Any) -> None:
    """sums[:, m, j] are Σ w x and Σ w x², for weights m of int8."""
    for j in range(len(levels)):
        for at in range(0, levels.shape[1], RUN // 8):
            row = levels[j, at : at + RUN // 8]
            for m in range(len(weights)):
                own, first, second = weights[m, at:], np.int32(0), np.int32(0)
                for i in range(len(row)):
                    product = np.int16(np.int16(row[i]) * np.int16(own[i]))
                    first = np.int32(first + product)
                    second = np.int32(second + np.int32(product) * np.int32(row[i]))
                sums[0, m, j] += first
                sums[1, m, j] += second


@kernel
def level_combination(levels: Any, variants: Any, factors: Any, totals: Any) -> None:
    """totals += Σ_j factors[j] · levels[variants[j]], for factors of a signed byte. Two products fit 16 bits."""
    last = len(variants) - 1
    for at in range(0, levels.shape[1], RUN // 2):
        part = totals[at : at + RUN // 2]
        for j in range(0, len(variants), 4):
            a, b = levels[variants[j], at:], levels[variants[min(j + 1, last)], at:]
            c, d = levels[variants[min(j + 2, last)], at:], levels[variants[min(j + 3, last)], at:]
            p, q = np.int16(factors[j]), np.int16(factors[min(j + 1, last)] * (j + 1 <= last))
            r = np.int16(factors[min(j + 2, last)] * (j + 2 <= last))
            s = np.int16(factors[min(j + 3, last)] * (j + 3 <= last))
            for i in range(len(part)):
                part[i] += np.int32(np.int16(p * a[i] + q * b[i])) + np.int32(np.int16(r * c[i] + s * d[i]))
