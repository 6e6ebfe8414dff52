"""The hand-over from ``open_data`` to a fit.

Users get X as a Dask array. While they leave it untouched, ``opened_behind`` gives a fit the matrix that it reads,
with its files and filters.
"""

import uuid
import weakref

import dask.array as da
import numpy as np

from dtsright.matrix.base import Matrix
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import as_float


class _Reader:
    """Lets Dask slice a matrix."""

    ndim = 2
    opened: LabelledMatrix  # without its labels, which users may change

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self.dtype = matrix.dtype if matrix.missing is None else np.result_type(matrix.dtype, np.float32)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        rows, columns = (slice(*span.indices(size)[:2]) for span, size in zip(key, self.shape, strict=True))
        tile = self.matrix.read_region(rows, columns)
        return tile if self.matrix.missing is None else as_float(tile, self.matrix.missing, self.dtype)


# Any operation on a Dask array changes its name, so a name found here is still the untouched matrix.
_readers: weakref.WeakValueDictionary[str, _Reader] = weakref.WeakValueDictionary()


def lazy_array(source: LabelledMatrix) -> da.Array:
    """A Dask array for users."""
    name, matrix = f"dtsright-{uuid.uuid4().hex}", source.matrix
    reader = _readers[name] = _Reader(matrix)
    sex = {name: values for name, values in source.annotations.items() if name.lower() == "sex"}  # for tests of X
    reader.opened = LabelledMatrix(matrix, annotations=sex, plink=source.plink, files=source.files, steps=source.steps)
    chunks = "auto" if matrix.divisible else tuple(tuple(np.diff(edges).tolist()) for edges in matrix.edges)
    meta = np.empty((0, 0), reader.dtype)
    return da.from_array(reader, chunks, name=name, fancy=False, getitem=_whole_slices, meta=meta)


def _whole_slices(reader: _Reader, key: tuple[slice, slice]) -> np.ndarray:
    # Dask pushes strides and integer indices into its own getter, but leaves a custom one alone.
    return reader[key]


def opened_behind(array: da.Array) -> LabelledMatrix | None:
    reader = _readers.get(array.name)
    return None if reader is None else reader.opened
