"""X'r, Xb and X'X on packed calls and on dosages of a byte, without unpacking them.

Vectors and coefficients are rounded to a chosen number of bytes, and all the rest is exact integer arithmetic. So a
result depends neither on the processor nor on how X is cut.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from dtsright.extras import LazyModule
from dtsright.matrix.packed import CALL_VALUES, DOSAGE_UNIT, Calls, Dosages, Genotypes, aligned_bytes, packed_span
from dtsright.matrix.spans import cut_every

# Numba takes half a second and 100 MB to load, and small data never need it.
bytewise, rounding = LazyModule("dtsright.kernels.bytewise"), LazyModule("dtsright.kernels.rounding")

CALL_UNIT = 32  # what one copy counts in a table: four products with a byte then just fit 16 bits
EXACT_BYTES = 7  # more than a float64 has
ONE_BYTE_RANGE = 6  # root mean squares: a vector with larger values needs two bytes to keep its small ones
STEP = 128  # samples; the kernels take a multiple of this
MOST_SAMPLES = 0.9  # of a tile's: with so many rows, looking for their ends costs more than it saves
MASK_WORDS = 32  # the compiler's loop takes so many words a turn, and is slow on the rest
DIGITS_AT_ONCE = 4  # of combinations, which share the work on the codes; more would only crowd the cache
GRAM_SAMPLES = 1792  # so many of 256 variants stay in the second cache


@cache
def integer_kernels() -> ModuleType:
    from dtsright.compiling import has_avx2

    return import_module(f"dtsright.kernels.{'avx2' if has_avx2() else 'plain'}")


def _limit(size: int) -> int:
    """The largest number that so many signed digits hold, each of them up to 127, with room for rounding."""
    return 127 * 256 ** (size - 1)


def _padded(count: int) -> int:
    return -(-count // STEP) * STEP


@lru_cache(maxsize=8)
def _run(start: int, stop: int) -> np.ndarray:
    return np.arange(start, stop)


def _places(tile: Genotypes) -> np.ndarray:
    return _run(tile.places.start, tile.places.stop) if isinstance(tile.places, slice) else tile.places


def _is_interleaved(tile: Genotypes) -> bool:
    return isinstance(tile, Calls) and integer_kernels().INTERLEAVED


@lru_cache(maxsize=8)
def _order(samples: int, interleaved: bool) -> np.ndarray:
    """The samples, and their padding, as the kernels take them."""
    order = np.arange(_padded(samples))
    return order.reshape(-1, STEP // 4, 4).transpose(0, 2, 1).ravel() if interleaved else order


def in_kernel_order(tile: Genotypes) -> Genotypes:
    """With a row for every sample and for the padding, in an order that spares products and combinations a shuffle."""
    return type(tile)(tile.stored, _order(tile.samples, _is_interleaved(tile)))


def _shuffle(tile: Genotypes) -> np.ndarray | None:
    return None if tile.places is _order(tile.samples, _is_interleaved(tile)) else _places(tile)


def _tables(two: Any, gap: Any, one: Any, count: int, dtype: type = np.uint8) -> np.ndarray:
    tables: np.ndarray = np.zeros((count, 4), dtype)
    tables[:, 0], tables[:, 1], tables[:, 2] = two, gap, one
    return tables


class _ByLayout:
    """Keeps what was made for the latest tile, as the tiles of one file have their samples in the same places."""

    _latest: tuple[Genotypes, Any] | None = None

    def _for(self, tile: Genotypes, make: Callable[[Any], Any]) -> Any:
        if not ((latest := self._latest) and tile.is_laid_out_like(latest[0])):
            self._latest = latest = tile.take(slice(0)), make(tile)
        return latest[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}


class Ordered(_ByLayout):
    """A value for each row, which it also gives for the rows of ``in_kernel_order``, with zero for the others."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def like(self, tile: Genotypes | None) -> np.ndarray:
        return self._for(tile, self._spread)[1] if tile else self.values

    def places(self, tile: Genotypes) -> np.ndarray:
        """Of its own rows, among those."""
        return self._for(tile, self._spread)[0]

    def _spread(self, tile: Genotypes) -> tuple[np.ndarray, np.ndarray]:
        places, values = _places(tile), np.zeros(_padded(tile.samples), self.values.dtype)
        places = places & -STEP | rounding.BY_BYTE[places & STEP - 1] if _is_interleaved(tile) else places
        values[places] = self.values
        return places, values


