"""Zarr arrays: uncompressed local chunks are mapped, and the Zarr API serves every other case."""

import base64
import math
import mmap
import os
import struct
import threading
from typing import Any

import google_crc32c
import numpy as np
import pandas as pd
import zarr
from zarr.storage import LocalStore, MemoryStore

from dtsright.matrix.base import Matrix
from dtsright.matrix.gaps import check_gaps, damaged, warn_of_gaps
from dtsright.matrix.spans import chunk_index, cut_at, regular_edges, relative, shifted, span_of
from dtsright.matrix.stored_file import file_stamp, invisible, require_visible
from dtsright.matrix.values import Packing, require_numbers
from dtsright.matrix.views import Unpacked
from dtsright.matrix.zarr_watch import WatchedStore, listed_tags, watched

FORMAT_KEY = "dtsright_format"  # marks our arrays, in which every chunk is written
CHECKSUM_BYTES = 4
TIME_UNITS = ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds")
# The checksum holds the GIL, so pages are brought in before it.
WHOLE_MAP: dict[str, int] = (
    {"flags": mmap.MAP_SHARED | mmap.MAP_POPULATE, "prot": mmap.PROT_READ} if hasattr(mmap, "MAP_POPULATE") else {}
)

_verified = threading.local()  # the chunk that this thread is about to read: a second map would fault every page again


def zarr_matrix(array: zarr.Array) -> Matrix:
    """The quickest reader for a two-dimensional array, with its packing and fill values decoded."""
    require_numbers(array.dtype, "X")
    layout = _plain_layout(array)
    matrix = MappedMatrix(array, *layout) if layout else ZarrMatrix(array)
    packing = _packing(array)
    if not packing.changes_values and len(packing.marks) == 1 and matrix.dtype.kind in "iu":
        matrix.missing = int(packing.marks[0])
    elif packing.changes_values or packing.marks:
        return Unpacked(matrix, packing)
    return matrix


