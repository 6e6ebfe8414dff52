"""From whatever a user passes as X to a matrix and its labels."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dtsright.extras import is_a
from dtsright.inputs.text.layout import is_id_name
from dtsright.matrix.base import Matrix
from dtsright.matrix.labelled import LabelledMatrix, Transform
from dtsright.matrix.memory import ColumnsMatrix, DenseMatrix, SparseMatrix
from dtsright.matrix.values import MISSING_CALL, require_numbers
from dtsright.messages import logger, warn

if TYPE_CHECKING:
    import xarray as xr


def as_labelled(X: Any, layer: str | None = None) -> LabelledMatrix:
    """An AnnData gives this ``layer``, if it has it."""
    if isinstance(X, LabelledMatrix):
        return X
    if is_a(X, "xarray", "Dataset") or is_a(X, "zarr", "Group") or isinstance(X, str):
        raise ValueError("X must be a matrix. For a store or file: data = dtsright.open_data(path), then pass data.X.")
    if is_a(X, "anndata", "AnnData"):
        return _from_anndata(X, layer)
    if is_a(X, "xarray", "DataArray"):
        return _from_xarray(X)
    if isinstance(X, pd.DataFrame):
        return LabelledMatrix(_from_frame(X), X.index, _named(X.columns))
    if is_a(X, "dask.dataframe", "DataFrame"):
        return _from_dask_frame(X)
    if is_a(X, "polars", "LazyFrame"):
        raise ValueError("X is a lazy polars frame. Pass X.collect(), or write it as Parquet for dtsright.open_data.")
    if is_a(X, "polars", "DataFrame"):
        return replace(as_labelled(pd.DataFrame(as_table(X), copy=False)), samples=None)
    if is_a(X, "pyarrow", "Table"):
        return as_labelled(X.to_pandas())
    return _unlabelled(X)


def _unlabelled(X: Any) -> LabelledMatrix:
    if is_a(X, "dask.array", "Array"):
        from dtsright.inputs.handover import opened_behind

        if opened := opened_behind(X):
            return opened
    return LabelledMatrix(_as_matrix(X))


def _from_anndata(data: Any, fitted: str | None) -> LabelledMatrix:
    from dtsright.inputs.formats.ann_data import chosen_layer

    layer = chosen_layer(data.layers, None, fitted)
    values = data.X if layer == "X" else data.layers[layer]
    if values is None:
        raise ValueError(f"The AnnData has no X. Pass one of its layers, which are {list(data.layers)}.")
    return replace(_unlabelled(values), samples=data.obs_names, features=_named(data.var_names), variable=layer)


def _named(columns: pd.Index) -> pd.DataFrame | None:
    return pd.DataFrame({"name": columns}) if all(isinstance(name, str) for name in columns) else None


def row_labels(values: Any) -> pd.Index | None:
    """The ids that a pandas, Dask or xarray object has for its rows."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.index
    if is_a(values, "dask.dataframe", "Series") or is_a(values, "dask.dataframe", "DataFrame"):
        return values.index.compute()
    if not is_a(values, "xarray", "DataArray") or not values.ndim:
        return None
    axis = "samples" if "samples" in values.dims else values.dims[0]
    ids = (c.to_index() for name, c in values.coords.items() if c.dims == (axis,) and is_id_name(str(name)))
    return values.indexes[axis] if axis in values.indexes else next((index for index in ids if index.is_unique), None)


def as_table(values: Any) -> Any:
    """A polars frame as a dict of columns, and an xarray matrix as a DataFrame of samples. Anything else stays."""
    if is_a(values, "xarray", "DataArray") and values.ndim == 2:
        values = values.transpose("samples", ...) if "samples" in values.dims else values
        labels = row_labels(values), values.indexes.get(values.dims[1])
        return with_inferred_types(pd.DataFrame(values.values, *labels, copy=False))
    return {column.name: column.to_numpy() for column in values} if is_a(values, "polars", "DataFrame") else values


def with_inferred_types(frame: pd.DataFrame) -> pd.DataFrame:
    """``infer_objects`` copies even a frame of numbers."""
    return frame.infer_objects() if "O" in {dtype.kind for dtype in frame.dtypes} else frame.copy(deep=False)


