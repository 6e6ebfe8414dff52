"""What the cells of a tile mean: numbers, missing values and genotype calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

COMPILED_TYPES = tuple(map(np.dtype, ("int8", "uint8", "int16", "float32", "float64")))  # in native byte order
MOST_COMPILED = 6  # vectors that a compiled loop multiplies a tile by; for more, matrix products are quicker
MISSING_CALL = -127  # in int8 genotypes, as bed-reader marks it
DOSAGE_SLACK, NEAR_CALL = 0.01, 0.2  # of a dosage: beyond 0 and 2 by rounding, and from a whole number
FEWEST_HOMOZYGOUS = 0.25  # in a population at least half of the calls are


def as_float(tile: np.ndarray, missing: int | None, dtype: Any = np.float64) -> np.ndarray:
    """A floating-point copy with NaN for missing values. For pieces that fit in cache."""
    result = tile.astype(dtype)
    if missing is not None:
        result[tile == missing] = np.nan
    return result


def are_genotypes(values: np.ndarray) -> np.ndarray:
    """Marks those of the (columns, rows) floats that are calls or dosages.

    They lie from 0 to 2, and together their values gather at 0 or 2, and at 1, as other data's do not.
    """
    bounded = ~((values < -DOSAGE_SLACK) | (values > 2 + DOSAGE_SLACK)).any(axis=1)
    values = values[bounded][~np.isnan(values[bounded])]
    nearest = values.round()
    is_near = np.abs(values - nearest) <= NEAR_CALL
    carriers, homozygous = is_near[nearest > 0], is_near & (nearest != 1)
    return bounded & ((values > 1).any() and carriers.mean() > 0.5 and homozygous.mean() > FEWEST_HOMOZYGOUS)


def as_genotypes(values: np.ndarray) -> np.ndarray | None:
    """Floats as int8, if they are all 0, 1, 2 or missing."""
    gaps = np.isnan(values)
    if not (gaps | (values == 0) | (values == 1) | (values == 2)).all():
        return None
    return np.where(gaps, MISSING_CALL, values).astype(np.int8)


def require_numbers(dtype: np.dtype, what: str) -> None:
    if dtype.kind not in "fiub":
        problem = "Complex data not supported" if dtype.kind == "c" else f"It holds {dtype}"
        raise ValueError(f"{what} must hold real numbers. {problem}.")


@dataclass(frozen=True)
class Packing:
    """Values stored as ``(value - offset) / scale``, with marks for missing ones, as the CF conventions pack them."""

    scale: float
    offset: float
    marks: list[float]
    meant: np.dtype | None  # the type that the stored bits stand for, if it has the other sign

    @property
    def changes_values(self) -> bool:
        return (self.scale, self.offset) != (1, 0) or self.meant is not None

    def unpack(self, stored: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        tile = stored if self.meant is None else stored.astype(self.meant)
        values = tile.astype(dtype)
        for mark in self.marks:
            values[(stored == mark) | (tile == mark)] = np.nan
        values *= self.scale
        values += self.offset
        return values


def as_one_run(tile: np.ndarray, by_rows: bool) -> np.ndarray:
    """As one run of memory, a slice of a wider array is as quick to loop over as a whole one."""
    stride = tile.strides[not by_rows] // tile.itemsize
    span = (tile.shape[not by_rows] - 1) * stride + tile.shape[by_rows]
    return np.lib.stride_tricks.as_strided(tile, (span,), (tile.itemsize,), writeable=False)
