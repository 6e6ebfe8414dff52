"""Packing decoded calls."""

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
