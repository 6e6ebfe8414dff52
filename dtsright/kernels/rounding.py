"""Between floating-point vectors and the integer kernels' digits, in those kernels' order of samples."""

from typing import Any

import numpy as np
from numba import njit

from dtsright.compiling import FAST, kernel

SHORT = 3  # digits, which 32 bits hold
BY_BYTE = (np.arange(128) % 4 * 32 + np.arange(128) // 4).astype(np.uint8)


@njit
def _place(places: Any, row: int, origin: int, interleaved: bool) -> Any:
    if places is None:
        return np.uint64(row)
    at = np.uint64(places[row] - origin)
    return at & ~np.uint64(127) | np.uint64(BY_BYTE[at & np.uint64(127)]) if interleaved else at


@kernel
def write_digits(vectors: Any, units: Any, edges: Any, places: Any, origin: int, interleaved: bool, digits: Any) -> Any:
    """Gives each vector the ``digits`` between its ``edges``. Returns the sums of the rounded values."""
    sums = np.empty(len(vectors))
    for v in range(len(vectors)):
        own = digits[edges[v] : edges[v + 1]]
        sums[v] = units[v] * _write_digits(vectors[v], 1 / units[v], places, origin, interleaved, own)
    return sums


@njit(fastmath=FAST)
def _write_digits(values: Any, per_unit: float, places: Any, origin: int, interleaved: bool, digits: Any) -> float:
    """Rounds values * per_unit to signed digits of base 256, the lowest first. Gives the sum of the rounded values.

    Row i is sample places[i] - origin. If ``interleaved``, each run of 128 samples is in order of place within a byte.
    Without ``places`` the rows are in that order already, which is several times as quick.
    """
    total = 0.0
    if len(digits) == 1 and places is None:  # the usual case
        own, summed = digits[0], np.int64(0)
        for i in range(len(values)):
            own[i] = byte = np.int32(np.rint(values[i] * per_unit))
            summed += byte
        return float(summed)
    if len(digits) <= SHORT:  # in separate loops, so that the first is vectorised
        rounded, summed = np.empty(len(values), np.int32), np.int64(0)
        for i in range(len(values)):
            rounded[i] = np.int32(np.rint(values[i] * per_unit))
            summed += rounded[i]
        for digit in range(len(digits)):
            own, carry = digits[digit], np.int32(128 * ((1 << 8 * digit) - 1) // 255)
            for i in range(len(values)):
                own[_place(places, i, origin, interleaved)] = np.int8(rounded[i] + carry >> 8 * digit)
        return float(summed)
    for i in range(len(values)):
        whole, at = np.int64(np.rint(values[i] * per_unit)), _place(places, i, origin, interleaved)
        total += whole
        for digit in range(len(digits)):
            digits[digit, at] = np.int8(whole)
            whole = (whole + 128) >> 8
    return total


@kernel
def add_totals(totals: Any, unit: float, offset: float, places: Any, interleaved: bool, result: Any) -> None:
    """Adds unit * totals + offset to ``result``. The ``totals`` are digits, laid out as ``write_digits`` does."""
    if len(totals) == 1:
        lowest = totals[0]
        for i in range(len(result)):
            result[i] += unit * lowest[_place(places, i, 0, interleaved)] + offset
        return
    for i in range(len(result)):
        at, total = _place(places, i, 0, interleaved), 0.0
        for digit in range(len(totals) - 1, -1, -1):
            total = 256 * total + totals[digit, at]
        result[i] += unit * total + offset


@kernel
def sizes(vectors: Any) -> Any:
    """Each one's largest, and its sum of squares."""
    found = np.empty((len(vectors), 2))
    for v in range(len(vectors)):
        values, top, squares = vectors[v], np.int64(0), 0.0
        for i in range(len(values)):  # by its bits, as a maximum of floats would not be vectorised
            value = np.float64(values[i])
            top, squares = max(top, np.float64(abs(value)).view(np.int64)), squares + value * value
        found[v] = np.int64(top).view(np.float64), squares
    return found


@kernel
def digit_tables(whole: Any, fill: Any, size: int) -> tuple[Any, Any, Any]:
    """The variants that some vector uses; their tables, for each digit of each vector; and sums to add back.

    A table cannot hold negative numbers, so each is raised by its lowest.
    """
    is_used = np.zeros(whole.shape[1], np.bool_)
    for v in range(len(whole)):
        for j in range(len(is_used)):
            is_used[j] |= whole[v, j] != 0
    variants, lowered = np.flatnonzero(is_used), np.zeros(len(whole))
    tables = np.empty((len(whole) * size, len(variants), 4), np.uint8)
    for v in range(len(whole)):
        for at in range(len(variants)):
            one, gap = whole[v, variants[at]], min(max(fill[v, variants[at]], 0.0), 2.0)
            lowest = min(2 * one, 0)
            lowered[v] += lowest
            for code, value in enumerate((2 * one, np.int64(np.rint(gap * one)), one, np.int64(0))):
                for digit in range(size):
                    tables[v * size + digit, at, code] = np.uint8(value - lowest >> 8 * digit)
    return variants, tables, lowered
