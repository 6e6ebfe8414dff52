"""Matrices that this process already holds."""

from typing import Any

import numpy as np

from dtsright.matrix.base import TILE_BYTES, Matrix
from dtsright.matrix.spans import regular_edges


class DenseMatrix(Matrix):
    divisible = True
    portable = False

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.dtype = array.dtype
        self.edges = regular_edges(array.shape, array.shape)

    def read(self, rows: slice, columns: slice | np.ndarray) -> np.ndarray:
        return self.array[rows][:, columns]

    take = read

    @property
    def chunk_memory(self) -> int:
        return self.shape[1] * self.dtype.itemsize


class ColumnsMatrix(DenseMatrix):
    """A DataFrame of mixed types or a masked array, converted one tile at a time instead of copied whole."""

    def __init__(self, table: Any) -> None:
        self.table = table
        self.dtype = np.dtype(np.float64)
        self.edges = regular_edges(table.shape, table.shape)

    def read(self, rows: slice, columns: slice | np.ndarray) -> np.ndarray:
        if isinstance(self.table, np.ma.MaskedArray):
            return np.ma.filled(self.table[rows][:, columns].astype(np.float64), np.nan)
        return self.table.iloc[rows, columns].to_numpy(np.float64, na_value=np.nan)

    take = read


class SparseMatrix(Matrix):
    """A SciPy sparse matrix, made dense one tile at a time along its compressed axis."""

    portable = False

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
        self.dtype = np.dtype(matrix.dtype)
        self.edges = sparse_edges(matrix.shape, self.matrix.format, self.dtype)

    def read(self, rows: slice, columns: slice | np.ndarray) -> np.ndarray:
        if self.matrix.format == "csr":
            return self.matrix[rows][:, columns].toarray()
        return self.matrix[:, columns][rows].toarray()

    take = read


def sparse_edges(shape: tuple[int, int], layout: str, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    cells = TILE_BYTES // 4 // dtype.itemsize
    rows, columns = max(shape[0], 1), max(shape[1], 1)
    return regular_edges(shape, (cells // columns, columns) if layout == "csr" else (rows, cells // rows))
