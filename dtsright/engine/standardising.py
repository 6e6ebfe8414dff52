"""Widening, imputing and scaling a piece of the working set in one go. NumPy needs five."""

from typing import Any

import numpy as np

from dtsright.compiling import kernel


@kernel
def standardise(stored: Any, mark: float, centre: Any, scale: Any, fill: Any, result: Any) -> None:
    for j in range(len(stored)):
        row, out, middle, factor = stored[j], result[j], centre[j], 1 / scale[j]
        gap = (fill[j] - middle) * factor
        for i in range(len(row)):
            x = np.float64(row[i])
            out[i] = gap if (x != x) | (x == mark) else (x - middle) * factor
