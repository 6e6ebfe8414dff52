"""A few columns of X, dense or packed, with their moments, products and Gram matrix.

Centring and filling are written here. In the formulas, Z is the (rows, columns) matrix (x - centre) / scale for a
``Scaling``, whose ``fill`` stands for a missing x. ``products`` and ``combine`` also take one that is stacked.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import numpy as np

from dtsright.extras import LazyModule
from dtsright.kernels import genotypes
from dtsright.kernels.genotypes import EXACT_BYTES, Masks, Vectors
from dtsright.matrix.packed import CALL_VALUES, DOSAGE_UNIT, Calls, Genotypes, Index, compacted, pack, side_by_side
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import COMPILED_TYPES, MISSING_CALL, are_genotypes, as_float
from dtsright.stats.regression import Scaling

dense = LazyModule("dtsright.kernels.dense")  # as Numba is slow to load

PIECE_CELLS, PIECE_ROWS = 2**18, (64, 1024)  # that are widened at a time; and the fewest and the most rows in those
FEW_GAPS = 0.1  # of a variant's calls; so few may stand at a whole number in a Gram matrix, which doubles its speed
MOST_LACKING = 0.25  # of the rows: gathering more of them takes about as long as a Gram matrix of the rest
ROUNDING = 1e-12  # of a column's mean


@dataclass(frozen=True)
class Moments:
    """Each column's moments, over the rows in use."""

    mean: np.ndarray
    variance: np.ndarray  # with missing values at the mean
    kurtosis: np.ndarray  # NaN for genotypes, which have no tails
    gaps: np.ndarray  # the share that is missing

    @classmethod
    def of_genotypes(cls, counts: np.ndarray, rows: np.ndarray | int) -> "Moments":
        """Works them out from what ``Columns.counts`` gives for so many rows."""
        (present, total, squares), rows = counts, np.maximum(rows, 1)
        mean = total / np.maximum(present, 1)
        variance = (squares - mean * total) / rows
        return cls(mean, np.where(variance > ROUNDING, variance, 0), np.full(mean.shape, np.nan), 1 - present / rows)


