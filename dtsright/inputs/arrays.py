"""From whatever a user passes as X to a matrix and its labels."""

import logging
import warnings
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr

from dtsright.inputs.handover import matrix_behind
from dtsright.matrix.base import Matrix
from dtsright.matrix.dask_array import DaskMatrix
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.memory import ColumnsMatrix, DenseMatrix, SparseMatrix
from dtsright.matrix.values import MISSING_CALL, require_numbers
from dtsright.matrix.zarr_array import zarr_matrix

logger = logging.getLogger("dtsright")


def as_labelled(X: Any) -> LabelledMatrix:
    if isinstance(X, LabelledMatrix):
        return X
    if isinstance(X, xr.Dataset | zarr.Group | str):
        raise ValueError("X must be a matrix. For a store or file: data = dtsright.open_data(path), then pass data.X.")
    if isinstance(X, xr.DataArray):
        return _from_xarray(X)
    if isinstance(X, pd.DataFrame):
        named = all(isinstance(name, str) for name in X.columns)
        samples = None if only_numbers_rows(X.index) else X.index
        return LabelledMatrix(_from_frame(X), samples, pd.DataFrame({"name": X.columns}) if named else None)
    return LabelledMatrix(_as_matrix(X))


def only_numbers_rows(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.name is None


def _as_matrix(X: Any) -> Matrix:
    if not (isinstance(X, np.ndarray | zarr.Array | da.Array) or scipy.sparse.issparse(X)):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and X.dtype == object:
        X = X.astype(np.float64)
    if X.ndim != 2:
        raise ValueError(
            f"X must have two dimensions, samples by features, but has shape {X.shape}. "
            "Reshape your data: X.reshape(-1, 1) for one feature, X.reshape(1, -1) for one sample."
        )
    require_numbers(X.dtype, "X")
    for size, axis in zip(X.shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise ValueError(f"X has 0 {axis} (shape={X.shape}) while a minimum of 1 is required.")
    if isinstance(X, da.Array):
        return matrix_behind(X) or mark_missing_calls(DaskMatrix(X))
    if isinstance(X, zarr.Array):
        return mark_missing_calls(zarr_matrix(X))
    if scipy.sparse.issparse(X):
        return SparseMatrix(X)
    return ColumnsMatrix(X) if np.ma.isMaskedArray(X) else mark_missing_calls(DenseMatrix(np.asarray(X)))


def _from_frame(frame: pd.DataFrame) -> Matrix:
    types = set(frame.dtypes)
    for at in np.flatnonzero(~frame.dtypes.isin([dtype for dtype in types if pd.api.types.is_numeric_dtype(dtype)])):
        column = frame.iloc[:, at]
        if column.dtype != object or pd.to_numeric(column, errors="coerce").count() < column.count():
            raise ValueError(
                f"X must hold numbers, but column {column.name!r} does not. "
                "Put ids in the index, and pass categories as covariates."
            )
    if frame.empty or (len(types) == 1 and isinstance(types.pop(), np.dtype)):
        return _as_matrix(frame.to_numpy())
    return ColumnsMatrix(frame)


def _from_xarray(array: xr.DataArray) -> LabelledMatrix:
    if array.ndim == 2 and (array.dims[1] == "samples" or array.dims[0] in ("features", "variants")):
        array = array.T
    if array.encoding.get("_FillValue") == 0:
        warnings.warn(
            "xarray has turned every 0 in X into a missing value, as 0 is its store's fill value. If zeros are data, "
            "open the store with dtsright.open_data, or with mask_and_scale=False.",
            stacklevel=2,
        )
    # An array opened lazily without Dask would be loaded whole by .data.
    matrix = _as_matrix(_with_chunks(array).data)
    down, across = array.dims
    features = None
    if across in array.coords:
        details = {name: coord.values for name, coord in array.coords.items() if coord.dims == (across,)}
        features = pd.DataFrame({"name": [str(name) for name in details.pop(across).tolist()], **details})
    return LabelledMatrix(matrix, array.indexes.get(down), features)


def _with_chunks(array: xr.DataArray) -> xr.DataArray:
    preferred = array.encoding.get("preferred_chunks", {})
    if array.chunks is not None or not (preferred or "source" in array.encoding):
        return array
    return array.chunk({dim: preferred.get(dim, "auto") for dim in array.dims})


def mark_missing_calls(matrix: Matrix) -> Matrix:
    """Recognise int8 genotypes that do not declare their mark for a missing call."""
    if matrix.dtype != np.int8 or matrix.missing is not None:
        return matrix
    corner = matrix.read(slice(0, min(matrix.edges[0][1], 256)), slice(0, min(matrix.edges[1][1], 1024)))
    others = set(np.unique(corner).tolist()) - {0, 1, 2}
    if others <= {MISSING_CALL}:
        matrix.missing = MISSING_CALL
    elif others in ({-1}, {-9}) and (corner == 2).any():
        logger.warning(
            "X looks like 0/1/2 genotypes, but its %d is being read as a number. If it marks a missing call, "
            "use %d or NaN instead, or set the Zarr attribute _FillValue.",
            others.pop(),
            MISSING_CALL,
        )
    return matrix
