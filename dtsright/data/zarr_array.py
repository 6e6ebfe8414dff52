"""Zarr arrays: uncompressed local chunks are mapped, and the Zarr API serves every other case."""

import base64
import mmap
import os
import struct
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.storage import LocalStore

from dtsright.data.matrix import Matrix, chunk_index, regular_edges, require_numbers, shifted
from dtsright.data.views import Unpacked

FORMAT_KEY = "dtsright_format"  # marks our arrays, in which every chunk is written
CHECKSUM_BYTES = 4


def zarr_matrix(array: zarr.Array) -> Matrix:
    """The quickest reader for a two-dimensional array, with its packing and fill values decoded."""
    require_numbers(array.dtype, "X")
    layout = _plain_layout(array)
    matrix = MappedMatrix(array, *layout) if layout else ZarrMatrix(array)
    scale, offset, marks = packing(array)
    if (scale, offset) == (1, 0) and len(marks) == 1 and matrix.dtype.kind in "iu":
        matrix.missing = int(marks[0])
    elif (scale, offset) != (1, 0) or marks:
        return Unpacked(matrix, scale, offset, marks)
    return matrix


def read_whole(array: zarr.Array) -> np.ndarray:
    """A small array, such as a response or labels, decoded."""
    values = np.asarray(array[...])
    if values.dtype.kind not in "fiu":
        return values.astype(str).astype(object) if values.dtype.kind in "SU" else values.astype(object)
    scale, offset, marks = packing(array)
    if (scale, offset) == (1, 0) and not np.isin(values, marks).any():
        return values
    return np.where(np.isin(values, marks), np.nan, values * float(scale) + offset)


def packing(array: zarr.Array) -> tuple[float, float, list[float]]:
    """Scale, offset and missing-value marks, which plain Zarr ignores."""
    attrs = array.attrs
    marks = [attrs.get("_FillValue"), *np.atleast_1d(attrs.get("missing_value", [])).tolist()]
    # In Zarr v2 xarray keeps its mark as the fill value. A fill value of 0 is only Zarr's default, and real data.
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs and array.fill_value:
        marks.append(array.fill_value.item())
    # In Zarr v3 xarray writes a floating-point mark as base64.
    marks = [struct.unpack("<d", base64.b64decode(mark))[0] if isinstance(mark, str) else mark for mark in marks]
    marks = sorted({mark for mark in marks if mark is not None and not np.isnan(mark)})
    return attrs.get("scale_factor", 1), attrs.get("add_offset", 0), marks


def _plain_layout(array: zarr.Array) -> tuple[np.dtype, bool, bool] | None:
    """Stored type, whether column-major, and whether checksummed, if chunk files hold the bare values."""
    # A subclass may count, cache or decrypt, so it must see every read.
    if type(array.store) is not LocalStore:
        return None
    metadata: dict[str, Any] = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        plain = not metadata["compressor"] and not metadata["filters"]
        return (np.dtype(metadata["dtype"]), metadata["order"] == "F", False) if plain else None
    codecs = {codec["name"]: codec.get("configuration", {}) for codec in metadata["codecs"]}
    names = [codec["name"] for codec in metadata["codecs"]]
    if names not in (["bytes"], ["bytes", "crc32c"], ["transpose", "bytes"], ["transpose", "bytes", "crc32c"]):
        return None
    dtype = array.dtype.newbyteorder(">" if codecs["bytes"].get("endian") == "big" else "<")
    return dtype, tuple(codecs.get("transpose", {}).get("order", ())) == (1, 0), "crc32c" in codecs


class ZarrMatrix(Matrix):
    def __init__(self, array: zarr.Array) -> None:
        self.array = array
        self.dtype = array.dtype.newbyteorder("=")
        self.edges = regular_edges(array.shape, array.chunks)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        try:
            return np.asarray(self.array[rows, columns], dtype=self.dtype)
        except (ValueError, RuntimeError) as error:
            raise self._damaged(rows, columns, f"cannot be decoded ({error})") from None

    def _key(self, rows: slice, columns: slice) -> str:
        height, width = self.array.shards or self.array.chunks
        key = self.array.metadata.encode_chunk_key((rows.start // height, columns.start // width))
        return f"{self.array.path}/{key}".lstrip("/")

    def _damaged(self, rows: slice, columns: slice, problem: str) -> OSError:
        return OSError(
            f"Chunk {self._key(rows, columns)} of the Zarr store {problem}. "
            "Restore it from a copy, or write the store again."
        )


class MappedMatrix(ZarrMatrix):
    """Tiles are views of mapped chunk files. A map closes with its last view, as Dask counts mapped pages."""

    divisible = True

    def __init__(self, array: zarr.Array, stored: np.dtype, column_major: bool, checksummed: bool) -> None:
        super().__init__(array)
        self.root = os.path.abspath(array.store.root)
        self.stored, self.column_major, self.checksummed = stored, column_major, checksummed
        self.cells = array.chunks[0] * array.chunks[1]  # edge chunks are stored at full size too

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self._view(rows, columns).astype(self.dtype, copy=False)

    def take(self, rows: slice, columns: np.ndarray) -> np.ndarray:
        view = self._view(rows, slice(columns[0], columns[-1] + 1))
        return view[:, columns - columns[0]].astype(self.dtype, copy=False)

    def verify(self, rows: slice, columns: slice) -> None:
        content = self._map(rows, columns) if self.checksummed else None
        if content is None:
            return
        expected = int.from_bytes(content[-CHECKSUM_BYTES:].tobytes(), "little")
        if google_crc32c.value(content[:-CHECKSUM_BYTES]) != expected:
            raise self._damaged(rows, columns, "fails its checksum")

    @property
    def chunk_memory(self) -> int:
        return self.cells * self.dtype.itemsize

    def _view(self, rows: slice, columns: slice) -> np.ndarray:
        content = self._map(rows, columns)
        if content is None:
            chunk = np.broadcast_to(np.array(self.array.fill_value or 0, self.dtype), self.array.chunks)
        else:
            values = content[: self.chunk_memory].view(self.stored)
            chunk = values.reshape(self.array.chunks, order="F" if self.column_major else "C")
        top = self.edges[0][chunk_index(self.edges[0], rows.start)]
        left = self.edges[1][chunk_index(self.edges[1], columns.start)]
        return chunk[shifted(rows, top), shifted(columns, left)]

    def _map(self, rows: slice, columns: slice) -> np.ndarray | None:
        try:
            with open(os.path.join(self.root, self._key(rows, columns)), "rb", buffering=0) as file:
                size, expected = os.fstat(file.fileno()).st_size, self.chunk_memory + CHECKSUM_BYTES * self.checksummed
                if size != expected:
                    raise self._damaged(rows, columns, f"has {size} bytes instead of {expected}")
                return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
        except FileNotFoundError:
            if not os.path.isdir(os.path.join(self.root, self.array.path)):
                raise FileNotFoundError(
                    f"The store {self.root} is not there. Every worker must see it under the same path."
                ) from None
            if FORMAT_KEY in self.array.attrs:
                raise self._damaged(rows, columns, "is missing") from None
            return None
