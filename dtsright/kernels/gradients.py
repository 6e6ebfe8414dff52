"""The gradient sweep's sums for large matrices, without widening a tile."""

from typing import Any

import numpy as np

from dtsright.compiling import kernel

COLUMNS_AT_ONCE = 1024  # so many columns' sums stay in the first cache
ROWS_AT_ONCE = 8  # for each load and store of the sums


@kernel
def add_products(flat: Any, starts: Any, edges: Any, weights: Any, marked: bool, mark: Any, products: Any) -> bool:
    """See ``Runs.products``; the rows are at ``starts`` in ``flat``. True if ``marked`` and one holds ``mark``."""
    width, real, gaps = products.shape[2], weights.dtype.type, False
    at, w = np.empty(ROWS_AT_ONCE, np.int64), np.empty((len(weights) + 1, ROWS_AT_ONCE), weights.dtype)
    for run in range(len(products)):
        for top in range(edges[run], edges[run + 1], ROWS_AT_ONCE):
            for k in range(ROWS_AT_ONCE):  # past the run's end, its last row again, with no weight
                row, inside = min(top + k, edges[run + 1] - 1), real(top + k < edges[run + 1])
                at[k], w[len(weights), k] = starts[row], inside
                for vector in range(len(weights)):
                    w[vector, k] = weights[vector, row] * inside
            for left in range(0, width, COLUMNS_AT_ONCE):
                size = min(COLUMNS_AT_ONCE, width - left)
                a, b, c, d = flat[at[0] + left :], flat[at[1] + left :], flat[at[2] + left :], flat[at[3] + left :]
                e, f, g, h = flat[at[4] + left :], flat[at[5] + left :], flat[at[6] + left :], flat[at[7] + left :]
                for j in range(size if marked else 0):
                    gaps |= (a[j] == mark) | (b[j] == mark) | (c[j] == mark) | (d[j] == mark)
                    gaps |= (e[j] == mark) | (f[j] == mark) | (g[j] == mark) | (h[j] == mark)
                for vector in range(products.shape[1]):
                    total, v = products[run, vector, left:], w[vector]
                    p, q, r, s, t, u, y, z = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7]
                    if vector < len(weights):
                        for j in range(size):
                            half = p * real(a[j]) + q * real(b[j]) + r * real(c[j]) + s * real(d[j])
                            total[j] += half + t * real(e[j]) + u * real(f[j]) + y * real(g[j]) + z * real(h[j])
                        continue
                    for j in range(size):
                        half = p * real(a[j]) ** 2 + q * real(b[j]) ** 2 + r * real(c[j]) ** 2 + s * real(d[j]) ** 2
                        half += t * real(e[j]) ** 2 + u * real(f[j]) ** 2 + y * real(g[j]) ** 2 + z * real(h[j]) ** 2
                        total[j] += half
    return gaps
