"""Responses and weights: one value for each row of X."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dtsright.extras import is_a
from dtsright.inputs.arrays.matrices import row_labels
from dtsright.inputs.tables.ids import as_text
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import require_numbers
from dtsright.messages import warn


def as_vector(values: Any, name: str, table: LabelledMatrix) -> np.ndarray:
    check_alignment(values, name, table)
    if is_a(values, "zarr", "Array"):
        from dtsright.matrix.zarr_array import read_whole

        values = read_whole(values)
    vector = np.asarray(values)
    if np.ma.isMaskedArray(values):
        vector = np.where(np.ma.getmaskarray(values), np.nan if vector.dtype.kind in "fiub" else None, vector)  # type: ignore[arg-type]
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} should be a 1d array, with one value per row of X, but has shape {vector.shape}.")
    check_length(len(vector), name, table)
    return vector


def as_numbers(values: Any, name: str, table: LabelledMatrix) -> np.ndarray:
    """One number for each row, in float64, with NaN where missing."""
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
    labels, samples = row_labels(values), None if table.samples is None else pd.Index(table.samples)
    if labels is None or samples is None or len(labels) != len(samples) or labels.equals(samples):
        return
    numbered = [index.name is None and pd.api.types.is_numeric_dtype(index) for index in (labels, samples)]
    default = any(isinstance(index, pd.RangeIndex) and index.name is None for index in (labels, samples))
    if default and any(isinstance(index[0], str) and index[0].strip()[:1].isalpha() for index in (labels, samples)):
        return  # such ids cannot be the row numbers, and respelling a biobank's takes a second
    for ours, theirs in product(_spellings(samples, labels), _spellings(labels, samples)):
        if np.array_equal(ours, theirs):
            return
        # Default row numbers say nothing, unless the other side has the very same ones.
        shared = theirs.isin(ours)
        if shared.all() and ours.isin(theirs).all() if default else shared.any():
            problem = (
                f"The sample labels of {name} differ from X's in order or content. Align them first, with .loc or .sel."
            )
            if not (numbered[0] or default):
                raise ValueError(problem)
            warn(problem)  # row numbers left over from pandas operations are often harmless
            return


def _spellings(index: pd.Index, other: pd.Index) -> list[pd.Index]:
    """The forms in which these labels could equal the others."""
    if isinstance(index, pd.MultiIndex) and not isinstance(other, pd.MultiIndex):  # such as FID and IID
        levels = [as_text(index.get_level_values(level)) for level in range(index.nlevels)]
        forms = [pd.Index(level) for level in (levels[0] + "_" + levels[-1], *levels[::-1])]
        return [form.str.lstrip("0") for form in forms if form.is_unique]
    if index.dtype == other.dtype and index.nlevels == other.nlevels:
        return [index]
    return [pd.Index(as_text(index)).str.lstrip("0")]  # open_data keeps ids as text, and pandas makes numbers of them
