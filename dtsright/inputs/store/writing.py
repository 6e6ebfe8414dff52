"""Writing our own stores. The format is described in docs/formats.md."""

import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr

from dtsright.execute.threads import Threads
from dtsright.files import StrPath, check_output, replacing
from dtsright.inputs.variants.ploidy import mean_copies
from dtsright.machine import cores
from dtsright.matrix.base import CHUNK_BYTES, Matrix
from dtsright.matrix.gaps import warn_of_gaps
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import MISSING_CALL, as_genotypes
from dtsright.matrix.zarr_array import FORMAT_KEY
from dtsright.messages import warn
from dtsright.progress import Progress, report

FORMAT_VERSION = 1
REGION_BYTES = 64 * 2**20  # that one writer holds
WIDEST_ROW_CHUNK = 16_384  # wider data are chunked along both axes
COLUMN_CHUNK = 1024
OWN_ARRAYS = ("X", "samples", "features")


def check_store_output(path: StrPath, force: bool, inputs: Sequence[str | None] = ()) -> None:
    if "://" in os.fspath(path):
        raise ValueError("Stores are written locally, so that they appear whole or not at all. Upload it afterwards.")
    target = check_output(path, force)
    if any(Path(name).resolve().is_relative_to(target.resolve()) for name in filter(None, inputs)):
        raise ValueError(f"{path} is, or holds, an input of this command. Choose another name.")
    is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
    if target.exists() and not (is_store or (target.is_dir() and not any(target.iterdir()))):
        raise FileExistsError(f"{target} is not a Zarr store, so not even --force replaces it. Choose another name.")


