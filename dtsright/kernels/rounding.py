"""Between floating-point vectors and the integer kernels' digits, in those kernels' order of samples."""

from typing import Any

import numpy as np

from dtsright.compiling import kernel


@kernel
def write_digits(values: Any, per_unit: float, places: Any, origin: int, interleaved: bool, digits: Any) -> float:
    """Rounds values * per_unit to signed digits of base 256, the lowest first. Gives the sum of the rounded values.

    Row i is sample places[i] - origin. If ``interleaved``, each run of 128 samples is in order of place within a byte.
    """
    total, lowest = 0.0, digits[0]
    for i in range(len(values)):
        whole, at = np.int64(np.rint(values[i] * per_unit)), np.uint64(places[i] - origin)
        if interleaved:
            at = at & ~np.uint64(127) | (at & np.uint64(3)) << np.uint64(5) | at >> np.uint64(2) & np.uint64(31)
        total += whole
        lowest[at] = np.int8(whole)
        for digit in range(1, len(digits)):
            whole = (whole + 128) >> 8
            digits[digit, at] = np.int8(whole)
    return total


@kernel
def add_totals(totals: Any, unit: float, offset: float, places: Any, interleaved: bool, result: Any) -> None:
    """result[i] += unit * totals[:, sample places[i]] + offset, where ``totals`` are digits of base 256.

    If ``interleaved``, each run of 128 samples is in order of place within two bytes.
    """
    for i in range(len(result)):
        at = np.uint64(places[i])
        if interleaved:
            at = at & ~np.uint64(127) | (at & np.uint64(7)) << np.uint64(4) | at >> np.uint64(3) & np.uint64(15)
        total = 0.0
        for digit in range(len(totals) - 1, -1, -1):
            total = 256 * total + totals[digit, at]
        result[i] += unit * total + offset


@kernel
def sizes(values: Any) -> tuple[float, float]:
    """The largest, and the root mean square."""
    tops, squares = np.zeros(64, values.dtype), 0.0  # separate maxima, as one would not be vectorised
    for start in range(0, len(values), len(tops)):
        run = values[start : start + len(tops)]
        for i in range(len(run)):
            tops[i] = abs(run[i]) if abs(run[i]) > tops[i] else tops[i]
    for i in range(len(values)):
        squares += np.float64(values[i]) ** 2
    return float(tops.max()), float(np.sqrt(squares / max(len(values), 1)))


@kernel
def digit_tables(whole: Any, fill: Any, size: int) -> tuple[Any, Any, float]:
    """The variants whose coefficient is not 0; the (size, variants, 4) bytes of their tables; and a sum to add back.

    A table cannot hold negative numbers, so each is raised by its lowest.
    """
    variants, lowered = np.flatnonzero(whole), 0.0
    tables = np.empty((size, len(variants), 4), np.uint8)
    for at in range(len(variants)):
        one, gap = whole[variants[at]], min(max(fill[variants[at]], 0.0), 2.0)
        lowest = min(2 * one, 0)
        lowered += lowest
        for code, value in enumerate((2 * one, np.int64(np.rint(gap * one)), one, np.int64(0))):
            for digit in range(size):
                tables[digit, at, code] = np.uint8(value - lowest >> 8 * digit)
    return variants, tables, lowered
