"""Runs of rows or columns, as slices, and the edges between chunks."""

from itertools import pairwise

import numpy as np


def regular_edges(shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (
        np.append(np.arange(0, size, max(step, 1)), size) for size, step in zip(shape, chunks, strict=True)
    )
    return rows, columns


def cut_at(span: slice, edges: np.ndarray) -> list[slice]:
    inner = edges[np.searchsorted(edges, span.start, "right") : np.searchsorted(edges, span.stop)]
    return [slice(a, b) for a, b in pairwise([span.start, *inner.tolist(), span.stop]) if a < b]


def cut_every(span: slice, step: int) -> list[slice]:
    return [slice(at, min(at + step, span.stop)) for at in range(span.start, span.stop, step)]


def shifted(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


def chunk_index(edges: np.ndarray, position: int) -> int:
    return int(np.searchsorted(edges, position, "right")) - 1


def span_of(index: slice | np.ndarray) -> slice:
    """The run that covers a slice, or indices in any order."""
    return index if isinstance(index, slice) else slice(int(index.min()), int(index.max()) + 1)


def relative(index: slice | np.ndarray, origin: int) -> slice | np.ndarray:
    return shifted(index, origin) if isinstance(index, slice) else index - origin if origin else index


def as_run(index: np.ndarray) -> np.ndarray | slice:
    """A slice, which is several times quicker, if the index counts up by one."""
    return slice(int(index[0]), int(index[-1]) + 1) if len(index) and (np.diff(index) == 1).all() else index
