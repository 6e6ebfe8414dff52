"""A (terms, rows) matrix that would be too large to copy, or to write out.

A biobank's covariates take hundreds of MB, and a category of a thousand levels would take GB. Terms that are small stay
in a plain array, and the functions here take either form.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, combinations, pairwise
from typing import Any

import numpy as np

from dtsright.stats.algebra import gram, row_runs, times
from dtsright.stats.levels import Levels

COPIED_CELLS = 2**21  # an array with no more is simply copied
LEAST_SHARED = 0.4  # of its rows: with fewer, products over them all would cost more than a copy does

Part = np.ndarray | Levels


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """Parts that lie one above another, and are shared with other stacks. Rows that are not ``kept`` get a weight of 0.

    It is indexed and multiplied as an array is. ``np.asarray`` writes it out, as does any other arithmetic.
    """

    parts: tuple[Part, ...]  # of which one at the most is Levels
    kept: np.ndarray | None = None  # rising places among the parts' rows

    __array_priority__ = 1  # so that ``array @ stack`` comes here

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self._span if self.kept is None else len(self.kept)

    @property
    def dtype(self) -> np.dtype:
        """That of its largest array, which a vector should have too, or else their product would widen the array."""
        return max((p for p in self.parts if isinstance(p, np.ndarray)), key=len, default=np.empty(0)).dtype

    def __repr__(self) -> str:
        """It tells stacks apart, as a checkpoint needs."""
        total = hashlib.sha256(b"" if self.kept is None else self.kept.tobytes())
        for part in self.parts:
            for values in (part.codes, part.values) if isinstance(part, Levels) else part:
                total.update(values.tobytes())
        return f"Stack({self.shape}, {total.hexdigest()})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        result, rows = np.empty(self.shape, dtype or float), slice(None) if self.kept is None else self.kept
        for own, part in placed(self):
            if isinstance(part, Levels):
                for run in row_runs(written := result[own]):
                    written[:, run] = part.of_rows(rows).of_rows(run).dense(np.arange(len(part)))
            else:
                for row, values in zip(result[own], part, strict=True):
                    row[:] = values[rows]
        return result

    def astype(self, dtype: Any) -> np.ndarray:
        return np.asarray(self, dtype)

    def __mul__(self, factors: Any) -> np.ndarray:
        result = np.asarray(self)
        result *= factors
        return result

    __rmul__ = __mul__

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[term] for term in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            return taken(self, key[1]) if key[0] is Ellipsis else taken(self, key[1])[key[0]]
        terms = np.arange(len(self))[key]
        if not terms.ndim:
            return np.asarray(self[terms[None]])[0]
        starts, parts = np.array([own.start for own, _ in placed(self)]), []
        owners = np.searchsorted(starts, terms, "right") - 1
        for start, stop in pairwise([*np.flatnonzero(np.diff(owners, prepend=-1)), len(terms)]):
            parts.append(_of_terms(self.parts[owners[start]], terms[start:stop] - starts[owners[start]]))
        return _simplest(parts, self.kept) if parts else np.empty((0, self.shape[1]))

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        vectors = self._spread(vectors.T).T
        return np.concatenate([times(part, vectors) for part in self.parts])

    def __rmatmul__(self, coefs: np.ndarray) -> np.ndarray:
        return self._of_kept(sum(coefs[..., own] @ part for own, part in placed(self)))

    def gram(self, weight: np.ndarray) -> np.ndarray:
        products, weight = np.empty((len(self), len(self))), self._spread(weight)
        for own, part in placed(self):
            products[own, own] = gram(part, weight)
        for (down, first), (across, second) in self._pairs():
            if isinstance(second, Levels):
                block = second.products(first, weight)
            else:
                block = reduce(np.add, (second[:, run] @ (first[:, run] * weight[run]).T for run in row_runs(second)))
            products[across, down], products[down, across] = block, block.T
        return products

    def quadratic_forms(self, matrix: np.ndarray) -> np.ndarray:
        total = sum(quadratic_forms(part, matrix[own, own]) for own, part in placed(self))
        for (down, first), (across, second) in self._pairs():
            total = total + 2 * np.einsum("ij,ij->j", matrix[down, across] @ second, first)
        return self._of_kept(total)

    @property
    def _span(self) -> int:
        return self.parts[0].shape[1]

    def _pairs(self) -> Iterator[Any]:
        """Each two parts, with their places. The first is an array, and the smaller if both are."""
        return combinations(sorted(placed(self), key=lambda each: (isinstance(each[1], Levels), len(each[1]))), 2)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        return values if self.kept is None else spread(values, self.kept, self._span)

    def _of_kept(self, values: Any) -> np.ndarray:
        return values if self.kept is None else values.take(self.kept, axis=-1)


Stacked = np.ndarray | Stack


def placed(x: Stacked) -> list[tuple[slice, Part]]:
    """The parts, each with its place among the terms."""
    parts = x.parts if isinstance(x, Stack) else (x,)
    edges = [0, *accumulate(map(len, parts))]
    return list(zip(map(slice, edges, edges[1:]), parts, strict=True))


def taken(x: Stacked, rows: np.ndarray | slice) -> Stacked:
    """x[:, rows], which shares a large x if it has most of a run of its rows."""
    if isinstance(x, np.ndarray):
        if isinstance(rows, slice) or x.size <= COPIED_CELLS:
            return x[..., rows]
        x = Stack((x,))
    if x.kept is None and isinstance(rows, slice):
        return _of_rows(x, rows)
    places = (np.arange(x.shape[1]) if x.kept is None else x.kept)[rows]
    if not len(places) or (np.diff(places) <= 0).any() or len(places) < LEAST_SHARED * (places[-1] + 1 - places[0]):
        return _of_rows(x, places)
    start, stop = places[0], places[-1] + 1
    return _of_rows(x, slice(start, stop), places - start if len(places) < stop - start else None)


def stacked(*pieces: Stacked) -> Stacked:
    """``np.vstack``, without a copy of the largest piece if that is large. The others must be arrays."""
    largest = max(pieces, key=lambda piece: np.inf if isinstance(piece, Stack) else piece.size)
    if isinstance(largest, np.ndarray) and largest.size <= COPIED_CELLS:
        return np.vstack(pieces)
    base, parts = largest if isinstance(largest, Stack) else Stack((np.atleast_2d(largest),)), list[Part]()
    for piece in pieces:
        parts += base.parts if piece is largest else [base._spread(np.atleast_2d(piece))]
    return _simplest(parts, base.kept)


def spread(x: Stacked, rows: np.ndarray, height: int) -> Any:
    """From these rows to all. The others are zero, except that they have a level."""
    if len(rows) == height:
        return x if isinstance(x, Stack) and x.kept is None else gathered(x)
    if isinstance(x := gathered(x), Stack):
        parts = (
            replace(p, codes=spread(p.codes, rows, height)) if isinstance(p, Levels) else spread(p, rows, height)
            for p in x.parts
        )
        return Stack((*parts,))
    result = np.zeros((*x.shape[:-1], height), x.dtype)
    result[..., rows] = x
    return result


def gathered(x: Stacked) -> Stacked:
    """The same, with no rows but its own. Unless it has levels, it is an array."""
    if not coded_terms(x):
        return np.asarray(x)
    return _of_rows(x, x.kept) if isinstance(x, Stack) and x.kept is not None else x


def mapped(x: Stacked, function: Callable[[np.ndarray], np.ndarray]) -> Stacked:
    """``function`` of each value."""
    if isinstance(x, np.ndarray):
        return function(x)
    return Stack(tuple(p.mapped(function) if isinstance(p, Levels) else function(p) for p in x.parts), x.kept)


def products(x: Stacked, vectors: np.ndarray) -> np.ndarray:
    """vectors @ x', for one vector or several."""
    return vectors @ x.T if isinstance(x, np.ndarray) and vectors.ndim > 1 else times(x, vectors.T).T


