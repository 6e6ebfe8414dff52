"""A window: a few neighbouring columns over all rows, packed if they are genotypes, and products with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dtsright.engine.kernels.dense import dense_combination, dense_products, standardise
from dtsright.engine.kernels.packed import combination, products
from dtsright.engine.tasks import Reader, read_columns
from dtsright.matrix.packed import Calls, pack
from dtsright.matrix.spans import cut_at, cut_every, shifted
from dtsright.matrix.values import COMPILED_TYPES, MISSING_CALL, as_float

PIECE_ROWS = 1024
CHUNKS_AT_ONCE = 4  # so that the chunks at a span's edges, which are read twice, are few


@dataclass(frozen=True)
class Window:
    stored: Calls | np.ndarray  # an array is (columns, rows)
    missing: int | None

    @classmethod
    def of(cls, values: np.ndarray, missing: int | None) -> Self:
        """From a (columns, rows) array. Genotypes are always packed, so that every format rounds alike."""
        if values.dtype not in COMPILED_TYPES:
            values, missing = as_float(values, missing), None
        codes = pack(values.T, missing)
        return cls(np.ascontiguousarray(values) if codes is None else Calls(codes, slice(0, values.shape[1])), missing)

    @property
    def nbytes(self) -> int:
        return self.stored.codes.nbytes if isinstance(self.stored, Calls) else self.stored.nbytes

    def pieces(
        self, count: int, centre: np.ndarray, fill: np.ndarray, dtype: type, scale: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the ``count`` rows, and (x - centre) / scale on each, with ``fill`` for a missing x."""
        result: np.ndarray = np.empty((len(centre), min(count, PIECE_ROWS)), dtype)
        for run in cut_every(slice(0, count), PIECE_ROWS):
            if isinstance(self.stored, Calls):
                places = self.stored.places
                own = shifted(run, -places.start) if isinstance(places, slice) else places[run]
                values, mark = Calls(self.stored.codes, own).unpacked().T, float(MISSING_CALL)
            else:
                values, mark = self.stored[:, run], np.nan if self.missing is None else float(self.missing)
            piece = result if run.stop - run.start == result.shape[1] else np.empty(values.shape, dtype)
            standardise(
                np.ascontiguousarray(values),
                mark,
                centre,
                np.ones(len(centre)) if scale is None else scale,
                fill,
                piece,
            )
            yield run, piece

    def products(self, values: np.ndarray, centre: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """values @ (X - centre)."""
        if isinstance(self.stored, Calls):
            called, missing = products(self.stored, values)
            return called + fill * missing - centre * values.sum()
        return dense_products(self.stored, self._mark, centre, fill, values, np.empty(len(centre)))

    def combination(self, coef: np.ndarray, centre: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """(X - centre) @ coef."""
        if isinstance(self.stored, Calls):
            return combination(self.stored, coef.astype(np.float32), fill) - centre @ coef
        return dense_combination(self.stored, self._mark, centre, fill, coef, np.zeros(self.stored.shape[1]))

    @property
    def _mark(self) -> float:
        return np.nan if self.missing is None else float(self.missing)


def read_windows(reader: Reader, windows: Sequence[slice], room: int) -> Iterator[Window]:
    """Neighbouring windows are read together, as far as ``room`` allows, where a chunk is dear to read in part."""
    matrix, width = reader.matrix, windows[0].stop - windows[0].start
    column_bytes = matrix.shape[0] * matrix.dtype.itemsize
    wanted = 1 if matrix.by_column or matrix.divisible else CHUNKS_AT_ONCE * matrix.chunk_shape[1] // width
    for run in cut_every(slice(0, len(windows)), max(min(wanted, room // (width * column_bytes)), 1)):
        span = slice(windows[run.start].start, windows[run.stop - 1].stop)
        stored = _packed_span(reader, span) or read_columns(slice(0, matrix.shape[0]), np.r_[span], reader)
        for window in windows[run]:
            own = shifted(window, span.start)
            yield (
                Window(Calls(stored.codes[own], stored.places), None)
                if isinstance(stored, Calls)
                else Window.of(stored[own], matrix.missing)
            )


def _packed_span(reader: Reader, span: slice) -> Calls | None:
    """None unless the source gives packed tiles that simply stack."""
    matrix, across = reader.matrix, []
    if not (matrix.packs and matrix.is_large):
        return None
    for columns in cut_at(span, matrix.edges[1]):
        down = [reader.calls(rows, columns) for rows in cut_at(slice(0, matrix.shape[0]), matrix.edges[0])]
        tiles = [tile for tile in down if isinstance(tile, Calls)]
        if len(tiles) < len(down):
            return None
        across.append(tiles[0] if len(tiles) == 1 else _stacked(tiles))
    if not all(tile.is_laid_out_like(across[0]) for tile in across[1:]):
        return None
    return Calls(np.concatenate([tile.codes for tile in across]), across[0].places) if len(across) > 1 else across[0]


def _stacked(tiles: list[Calls]) -> Calls:
    starts = 4 * np.cumsum([0, *(tile.codes.shape[1] for tile in tiles)])
    places = np.concatenate([start + np.r_[tile.places] for start, tile in zip(starts, tiles, strict=False)])
    is_run = np.array_equal(places, np.arange(len(places)))
    return Calls(np.hstack([tile.codes for tile in tiles]), slice(0, len(places)) if is_run else places)
