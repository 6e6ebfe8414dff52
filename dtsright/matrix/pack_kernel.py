"""Packing decoded calls, and rounding dosages."""

from typing import Any

import numpy as np

from dtsright.compiling import kernel


@kernel
def pack_rows(values: Any, mark: Any, codes: Any) -> bool:
    """False if a value is not 0, 1, 2, NaN or ``mark``, which is 0 where there is none."""
    one_each = np.zeros(4 * codes.shape[1], np.uint8)
    fours = one_each.view(np.uint32)
    for j in range(len(values)):
        row, packed, strays = values[j], codes[j], np.uint8(0)
        for i in range(len(row)):
            x = row[i]
            code = np.uint8(3) if x == 0 else np.uint8(2) if x == 1 else np.uint8(0) if x == 2 else np.uint8(1)
            strays |= np.uint8((code == 1) & (x == x) & (x != mark))
            one_each[i] = code
        if strays:
            return False
        for i in range(len(packed)):
            four = fours[i]
            packed[i] = np.uint8(four | four >> np.uint32(6) | four >> np.uint32(12) | four >> np.uint32(18))
    return True


@kernel
def round_rows(values: Any, mark: Any, places: Any, unit: int, levels: Any) -> bool:
    """False if a value lies outside 0 to 2. NaN and ``mark`` become the mean of the samples at ``places``."""
    gap, factor, top = np.uint8(255), np.float32(unit), np.float32(2 * unit + 0.9)
    for j in range(len(values)):
        row, out, strays, gaps = values[j], levels[j], False, False
        for i in range(len(row)):
            x = np.float32(row[i]) * factor + np.float32(0.5)
            absent, inside = (x != x) | (row[i] == mark), (x >= np.float32(0.1)) & (x <= top)
            strays |= not (absent | inside)
            gaps |= absent
            out[i] = np.uint8(np.int32(x if inside else np.float32(gap)))
        if strays:
            return False
        if gaps:
            total = count = 0
            for place in places:
                total += out[place] * (out[place] != gap)
                count += out[place] != gap
            mean = np.uint8(total / max(count, 1) + 0.5)
            for i in range(len(row)):
                out[i] = mean if out[i] == gap else out[i]
    return True
