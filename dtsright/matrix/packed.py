"""Genotype calls at four to a byte, coded as in a .bed: 0 is two copies, 1 is missing, 2 is one copy, 3 is none."""

from dataclasses import dataclass

import numpy as np

from dtsright.matrix.spans import shifted
from dtsright.matrix.values import MISSING_CALL

Index = slice | np.ndarray
VALUES = np.array([2, MISSING_CALL, 1, 0], np.int8)  # of each code
_FOUR_VALUES = VALUES[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint32)[:, 0]  # of each byte


@dataclass(frozen=True)
class Calls:
    codes: np.ndarray  # (variants, bytes), the first sample in the lowest bits
    places: Index  # where the rows that were asked for are among its samples

    def unpacked(self) -> np.ndarray:
        """An int8 tile of samples by variants."""
        codes, places = self.codes, self.places
        if isinstance(places, slice):
            codes, places = codes[:, places.start // 4 : -(-places.stop // 4)], shifted(places, places.start // 4 * 4)
        values = _FOUR_VALUES.take(codes, mode="wrap").view(np.int8)
        return (values[:, places] if isinstance(places, slice) else values.take(places, axis=1)).T

    def is_laid_out_like(self, other: "Calls") -> bool:
        ours, theirs = self.places, other.places
        if isinstance(ours, slice) or isinstance(theirs, slice):
            same = isinstance(ours, slice) and isinstance(theirs, slice) and ours == theirs
        else:
            same = np.array_equal(ours, theirs)
        return same and self.codes.shape[1] == other.codes.shape[1]

    def padded(self, values: np.ndarray) -> np.ndarray:
        """``values`` has the rows on its last axis. This has the packed samples there, with zero for the others."""
        result = np.zeros((*values.shape[:-1], 4 * self.codes.shape[1]), values.dtype)
        result[..., self.places] = values
        return result


def pack(tile: np.ndarray, missing: int | None) -> np.ndarray | None:
    """The codes of a tile of samples by variants; None unless all its values are 0, 1, 2 or missing."""
    from dtsright.matrix.pack_kernel import pack_rows  # Numba takes half a second and 100 MB to load

    codes = np.empty((tile.shape[1], -(-len(tile) // 4)), np.uint8)
    return codes if pack_rows(np.ascontiguousarray(tile.T), tile.dtype.type(missing or 0), codes) else None
