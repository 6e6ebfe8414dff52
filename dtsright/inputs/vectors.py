"""Responses and weights: one value for each row of X."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dtsright.inputs.arrays import only_numbers_rows
from dtsright.inputs.ids import as_text
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import require_numbers
from dtsright.matrix.zarr_array import read_whole


def as_vector(values: Any, name: str, table: LabelledMatrix) -> np.ndarray:
    check_alignment(values, name, table)
    vector = read_whole(values) if isinstance(values, zarr.Array) else np.asarray(values)
    if np.ma.isMaskedArray(values):
        vector = np.where(np.ma.getmaskarray(values), np.nan if vector.dtype.kind in "fiub" else None, vector)  # type: ignore[arg-type]
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} should be a 1d array, with one value per row of X, but has shape {vector.shape}.")
    check_length(len(vector), name, table)
    return vector


def as_numbers(values: Any, name: str, table: LabelledMatrix) -> np.ndarray:
    """In float64, with NaN where missing."""
    vector = as_vector(values, name, table)
    if vector.dtype.kind in "OUT":
        try:
            vector = np.where(pd.isna(vector), np.nan, vector.astype(object)).astype(np.float64)
        except ValueError as error:
            raise ValueError(f"{name} must hold numbers: {error}.") from None
    require_numbers(vector.dtype, name)
    vector = vector.astype(np.float64)
    if np.isinf(vector).any():
        raise ValueError(
            f"{name} has an infinite value at row {np.argmax(np.isinf(vector))} (counting from 0). "
            "Replace it with a number, or with NaN if it is unknown."
        )
    return vector


def check_length(length: int, name: str, table: LabelledMatrix) -> None:
    if length != table.matrix.shape[0]:
        raise ValueError(
            f"Mismatched lengths: X has {table.matrix.shape[0]} rows but {name} has {length}. "
            "Both need one entry per sample, in the same order."
        )


def check_alignment(values: Any, name: str, table: LabelledMatrix) -> None:
    """Rows are paired by position, as in scikit-learn, so refuse labels that plainly say otherwise."""
    if isinstance(values, xr.DataArray):
        labels = values.indexes.get(values.dims[0]) if values.ndim else None
    else:
        labels = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if labels is None or table.samples is None or only_numbers_rows(labels) or len(labels) != len(table.samples):
        return
    samples, unnamed_numbers = table.samples, labels.name is None and pd.api.types.is_numeric_dtype(labels)
    if labels.dtype != samples.dtype:  # open_data keeps ids as text, and pandas makes numbers of them
        labels, samples = (pd.Index(as_text(index)).str.lstrip("0") for index in (labels, samples))
    if not np.array_equal(labels, samples) and labels.isin(samples).any():
        problem = (
            f"X and {name} have sample labels that differ in order or content. Align them first, with .loc or .sel."
        )
        if not unnamed_numbers:
            raise ValueError(problem)
        warnings.warn(problem, stacklevel=4)  # row numbers left over from pandas operations are often harmless
