"""AnnData, in HDF5 or Zarr, dense or sparse, read in place."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import zarr
from scipy.sparse import csr_array

from dtsright.extras import require
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.ids import as_labels, as_text
from dtsright.matrix.base import CHUNK_BYTES, Matrix
from dtsright.matrix.gaps import check_gaps, warn_of_gaps
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.memory import sparse_edges
from dtsright.matrix.spans import regular_edges
from dtsright.matrix.stored_file import file_stamp, invisible, require_visible
from dtsright.matrix.zarr_array import zarr_matrix
from dtsright.matrix.zarr_watch import watched_group


class StoredMatrix(Matrix):
    """Opens its file at each read, as an open HDF5 file cannot be sent to a worker."""

    def __init__(self, container: str | zarr.Group, key: str) -> None:
        self.container, self.key = _watched(container), key
        self.holds_gil = isinstance(container, str)  # h5py takes one lock
        with _opened(container) as root:
            element = root[key]
            self.layout = {"csr_matrix": "csr", "csc_matrix": "csc"}.get(_encoding(element))
            if self.layout:
                self.dtype = element["data"].dtype
                self.edges = sparse_edges(tuple(np.ravel(element.attrs["shape"]).tolist()), self.layout, self.dtype)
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
            major, minor = (rows, columns) if self.layout == "csr" else (columns, rows)
            element, length = root[self.key], self.shape[self.layout == "csr"]
            starts = element["indptr"][major.start : major.stop + 1]
            parts = (element[name][int(starts[0]) : int(starts[-1])] for name in ("data", "indices"))
            tile = csr_array((*parts, starts - starts[0]), (len(starts) - 1, length))[:, minor].toarray()
        check_gaps(self.gaps, self.strict)
        return tile if self.layout == "csr" else tile.T

    @property
    def gaps(self) -> set[str]:
        return _gaps(self.container)

    def stamp(self, rows: slice, columns: slice) -> int:
        return file_stamp(self.container) if isinstance(self.container, str) else super().stamp(rows, columns)

    def tags(self) -> str | None:
        return "" if isinstance(self.container, str) else None

    def check_source(self) -> None:
        if isinstance(self.container, str):
            require_visible(self.container)
        elif self.key not in self.container:
            raise invisible("the AnnData store")


def _encoding(element: Any) -> str:
    """R's writers, among others, store it as bytes of a fixed length, or in an array of one."""
    return as_text(np.ravel(element.attrs.get("encoding-type", element.attrs.get("h5sparse_format", ""))))[0]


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
    return _encoding(group) == "anndata"


def read(request: FileRequest) -> LabelledMatrix:
    return read_group(os.path.abspath(request.path), request)


def read_group(container: str | zarr.Group, request: FileRequest) -> LabelledMatrix:
    with _opened(container) as root:
        layers = sorted(root["layers"]) if "layers" in root else []
        if request.fitted_variable and f"layers/{request.fitted_variable}" in root:  # a web server lists none
            layers.append(request.fitted_variable)
        variable = chosen_layer(layers, request.variable, request.fitted_variable)
        key = "X" if variable == "X" else f"layers/{variable}"
        if key not in root or "obs" not in root:
            raise ValueError(f"{request.path} has no {key}. Its layers are {layers}; name one with --variable.")
        watched = _watched(root)
        obs, var = _frame(watched["obs"]), _frame(watched["var"])
        indexes = [f"{axis}/{_index_name(root[axis])}/" for axis in ("obs", "var")]
        matrix = zarr_matrix(root[key]) if isinstance(root[key], zarr.Array) else StoredMatrix(container, key)
    # A mask of missing values is often empty, and so is left out by its writer.
    used = (*indexes, *(f"obs/{name}/" for name in (*request.columns, "y")))
    gaps = {chunk for chunk in _gaps(watched) if chunk.startswith(used) and "/mask/" not in chunk}
    check_gaps(gaps, request.strict)
    warn_of_gaps(gaps)
    annotations = {str(name): _values(column) for name, column in obs.items()}
    return LabelledMatrix(
        matrix,
        as_text(obs.index),
        pd.DataFrame({"name": as_text(var.index)}),
        annotations,
        "y" if "y" in obs and "x" not in obs else None,  # together they are a cell's place
        categorical=tuple(str(name) for name in obs if isinstance(obs[name].dtype, pd.CategoricalDtype)),
        variable=variable,
    )


def chosen_layer(layers: Collection[str], asked: str | None, fitted: str | None) -> str:
    return asked or (fitted if fitted and fitted in layers else "X")


def backed_matrix(element: Any) -> Matrix:
    """A reader for a matrix that anndata has left in its file."""
    node = getattr(element, "group", element)
    if isinstance(node, zarr.Group):
        parent, _, key = node.path.rpartition("/")
        return StoredMatrix(zarr.open_group(node.store, path=parent, mode="r"), key)
    return StoredMatrix(os.path.abspath(node.file.filename), node.name)


def _index_name(element: Any) -> str:
    return as_text(np.ravel(element.attrs.get("_index", "_index")))[0]


def _frame(element: Any) -> pd.DataFrame:
    """Reads a table column by column, as anndata cannot follow the names of columns if they are bytes."""
    read_elem = require("anndata.io", "anndata", "AnnData").read_elem
    if "_index" not in element.attrs or isinstance(element.attrs["_index"], str):
        return read_elem(element)
    columns = {name: read_elem(element[name]) for name in as_text(np.ravel(element.attrs.get("column-order", [])))}
    return pd.DataFrame(columns, as_text(read_elem(element[_index_name(element)])))


def _values(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    return as_labels(column.astype(object))
