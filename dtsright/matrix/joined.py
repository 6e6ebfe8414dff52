"""Several files as one matrix."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Genotypes, Index
from dtsright.matrix.spans import chunk_index, cut_at, relative, span_of
from dtsright.matrix.values import as_float
from dtsright.matrix.views import Composite, View


class Reordered(View):
    """A matrix with its rows in another order. Any of them may come from any chunk, so a chunk here has them all."""

    def __init__(self, base: Matrix, order: np.ndarray) -> None:
        super().__init__(base)
        self.order, self.edges, self.divisible = order, (base.edges[0][[0, -1]], base.edges[1]), False
        self.runs = cut_at(slice(0, len(order)), base.edges[0])
        self.packs, self.packed, self.by_column = base.packs, base.packed, base.by_column
        self.only_calls, self.seamless = base.only_calls, base.seamless

    @property
    def call_edges(self) -> np.ndarray:
        return self.base.call_edges

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        tiles = [self.base.take(run, columns).T for run in self.runs]
        return np.concatenate(tiles, axis=1).take(self.order[rows], axis=1).T

    take = read

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        whole = len(self.runs) == 1
        return self.base.calls(self.order[rows], columns, rough) if whole else super().calls(rows, columns)

    def orders(self) -> list[np.ndarray]:
        return [self.order]

    def verify(self, rows: slice, columns: slice) -> None:
        for run in self.runs:
            self.base.verify(run, columns)

    def stamp(self, rows: slice, columns: slice) -> int:
        return hash(tuple(self.base.stamp(run, columns) for run in self.runs))

    @property
    def chunk_memory(self) -> int:
        return self.base.chunk_memory * (len(self.runs) + 1)


class Joined(Composite):
    """Matrices with the same rows, side by side."""

    first = 1  # the number of its first source, in messages

    def __init__(self, parts: Sequence[Matrix]) -> None:
        self.parts = parts
        self.starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        across = [start + part.edges[1][:-1] for start, part in zip(self.starts, parts, strict=False)]
        self.edges = (
            np.unique(np.concatenate([part.edges[0] for part in parts])),
            np.concatenate([*across, self.starts[-1:]]),
        )
        self.dtype, self.missing = parts[0].dtype, parts[0].missing
        if len({(part.dtype, part.missing) for part in parts}) > 1:
            self.dtype, self.missing = np.result_type(np.float32, *(part.dtype for part in parts)), None
        for name in ("divisible", "portable", "by_column", "packs", "packed", "only_calls"):
            setattr(self, name, all(getattr(part, name) for part in parts))
        self.holds_gil = any(part.holds_gil for part in parts)
        self.is_remote = any(part.is_remote for part in parts)
        self.ploidy = min(part.ploidy or 0 for part in parts) or None

    @property
    def call_edges(self) -> np.ndarray:
        return np.unique(
            np.concatenate([start + part.call_edges for start, part in zip(self.starts, self.parts, strict=False)])
        )

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        part, own = self._holder(columns)
        return self._converted(part, part.take(rows, own))

    take = read

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        part, own = self._holder(columns)
        tile = part.calls(rows, own, rough)
        return self._converted(part, tile) if isinstance(tile, np.ndarray) else tile

    def verify(self, rows: slice, columns: slice) -> None:
        part, own = self._holder(columns)
        part.verify(rows, own)

    def stamp(self, rows: slice, columns: slice) -> int:
        part, own = self._holder(columns)
        return part.stamp(rows, own)

    def part(self, rows: slice, columns: slice) -> tuple[Matrix, dict[Any, Any]]:
        """Without the other files, each of which may have an order of its own for all the samples."""
        first, last = (chunk_index(self.starts, column) for column in (columns.start, columns.stop - 1))
        part = copy.copy(self)
        part.parts = self.parts[first : last + 1]
        part.starts = self.starts[first : last + 2]
        part.first = self.first + first
        return part, {}

    def counting(self, allele: int) -> Matrix | None:
        parts = [counting for part in self.parts if (counting := part.counting(allele))]
        return Joined(parts) if len(parts) == len(self.parts) else None

    @property
    def gaps(self) -> set[str]:
        return {f"{gap} in source {number}" for number, part in enumerate(self.parts, self.first) for gap in part.gaps}

    def _holder(self, columns: Index) -> tuple[Matrix, Any]:
        number = chunk_index(self.starts, span_of(columns).start)
        return self.parts[number], relative(columns, int(self.starts[number]))

    def _converted(self, part: Matrix, tile: np.ndarray) -> np.ndarray:
        return (
            tile
            if (part.dtype, part.missing) == (self.dtype, self.missing)
            else as_float(tile, part.missing, self.dtype)
        )
