"""Our own stores, and anyone's Zarr or xarray store."""

import re

import numpy as np
import pandas as pd
import zarr

from dtsright.inputs.formats.request import FileRequest, samples_are_rows
from dtsright.inputs.store.writing import FORMAT_VERSION
from dtsright.inputs.tables.ids import as_text
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import Transposed
from dtsright.matrix.zarr_array import FORMAT_KEY, read_whole, zarr_matrix

SAMPLE_AXIS = re.compile(
    r"(sample|obs|observation|cell|cell_line|subject|patient|individual|row)s?(_?(id|name)s?)?", re.IGNORECASE
)
FEATURE_AXIS = re.compile(
    r"(feature|var|variable|variant|gene|snp|probe|marker|column)s?(_?(id|name)s?)?", re.IGNORECASE
)


def read(node: zarr.Group | zarr.Array, request: FileRequest) -> LabelledMatrix:
    version = node.attrs.get(FORMAT_KEY, 0)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{request.path} has store format {version}, but this dtsright reads up to {FORMAT_VERSION}. Upgrade it."
        )
    arrays = {"X": node} if isinstance(node, zarr.Array) else dict(sorted(node.arrays()))
    array = arrays[variable := _matrix_name(arrays, request)]
    has_choice = sum(other.shape == array.shape for other in arrays.values()) > 1
    dims = _dimensions(array)
    vectors = {name: vector for name, vector in arrays.items() if vector.ndim == 1}
    if "y" in arrays and arrays["y"].shape[1:] == (1,):
        vectors["y"] = arrays["y"]

    def along(axis: int, other_names: re.Pattern[str]) -> dict[str, zarr.Array]:
        """The vectors on one axis: by dimension name, or else by length."""
        if dims:
            return {name: vector for name, vector in vectors.items() if _dimensions(vector)[:1] == (dims[axis],)}
        return {
            name: vector
            for name, vector in vectors.items()
            if vector.shape[0] == array.shape[axis] and not other_names.fullmatch(name)
        }

    def labels(axis: int, names: re.Pattern[str], found: dict[str, zarr.Array]) -> np.ndarray | None:
        texts = [name for name in found if names.fullmatch(name) and found[name].dtype.kind not in "fiu"]
        name = dims[axis] if dims and dims[axis] in found else next(iter(texts), None)
        return None if name is None else as_text(read_whole(found.pop(name), request.strict))

    either = re.compile(f"{SAMPLE_AXIS.pattern}|{FEATURE_AXIS.pattern}", re.IGNORECASE)
    down, across = (labels(axis, either, along(axis, re.compile(""))) if dims else None for axis in (0, 1))
    guess = _guess(array, dims, next((vectors[name] for name in (*request.columns, "y") if name in vectors), None))
    # Without a response, even our own store may have been converted the wrong way round.
    axis = 0 if (version and "y" in vectors) or samples_are_rows(request, down, across, guess) else 1
    per_sample, per_feature = along(axis, FEATURE_AXIS), along(1 - axis, SAMPLE_AXIS)
    if "y" in vectors:
        per_feature.pop("y", None)
        per_sample["y"] = vectors["y"]
    samples, names = labels(axis, SAMPLE_AXIS, per_sample), labels(1 - axis, FEATURE_AXIS, per_feature)
    for found, size in ((per_sample, array.shape[axis]), (per_feature, array.shape[1 - axis])):
        for name, vector in found.items():
            if vector.shape[0] != size:
                raise ValueError(
                    f"Mismatched lengths in {request.path}: {name} has {vector.shape[0]} entries, "
                    f"but X has {size} on that axis."
                )

    details = {
        name: read_whole(vector, request.strict) for name, vector in per_feature.items() if name not in per_sample
    }
    details |= {} if names is None else {"name": names}
    features = pd.DataFrame(details) if details else None
    annotations = {
        vector.attrs.get("column", name): read_whole(vector, request.strict).ravel()
        for name, vector in per_sample.items()
    }
    matrix = zarr_matrix(array)
    covariates = tuple(node.attrs.get("covariates", ())) if version else ()
    return LabelledMatrix(
        Transposed(matrix) if axis else matrix,
        samples,
        features,
        annotations,
        "y" if "y" in annotations else None,
        covariates,
        tuple(node.attrs.get("categorical", ())) if version else (),
        variable=node.attrs.get("variable") if version else variable if has_choice else None,
    )


def _matrix_name(arrays: dict[str, zarr.Array], request: FileRequest) -> str:
    matrices = [
        name for name, array in arrays.items() if array.ndim == 2 and array.dtype.kind in "fiub" and name != "y"
    ]
    fitted = request.fitted_variable if request.fitted_variable in matrices else None
    name = request.variable or fitted or ("X" if "X" in matrices or len(matrices) != 1 else matrices[0])
    if name not in matrices:
        cure = f"Name one of {matrices} with --variable" if matrices else f"It holds {sorted(arrays) or 'no arrays'}"
        raise ValueError(f"{request.path} has no two-dimensional array of numbers called {name}. {cure}.")
    return name


def _dimensions(array: zarr.Array) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if all(names) else ()


def _guess(array: zarr.Array, dims: tuple[str, ...], response: zarr.Array | None) -> bool | None:
    """Whether samples are rows, going by the response's axis and the axes' names."""
    if not dims:
        return True
    if response is not None and (axis := _dimensions(response)[:1]) and axis[0] in dims:
        return axis[0] == dims[0]
    for rows, (down, across) in ((True, dims), (False, dims[::-1])):
        if SAMPLE_AXIS.fullmatch(down) or FEATURE_AXIS.fullmatch(across):
            return rows
    return True if response is not None and response.shape[0] == array.shape[0] else None
