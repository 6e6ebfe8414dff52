"""The one protocol through which everything reads X."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtsright.matrix.packed import Calls, Genotypes, Index, pack
from dtsright.matrix.spans import chunk_index, cut_at, cut_every, relative, shifted, span_of

CHUNK_BYTES = 8 * 2**20  # where we choose the chunks
TILE_BYTES = 16 * 2**20
LARGE_CELLS = 2**25
EVERY_ALLELE = -1  # the reference too, so that a call counts its ploidy


@dataclass(frozen=True)
class MatrixFacts:
    """What a fit needs to know of X, without the means to read it."""

    shape: tuple[int, int]
    dtype: np.dtype
    missing: int | None
    is_large: bool
    by_column: bool
    stays_packed: bool  # whether a fit keeps its columns as packed calls


class Matrix(ABC):
    """A samples-by-features matrix, stored as a grid of chunks. Instances are picklable."""

    dtype: np.dtype
    edges: tuple[np.ndarray, np.ndarray]  # where chunks start on each axis, and the axis length last
    divisible = False  # whether part of a chunk can be read without paying for the rest
    missing: int | None = None  # marks a missing value in an integer matrix; floats use NaN
    portable = True  # whether a worker can reach the data from a small pickle
    is_remote = False  # whether each read crosses a network, so that what was read is worth keeping
    strict = False  # whether a missing chunk is damage
    by_column = False  # whether a column can be read without paying for the rest of its chunk
    packs = False  # whether ``calls`` is worth asking for
    packed = False  # whether it is stored so
    only_calls = False  # whether ``calls`` always gives them, for all rows of a column at once
    seamless = False  # whether one use of ``calls`` may span any columns, whatever the ``call_edges``
    holds_gil = False  # whether threads must take turns to read it
    read_cost = 1.0  # how many times its size is read, to compute all of it
    passes_spent = 0.0  # in making it
    allele: int | None = None  # that it counts, if not all the alternate ones
    ploidy: int | None = None  # the most copies in a call, if it can count EVERY_ALLELE

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """A tile that lies within one chunk, in the stored type. Callers must not write to it."""

    def take(self, rows: slice, columns: Index) -> np.ndarray:
        """Like ``read``, but the columns may also be sorted indices."""
        if isinstance(columns, slice):
            return self.read(rows, columns)
        return self.read(rows, slice(columns[0], columns[-1] + 1)).take(columns - columns[0], axis=1)

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        """Like ``take``, but packed, unless the tile holds something other than whole calls.

        For sums that may be ``rough``, a format of dosages rounds them to a byte.
        """
        run = span_of(rows)
        tile = self.take(run, columns)
        codes = pack(tile, self.missing)
        return tile[relative(rows, run.start)] if codes is None else Calls(codes, relative(rows, run.start))

    def counting(self, allele: int) -> "Matrix | None":
        """The same, but counting only the alternate allele of this number, or EVERY_ALLELE. None unless it can."""
        counting = copy.copy(self)
        counting.allele = allele
        return counting if (self.ploidy if allele == EVERY_ALLELE else self.tells_alleles) else None

    @property
    def tells_alleles(self) -> bool:
        """Whether it heeds ``allele``."""
        return False

    def verify(self, rows: slice, columns: slice) -> None:  # noqa: B027
        """Check the chunk that holds a tile against its checksum, where ``read`` does not."""

    def stamp(self, rows: slice, columns: slice) -> int:
        """A number that changes when a tile's chunk is rewritten, or 0 where none is cheap to get."""
        return 0

    def check_source(self) -> None:  # noqa: B027
        """Raise unless this process sees the data that was opened."""

    @property
    def gaps(self) -> set[str]:
        """The missing chunks that have been read as a fill value."""
        return set()

    def identity(self) -> str:
        """A digest of the values, if this process holds them; otherwise of three chunks and every stamp."""
        down, across = (cut_at(slice(0, size), edges) for size, edges in zip(self.shape, self.edges, strict=True))
        chunks = [(rows, columns) for rows in down for columns in across]
        digest = hashlib.sha256(np.array([self.stamp(*chunk) for chunk in chunks]).tobytes())
        for rows, columns in chunks if self.hash_all else [chunks[0], chunks[len(chunks) // 2], chunks[-1]]:
            for run in self.row_tiles(rows):
                digest.update(np.ascontiguousarray(self.read(run, columns)).data)
        return digest.hexdigest()

    def tags(self) -> str | None:
        """What changes with any chunk, where the stamps do not. None if only the values can tell."""
        return ""

    def orders(self) -> list[np.ndarray]:
        """How the rows of its files are matched, which no stamp shows."""
        return []

    @property
    def hash_all(self) -> bool:
        return not self.portable

    def part(self, rows: slice, columns: slice) -> tuple["Matrix", dict[Any, Any]]:
        """What a task needs to read this region: a matrix, and Dask futures to ``bind`` to it."""
        return self, {}

    def bind(self, inputs: dict[Any, Any]) -> "Matrix":
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.edges[0][-1]), int(self.edges[1][-1])

    @property
    def call_edges(self) -> np.ndarray:
        """Between the columns that one use of ``calls`` may span, if the matrix is large."""
        return self.edges[1]

    @property
    def is_large(self) -> bool:
        """Whether compiled kernels save more time than they take to load."""
        return self.shape[0] * self.shape[1] > LARGE_CELLS

    @property
    def facts(self) -> MatrixFacts:
        return MatrixFacts(
            self.shape, self.dtype, self.missing, self.is_large, self.by_column, self.is_large and self.only_calls
        )

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def chunk_shape(self) -> tuple[int, int]:
        return int(np.diff(self.edges[0]).max(initial=0)), int(np.diff(self.edges[1]).max(initial=0))

    @property
    def chunk_memory(self) -> int:
        """Bytes that one reader holds at the least: by default a chunk as stored, and as decoded."""
        return 2 * self.chunk_shape[0] * self.chunk_shape[1] * self.dtype.itemsize

    def row_tiles(self, rows: slice, tile_bytes: int = TILE_BYTES) -> Iterator[slice]:
        """Runs of rows in which to read: whole chunks, unless parts of them cost no more."""
        height = max(1, tile_bytes // (self.chunk_shape[1] * self.dtype.itemsize))
        for run in cut_at(rows, self.edges[0]):
            yield from cut_every(run, height) if self.divisible else [run]

    def share_read(self, rows: slice, columns: np.ndarray | None = None) -> float:
        """How much of the matrix is read to get these rows of these sorted columns, or of all."""
        down, across = self.edges
        if not self.divisible:
            rows = slice(down[chunk_index(down, rows.start)], down[chunk_index(down, rows.stop - 1) + 1])
        width = self.shape[1]
        if columns is not None and self.by_column:
            width = len(columns)
        elif columns is not None:
            chunks, first, count = np.unique(np.searchsorted(across, columns, "right") - 1, True, return_counts=True)
            spans = columns[first + count - 1] - columns[first] + 1
            width = int((spans if self.divisible else np.diff(across)[chunks]).sum())
        return float(rows.stop - rows.start) * width / (self.shape[0] * self.shape[1])

    def read_region(self, rows: slice, columns: slice) -> np.ndarray:
        """A copy of any rectangle, checksums verified."""
        result = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        for across in cut_at(columns, self.edges[1]):
            for run in cut_at(rows, self.edges[0]):
                self.verify(run, across)
                for down in self.row_tiles(run):
                    result[shifted(down, rows.start), shifted(across, columns.start)] = self.read(down, across)
        return result