class Masks(_ByLayout):
    """Sets of rows, over which to count one tile after another."""

    def __init__(self, used: np.ndarray | int) -> None:
        """``used`` is (masks, rows); or a number of rows, which are all used."""
        used = used if isinstance(used, np.ndarray) else np.ones((1, used), bool)
        self.used, self.sizes = used, np.count_nonzero(used, axis=1)[:, None]

    def counts(self, tile: Genotypes) -> np.ndarray:
        """A (3, masks, variants) array: how many of a mask's calls are present, their sum, and their sum of squares."""
        sums = np.zeros((3, len(self.used), tile.variants), np.int64)
        if isinstance(tile, Dosages):
            bytewise.level_moments(tile.levels, self._for(tile, self._bytes), sums[1:])
            return np.array([sums[0] + self.sizes, sums[1] / DOSAGE_UNIT, sums[2] / DOSAGE_UNIT**2])
        bytewise.count_calls(np.ascontiguousarray(tile.codes), self._for(tile, self._bits), sums)
        low, high, both = sums
        ones, twos = high - both, self.sizes - low - high + both
        return np.array([self.sizes - low + both, ones + 2 * twos, ones + 4 * twos], float)

    def _bytes(self, tile: Dosages) -> np.ndarray:
        return tile.padded(self.used.astype(np.int8))

    def _bits(self, calls: Calls) -> np.ndarray:
        words = -(-calls.codes.shape[1] // (16 * MASK_WORDS)) * MASK_WORDS
        padded = np.zeros((len(self.used), 64 * words), bool)
        padded[:, calls.places] = self.used
        halves = padded.reshape(len(padded), 2, -1)
        paired = halves[:, 0].astype(np.uint16) | halves[:, 1].astype(np.uint16) << 8
        return np.packbits(paired.view(np.uint8), axis=1, bitorder="little").view(np.uint64)


class _Scales(NamedTuple):
    is_light: np.ndarray  # by vector: whether no few rows dominate it
    units: np.ndarray  # by vector: what 1 stands for
    edges: np.ndarray  # between the vectors' digits
    worth: np.ndarray  # of each digit


class Vectors(_ByLayout):
    """Vectors with a value for each row, rounded, to multiply by one tile after another."""

    def __init__(self, values: np.ndarray, size: int | None = None, whole: bool = False, padding: int = 0) -> None:
        """``values`` is (vectors, rows). Each gets ``size`` bytes; or as many as keep them exact if they are ``whole``
        numbers; or else one or two, which moves a z-score by under 0.02. So many zeros are only ``padding``."""
        self.values, self._size, self._whole, self._rows = values, size, whole, max(values.shape[1] - padding, 1)
        self.sums = np.zeros(len(values))  # of the rounded values, once a product has been made

    @cached_property
    def scales(self) -> _Scales:
        units, edges, worth, light = [], [0], [], []
        for largest, squares in rounding.sizes(self.values).tolist():  # NumPy's overhead would show, as one is usual
            light.append(largest <= ONE_BYTE_RANGE * math.sqrt(squares / self._rows))
            size = self._size or 2 - light[-1]
            if self._whole:
                size = next((n for n in range(1, EXACT_BYTES) if largest <= _limit(n)), EXACT_BYTES)
            unit = 1.0 if self._whole or not largest else largest / _limit(size)
            units.append(unit if math.isfinite(squares) else math.nan)
            edges.append(edges[-1] + size)
            worth += [units[-1] * 256**digit for digit in range(size)]
        return _Scales(np.array(light, bool), np.array(units), np.array(edges), np.array(worth))

    @cached_property
    def totals(self) -> np.ndarray:
        """The sum of each vector before rounding."""
        return self.values.sum(axis=1, dtype=float)

    def products(self, tile: Genotypes, fill: np.ndarray | float) -> np.ndarray:
        """vectors @ X, as (vectors, variants). ``fill``, to the nearest 1/32, stands for missing calls.

        Each vector may have a ``fill`` of its own, which costs little where they round alike.
        """
        if isinstance(tile, Calls):
            gaps = np.atleast_2d(np.rint(CALL_UNIT * fill))
            sums = self._looked_up(tile, _tables(2 * CALL_UNIT, gaps[0], CALL_UNIT, tile.variants))
            if len(gaps) > 1 and len(unlike := np.flatnonzero(np.ptp(gaps, axis=0))):
                sums[:, unlike] += (gaps - gaps[0])[:, unlike] * self.gap_products(tile.take(unlike))
            return sums / CALL_UNIT
        digits = self._for(tile, self._digits)[1]
        sums = np.zeros((len(digits), tile.variants), np.int64)
        integer_kernels().byte_products(tile.levels, digits, False, False, sums)
        return self._joined(sums) / DOSAGE_UNIT

    def square_products(self, tile: Genotypes, fill: np.ndarray | float) -> np.ndarray:
        """vectors @ X², with ``fill`` as in ``products``, and its square to the nearest 1/16."""
        if isinstance(tile, Calls):
            unit, gap = CALL_UNIT // 2, np.rint(np.rint(CALL_UNIT * fill) ** 2 / (2 * CALL_UNIT))
            return self._looked_up(tile, _tables(4 * unit, gap, unit, tile.variants)) / unit
        digits = self._for(tile, self._digits)[1]
        sums = np.zeros((2, len(digits), tile.variants), np.int64)
        bytewise.level_moments(tile.levels, digits, sums)
        return self._joined(sums[1]) / DOSAGE_UNIT**2

    def gap_products(self, tile: Genotypes) -> np.ndarray:
        """The vectors' sums over the missing calls. Dosages have been filled, and so have none."""
        if isinstance(tile, Dosages):
            return np.zeros((len(self.values), tile.variants))
        return self._looked_up(tile, _tables(0, 1, 0, tile.variants))

    def _looked_up(self, calls: Calls, tables: np.ndarray) -> np.ndarray:
        first, digits = self._for(calls, self._digits)
        sums = np.zeros((len(digits), calls.variants), np.int64)
        integer_kernels().call_products(np.ascontiguousarray(calls.codes), first, tables, digits, sums)
        return self._joined(sums)

    def _joined(self, sums: np.ndarray) -> np.ndarray:
        scaled = sums * self.scales.worth[:, None]
        return scaled if len(scaled) == len(self.values) else np.add.reduceat(scaled, self.scales.edges[:-1])

    def _digits(self, tile: Genotypes) -> tuple[int, np.ndarray]:
        """The first byte of codes that has one of the rows, and the digits from there on."""
        places, packed = _shuffle(tile), isinstance(tile, Calls)
        first, length = 0, _padded(tile.samples) if packed else tile.samples
        if packed and places is not None and len(places) < MOST_SAMPLES * tile.samples:
            first = int(places.min()) // 4
            length = _padded(int(places.max()) + 1 - 4 * first)
        digits = aligned_bytes(self.scales.edges[-1], length).view(np.int8)
        digits[:] = 0
        _, units, edges, _ = self.scales
        self.sums = rounding.write_digits(self.values, units, edges, places, 4 * first, _is_interleaved(tile), digits)
        return first, digits


def add_combinations(
    tiles: Sequence[Genotypes], coefs: np.ndarray, centre: np.ndarray, fill: np.ndarray, size: int, results: np.ndarray
) -> np.ndarray:
    """Adds coefs @ (X - centre)' to ``results``, for tiles side by side, with ``fill`` for missing calls.

    Each vector of ``coefs`` has its own centre and fill, and is first rounded to ``size`` bytes of its largest. Gives
    them as they were used.
    """
    whole, units = in_bytes(coefs, size)
    for group in alike(tiles):
        layout, span = group[0][0], slice(group[0][1].start, group[-1][1].stop)
        order, per_copy = (_shuffle(layout), _is_interleaved(layout)), 1 if isinstance(layout, Calls) else DOSAGE_UNIT
        for some in cut_every(slice(0, len(coefs)), max(DIGITS_AT_ONCE // size, 1)):
            totals = np.zeros((some.stop - some.start, size, _padded(layout.samples)), np.int32)
            lowered = sum(_add_digits(tile, whole[some, own], fill[some, own], totals) for tile, own in group)
            for at, its, offset in zip(range(some.start, some.stop), totals, lowered, strict=True):  # type: ignore[arg-type]
                offset -= centre[at, span] @ whole[at, span]  # in one sum, whose rounding does not depend on the tiles
                rounding.add_totals(its, units[at] / per_copy, units[at] * offset, *order, results[at])
    return whole * units[:, None]


def in_bytes(coefs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each vector as whole numbers of ``size`` bytes; and what 1 is worth in each."""
    units = np.abs(coefs).max(axis=1) / _limit(size)
    units[units == 0] = 1
    return np.rint(coefs / units[:, None]).astype(np.int64), units


def _add_digits(tile: Genotypes, whole: np.ndarray, fill: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Adds whole @ X' to the (vectors, digits, samples) ``totals``, less a constant for each vector. Gives those."""
    variants, tables, lowered = rounding.digit_tables(whole, fill, size := totals.shape[1])
    if isinstance(tile, Calls):
        codes = np.ascontiguousarray(tile.codes)
        integer_kernels().call_combination(codes, variants, tables, totals.reshape(len(tables), -1))
        return lowered
    for vector, digit in np.ndindex(len(whole), size):
        factors = (whole[vector] + 128 * (256**digit - 1) // 255 >> 8 * digit).astype(np.int8)
        variants = np.flatnonzero(factors)
        bytewise.level_combination(tile.levels, variants, factors[variants], totals[vector, digit])
    return np.zeros(len(whole))


def alike(tiles: Sequence[Genotypes]) -> list[list[tuple[Genotypes, slice]]]:
    """Runs of tiles with one layout, each with its place among all the variants."""
    groups: list[list[tuple[Genotypes, slice]]] = []
    start = 0
    for tile in tiles:
        if not (groups and tile.is_laid_out_like(groups[-1][0][0])):
            groups.append([])
        groups[-1].append((tile, slice(start, start := start + tile.variants)))
    return groups


def gram(tile: Genotypes, used: np.ndarray, fill: np.ndarray, unit: int) -> tuple[np.ndarray, np.ndarray]:
    """X'X and X'1 over the ``used`` rows, in whole numbers: one copy counts ``unit``, and a missing call ``fill``.

    The unit is DOSAGE_UNIT; or for calls 1, which is quicker.
    """
    small, count = unit == 1, tile.variants
    mask, sums = tile.padded(used * np.uint8(255)), np.zeros((count, count), np.int64)
    mask = np.pad(mask, (0, -len(mask) % GRAM_SAMPLES))
    values, tables = aligned_bytes(count, GRAM_SAMPLES), _tables(2 * unit, fill, unit, count)
    ones, totals = np.ones((1, GRAM_SAMPLES), np.int8), np.zeros((1, count), np.int64)
    for start in range(0, len(mask), GRAM_SAMPLES):
        own = mask[start : start + GRAM_SAMPLES]
        if isinstance(tile, Calls):
            own = own[_order(GRAM_SAMPLES, _is_interleaved(tile))]
            integer_kernels().call_values(tile.codes, start // 4, tables, own, values)
        else:
            levels = tile.levels[:, start : start + GRAM_SAMPLES]
            values[:, levels.shape[1] :] = 0
            np.bitwise_and(levels, own[: levels.shape[1]], out=values[:, : levels.shape[1]])
        integer_kernels().byte_products(values, values.view(np.int8), True, small, sums)
        integer_kernels().byte_products(values, ones, False, small, totals)
    return np.maximum(sums, sums.T), totals[0]  # below the diagonal, most were left at 0


def unpacked(
    calls: Calls, tables: np.ndarray = CALL_VALUES[None], variants: np.ndarray | None = None, out: Any = None
) -> np.ndarray:
    """(variants, rows), with the values that each variant's four codes have in ``tables``, or in the only one."""
    variants, places = np.arange(calls.variants) if variants is None else variants, calls.places
    if out is None:
        out = np.empty((len(variants), calls.rows), tables.dtype)
    if isinstance(places, slice):
        bytewise.unpack_run(calls.codes, variants, places.start, tables, out)
    else:
        bytewise.unpack_calls(calls.codes, variants, places, tables, out)
    return out


def by_genotype(calls: Calls, lead: Calls) -> Calls:
    """The variants three times: in the samples where the ``lead`` has no copy, one, and two. The others have none."""
    if not calls.is_laid_out_like(lead):
        calls, lead = repacked(calls), repacked(lead)
    unlike = lead.codes ^ np.array([[0xFF], [0xAA], [0]], np.uint8)  # those codes, for all four samples of a byte
    others = ((unlike | unlike >> 1) & 0x55) * np.uint8(3)
    return Calls((calls.codes | others[:, None]).reshape(3 * calls.variants, -1), calls.places)


def repacked(calls: Calls) -> Calls:
    """Packs only the rows that were asked for, in their order."""
    places = _places(calls)
    if isinstance(calls.places, slice) and not calls.places.start:
        return Calls(calls.codes[:, packed_span(calls.places)], calls.places)
    codes = np.zeros((calls.variants, -(-len(places) // 4)), np.uint8)
    bytewise.gather_calls(calls.codes, places, codes)
    return Calls(codes, slice(0, len(places)))
