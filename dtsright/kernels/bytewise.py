"""Loops over calls and dosages that the compiler vectorises well on any processor."""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from dtsright.compiling import kernel

LOW = np.uint64(0x5555555555555555)
ONE, WORD_SHIFT, LAST_BIT = np.uint64(1), np.uint64(6), np.uint64(63)
SIGNATURE_WORDS, SIGNATURES_AT_ONCE = 16, 128  # of a row, for close_pairs; so many rows stay in the first cache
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


@kernel
def gather_calls(codes: Any, places: Any, result: Any) -> None:
    """The codes of these samples, packed again. A filter leaves most beside their neighbours, so they go in runs."""
    runs, count = np.empty((len(places), 3), np.uint64), 0  # the first bit here, and in the result; and a mask
    for i in range(len(places)):
        if i % 32 and places[i] == places[i - 1] + 1:
            runs[count - 1, 2] = runs[count - 1, 2] << np.uint64(2) | np.uint64(3)
        else:
            runs[count, 0], runs[count, 1], runs[count, 2] = 2 * places[i], 2 * i, 3
            count += 1
    words, packed = np.zeros(codes.shape[1] // 8 + 2, np.uint64), np.empty(result.shape[1] // 8 + 1, np.uint64)
    given, made = words.view(np.uint8), packed.view(np.uint8)
    for j in range(len(codes)):
        row, out = codes[j], result[j]
        for i in range(len(row)):
            given[i] = row[i]
        packed[:] = 0
        for i in range(count):
            at, shift, to = runs[i, 0] >> WORD_SHIFT, runs[i, 0] & LAST_BIT, runs[i, 1]
            bits = words[at] >> shift | words[at + ONE] << ONE << (LAST_BIT - shift)
            packed[to >> WORD_SHIFT] |= (bits & runs[i, 2]) << (to & LAST_BIT)
        for i in range(len(out)):
            out[i] = made[i]


@kernel
def unpack_run(codes: Any, variants: Any, first: int, tables: Any, result: Any) -> None:
    """Like ``unpack_calls``, for the samples from ``first`` on, and about twice as quick."""
    count, skipped = result.shape[1], first % 4
    spread = np.empty((skipped + count + 3) // 4, np.uint32)
    own = spread.view(np.uint8)[skipped:]
    for j in range(len(variants)):
        row, out = codes[variants[j], first // 4 :], result[j]
        for i in range(len(spread)):
            halves = np.uint32(row[i]) | np.uint32(row[i]) << np.uint32(12)
            spread[i] = (halves | halves << np.uint32(6)) & np.uint32(0x03030303)
        two, gap, one, none = tables[min(j, len(tables) - 1)]
        for i in range(count):
            code = np.uint8(own[i])
            out[i] = two if code == 0 else gap if code == 1 else one if code == 2 else none


@kernel
def unpack_calls(codes: Any, variants: Any, places: Any, tables: Any, result: Any) -> None:
    """result[j, i] = tables[j, the code of variants[j] for sample places[i]]. One table may serve for all."""
    where, bits = (places >> 2).astype(np.uint32), (1 << 2 * (places & 3)).astype(np.uint8)
    found = np.empty(len(places), np.uint8)
    for j in range(len(variants)):
        row, (two, gap, one, none), out = codes[variants[j]], tables[min(j, len(tables) - 1)], result[j]
        for i in range(len(places)):  # apart from the rest, which is then vectorised
            found[i] = row[where[i]]
        for i in range(len(places)):
            low, high = found[i] & bits[i], found[i] >> 1 & bits[i]
            out[i] = (none if low else one) if high else gap if low else two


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


@kernel
def close_pairs(
    signatures: Any, levels: Any, lengths: Any, farthest: float, least: float, start: int, stop: int
) -> Any:
    """i, j < i and their correlation, end to end, for the rows that are close in their signatures and their levels."""
    found, distances = [0.0][:0], np.empty(SIGNATURES_AT_ONCE, np.int64)
    for first in range(0, stop, SIGNATURES_AT_ONCE):
        block = np.ascontiguousarray(signatures[first : first + SIGNATURES_AT_ONCE].T)
        for i in range(max(start, first + 1), stop):
            own, count, nearest = signatures[i], min(i - first, block.shape[1]), np.int64(64 * SIGNATURE_WORDS)
            for j in range(count):
                distance = np.int64(0)
                for word in range(SIGNATURE_WORDS):
                    distance += np.int64(_popcount(own[word] ^ block[word, j]))
                distances[j], nearest = distance, min(nearest, distance)
            for j in range(count if nearest < farthest else 0):
                if distances[j] < farthest:
                    left, right, total = levels[i], levels[first + j], np.int32(0)
                    for k in range(len(left)):
                        total = np.int32(total + np.int32(left[k]) * np.int32(right[k]))
                    correlation = total / (lengths[i] * lengths[first + j])
                    if correlation > least:
                        found.extend((float(i), float(first + j), correlation))
    return np.array(found)