def chunk_shape(shape: tuple[int, int], dtype: np.dtype, by_columns: bool = False) -> tuple[int, int]:
    width = shape[1] if shape[1] <= (COLUMN_CHUNK if by_columns else WIDEST_ROW_CHUNK) else COLUMN_CHUNK
    tallest = max(CHUNK_BYTES // (width * dtype.itemsize), 1)
    return -(-shape[0] // -(-shape[0] // tallest)), width  # even heights, as an edge chunk is stored at full size


@contextmanager
def new_store(path: StrPath, force: bool, **attrs: Any) -> Iterator[zarr.Group]:
    """The store appears at ``path`` whole or not at all."""
    check_store_output(path, force)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray warns if there is none
        yield zarr.create_group(os.fspath(draft), attributes={FORMAT_KEY: FORMAT_VERSION, **attrs})
        zarr.consolidate_metadata(os.fspath(draft))
        check_store_output(path, force)  # another job may have written there meanwhile


def create_matrix(
    group: zarr.Group, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any, missing: int | None, compress: bool
) -> zarr.Array:
    attrs = {"id": uuid.uuid4().hex} | ({} if missing is None else {"_FillValue": missing})
    return _create(group, "X", ("samples", "features"), compress, attrs, shape=shape, chunks=chunks, dtype=dtype)


def write_vector(group: zarr.Group, name: str, axis: str, values: np.ndarray, displaced: bool = False) -> None:
    """Text is stored with "" for a missing value. A name that Zarr or xarray could not take goes in an attribute."""
    text = values.dtype.kind not in "fiub"
    if text:
        values = np.array(["" if pd.isna(value) else str(value) for value in values.tolist()], dtype=object)
    usable = name == axis or (name.isascii() and name.isidentifier() and name not in OWN_ARRAYS and name[:2] != "__")
    key = name if usable and not displaced and name not in group else f"column{len(group)}"
    attrs = {} if key == name else {"column": name}
    layout = {"shape": values.shape, "chunks": (min(len(values), 2**20),), "dtype": str if text else values.dtype}
    _create(group, key, (axis,), text, attrs, **layout)[:] = values


def _create(
    group: zarr.Group, name: str, dims: tuple[str, ...], compress: bool, attrs: dict[str, Any], **layout: Any
) -> zarr.Array:
    return group.create_array(
        name,
        dimension_names=dims,
        compressors=[zarr.codecs.ZstdCodec(level=1)] * compress + [zarr.codecs.Crc32cCodec()],
        attributes={FORMAT_KEY: FORMAT_VERSION, **attrs},
        config={"write_empty_chunks": True},  # so that a missing chunk is always damage
        **layout,
    )


def in_parallel(stage: str, work: Callable[[Any], None], items: Sequence[Any], threads: int | None = None) -> None:
    report(Progress(stage, 0, 0, len(items)))
    for done, _ in enumerate(Threads().run([(work, item) for item in items], threads or cores()), 1):
        report(Progress(stage, 0, done, len(items)))


class _NotGenotypes(Exception):
    pass


def copy_matrix(group: zarr.Group, matrix: Matrix, compress: bool, dtype: np.dtype) -> None:
    """Floats that are all 0, 1, 2 or missing become int8. Other data nearly always show it in their first chunk."""
    if dtype.kind == "f":
        with suppress(_NotGenotypes):
            return _copy(group, matrix, compress, np.dtype(np.int8))
        del group["X"]
    _copy(group, matrix, compress, dtype)


def _copy(group: zarr.Group, matrix: Matrix, compress: bool, dtype: np.dtype) -> None:
    packing = matrix.dtype.kind == "f" and dtype == np.int8
    by_columns = not matrix.divisible and matrix.chunk_shape[1] < matrix.shape[1]
    height, width = chunks = chunk_shape(matrix.shape, dtype, by_columns)
    array = create_matrix(group, matrix.shape, chunks, dtype, MISSING_CALL if packing else matrix.missing, compress)
    # A region covers a source chunk, if it can, so that none is decoded many times over.
    if not matrix.divisible:
        room = max(REGION_BYTES // (height * width * matrix.dtype.itemsize), 1)
        down = min(-(-matrix.chunk_shape[0] // height), room)
        height, width = height * down, width * min(-(-matrix.chunk_shape[1] // width), room // down)

    def copy(region: tuple[slice, slice]) -> None:
        values = matrix.read_region(*region)
        if packing and (values := as_genotypes(values)) is None:  # type: ignore[assignment]
            raise _NotGenotypes
        with np.errstate(over="ignore"):
            values = values.astype(dtype, copy=False)
        if values.dtype.kind == "f" and np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0] + [region[0].start, region[1].start]
            raise ValueError(
                f"X has a value that is infinite in {dtype}, at row {row}, column {column} (counting from 0). "
                "Replace it."
            )
        for rows in cut_every(slice(0, len(values)), chunks[0]):
            array[region[0].start + rows.start : region[0].start + rows.stop, region[1]] = values[rows]

    rows, columns = (cut_every(slice(0, size), step) for size, step in zip(matrix.shape, (height, width), strict=True))
    in_parallel("Writing the store", copy, [(down, across) for down in rows for across in columns], min(cores(), 3))


def write_store(source: LabelledMatrix, path: StrPath, compress: bool, single: bool, force: bool) -> None:
    """``single`` rounds float64 to float32."""
    matrix = source.matrix
    if source.features is not None and ((copies := mean_copies(source, np.arange(matrix.shape[1]))) != 2).any():
        source = replace(source, features=source.features.assign(copies=copies))
    if "y" in source.displaced:
        problem = "In a store, 'y' is the response, so the data's other column called 'y'"
        if "y" in source.covariates:
            raise ValueError(f"{problem} cannot be a covariate. Rename it, or fit the source as it is.")
        warn(f"{problem} is left out. Rename it to keep it.")
    attrs: dict[str, Any] = {"covariates": list(source.covariates), "categorical": list(source.categorical)}
    with new_store(path, force, **attrs, **({"variable": source.variable} if source.variable else {})) as group:
        copy_matrix(
            group, matrix, compress, np.dtype(np.float32) if single and matrix.dtype == np.float64 else matrix.dtype
        )
        for name, axis, values in source.vectors():
            write_vector(group, name, axis, values)
        for name in source.displaced:
            if name != "y":
                write_vector(group, name, "samples", source.annotations[name], displaced=True)
    warn_of_gaps(matrix.gaps)
