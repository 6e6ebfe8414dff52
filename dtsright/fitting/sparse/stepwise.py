"""Stepwise least squares on a Gram matrix. A step costs one product with the steps before it, and changes no matrix."""

from collections.abc import Iterator

import numpy as np

from dtsright.stats.algebra import inverse, solve

TIE = 1e-7  # values this close are equal but for rounding, as those of duplicate columns are
REPEATS = 1e-7  # of a column's variance: with less left, it repeats the others


def forward(gram: np.ndarray, target: np.ndarray, inside: np.ndarray, least: np.ndarray) -> Iterator[tuple[int, float]]:
    """Forward selection on the Gram matrix G and the products t with the response, from the set S ``inside``.

    Adding column j gains (t_j - G_jS b)² / (G_jj - G_jS G_SS⁻¹ G_Sj), where b = G_SS⁻¹ t_S. Yields the best column
    and its gain, again and again. A column is passed over unless that divisor is above its ``least``.
    """
    outside, remaining, score = _beyond(gram, target, inside, least)
    return ((int(outside[at]), gain) for at, gain in _pivots(remaining, score, least[outside], 1))


def best_pair(gram: np.ndarray, target: np.ndarray, inside: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The two columns that add most together.

    With the partial z-scores z_i and z_j, and the partial correlation r, they gain z_i² + (z_j - r z_i)² / (1 - r²).
    A suppressor pair, which is two close correlates with opposite effects, gains nothing one at a time.
    """
    outside, remaining, score = _beyond(gram, target, inside, least)
    live = np.flatnonzero(np.diag(remaining) > least[outside])
    if len(live) < 2:
        return outside[:0]
    root = np.sqrt(np.diag(remaining)[live])
    r, z = remaining[np.ix_(live, live)] / np.outer(root, root), score[live] / root
    gains = z[:, None] ** 2 + (z - r * z[:, None]) ** 2 / np.maximum(1 - r**2, REPEATS**0.5)
    return outside[live[np.unique(np.unravel_index(np.argmax(gains >= gains.max() * (1 - TIE)), gains.shape))]]


def best_swap(gram: np.ndarray, target: np.ndarray, inside: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, float]:
    """Sequential replacement: ``inside`` with one column swapped, and the gain.

    Dropping i costs b_i² / C_ii, for C = G_SS⁻¹, and j then gains as in ``forward``, by a rank-one downdate of C.
    Beside a close correlate the better column adds less than chance gives others, so forward steps pass it by.
    """
    outside = np.setdiff1d(np.flatnonzero(least < np.inf), inside)
    if not len(inside) or not len(outside):
        return inside, 0.0
    covariance, across = inverse(gram[np.ix_(inside, inside)]), gram[np.ix_(inside, outside)]
    through, coef, variance = covariance @ across, covariance @ target[inside], np.diag(covariance)[:, None]
    remaining = np.diag(gram)[outside] - np.einsum("ij,ij->j", across, through) + through**2 / variance
    score = target[outside] - coef @ across + coef[:, None] * through / variance
    least = least[outside] + 1e-300
    gains = np.where(remaining > least, score**2, 0) / np.maximum(remaining, least) - coef[:, None] ** 2 / variance
    best = gains.max()
    leaving, entering = np.unravel_index(np.argmax(gains >= best - TIE * abs(best)), gains.shape)
    return np.where(inside == inside[leaving], outside[entering], inside), float(best)


def _beyond(
    gram: np.ndarray, target: np.ndarray, inside: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The usable columns outside, and their Gram matrix and target once those inside are fitted."""
    outside = np.setdiff1d(np.flatnonzero(least < np.inf), inside)
    through = solve(gram[np.ix_(inside, inside)], across := gram[np.ix_(inside, outside)])
    return outside, gram[np.ix_(outside, outside)] - across.T @ through, target[outside] - target[inside] @ through


def backward(gram: np.ndarray, target: np.ndarray, inside: np.ndarray) -> Iterator[tuple[int, float]]:
    """Backward elimination: dropping column i costs its Wald statistic b_i² / (G_SS⁻¹)_ii.

    Yields the weakest of ``inside`` and its cost, again and again.
    """
    covariance = inverse(gram[np.ix_(inside, inside)])
    coef, order = covariance @ target[inside], np.arange(len(inside))[::-1]  # of duplicates, the later goes
    steps = _pivots(covariance[np.ix_(order, order)], coef[order], np.zeros(len(order)), -1)
    return ((int(inside[order[at]]), cost) for at, cost in steps)


def _pivots(matrix: np.ndarray, vector: np.ndarray, least: np.ndarray, sign: int) -> Iterator[tuple[int, float]]:
    """Cholesky's steps, each on the largest, or with ``sign`` -1 the smallest, of vector**2 / diagonal."""
    diagonal, factor, least = np.diag(matrix).copy(), np.empty_like(matrix), least.copy()
    for step in range(len(matrix)):
        if not len(live := np.flatnonzero(diagonal > least)):
            return
        values = sign * vector[live] ** 2 / diagonal[live]
        best = values.max()
        at = live[np.argmax(values >= best - TIE * abs(best))]
        yield at, float(abs(best))
        root = np.sqrt(diagonal[at])
        factor[step] = column = (matrix[at] - factor[:step, at] @ factor[:step]) / root
        vector = vector - vector[at] / root * column
        diagonal -= column**2
        least[at] = np.inf
