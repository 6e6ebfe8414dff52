"""A window: a few columns over all rows, compact if they are genotypes, and products with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import cast

import numpy as np

from dtsright.kernels import genotypes
from dtsright.kernels.dense import dense_combination, dense_products, standardise
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.matrix.packed import Calls, Genotypes, compacted, pack, side_by_side
from dtsright.matrix.spans import cut_at, cut_every, shifted
from dtsright.matrix.values import COMPILED_TYPES, MISSING_CALL, as_float
from dtsright.passes.reader import Reader, read_columns

PIECE_ROWS = 1024
CHUNKS_AT_ONCE = 4  # so that the chunks at the edges of a read, which are read twice, are few
FEW_GAPS = 0.1  # of a variant's calls; so few may stand at a whole number in a Gram matrix, which doubles its speed
OVERSHOOT, NEAR_CALL = 0.01, 0.2  # of a dosage: beyond 0 and 2 by rounding, and from a whole number
FEWEST_HOMOZYGOUS = 0.25  # in a population at least half of the calls are
ROUNDING = 1e-12  # of a column's mean


@dataclass(frozen=True)
class Moments:
    """Of each column, over the rows in use."""

    mean: np.ndarray
    variance: np.ndarray  # with missing values at the mean
    kurtosis: np.ndarray  # NaN for genotypes, which have no tails
    gaps: np.ndarray  # the share that is missing


class Window:
    """In its products, ``centre`` is taken off each column, and ``fill`` stands for a missing value."""

    nbytes: int

    def moments(self, used: Masks) -> Moments:
        raise NotImplementedError

    def products(self, vectors: Vectors, centre: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """vectors @ X, as (vectors, columns)."""
        raise NotImplementedError

    def square_products(self, vectors: Vectors, centre: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """vectors @ X², roughly."""
        values = vectors.values
        pieces = self._pieces(values.shape[1], centre, fill, np.float64, np.ones(len(centre)))
        return reduce(np.add, (values[:, run] @ np.square(x).T for run, x in pieces))

    def add_combination(
        self, coef: np.ndarray, centre: np.ndarray, fill: np.ndarray, size: int, result: np.ndarray
    ) -> np.ndarray:
        """Adds X @ coef to ``result``. Gives ``coef`` as it was used, which may be rounded to ``size`` bytes."""
        raise NotImplementedError

    def add_combinations(self, coefs: np.ndarray, centre: np.ndarray, size: int, results: np.ndarray) -> np.ndarray:
        """``add_combination`` for each row of ``coefs``, with missing values at the centre."""
        for run, x in self._pieces(results.shape[1], centre, centre, np.float64, np.ones(len(centre))):
            results[:, run] += coefs @ x
        return coefs

    def of_rows(self, rows: np.ndarray) -> "Window":
        raise NotImplementedError

    def filled(self, count: int, fill: np.ndarray) -> np.ndarray:
        """Its ``count`` rows, as a (columns, rows) array."""
        pieces = self._pieces(count, np.zeros(len(fill)), fill, np.float64, np.ones(len(fill)))
        return np.hstack([x.copy() for _, x in pieces])

    def row_squares(self, count: int, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Each row's sum of ((x - centre) / scale)²."""
        pieces = self._pieces(count, centre, centre, np.float64, scale)
        return np.concatenate([np.einsum("ij,ij->j", x, x) for _, x in pieces])

    def gram(self, weight: np.ndarray, centre: np.ndarray, moments: Moments, scale: np.ndarray) -> np.ndarray:
        """X'WX, for the columns over ``scale``, to about the precision of float32."""
        products, root = np.zeros((len(centre), len(centre))), np.sqrt(weight).astype(np.float32)
        for run, x in self._pieces(len(root), centre, moments.mean, np.float32, scale):
            x *= root[run]
            products += x @ x.T
        return products

    def _pieces(
        self, count: int, centre: np.ndarray, fill: np.ndarray, dtype: type, scale: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the ``count`` rows, and (x - centre) / scale on each."""
        result: np.ndarray = np.empty((len(centre), min(count, PIECE_ROWS)), dtype)
        for run in cut_every(slice(0, count), PIECE_ROWS):
            values, mark = self._values(run)
            piece = result if run.stop - run.start == result.shape[1] else np.empty(values.shape, dtype)
            standardise(np.ascontiguousarray(values), mark, centre, scale, fill, piece)
            yield run, piece

    def _values(self, rows: slice) -> tuple[np.ndarray, float]:
        """As (columns, rows), and what marks a missing one."""
        raise NotImplementedError


class DenseWindow(Window):
    def __init__(self, values: np.ndarray, missing: int | None) -> None:
        self.values, self.mark = np.ascontiguousarray(values), np.nan if missing is None else float(missing)
        self.nbytes = values.nbytes

    def moments(self, used: Masks) -> Moments:
        (rows,), count, width = used.used, used.sizes.item(), len(self.values)
        sums, ones = np.zeros((4, width)), np.ones(width)
        for run, x in self._pieces(len(rows), np.zeros(width), np.full(width, np.nan), np.float64, ones):
            sums[:2] += ~np.isnan(x) @ rows[run].astype(float), np.nan_to_num(x) @ rows[run]
        mean = sums[1] / np.maximum(sums[0], 1)
        for run, x in self._pieces(len(rows), mean, mean, np.float64, ones):
            squares = np.square(x)
            sums[2:] += squares @ rows[run], np.square(squares) @ rows[run]
        variance = np.where(sums[2] > count * (ROUNDING * mean) ** 2, sums[2] / count, 0)
        kurtosis = sums[3] / count / np.where(variance, variance, 1) ** 2
        return Moments(mean, variance, np.where(self._are_dosages(), np.nan, kurtosis), 1 - sums[0] / count)

    def _are_dosages(self) -> np.ndarray:
        """The columns from 0 to 2, if together their values gather at 0 or 2, and at 1, as other data's do not."""
        head = as_float(self.values[:, :PIECE_ROWS], None if np.isnan(self.mark) else int(self.mark))
        bounded = ~((head < -OVERSHOOT) | (head > 2 + OVERSHOOT)).any(axis=1)
        values = head[bounded][~np.isnan(head[bounded])]
        nearest = values.round()
        is_near = np.abs(values - nearest) <= NEAR_CALL
        carriers, homozygous = is_near[nearest > 0], is_near & (nearest != 1)
        gather = (values > 1).any() and carriers.mean() > 0.5 and homozygous.mean() > FEWEST_HOMOZYGOUS
        return bounded & gather

    def products(self, vectors: Vectors, centre: np.ndarray, fill: np.ndarray) -> np.ndarray:
        values = vectors.values
        if len(values) == 1:
            return dense_products(self.values, self.mark, centre, fill, values[0], np.empty(len(centre)))[None]
        total = np.zeros((len(values), len(centre)))
        for run, x in self._pieces(values.shape[1], centre, fill, np.float64, np.ones(len(centre))):
            total += values[:, run] @ x.T
        return total

    def add_combination(
        self, coef: np.ndarray, centre: np.ndarray, fill: np.ndarray, size: int, result: np.ndarray
    ) -> np.ndarray:
        dense_combination(self.values, self.mark, centre, fill, coef, result)
        return coef

    def of_rows(self, rows: np.ndarray) -> Window:
        return DenseWindow(self.values[:, rows], None if np.isnan(self.mark) else int(self.mark))

    def _values(self, rows: slice) -> tuple[np.ndarray, float]:
        return self.values[:, rows], self.mark


class GenotypeWindow(Window):
    def __init__(self, tiles: Sequence[Genotypes]) -> None:
        """The tiles lie side by side. Joining them would cost as much as a product."""
        self.tiles, self.nbytes = tiles, sum(tile.stored.nbytes for tile in tiles)
        self._edges = np.cumsum([0, *(tile.variants for tile in tiles)]).tolist()

    def moments(self, used: Masks) -> Moments:
        present, total, squares = np.concatenate([used.counts(tile)[:, 0] for tile in self.tiles], axis=1)
        mean, count = total / np.maximum(present, 1), used.sizes.item()
        variance = (squares - mean * total) / count
        return Moments(
            mean, np.where(variance > ROUNDING, variance, 0), np.full(len(mean), np.nan), 1 - present / count
        )

    def products(self, vectors: Vectors, centre: np.ndarray, fill: np.ndarray) -> np.ndarray:
        places = map(slice, self._edges, self._edges[1:])
        parts = [vectors.products(tile, fill[own]) for tile, own in zip(self.tiles, places, strict=True)]
        return np.concatenate(parts, axis=1) - vectors.sums[:, None] * centre

    def square_products(self, vectors: Vectors, centre: np.ndarray, fill: np.ndarray) -> np.ndarray:
        places = map(slice, self._edges, self._edges[1:])
        parts = [vectors.square_products(tile, fill[own]) for tile, own in zip(self.tiles, places, strict=True)]
        centred = self.products(vectors, centre, fill)
        return np.concatenate(parts, axis=1) - centre * (2 * centred + vectors.sums[:, None] * centre)

    def add_combination(
        self, coef: np.ndarray, centre: np.ndarray, fill: np.ndarray, size: int, result: np.ndarray
    ) -> np.ndarray:
        coef = genotypes.add_combination(self.tiles, coef, fill, size, result)
        result -= centre @ coef
        return coef

    def add_combinations(self, coefs: np.ndarray, centre: np.ndarray, size: int, results: np.ndarray) -> np.ndarray:
        whole = GenotypeWindow([side_by_side(self.tiles)])  # with many products, joining pays
        pairs = zip(coefs, results, strict=True)
        return np.array([whole.add_combination(coef, centre, centre, size, result) for coef, result in pairs])

    def of_rows(self, rows: np.ndarray) -> Window:
        tiles = (tile.of_rows(rows) for tile in self.tiles)
        return GenotypeWindow(
            [
                genotypes.repacked(tile)
                if isinstance(tile, Calls)
                else cast(Genotypes, compacted(tile.unpacked().T, slice(0, len(rows))))
                for tile in tiles
            ]
        )

    def gram(self, weight: np.ndarray, centre: np.ndarray, moments: Moments, scale: np.ndarray) -> np.ndarray:
        used = weight > 0
        if np.ptp(weight[used]):
            return super().gram(weight, centre, moments, scale)
        tile, count = side_by_side(self.tiles), used.sum()
        whole = isinstance(tile, Calls) and moments.gaps.max() <= FEW_GAPS
        fill = moments.mean.round() if whole else moments.mean
        products, sums = genotypes.gram(tile, used, fill)
        shift = np.outer(sums - centre * (count / 2), centre)
        return weight.max() * (products - shift - shift.T) / np.outer(scale, scale)

    def _values(self, rows: slice) -> tuple[np.ndarray, float]:
        return np.concatenate([tile.of_rows(rows).unpacked().T for tile in self.tiles]), float(MISSING_CALL)


def as_window(values: np.ndarray, missing: int | None) -> Window:
    """From a (columns, rows) array. Calls are always packed, so that every format rounds alike."""
    if values.dtype not in COMPILED_TYPES:
        values, missing = as_float(values, missing), None
    codes = pack(values.T, missing)
    return DenseWindow(values, missing) if codes is None else GenotypeWindow([Calls(codes, slice(0, values.shape[1]))])


def read_windows(reader: Reader, windows: Sequence[slice], room: int) -> Iterator[Window]:
    """Neighbouring windows are read together, as far as ``room`` allows, where a chunk is dear to read in part."""
    matrix, width = reader.matrix, windows[0].stop - windows[0].start
    column_bytes = matrix.shape[0] * matrix.dtype.itemsize
    wanted = 1 if matrix.by_column or matrix.divisible else CHUNKS_AT_ONCE * matrix.chunk_shape[1] // width
    for run in cut_every(slice(0, len(windows)), max(min(wanted, room // (width * column_bytes)), 1)):
        span = slice(windows[run.start].start, windows[run.stop - 1].stop)
        if tiles := _compact_tiles(reader, span):
            for window in windows[run]:
                shared = (
                    (slice(max(own.start, window.start), min(own.stop, window.stop)), own, tile) for own, tile in tiles
                )
                yield GenotypeWindow(
                    [tile.take(shifted(both, own.start)) for both, own, tile in shared if both.start < both.stop]
                )
        else:
            values = read_columns(slice(0, matrix.shape[0]), np.r_[span], reader)
            yield from (as_window(values[shifted(window, span.start)], matrix.missing) for window in windows[run])


def _compact_tiles(reader: Reader, span: slice) -> list[tuple[slice, Genotypes]] | None:
    """Columns with their tile of all rows; None unless the source gives such tiles, or calls that simply stack."""
    matrix, tiles = reader.matrix, []
    if not (matrix.packs and matrix.is_large):
        return None
    for columns in reader.spans(span):
        down = [reader.compact(rows, columns) for rows in cut_at(slice(0, matrix.shape[0]), matrix.edges[0])]
        calls = [tile for tile in down if isinstance(tile, Calls)]
        if len(down) == 1 and not isinstance(down[0], np.ndarray):
            tiles.append((columns, down[0]))
        elif len(calls) == len(down):
            tiles.append((columns, _stacked(calls)))
        else:
            return None
    return tiles


def _stacked(tiles: list[Calls]) -> Calls:
    starts = np.cumsum([0, *(tile.samples for tile in tiles)])
    places = np.concatenate([start + np.r_[tile.places] for start, tile in zip(starts, tiles, strict=False)])
    is_run = np.array_equal(places, np.arange(len(places)))
    return Calls(np.hstack([tile.codes for tile in tiles]), slice(0, len(places)) if is_run else places)
