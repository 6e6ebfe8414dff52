"""Genotypes in little room: calls at four to a byte, and dosages at one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from dtsright.matrix.spans import relative, shifted
from dtsright.matrix.values import MISSING_CALL

Index = slice | np.ndarray
CALL_VALUES = np.array([2, MISSING_CALL, 1, 0], np.int8)  # of each code
_FOUR_VALUES = CALL_VALUES[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint32)[:, 0]  # of each byte
DOSAGE_UNIT = 63  # what one copy counts: two copies then fit a signed byte
CACHE_LINE = 64  # bytes
DOSAGE_PADDING = 128  # a variant's bytes are a multiple of this, as the kernels take them


@dataclass(frozen=True)
class _Compact:
    stored: np.ndarray  # (variants, bytes)
    places: Index  # where the rows that were asked for are among its samples

    @property
    def variants(self) -> int:
        return len(self.stored)

    @property
    def rows(self) -> int:
        return self.places.stop - self.places.start if isinstance(self.places, slice) else len(self.places)

    @property
    def samples(self) -> int:
        """The number of samples that it has room for."""
        return self.stored.shape[1]

    def take(self, variants: Index) -> Self:
        stored = self.stored[variants]
        return type(self)(stored if len(stored) else stored.copy(), self.places)  # an empty view would keep the rest

    def of_rows(self, rows: Index) -> Self:
        places = self.places
        if not isinstance(places, slice):
            return type(self)(self.stored, places[rows])
        return type(self)(self.stored, relative(rows, -places.start))

    def is_laid_out_like(self, other: "_Compact") -> bool:
        ours, theirs = self.places, other.places
        if isinstance(ours, slice) or isinstance(theirs, slice):
            same = isinstance(ours, slice) and isinstance(theirs, slice) and ours == theirs
        else:  # they are mostly views of one index
            same = ours.__array_interface__ == theirs.__array_interface__ or np.array_equal(ours, theirs)
        return same and type(self) is type(other) and self.samples == other.samples

    def padded(self, values: np.ndarray) -> np.ndarray:
        """``values`` has the rows on its last axis. This has the stored samples there, with zero for the others."""
        result = np.zeros((*values.shape[:-1], self.samples), values.dtype)
        result[..., self.places] = values
        return result


class Calls(_Compact):
    """Coded as in a .bed: 0 is two copies, 1 is missing, 2 is one copy, 3 is none. The first sample is lowest."""

    @property
    def codes(self) -> np.ndarray:
        return self.stored

    @property
    def samples(self) -> int:
        return 4 * self.stored.shape[1]

    def unpacked(self) -> np.ndarray:
        """An int8 tile of samples by variants."""
        codes, places = self.codes, self.places
        if isinstance(places, slice):
            codes, places = codes[:, packed_span(places)], shifted(places, places.start // 4 * 4)
        elif 4 * len(places) < self.samples // 16:  # a few rows do not repay unpacking them all
            return CALL_VALUES[codes[:, places // 4] >> (2 * (places % 4)).astype(np.uint8) & 3].T
        values = _FOUR_VALUES.take(codes, mode="wrap").view(np.int8)
        return (values[:, places] if isinstance(places, slice) else values.take(places, axis=1)).T


class Dosages(_Compact):
    """Rounded to 1 / DOSAGE_UNIT, and with a missing one at its variant's mean. Only for sums that may be rough."""

    @property
    def levels(self) -> np.ndarray:
        return self.stored

    def unpacked(self) -> np.ndarray:
        """A float32 tile of samples by variants."""
        return (self.levels[:, self.places] * np.float32(1 / DOSAGE_UNIT)).T


Genotypes = Calls | Dosages


def aligned_bytes(rows: int, width: int, offset: int = 0) -> np.ndarray:
    """Empty bytes that start so far into a line of the cache. A load that lies across two lines takes twice as long."""
    room = np.empty(rows * width + CACHE_LINE, np.uint8)
    return room[(offset - np.int64(room.ctypes.data)) % CACHE_LINE :][: rows * width].reshape(rows, width)


def packed_span(rows: slice) -> slice:
    """The bytes that hold these samples' calls."""
    return slice(rows.start // 4, -(-rows.stop // 4))


def side_by_side(tiles: Sequence[Genotypes]) -> Genotypes:
    """One tile with the variants of all."""
    if not all(tile.is_laid_out_like(tiles[0]) for tile in tiles):
        tiles = [tile if isinstance(tile, Dosages) else _as_dosages(tile) for tile in tiles]
    if not all(tile.is_laid_out_like(tiles[0]) for tile in tiles):  # files whose samples are in different orders
        values = np.concatenate([tile.unpacked().T for tile in tiles])
        return cast(Genotypes, compacted(values, slice(0, values.shape[1])))
    return type(tiles[0])(np.concatenate([tile.stored for tile in tiles]), tiles[0].places)


def _as_dosages(calls: Calls) -> Dosages:
    values = Calls(calls.codes, slice(0, calls.samples)).unpacked().T
    return cast(Dosages, _rounded(values, calls.places, MISSING_CALL))


def compacted(values: np.ndarray, rows: Index, missing: int | None = None, rough: bool = True) -> Genotypes | None:
    """Some rows of a (variants, samples) array, as calls if they are; or if ``rough``, as dosages from 0 to 2."""
    if (codes := pack(values.T, missing)) is not None:
        return Calls(codes, rows)
    return _rounded(values, rows, missing) if rough else None


def _rounded(values: np.ndarray, rows: Index, missing: int | None) -> Dosages | None:
    from dtsright.matrix.pack_kernel import round_rows

    levels = aligned_bytes(len(values), -(-values.shape[1] // DOSAGE_PADDING) * DOSAGE_PADDING)
    levels[:, values.shape[1] :] = 0
    mark, places = np.float32(np.nan if missing is None else missing), np.r_[rows] if isinstance(rows, slice) else rows
    return Dosages(levels, rows) if round_rows(values, mark, places, DOSAGE_UNIT, levels) else None


def pack(tile: np.ndarray, missing: int | None) -> np.ndarray | None:
    """The codes of a tile of samples by variants; None unless all its values are 0, 1, 2 or missing."""
    from dtsright.matrix.pack_kernel import pack_rows  # Numba takes half a second and 100 MB to load

    codes = np.empty((tile.shape[1], -(-len(tile) // 4)), np.uint8)
    return codes if pack_rows(np.ascontiguousarray(tile.T), tile.dtype.type(missing or 0), codes) else None
