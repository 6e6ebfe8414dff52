"""Widening, imputing and centring stored values in one go, where NumPy needs five. Arrays are (columns, rows)."""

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


@kernel
def dense_products(stored: Any, mark: float, centre: Any, fill: Any, values: Any, result: Any) -> Any:
    for j in range(len(stored)):
        row, middle, gap, total = stored[j], centre[j], fill[j], 0.0
        for i in range(len(row)):
            x = np.float64(row[i])
            total += ((gap if (x != x) | (x == mark) else x) - middle) * values[i]
        result[j] = total
    return result


@kernel
def dense_combination(stored: Any, mark: float, centre: Any, fill: Any, coef: Any, result: Any) -> Any:
    for j in range(len(stored)):
        row, middle, gap, share = stored[j], centre[j], fill[j], coef[j]
        if share != 0:
            for i in range(len(row)):
                x = np.float64(row[i])
                result[i] += ((gap if (x != x) | (x == mark) else x) - middle) * share
    return result