class Columns(ABC):
    width: int
    height: int
    nbytes: int

    @abstractmethod
    def counts(self, used: Masks) -> np.ndarray:
        """A (3, columns) array: how many of the ``used`` rows have a value, Σ x, and Σ x²."""

    @abstractmethod
    def moments(self, used: Masks | None = None) -> Moments: ...

    @abstractmethod
    def products(self, vectors: Vectors, scaling: Scaling, exact_fill: bool = False) -> np.ndarray:
        """vectors @ Z, as (vectors, columns). Unless ``exact_fill``, genotypes round the fill, which saves half."""

    @abstractmethod
    def square_products(self, vectors: Vectors, scaling: Scaling, exact_fill: bool = False) -> np.ndarray:
        """vectors @ Z², likewise."""

    @abstractmethod
    def gap_products(self, vectors: Vectors) -> np.ndarray:
        """The vectors' sums over each column's missing values."""

    @abstractmethod
    def combine(self, coefs: np.ndarray, scaling: Scaling, result: np.ndarray, size: int = EXACT_BYTES) -> np.ndarray:
        """Adds Z @ coefs to ``result``, for one vector of coefficients or a stack of them.

        Gives them as they were used, since genotypes round them to ``size`` bytes.
        """

    def combine_linearly(self, coefs: np.ndarray, scaling: Scaling, result: np.ndarray) -> np.ndarray:
        """``combine`` with a byte's precision, but with one Z for all coefficients.

        In ``combine``, genotypes round each product of a coefficient and a fill, which is not linear.
        """
        return self.combine(coefs, scaling, result)

    def add_scores(self, coefs: np.ndarray, fills: np.ndarray, results: np.ndarray) -> None:
        """Adds X @ coefs' to the (models, rows) ``results``, where each model has ``fills`` of its own."""
        for model in np.flatnonzero(coefs.any(axis=1)):
            self.combine(coefs[model], Scaling.about(np.zeros(self.width), fills[model]), results[model])

    @abstractmethod
    def of_rows(self, rows: Index) -> "Columns": ...

    def compact(self, rows: np.ndarray) -> "Columns":
        """``of_rows``, without room for the other rows, over which products would also run."""
        return self.of_rows(rows)

    @abstractmethod
    def take(self, columns: np.ndarray) -> "Columns":
        """Those at some sorted places."""

    @abstractmethod
    def standardised(self, scaling: Scaling, dtype: type = np.float64) -> np.ndarray:
        """Z', as a new array."""

    def pieces(self, scaling: Scaling, dtype: type = np.float64) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the rows that fit in cache, each with its Z'."""
        for run in cut_every(slice(0, self.height), int(np.clip(PIECE_CELLS // max(self.width, 1), *PIECE_ROWS))):
            yield run, self.of_rows(run).standardised(scaling, dtype)

    def gram(self, weight: np.ndarray, scaling: Scaling, gaps: np.ndarray) -> np.ndarray:
        """Z'WZ, to about the precision of float32. ``gaps`` are those of the columns' ``Moments``."""
        products, root = np.zeros((self.width, self.width)), np.sqrt(weight).astype(np.float32)
        for run, x in self.pieces(scaling, np.float32):
            x *= root[run]
            products += x @ x.T
        return products


class DenseColumns(Columns):
    def __init__(self, values: np.ndarray, missing: int | None, compiled: bool = False) -> None:
        """``values`` is (columns, rows), as stored. Unless ``compiled``, NumPy does the work, without Numba."""
        self.values, self.missing, self.compiled = values, missing, compiled
        self.mark = np.nan if missing is None else float(missing)
        (self.width, self.height), self.nbytes = values.shape, values.nbytes

    def gaps(self) -> np.ndarray:
        return np.isnan(self.values) if self.missing is None else self.values == self.missing

    def counts(self, used: Masks) -> np.ndarray:
        (rows,), sums = used.used, np.zeros((3, self.width))
        for run, x in self.pieces(Scaling.about(np.zeros(self.width))):
            present = ~self.of_rows(run).gaps()
            sums += present @ rows[run].astype(float), x @ rows[run], np.square(x) @ rows[run]
        return sums

    def moments(self, used: Masks | None = None) -> Moments:
        used = used or Masks(self.height)
        (rows,), count, (present, total, _) = used.used, used.sizes.item(), self.counts(used)
        mean, sums = total / np.maximum(present, 1), np.zeros((2, self.width))
        for run, x in self.pieces(Scaling.about(mean)):
            squares = np.square(x)
            sums += squares @ rows[run], np.square(squares) @ rows[run]
        variance = np.where(sums[0] > count * (ROUNDING * mean) ** 2, sums[0] / count, 0)
        kurtosis = sums[1] / count / np.where(variance, variance, 1) ** 2
        kurtosis[are_genotypes(as_float(self.values[:, : PIECE_ROWS[1]], self.missing))] = np.nan
        return Moments(mean, variance, kurtosis, 1 - present / count)

    def products(self, vectors: Vectors, scaling: Scaling, exact_fill: bool = False) -> np.ndarray:
        if scaling.fill.ndim > 1:
            pairs = zip(vectors.values, scaling.unstacked(), strict=True)
            return np.vstack([self.products(Vectors(own[None]), its) for own, its in pairs])
        if self.compiled and len(vectors.values) == 1:
            given = self.values, self.mark, scaling.centre, scaling.fill, vectors.values[0], np.empty(self.width)
            return dense.dense_products(*given)[None] / scaling.scale
        return reduce(np.add, (vectors.values[:, run] @ x.T for run, x in self.pieces(scaling)))

    def square_products(self, vectors: Vectors, scaling: Scaling, exact_fill: bool = False) -> np.ndarray:
        return reduce(np.add, (vectors.values[:, run] @ np.square(x).T for run, x in self.pieces(scaling)))

    def gap_products(self, vectors: Vectors) -> np.ndarray:
        if not (gaps := self.gaps()).any():
            return np.zeros((len(vectors.values), self.width))
        return DenseColumns(gaps, None).products(vectors, Scaling.about(np.zeros(self.width)))

    def combine(self, coefs: np.ndarray, scaling: Scaling, result: np.ndarray, size: int = EXACT_BYTES) -> np.ndarray:
        if scaling.fill.ndim > 1:
            return np.array([*map(self.combine, coefs, scaling.unstacked(), result)])
        if self.compiled and coefs.ndim == 1:
            slopes = coefs / scaling.scale
            dense.dense_combination(self.values, self.mark, scaling.centre, scaling.fill, slopes, result)
            return coefs
        for run, x in self.pieces(scaling):
            result[..., run] += coefs @ x
        return coefs

    def add_scores(self, coefs: np.ndarray, fills: np.ndarray, results: np.ndarray) -> None:
        self.combine(coefs, zeros := Scaling.about(np.zeros(self.width)), results)
        if (gaps := self.gaps()).any():
            DenseColumns(gaps, None).combine(coefs * fills, zeros, results)

    def of_rows(self, rows: Index) -> "DenseColumns":
        return DenseColumns(self.values[:, rows], self.missing, self.compiled)

    def take(self, columns: np.ndarray) -> "DenseColumns":
        return DenseColumns(self.values[columns], self.missing, self.compiled)

    def standardised(self, scaling: Scaling, dtype: type = np.float64, out: np.ndarray | None = None) -> np.ndarray:
        if self.compiled:
            x = np.empty(self.values.shape, dtype) if out is None else out
            dense.standardise(
                np.ascontiguousarray(self.values), self.mark, scaling.centre, scaling.scale, scaling.fill, x
            )
            return x
        x = np.empty_like(self.values, dtype) if out is None else out
        x[:] = self.values
        if (gaps := self.gaps()).any():
            np.copyto(x, scaling.fill[:, None], where=gaps, casting="same_kind")
        if scaling.centre.any() or (scaling.scale != 1).any():
            x -= scaling.centre[:, None]
            x *= 1 / scaling.scale[:, None]
        return x


class PackedColumns(Columns):
    """Calls or dosages, whose products are sums of integers; see ``genotypes``."""

    def __init__(self, tiles: Sequence[Genotypes]) -> None:
        """The tiles lie side by side. Joining them would cost as much as a product."""
        edges = np.cumsum([0, *(tile.variants for tile in tiles)]).tolist()
        self.tiles, self._places = tiles, list(map(slice, edges, edges[1:]))
        self.width, self.height = edges[-1], tiles[0].rows
        self.nbytes = sum(tile.stored.nbytes for tile in tiles)

    def counts(self, used: Masks) -> np.ndarray:
        return np.concatenate([used.counts(tile)[:, 0] for tile in self.tiles], axis=1)

    def moments(self, used: Masks | None = None) -> Moments:
        used = used or Masks(self.height)
        return Moments.of_genotypes(self.counts(used), used.sizes.item())

    def products(self, vectors: Vectors, scaling: Scaling, exact_fill: bool = False) -> np.ndarray:
        sums = self._sums(vectors, scaling.fill, exact_fill, 1)
        return (sums - vectors.sums[:, None] * scaling.centre) / scaling.scale

    def square_products(self, vectors: Vectors, scaling: Scaling, exact_fill: bool = False) -> np.ndarray:
        squares, centre = self._sums(vectors, scaling.fill, exact_fill, 2), scaling.centre
        if centre.any():
            centred = self.products(vectors, Scaling.about(centre, scaling.fill), exact_fill)
            squares -= centre * (2 * centred + vectors.sums[:, None] * centre)
        return squares / scaling.scale**2

    def _sums(self, vectors: Vectors, fill: np.ndarray, exact_fill: bool, power: int) -> np.ndarray:
        multiply = (vectors.products, vectors.square_products)[power - 1]
        pairs = zip(self.tiles, self._places, strict=True)
        sums = np.concatenate([multiply(tile, 0 if exact_fill else fill[..., own]) for tile, own in pairs], axis=1)
        return sums + fill**power * self.gap_products(vectors) if exact_fill else sums

    def gap_products(self, vectors: Vectors) -> np.ndarray:
        return np.concatenate([vectors.gap_products(tile) for tile in self.tiles], axis=1)

    def combine(self, coefs: np.ndarray, scaling: Scaling, result: np.ndarray, size: int = EXACT_BYTES) -> np.ndarray:
        slopes = np.atleast_2d(coefs / scaling.scale)
        centre, fill = (np.broadcast_to(each, slopes.shape).copy() for each in (scaling.centre, scaling.fill))
        used = genotypes.add_combinations(self.tiles, slopes, centre, fill, size, np.atleast_2d(result))
        return used.reshape(coefs.shape) * scaling.scale

    def combine_linearly(self, coefs: np.ndarray, scaling: Scaling, result: np.ndarray) -> np.ndarray:
        if not self.moments().gaps.any():
            return self.combine(coefs, scaling, result, 1)
        # A byte for the coefficient and a byte for the fill: two then hold their product.
        whole, units = genotypes.in_bytes(np.atleast_2d(coefs / scaling.scale), 1)
        rounded = (whole * units[:, None]).reshape(coefs.shape) * scaling.scale
        return self.combine(rounded, replace(scaling, fill=np.rint(256 * scaling.fill) / 256), result, 2)

    def of_rows(self, rows: Index) -> "PackedColumns":
        return PackedColumns([tile.of_rows(rows) for tile in self.tiles])

    def compact(self, rows: np.ndarray) -> "PackedColumns":
        return PackedColumns([_repacked(tile.of_rows(rows)) for tile in self.tiles])

    def take(self, columns: np.ndarray) -> "PackedColumns":
        places = (columns[(own.start <= columns) & (columns < own.stop)] - own.start for own in self._places)
        return PackedColumns([tile.take(own) for tile, own in zip(self.tiles, places, strict=True) if len(own)])

    def standardised(self, scaling: Scaling, dtype: type = np.float64) -> np.ndarray:
        if len(self.tiles) == 1 and isinstance(self.tiles[0], Calls):
            return genotypes.unpacked(self.tiles[0], code_values(scaling).astype(dtype))
        values = np.concatenate([tile.unpacked().T for tile in self.tiles])
        return DenseColumns(values, MISSING_CALL, compiled=True).standardised(scaling, dtype)

    def gram(self, weight: np.ndarray, scaling: Scaling, gaps: np.ndarray) -> np.ndarray:
        if np.ptp(weight[used := weight > 0]):  # the integer kernels need equal weights
            return super().gram(weight, scaling, gaps)
        small = gaps.max() <= FEW_GAPS and all(isinstance(tile, Calls) for tile in self.tiles)
        unit, centre = 1 if small else DOSAGE_UNIT, scaling.centre
        products, sums = self._gram_sums(used, np.rint(unit * scaling.fill), unit)
        shift = np.outer(sums / unit - centre * (used.sum() / 2), centre)
        return weight.max() * (products / unit**2 - shift - shift.T) / np.outer(scaling.scale, scaling.scale)

    def _gram_sums(self, used: np.ndarray, fill: np.ndarray, unit: int) -> tuple[np.ndarray, np.ndarray]:
        return genotypes.gram(side_by_side(self.tiles), used, fill, unit)


class SharedColumns(PackedColumns):
    """For several responses that each lack a few rows. They share one Gram matrix, less that of the rows they lack."""

    def __init__(self, tiles: Sequence[Genotypes]) -> None:
        super().__init__(tiles)
        self._parts: dict[bytes, PackedColumns] = {}
        self._grams: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def compact(self, rows: np.ndarray) -> PackedColumns:
        if (key := rows.tobytes()) not in self._parts:
            self._parts[key] = SharedColumns(super().compact(rows).tiles)
        return self._parts[key]

    def _gram_sums(self, used: np.ndarray, fill: np.ndarray, unit: int) -> tuple[np.ndarray, np.ndarray]:
        lacking = np.flatnonzero(~used)
        if len(lacking) > MOST_LACKING * len(used) or unit > 1:  # a fine fill differs between the responses
            return super()._gram_sums(used, fill, unit)
        if (key := fill.tobytes()) not in self._grams:
            self._grams[key] = super()._gram_sums(np.ones(len(used), bool), fill, unit)
        if not len(lacking):
            return self._grams[key]
        products, sums = super().compact(lacking)._gram_sums(np.ones(len(lacking), bool), fill, unit)
        return self._grams[key][0] - products, self._grams[key][1] - sums


def code_values(scaling: Scaling) -> np.ndarray:
    """What each variant's four codes stand for in Z."""
    values = np.zeros((len(scaling.fill), 4)) + CALL_VALUES
    values[:, 1] = scaling.fill
    return (values - scaling.centre[:, None]) * (1 / scaling.scale[:, None])


def _repacked(tile: Genotypes) -> Genotypes:
    if isinstance(tile, Calls):
        return genotypes.repacked(tile)
    return cast(Genotypes, compacted(values := tile.unpacked().T, slice(0, values.shape[1])))


def as_columns(values: np.ndarray, missing: int | None) -> Columns:
    """Prepares a (columns, rows) array for the compiled kernels. Calls are packed, so that all formats round alike."""
    if values.dtype not in COMPILED_TYPES:
        values, missing = as_float(values, missing), None
    if (codes := pack(values.T, missing)) is None:
        return DenseColumns(np.ascontiguousarray(values), missing, compiled=True)
    return PackedColumns([Calls(codes, slice(0, values.shape[1]))])