def read_whole(array: zarr.Array, strict: bool = False, quiet: bool = False) -> np.ndarray:
    """A small array, such as a response or labels, decoded. ``quiet`` is for one whose chunks are often empty."""
    reader = ZarrMatrix(array)
    reader.strict |= strict
    runs = cut_at(slice(0, array.shape[0]), reader.edges[0][:: max(1, 2**16 // array.chunks[0])])
    values = np.concatenate([reader._stored(run) for run in runs or [slice(0, 0)]])
    warn_of_gaps(set() if quiet else reader.gaps)
    if values.dtype.kind not in "fiu":
        return (np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values).astype(object)
    packing = _packing(array)
    if packing.changes_values or np.isin(values, packing.marks).any():
        values = packing.unpack(values, np.float64)
    unit, since, origin = str(array.attrs.get("units", "")).partition(" since ")
    if since and unit in TIME_UNITS:  # each store counts from a date of its own
        known = np.where(values == np.iinfo(np.int64).min, np.nan, values)
        dates = pd.Timestamp(origin) + pd.to_timedelta(known, unit)
        return np.where(dates.isna(), "", dates.astype(str)).astype(object)
    return values


def _packing(array: zarr.Array) -> Packing:
    """Scale, offset and missing-value marks, which plain Zarr ignores."""
    attrs = array.attrs
    marks = [attrs.get("_FillValue"), *np.atleast_1d(attrs.get("missing_value", [])).tolist()]
    # In Zarr v2 xarray keeps its mark as the fill value. Unless values are packed, 0 is only Zarr's default, and data.
    packed = "scale_factor" in attrs or "add_offset" in attrs
    is_mark = array.fill_value is not None and (packed or array.fill_value)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs and is_mark:
        marks.append(array.fill_value.item())
    # In Zarr v3 xarray writes a floating-point mark as base64.
    marks = [struct.unpack("<d", base64.b64decode(mark))[0] if isinstance(mark, str) else mark for mark in marks]
    marks = sorted({mark for mark in marks if mark is not None and not np.isnan(mark)})
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower(), array.dtype.kind)
    meant = np.dtype(f"{kind}{array.dtype.itemsize}") if {kind, array.dtype.kind} == {"i", "u"} else None
    return Packing(attrs.get("scale_factor", 1), attrs.get("add_offset", 0), marks, meant)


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
        self.array = watched(array)
        self.dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "fiu" else array.dtype
        self.edges = regular_edges((*array.shape, 1)[:2], (*array.chunks, 1)[:2])
        store = self.array.store.inner
        self.root = os.fspath(store.root) if isinstance(store, LocalStore) else None
        self.portable = not isinstance(store, MemoryStore)
        self.strict = FORMAT_KEY in array.attrs

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self._stored(rows, columns).astype(self.dtype, copy=False)

    def stamp(self, rows: slice, columns: slice) -> int:
        return file_stamp(os.path.join(self.root, self._key(rows.start, columns.start))) if self.root else 0

    def check_source(self) -> None:
        """Without this, a store that a worker cannot see would read as all fill values."""
        old = self.array
        try:
            new = zarr.open_array(
                WatchedStore(old.store.inner), path=old.path, mode="r", zarr_format=old.metadata.zarr_format
            )
        except FileNotFoundError:
            raise invisible(self.root or "the Zarr store") from None
        if (new.shape, new.chunks, new.dtype, new.attrs.get("id")) != (
            old.shape,
            old.chunks,
            old.dtype,
            old.attrs.get("id"),
        ):
            raise OSError(
                "The Zarr store has changed since it was opened, or a worker sees another one there. Open it again."
            )

    @property
    def gaps(self) -> set[str]:
        return self.array.store.absent

    def tags(self) -> str | None:
        return "" if self.root or not self.portable else listed_tags(self.array.store.inner, self.array.path)

    def identity(self) -> str:
        return self.array.attrs.get("id", "") + super().identity()

    @property
    def chunk_memory(self) -> int:
        return 2 * math.prod(self.array.chunks) * self.array.dtype.itemsize

    def _stored(self, *selection: slice) -> np.ndarray:
        try:
            values = np.asarray(self.array[selection])
        except OSError:
            raise
        except Exception as error:  # each codec raises its own kinds
            raise damaged(self._key(*(span.start for span in selection)), f"cannot be decoded ({error})") from None
        check_gaps(self.gaps, self.strict)
        return values

    def _key(self, *position: int) -> str:
        sizes = self.array.shards or self.array.chunks
        key = self.array.metadata.encode_chunk_key(
            tuple(at // size for at, size in zip((*position, 0), sizes, strict=False))
        )
        return f"{self.array.path}/{key}".lstrip("/")


class MappedMatrix(ZarrMatrix):
    """Tiles are views of mapped chunk files. A map closes with its last view, as Dask counts mapped pages."""

    divisible = True
    root: str

    def __init__(self, array: zarr.Array, stored: np.dtype, column_major: bool, checksummed: bool) -> None:
        super().__init__(array)
        self.stored, self.column_major, self.checksummed = stored, column_major, checksummed
        self.cells = array.chunks[0] * array.chunks[1]  # edge chunks are stored at full size too

    def read(self, rows: slice, columns: slice | np.ndarray) -> np.ndarray:
        span = span_of(columns)
        return self._view(rows, span)[:, relative(columns, span.start)].astype(self.dtype, copy=False)

    take = read

    def verify(self, rows: slice, columns: slice) -> None:
        key = self._key(rows.start, columns.start)
        content = self._map(key, WHOLE_MAP) if self.checksummed else None
        if content is None:
            return
        expected = int.from_bytes(content[-CHECKSUM_BYTES:].tobytes(), "little")
        if google_crc32c.value(content[:-CHECKSUM_BYTES]) != expected:
            raise damaged(key, "fails its checksum")
        _verified.chunk = {(self, key): content}

    @property
    def chunk_memory(self) -> int:
        return self.cells * self.dtype.itemsize

    def _view(self, rows: slice, columns: slice) -> np.ndarray:
        key = self._key(rows.start, columns.start)
        content = vars(_verified).pop("chunk", {}).get((self, key))
        if content is None and (content := self._map(key, {})) is None:
            chunk = np.broadcast_to(np.array(self.array.fill_value or 0, self.dtype), self.array.chunks)
        else:
            values = content[: self.chunk_memory].view(self.stored)
            chunk = values.reshape(self.array.chunks, order="F" if self.column_major else "C")
        top = self.edges[0][chunk_index(self.edges[0], rows.start)]
        left = self.edges[1][chunk_index(self.edges[1], columns.start)]
        return chunk[shifted(rows, top), shifted(columns, left)]

    def _map(self, key: str, options: dict[str, Any]) -> np.ndarray | None:
        try:
            with open(os.path.join(self.root, key), "rb", buffering=0) as file:
                size, expected = os.fstat(file.fileno()).st_size, self.chunk_memory + CHECKSUM_BYTES * self.checksummed
                if size != expected:
                    raise damaged(key, f"has {size} bytes instead of {expected}")
                return np.frombuffer(mmap.mmap(file.fileno(), 0, **options or {"access": mmap.ACCESS_READ}), np.uint8)
        except FileNotFoundError:
            require_visible(os.path.join(self.root, self.array.path))
            self.gaps.add(key)
            check_gaps(self.gaps, self.strict)
            return None
