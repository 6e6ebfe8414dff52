"""What does not fit in memory, in unnamed temporary files."""

import os
import pickle
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import IO, Any

import numpy as np

from dtsright.matrix.spans import as_run, cut_at, shifted

TILE_CELLS = 2**16
FEWEST_ROWS = 256


class Spilled:
    """A (columns, rows) array, stored in tiles of a few rows, so that a run of rows is a run of the file.

    Plain reads and writes keep it out of the process's memory, and report a full disk where a map would crash.
    """

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        self.columns, self.dtype = shape[0], dtype
        self.height = max(TILE_CELLS // self.columns, FEWEST_ROWS)
        self.edges = np.arange(0, shape[1], self.height)
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()

    def __setitem__(self, key: tuple[slice, slice], values: np.ndarray) -> None:
        columns, rows = key
        for run in cut_at(rows, self.edges):
            number = run.start // self.height
            tile = self._load(number, columns, np.zeros((len(values), self.height), self.dtype))
            tile[:, shifted(run, number * self.height)] = values[:, shifted(run, rows.start)]
            with self._lock:
                self.file.seek(self._offset(number, columns.start))
                self.file.write(tile.data)
                self.file.flush()

    def read(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Threads may call this at once."""
        span = slice(int(columns.min()), int(columns.max()) + 1)
        numbers, within = np.divmod(rows, self.height)
        result = np.empty((len(columns), len(rows)), self.dtype)
        buffer = np.empty((span.stop - span.start, self.height), self.dtype)
        wanted, order = as_run(columns - span.start), np.argsort(numbers, kind="stable")
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(numbers[order])) + 1).tolist(), len(rows)]):
            at = order[start:stop]
            tile, own = self._load(int(numbers[at[0]]), span, buffer)[wanted], as_run(within[at])
            result[:, as_run(at)] = tile[:, own] if isinstance(own, slice) else tile.take(own, axis=1)
        return result

    def _load(self, number: int, columns: slice, buffer: np.ndarray) -> np.ndarray:
        with self._lock:
            self.file.seek(self._offset(number, columns.start))
            self.file.readinto(buffer.data)
        return buffer

    def _offset(self, number: int, column: int) -> int:
        return (number * self.columns + column) * self.height * self.dtype.itemsize

    def __del__(self) -> None:
        self.file.close()


class Shelf:
    """Keeps items in memory while they fit in ``room``, and the rest in an unnamed temporary file."""

    def __init__(self, room: int) -> None:
        self.room, self._lock = room, threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, item: Any, nbytes: int) -> Callable[[], Any]:
        """Gives a function that brings the item back."""
        if nbytes <= self.room:
            self.room -= nbytes
            return lambda: item
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        with self._lock:
            start, size = self._file.seek(0, os.SEEK_END), self._file.write(pickle.dumps(item))
            self._file.flush()  # so that a full disk shows now
        return partial(self._load, self._file, start, size)

    def _load(self, file: IO[bytes], start: int, size: int) -> Any:
        with self._lock:
            file.seek(start)
            return pickle.loads(file.read(size))

    def __del__(self) -> None:
        if self._file:
            with suppress(OSError):  # it tries again to write what a full disk refused
                self._file.close()