def gram_rows(x: Stacked, weight: np.ndarray, first: int) -> np.ndarray:
    """x W x', from its row ``first`` on."""
    if not (first and coded_terms(x)):
        return gram(x, weight)[first:]
    rest = np.asarray(x[first:])
    return np.hstack([products(x[:first], rest * weight), gram(rest, weight)])


def quadratic_forms(x: Stacked | Levels, matrix: np.ndarray) -> np.ndarray:
    """x' M x for each row's x, and a symmetric M. With the inverse Gram matrix and a row's weight, it is a leverage."""
    if isinstance(x, np.ndarray):
        return np.einsum("ij,ij->j", matrix @ x, x)
    return x.quadratic_forms(matrix)


def coded_terms(x: Stacked) -> int:
    """How many of the terms are held as codes."""
    return sum(len(part) for part in x.parts if isinstance(part, Levels)) if isinstance(x, Stack) else 0


def apart(x: Stacked) -> tuple[np.ndarray, Levels | None]:
    """The terms that are not held as codes, and those that are."""
    if isinstance(x := gathered(x), np.ndarray):
        return x, None
    (levels,) = (part for part in x.parts if isinstance(part, Levels))
    return np.vstack([np.empty((0, x.shape[1])), *(p for p in x.parts if isinstance(p, np.ndarray))]), levels


def _of_rows(x: Stack, rows: np.ndarray | slice, kept: np.ndarray | None = None) -> Stacked:
    return _simplest([p.of_rows(rows) if isinstance(p, Levels) else p[:, rows] for p in x.parts], kept)


def _of_terms(part: Part, terms: np.ndarray) -> Part:
    is_run = (np.diff(terms) == 1).all()
    if isinstance(part, Levels):
        return part if is_run and len(terms) == len(part) else part.dense(terms)
    return part[terms[0] : terms[-1] + 1] if is_run else part[terms]


def _simplest(parts: list[Part], kept: np.ndarray | None) -> Stacked:
    parts = [part for part in parts if len(part)] or parts[:1]
    return parts[0] if len(parts) == 1 and isinstance(parts[0], np.ndarray) and kept is None else Stack((*parts,), kept)
