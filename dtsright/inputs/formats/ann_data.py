"""AnnData, in HDF5 or Zarr, dense or sparse, read in place."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import zarr

from dtsright.extras import require
from dtsright.inputs.ids import as_text
from dtsright.inputs.request import Request
from dtsright.matrix.base import CHUNK_BYTES, Matrix, file_stamp, invisible, require_visible
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.memory import sparse_edges
from dtsright.matrix.spans import regular_edges
from dtsright.matrix.zarr_array import zarr_matrix
from dtsright.matrix.zarr_watch import check_gaps, warn_of_gaps, watched_group


class StoredMatrix(Matrix):
    """Opens its file at each read, as an open HDF5 file cannot be sent to a worker."""

    def __init__(self, container: str | zarr.Group, key: str) -> None:
        self.container, self.key = _watched(container), key
        with _opened(container) as root:
            element = root[key]
            self.layout = {"csr_matrix": "csr", "csc_matrix": "csc"}.get(element.attrs.get("encoding-type"))
            if self.layout:
                self.dtype = element["data"].dtype
                self.edges = sparse_edges(tuple(element.attrs["shape"]), self.layout, self.dtype)
            else:
                self.dtype = element.dtype.newbyteorder("=")
                unit, width = (element.chunks or (1,))[0], element.shape[1]
                height = max(CHUNK_BYTES // (width * self.dtype.itemsize * unit), 1) * unit
                if element.chunks and height * width * self.dtype.itemsize > 2 * CHUNK_BYTES:
                    width = (
                        max(CHUNK_BYTES // (height * self.dtype.itemsize * element.chunks[1]), 1) * element.chunks[1]
                    )
                self.edges = regular_edges(element.shape, (height, width))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        with _opened(self.container) as root:
            if not self.layout:
                return root[self.key][rows, columns].astype(self.dtype, copy=False)
            sparse = require("anndata.io", "anndata", "AnnData").sparse_dataset(root[self.key])
            tile = sparse[rows][:, columns] if self.layout == "csr" else sparse[:, columns][rows]
        check_gaps(self.gaps, self.strict)
        return tile.toarray()

    @property
    def gaps(self) -> set[str]:
        return _gaps(self.container)

    def stamp(self, rows: slice, columns: slice) -> int:
        return file_stamp(self.container) if isinstance(self.container, str) else super().stamp(rows, columns)

    def check_source(self) -> None:
        if isinstance(self.container, str):
            require_visible(self.container)
        elif self.key not in self.container:
            raise invisible("the AnnData store")


def _watched(container: Any) -> Any:
    return watched_group(container) if isinstance(container, zarr.Group) else container


def _gaps(watched: Any) -> set[str]:
    return watched.store.absent if isinstance(watched, zarr.Group) else set()


@contextmanager
def _opened(container: str | zarr.Group) -> Iterator[Any]:
    if isinstance(container, zarr.Group):
        yield container
        return
    try:
        file = require("h5py", "anndata", "AnnData").File(container, "r")
    except OSError as error:
        raise OSError(f"{container} is truncated, or is not an .h5ad file ({error}).") from None
    with file:
        yield file


def recognises(group: zarr.Group) -> bool:
    return group.attrs.get("encoding-type") == "anndata"


def read_h5ad(request: Request) -> LabelledMatrix:
    return read(os.path.abspath(request.path), request)


def read(container: str | zarr.Group, request: Request) -> LabelledMatrix:
    read_elem = require("anndata.io", "anndata", "AnnData").read_elem
    with _opened(container) as root:
        layers = sorted(root["layers"]) if "layers" in root else []
        key = "X" if request.variable in (None, "X") else f"layers/{request.variable}"
        if key not in root or "obs" not in root:
            raise ValueError(f"{request.path} has no {key}. Its layers are {layers}; name one with --variable.")
        watched = _watched(root)
        obs, var = read_elem(watched["obs"]), read_elem(root["var"])
        matrix = zarr_matrix(root[key]) if isinstance(root[key], zarr.Array) else StoredMatrix(container, key)
    # A mask of missing values is often empty, and so is left out by its writer.
    used = tuple(f"obs/{name}/" for name in (*request.columns, "y"))
    gaps = {chunk for chunk in _gaps(watched) if chunk.startswith(used) and "/mask/" not in chunk}
    check_gaps(gaps, request.strict)
    warn_of_gaps(gaps)
    annotations = {str(name): _values(column) for name, column in obs.items()}
    return LabelledMatrix(
        matrix, as_text(obs.index), pd.DataFrame({"name": as_text(var.index)}), annotations, "y" if "y" in obs else None
    )


def _values(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    return np.where(column.isna(), None, as_text(column))  # type: ignore[call-overload]