def _from_dask_frame(frame: Any) -> LabelledMatrix:
    if others := [name for name, dtype in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]:
        raise _not_numbers(others[0])
    types = set(frame.dtypes)
    numbers = frame if len(types) == 1 and isinstance(types.pop(), np.dtype) else frame.astype(np.float64)
    import dask

    indexes = dask.compute(*frame.index.to_delayed())
    array = numbers.to_dask_array(lengths=[len(index) for index in indexes])
    return LabelledMatrix(_as_matrix(array), indexes[0].append(list(indexes[1:])), _named(frame.columns))


def _not_numbers(name: object) -> ValueError:
    return ValueError(
        f"X must hold numbers, but column {name!r} does not. Put ids in the index, and pass categories as covariates."
    )


def _as_matrix(X: Any) -> Matrix:
    # The libraries are imported only if X is theirs, so that the command starts quickly.
    is_dask, is_zarr = is_a(X, "dask.array", "Array"), is_a(X, "zarr", "Array")
    is_sparse = is_a(X, "scipy.sparse", "sparray") or is_a(X, "scipy.sparse", "spmatrix")
    is_backed = any(is_a(X, "anndata.abc", name) for name in ("CSRDataset", "CSCDataset"))
    if is_backed or (is_a(X, "h5py", "Dataset") and X.ndim == 2 and X.size and os.path.isfile(X.file.filename)):
        from dtsright.inputs.formats.ann_data import backed_matrix

        require_numbers(X.dtype, "X")
        return mark_missing_calls(backed_matrix(X))
    if not (isinstance(X, np.ndarray) or is_dask or is_zarr or is_sparse):
        if hasattr(X, "shape") and not (hasattr(X, "__array__") or isinstance(X, memoryview)):
            # NumPy would take it apart one index at a time, perhaps for ever.
            raise ValueError(
                f"X is a {type(X).__name__}, which is not a matrix. Pass the matrix in it, such as its .X."
            )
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
    if is_dask:
        from dtsright.matrix.dask_array import DaskMatrix

        return mark_missing_calls(DaskMatrix(X))
    if is_zarr:
        from dtsright.matrix.zarr_array import zarr_matrix

        return mark_missing_calls(zarr_matrix(X))
    if is_sparse:
        return SparseMatrix(X)
    return ColumnsMatrix(X) if np.ma.isMaskedArray(X) else mark_missing_calls(DenseMatrix(np.asarray(X)))


def _from_frame(frame: pd.DataFrame) -> Matrix:
    types = set(frame.dtypes)
    for at in np.flatnonzero(~frame.dtypes.isin([dtype for dtype in types if pd.api.types.is_numeric_dtype(dtype)])):
        column = frame.iloc[:, at]
        if column.dtype != object or pd.to_numeric(column, errors="coerce").count() < column.count():
            raise _not_numbers(column.name)
    if frame.empty or (len(types) == 1 and isinstance(types.pop(), np.dtype)):
        return _as_matrix(frame.to_numpy())
    return ColumnsMatrix(frame)


def _from_xarray(array: "xr.DataArray") -> LabelledMatrix:
    if array.ndim == 2 and (array.dims[1] == "samples" or array.dims[0] in ("features", "variants")):
        array = array.T
    if array.encoding.get("_FillValue") == 0:
        warn(
            "xarray has turned every 0 in X into a missing value, as 0 is its store's fill value. If zeros are data, "
            "open the store with dtsright.open_data, or with mask_and_scale=False."
        )
    # An array opened lazily without Dask would be loaded whole by .data.
    table = _unlabelled(_with_chunks(array).data)
    across = array.dims[1]
    features = None
    if across in array.coords:
        details = {name: coord.values for name, coord in array.coords.items() if coord.dims == (across,)}
        features = pd.DataFrame({"name": [str(name) for name in details.pop(across).tolist()], **details})
    variable, transform = array.attrs.get("variable"), Transform.marked_on(array)
    return replace(table, samples=row_labels(array), features=features, variable=variable, transform=transform)


def _with_chunks(array: "xr.DataArray") -> "xr.DataArray":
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
