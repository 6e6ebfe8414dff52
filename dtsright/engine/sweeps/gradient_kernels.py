"""The gradient sweep's sums and votes for large matrices, without widening a tile or filling a table of iterates."""

from typing import Any

import numpy as np

from dtsright.compiling import kernel

COLUMNS_AT_ONCE = 1024  # so many columns' sums stay in the first cache


@kernel
def add_products(flat: Any, stride: int, weights: Any, mark: Any, squares: bool, products: Any) -> None:
    """weights @ rows, in the type of ``weights``, for rows ``stride`` apart in ``flat``. ``mark`` is read as NaN."""
    count, width, real = weights.shape[1], products.shape[1], weights.dtype.type
    four, gap = np.zeros((4, COLUMNS_AT_ONCE), weights.dtype), real(np.nan)
    for left in range(0, width, COLUMNS_AT_ONCE):
        size = min(COLUMNS_AT_ONCE, width - left)
        a, b, c, d = four[0], four[1], four[2], four[3]
        for top in range(0, count, 4):
            for k in range(4):
                wide, row = four[k], flat[min(top + k, count - 1) * stride + left :]
                for j in range(size):
                    x = real(row[j])
                    wide[j] = x + (gap if x == mark else real(0))
                if top + k >= count:
                    wide[:] = 0
            for vector in range(len(weights)):
                w, total, last = weights[vector], products[vector, left:], count - 1
                p, q, r, s = w[top], w[min(top + 1, last)], w[min(top + 2, last)], w[min(top + 3, last)]
                for j in range(size):
                    total[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
            if squares:
                total = products[len(weights), left:]
                for j in range(size):
                    total[j] += a[j] * a[j] + b[j] * b[j] + c[j] * c[j] + d[j] * d[j]


@kernel
def add_votes(basis: Any, slack: Any, terms: Any, limit: Any, iterates: Any, start: int, votes: Any) -> None:
    """``terms`` has the products with the basis, and the columns' norms last."""
    norms, means = terms[len(terms) - 1], np.empty(terms.shape[1], terms.dtype)
    for t in iterates:
        means[:] = 0
        for vector in range(basis.shape[1]):
            share, row = basis[t, vector], terms[vector]
            for j in range(len(means)):
                means[j] += share * row[j]
        above, below, margin = votes[0, t, start:], votes[1, t, start:], slack[t]
        for j in range(len(means)):
            bar = limit - margin * norms[j]
            above[j] += not means[j] < bar
            below[j] += not -means[j] < bar
