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


@kernel
def products_by_run(stored: Any, edges: Any, values: Any) -> Any:
    """The (runs, columns) products of complete data with ``values``. Four columns share each load of those."""
    last, result = len(stored) - 1, np.empty((len(edges) - 1, len(stored) + 3))
    for run in range(len(result)):
        start, own = edges[run], values[edges[run] : edges[run + 1]]
        for j in range(0, len(stored), 4):
            a, b = stored[j][start:], stored[min(j + 1, last)][start:]
            c, d = stored[min(j + 2, last)][start:], stored[min(j + 3, last)][start:]
            p = q = r = s = 0.0
            for i in range(len(own)):
                p += np.float64(a[i]) * own[i]
                q += np.float64(b[i]) * own[i]
                r += np.float64(c[i]) * own[i]
                s += np.float64(d[i]) * own[i]
            result[run, j], result[run, j + 1], result[run, j + 2], result[run, j + 3] = p, q, r, s
    return result[:, : len(stored)]


@kernel
def add_by_level(x: Any, levels: Any, weight: Any, sums: Any) -> None:
    """sums[j, k] += Σ weight[i] x[j, i], over the rows i of level k."""
    for j in range(len(x)):
        row, own = x[j], sums[j]
        for i in range(len(row)):
            own[np.uint64(levels[i])] += weight[i] * row[i]
