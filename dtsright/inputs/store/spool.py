"""A matrix that arrives row by row, from a format that cannot be read in tiles."""

import os
import tempfile
import weakref
from typing import IO

import numpy as np

from dtsright.matrix.base import CHUNK_BYTES, Matrix
from dtsright.matrix.memory import DenseMatrix
from dtsright.matrix.spans import regular_edges
from dtsright.matrix.values import MISSING_CALL, as_float, as_genotypes

MEMORY_BYTES = 16 * 2**20  # smaller tables stay in memory


class SpooledMatrix(Matrix):
    def __init__(self, path: str, shape: tuple[int, int], dtype: np.dtype) -> None:
        self.path, self.dtype = path, dtype
        self.edges = regular_edges(shape, (CHUNK_BYTES // (shape[1] * dtype.itemsize), shape[1]))

    @property
    def hash_all(self) -> bool:
        return True  # the copy is new at each run, so its age says nothing

    def check_source(self) -> None:
        if not os.path.exists(self.path):
            raise FileNotFoundError(
                "A worker cannot see the table's temporary copy. "
                "Run `dtsright convert` to a shared store, and fit that."
            )

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        width = self.shape[1]
        offset, count = rows.start * width * self.dtype.itemsize, (rows.stop - rows.start) * width
        return np.fromfile(self.path, self.dtype, count, offset=offset).reshape(-1, width)[:, columns]


class Spool:
    """Holds genotypes as int8, until a value shows that they are something else."""

    def __init__(self, width: int, dtype: np.dtype | type = np.float64) -> None:
        self.width, self.rows = width, 0
        self.dtype, self._wide = np.dtype(np.int8), np.dtype(dtype)
        self._open()

    def append(self, values: np.ndarray) -> None:
        calls = as_genotypes(values) if self.dtype == np.int8 else None
        if calls is None and self.dtype == np.int8:
            self._widen()
        self._file.write((values.astype(self.dtype) if calls is None else calls).tobytes())
        self.rows += values.size // self.width

    def matrix(self) -> Matrix:
        self._file.close()
        shape = self.rows, self.width
        matrix: Matrix = SpooledMatrix(self._file.name, shape, self.dtype)
        if matrix.nbytes <= MEMORY_BYTES:
            matrix = DenseMatrix(np.fromfile(self._file.name, self.dtype).reshape(shape))
        else:
            self._remove.detach()
            weakref.finalize(matrix, _discard, self._file)
        matrix.missing = MISSING_CALL if self.dtype == np.int8 else None
        return matrix

    def _open(self) -> None:
        self._file = tempfile.NamedTemporaryFile(prefix="dtsright-", delete=False)  # noqa: SIM115
        self._remove = weakref.finalize(self, _discard, self._file)

    def _widen(self) -> None:
        narrow, remove = self._file, self._remove
        self._open()
        self.dtype = self._wide
        narrow.seek(0)
        while block := narrow.read(2**20):
            self._file.write(as_float(np.frombuffer(block, np.int8), MISSING_CALL, self.dtype).tobytes())
        remove()


def _discard(file: IO[bytes]) -> None:
    os.unlink(file.name)
    file.close()
