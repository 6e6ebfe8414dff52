"""Groups of columns, such that those of different groups are hardly correlated."""

import numpy as np

from dtsright.stats.algebra import gram, solve
from dtsright.stats.stack import Stack, Stacked

LINK_ROWS = 1024
WEAK, STRONG = 0.2, 0.5  # correlations; the first is six standard errors on LINK_ROWS rows
MOST_WEAK, MOST_STRONG = 256, 2048  # columns that such links may join
GROUP_COLUMNS = 96  # up to which neighbouring clusters are put together
LINKS_EACH = 8  # a column's strongest; single linkage needs no more
CLIP = 4  # standard deviations, so that no one row links columns
COLUMNS_AT_ONCE = 512


def partialled(fixed: Stacked, x: np.ndarray) -> np.ndarray:
    """From the standardised (columns, rows) ``x``, rows whose products are its partial correlations given ``fixed``."""
    x = x.clip(-CLIP, CLIP).astype(np.float32, copy=False)
    if isinstance(fixed, Stack):
        x -= solve(gram(fixed, np.ones(x.shape[1])), fixed @ x.T).T @ fixed
    else:
        x -= (x @ solve(gram(fixed, np.ones(x.shape[1])), fixed).T.astype(np.float32)) @ fixed.astype(np.float32)
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-30)
    return x


def clusters(found: list[np.ndarray], count: int) -> np.ndarray:
    """Single-linkage clusters of ``count`` columns, from the ``links`` of every run of them.

    Links are taken strongest first (Kruskal's algorithm), unless they would make a cluster too large. Each column gets
    the number of its cluster's first.
    """
    strength, first, second = np.concatenate(found, axis=1)
    parent, size = list(range(count)), [1] * count

    def root(column: int) -> int:
        while parent[column] != column:
            parent[column] = parent[parent[column]]
            column = parent[column]
        return column

    order = np.argsort(-strength, kind="stable")
    for r, i, j in zip(
        strength[order].tolist(), *(ends[order].astype(int).tolist() for ends in (first, second)), strict=True
    ):
        i, j = sorted((root(i), root(j)))
        if i != j and size[i] + size[j] <= (MOST_STRONG if r >= STRONG else MOST_WEAK):
            parent[j], size[i] = i, size[i] + size[j]
    return np.array([root(column) for column in range(count)])


def links(top: int, x: np.ndarray) -> np.ndarray:
    """From a run of the ``partialled`` columns to earlier ones: (strength, the one, the other) by links."""
    r = np.abs(x[top : top + COLUMNS_AT_ONCE] @ x[: top + COLUMNS_AT_ONCE].T)
    r[:, top:] = np.tril(r[:, top:], -1)
    first, second = np.nonzero(r >= WEAK)
    strength = r[first, second].round(4)  # so that rounding decides no order
    order = np.lexsort((-strength, first))
    kept = order[np.arange(len(order)) - np.searchsorted(first, first[order]) < LINKS_EACH]
    return np.array([strength[kept], top + first[kept], second[kept]], float)


def packed_groups(labels: np.ndarray) -> list[np.ndarray]:
    """Sorted positions, by group. Neighbouring clusters share one, which saves overhead and keeps their weak links."""
    order = np.argsort(labels, kind="stable")
    groups: list[np.ndarray] = []
    for cluster in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if groups and len(groups[-1]) + len(cluster) <= GROUP_COLUMNS:
            cluster = np.concatenate([groups.pop(), cluster])
        groups.append(cluster)
    return [np.sort(group) for group in groups]
