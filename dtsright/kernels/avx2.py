"""The integer kernels of ``plain``, in AVX2. The inner loops are LLVM vector code, so there is nothing to build.

A step takes 32 bytes of codes, which are 128 samples. Byte shuffles look the codes up in a table of four values, and
give one vector for each place within a byte. So vectors and totals are not in the samples' order: see ``INTERLEAVED``.

Where the processor has VNNI, products use that, and vectors have twice the width. The sums are the same integers.
"""

from collections.abc import Callable
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from dtsright.compiling import has_vnni, kernel
from dtsright.matrix.packed import aligned_bytes

INTERLEAVED = True  # rounding.py has the order
STEP = 32  # bytes
VECTOR_STEPS = 192  # of all the vectors that share a shuffle, together: 24 kB, which stay in the first cache
STREAMS = 16  # variants that are read side by side; the prefetcher follows no more
WORD_SUMS = 256  # bytes that a 16-bit sum can hold
LEVEL_BYTES = 8192  # of each row of a product of bytes, at a time

VNNI = has_vnni()
WIDTH = 2 * STEP if VNNI else STEP  # bytes of a vector
PARTS = 4 * STEP // WIDTH  # the vectors that hold a step's samples
I8, I16, I32 = (ir.VectorType(ir.IntType(bits), 8 * WIDTH // bits) for bits in (8, 16, 32))
I64 = ir.IntType(64)
TOGETHER = 2 if VNNI else 1  # variants that share each load of a vector, as far as there are registers
TOTAL_BYTES = 3072 if VNNI else 2048  # of codes, whose 16-bit totals stay in the first cache

_aligned_bytes = njit(aligned_bytes)


def _same(word: int) -> Any:
    return I16([word] * I16.count)


class _Code:
    """Writes the instructions of one intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def at(self, pointer: Any, *terms: tuple[Any, Any]) -> Any:
        """The pointer, moved by a sum of products."""
        for term in terms:
            factors = (I64(factor) if isinstance(factor, int) else factor for factor in term)
            pointer = self.builder.gep(pointer, [self.builder.mul(*factors)])
        return pointer

    def row(self, pointer: Any, starts: Any, number: Any) -> Any:
        return self.at(pointer, (self.builder.load(self.at(starts, (number, 1))), 1))

    def load(self, pointer: Any, kind: Any = I8) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), align=1)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=1)

    def add_to(self, pointer: Any, value: Any) -> None:
        self.store(self.builder.add(self.load(pointer, value.type), value), pointer)

    def call(self, name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}"), values)

    def zeros(self, kind: Any, count: int) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, kind(None)) for _ in range(count)]

    def multiply(self, unsigned: Any, signed: Any) -> Any:
        """Products of bytes, added in pairs to 16 bits."""
        return self.call("x86.avx2.pmadd.ub.sw", I16, unsigned, signed)

    def widen(self, words: Any) -> Any:
        return self.call("x86.avx2.pmadd.wd", I32, words, _same(1))

    def total(self, vector: Any) -> Any:
        return self.builder.sext(self.call(f"vector.reduce.add.v{vector.type.count}i32", I32.element, vector), I64)

    def add_dots(self, total: Any, unsigned: Any, signed: Any) -> None:
        """Adds products of bytes, in fours, by VNNI. LLVM upgrades this signature where it has a newer one."""
        words = (self.builder.bitcast(each, I32) for each in (unsigned, signed))
        self.builder.store(self.call("x86.avx512.vpdpbusd.512", I32, self.builder.load(total), *words), total)

    def add_products(self, totals: list[Any], unsigned: list[Any], signed: list[Any]) -> None:
        """Adds the products of a step's parts: by VNNI each to its own total, and otherwise all to one."""
        if VNNI:
            for factors in zip(totals, unsigned, signed, strict=True):
                self.add_dots(*factors)
            return
        a, b, c, d = map(self.multiply, unsigned, signed)
        self.add_to(totals[0], self.builder.add(self.widen(self.builder.add(a, b)), self.widen(self.builder.add(c, d))))

    def side_by_side(self, left: Any, right: Any) -> Any:
        return self.builder.shuffle_vector(left, right, ir.VectorType(I32.element, 64)(list(range(64))))

    def prefetch(self, pointer: Any) -> None:
        """Into the second cache. It cannot fault, wherever it points."""
        self.call("prefetch.p0", ir.VoidType(), pointer, *map(I32.element, (0, 2, 1)))

    def tables(self, pointer: Any) -> list[Any]:
        """From four bytes, the shuffles for the first and for the second code in half a byte."""
        four = self.load(pointer, ir.VectorType(I8.element, 4))
        orders = ([at >> shift & 3 for at in range(32)] for shift in (0, 2))
        both = [self.builder.shuffle_vector(four, four, ir.VectorType(I32.element, 32)(order)) for order in orders]
        return [self.side_by_side(*both)] if VNNI else both

    def step(self, pointer: Any) -> Any:
        """Its codes, twice if a vector has room."""
        packed = self.load(pointer, ir.VectorType(I8.element, STEP))
        return self.side_by_side(packed, packed) if VNNI else packed

    def looked_up(self, pointer: Any, tables: list[Any]) -> list[Any]:
        """A step's values, in ``PARTS`` vectors."""
        builder, packed = self.builder, self.step(pointer)
        upper = builder.bitcast(builder.lshr(builder.bitcast(packed, I16), _same(4)), I8)
        halves = [builder.and_(half, I8([15] * WIDTH)) for half in (packed, upper)]
        shuffle = "x86.avx512.pshuf.b.512" if VNNI else "x86.avx2.pshuf.b"
        return [self.call(shuffle, I8, table, half) for half in halves for table in tables]


def _statement(write: Callable[..., None], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder, signature, arguments)
        write(code, *code.arguments)
        return context.get_dummy_value()

    return types.none(*(kind if isinstance(kind, types.Array) else types.int64 for kind in kinds)), build


def _dots(count: int) -> Any:
    """sums[variant, v] = Σ table[code] · vector v, over some steps, for ``count`` vectors that lie ``apart``.

    It takes ``TOGETHER`` variants, which begin at the first ``starts``, and prefetches those at the next.
    """

    def write(
        code: _Code, codes: Any, starts: Any, steps: Any, tables: Any, vectors: Any, at: Any, apart: Any, sums: Any
    ) -> None:
        builder, rows = code.builder, [code.row(codes, starts, k) for k in range(2 * TOGETHER)]
        shuffles = [code.tables(code.at(tables, (k, 4))) for k in range(TOGETHER)]
        # A dot product waits for the one before it, so a vector's parts have their own totals.
        totals = [[code.zeros(I32, PARTS if VNNI else 1) for _ in range(count)] for _ in range(TOGETHER)]
        with cgutils.for_range(builder, steps) as loop:
            found = [code.at(row, (loop.index, STEP)) for row in rows]
            for ahead in found[TOGETHER:]:
                code.prefetch(ahead)
            values = list(map(code.looked_up, found, shuffles))
            for number in range(count):
                own = code.at(vectors, (at, 1), (number, apart), (loop.index, 4 * STEP))
                digits = [code.load(code.at(own, (part, WIDTH))) for part in range(PARTS)]
                for its, total in zip(values, totals, strict=True):
                    code.add_products(total[number], its, digits)
        for place, parts in enumerate(chain(*totals)):
            code.store(code.total(reduce(builder.add, map(builder.load, parts))), code.at(sums, (place, 1)))

    def dots(
        _: Any, codes: Any, starts: Any, steps: Any, tables: Any, vectors: Any, at: Any, apart: Any, sums: Any
    ) -> Any:
        return _statement(write, codes, starts, steps, tables, vectors, at, apart, sums)

    return intrinsic(dots)


_one_dot, _two_dots, _four_dots = map(_dots, (1, 2, 4))


@kernel
def call_products(codes: Any, first: int, tables: Any, vectors: Any, sums: Any) -> None:
    flat, width, length, last = codes.reshape(-1), codes.shape[1], vectors.shape[1], len(codes) - 1
    spare, own_tables = np.zeros(TOGETHER * VECTOR_STEPS * STEP, np.uint8), np.empty((TOGETHER, 4), np.uint8)
    starts, found, done = np.zeros(2 * TOGETHER, np.int64), np.zeros(4 * TOGETHER, np.int64), 0
    while done < len(vectors):
        count = 4 if len(vectors) - done >= 4 else min(len(vectors) - done, 2)
        for step in range(0, length // (4 * STEP), VECTOR_STEPS // count):
            steps, at = min(VECTOR_STEPS // count, length // (4 * STEP) - step), done * length + 4 * STEP * step
            for j in range(0, len(codes), TOGETHER):
                for k in range(2 * TOGETHER):
                    starts[k] = min(j + k, last) * width + first + STEP * step
                for k in range(4 * TOGETHER):
                    own_tables[k // 4, k % 4] = tables[min(j + k // 4, last), k % 4]
                source = flat
                if starts[TOGETHER - 1] + STEP * steps > len(flat):  # elsewhere, what lies past a variant meets zeros
                    for k in range(TOGETHER):
                        for i in range(min(len(flat) - starts[k], STEP * steps)):
                            spare[k * STEP * steps + i] = flat[starts[k] + i]
                        starts[k] = k * STEP * steps
                    source = spare
                if count == 4:
                    _four_dots(source, starts, steps, own_tables, vectors, at, length, found)
                elif count == 2:
                    _two_dots(source, starts, steps, own_tables, vectors, at, length, found)
                else:
                    _one_dot(source, starts, steps, own_tables, vectors, at, length, found)
                for k in range(min(TOGETHER, len(codes) - j)):
                    for v in range(count):
                        sums[done + v, j + k] += found[k * count + v]
        done += count


def _add_single(code: _Code, totals: list[list[Any]], rows: list[Any], tables: list[Any]) -> None:
    """Two bytes are summed as a word, and again without the lower byte, whose sum is then the difference."""
    for own, table in zip(totals, tables, strict=True):
        shuffles = [code.load(code.at(table, (half, WIDTH))) for half in range(2)]
        for part, values in enumerate(code.looked_up(rows[0], shuffles)):
            code.add_to(own[2 * part], words := code.builder.bitcast(values, I16))
            code.add_to(own[2 * part + 1], code.builder.lshr(words, _same(8)))


def _add_pair(code: _Code, totals: list[list[Any]], rows: list[Any], tables: list[Any]) -> None:
    """Two variants' codes make half a byte, which picks their sum from a table of words.

    The instruction reads a fifth bit too, so the table is there twice.
    """
    builder = code.builder
    first, second = (builder.bitcast(code.step(row), I16) for row in rows)
    first, second = builder.lshr(first, I16([0] * 16 + [2] * 16)), builder.shl(second, I16([2] * 16 + [0] * 16))
    both = builder.or_(builder.and_(first, _same(0x3333)), builder.and_(second, _same(0xCCCC)))
    for place, shift in enumerate((0, 8, 4, 12)):
        pairs = builder.lshr(both, _same(shift))
        for own, table in zip(totals, tables, strict=True):
            code.add_to(own[place], code.call("x86.avx512.permvar.hi.512", I16, code.load(table, I16), pairs))


def _lookups(count: int) -> Any:
    """Adds table[code] over ``times`` times ``TOGETHER`` variants, for ``count`` sets of tables that lie ``apart``.

    Each part of a step has the sums for its even bytes, and then those for the odd ones. It prefetches the variants
    that begin ``STREAMS`` later among ``starts``.
    """
    run = WIDTH if count <= 2 else STEP  # bytes: a line of the cache for each prefetch, if there are the registers

    def write(
        code: _Code, codes: Any, starts: Any, times: Any, length: Any, tables: Any, apart: Any, words: Any
    ) -> None:
        builder = code.builder
        totals = [[code.zeros(I16, 2 * PARTS) for _ in range(count)] for _ in range(run // STEP)]
        with cgutils.for_range_slice(builder, I64(0), length, I64(run)) as (at, _):
            for total in chain(*chain(*totals)):
                builder.store(I16(None), total)
            with cgutils.for_range(builder, times) as loop:
                here, own = code.at(codes, (at, 1)), code.at(starts, (loop.index, TOGETHER))
                its = [code.at(tables, (v, apart), (loop.index, 2 * STEP)) for v in range(count)]
                for k in range(TOGETHER):
                    code.prefetch(code.row(here, own, STREAMS + k))
                for step, sums in enumerate(totals):
                    rows = [code.row(code.at(here, (step, STEP)), own, k) for k in range(TOGETHER)]
                    (_add_pair if VNNI else _add_single)(code, sums, rows, its)
            for v in range(count):
                found = [builder.load(total) for sums in totals for total in sums[v]]
                for k in range(0, 0 if VNNI else len(found), 2):
                    found[k] = builder.sub(found[k], builder.shl(found[k + 1], _same(8)))
                for k, total in enumerate(found):
                    code.add_to(code.at(words, (v, 4 * TOTAL_BYTES), (at, 4), (k, I16.count)), total)

    def lookups(_: Any, codes: Any, starts: Any, times: Any, length: Any, tables: Any, apart: Any, words: Any) -> Any:
        return _statement(write, codes, starts, times, length, tables, apart, words)

    return intrinsic(lookups)


_one_lookup, _two_lookups, _four_lookups = map(_lookups, (1, 2, 4))


def _write_words(code: _Code, words: Any, count: Any, totals: Any) -> None:
    """Puts the sums of the lower and of the upper bytes between each other again, in ``count`` parts."""
    wide = ir.VectorType(I32.element, WIDTH)
    order = wide([at // 2 + at % 2 * I16.count for at in range(WIDTH)])
    with cgutils.for_range(code.builder, count) as loop:
        halves = [code.load(code.at(words, (loop.index, WIDTH), (half, I16.count)), I16) for half in range(2)]
        code.add_to(
            code.at(totals, (loop.index, WIDTH)), code.builder.zext(code.builder.shuffle_vector(*halves, order), wide)
        )


def _words(_: Any, words: Any, count: Any, totals: Any) -> Any:
    return _statement(_write_words, words, count, totals)


_add_words: Any = intrinsic(_words)


@njit
def _add_lookups(count: int, *given: Any) -> None:
    if VNNI and count == 4:
        _four_lookups(*given)
    elif VNNI and count == 2:
        _two_lookups(*given)
    else:
        _one_lookup(*given)


@njit
def _spread_tables(tables: Any) -> Any:
    """As ``_add_pair`` or ``_add_single`` takes them, eight bytes at a time."""
    count, size = tables.shape[:2]
    spread = _aligned_bytes(count, -(-size // TOGETHER) * 2 * STEP).view(np.uint64).reshape(count, -1, 8)
    for v in range(count):
        for j in range(0, size, TOGETHER):
            four = np.uint64(0)
            for k in range(4):
                four |= np.uint64(tables[v, j, k]) << np.uint64(8 * TOGETHER * k)
            for k in range(8):
                if VNNI:
                    other = tables[v, j + 1, k % 4] if j + 1 < size else 0
                    spread[v, j // 2, k] = four + np.uint64(other) * np.uint64(0x0001000100010001)
                else:
                    low, high = np.uint64(tables[v, j, k % 2 * 2]), np.uint64(tables[v, j, k % 2 * 2 + 1])
                    halves = (low | high << np.uint64(32)) * np.uint64(0x01010101)
                    spread[v, j, k] = four | four << np.uint64(32) if k < 4 else halves
    return spread.view(np.uint8)


@kernel
def call_combination(codes: Any, variants: Any, tables: Any, totals: Any) -> None:
    flat, width, size, spread = codes.reshape(-1), codes.shape[1], len(variants), _spread_tables(tables)
    starts, apart = np.zeros(size + 2 * STREAMS, np.int64), spread[0].size
    ends, end_starts = np.zeros((size + 1) * WIDTH, np.uint8), np.arange(len(starts)) * WIDTH  # their part-runs
    for j in range(size):
        starts[j] = variants[j] * width
        for i in range(width % WIDTH):
            ends[np.uint64(j * WIDTH + i)] = flat[np.uint64(starts[j] + width // WIDTH * WIDTH + i)]
    words, done = _aligned_bytes(4, 8 * TOTAL_BYTES).view(np.uint16), 0
    while done < len(totals):
        count = 1 if not VNNI else 4 if len(totals) - done >= 4 else min(len(totals) - done, 2)
        for first in range(0, width, TOTAL_BYTES // count):
            length = min(TOTAL_BYTES // count, width - first)
            whole = length // WIDTH * WIDTH
            for top in range(0, size, WORD_SUMS):
                for v in range(count):
                    words[v, : 4 * (whole + WIDTH)] = 0
                for j in range(top, min(top + WORD_SUMS, size), STREAMS):
                    times, own = -(-min(STREAMS, size - j) // TOGETHER), spread[done, j // TOGETHER]
                    _add_lookups(count, flat[first:], starts[j:], times, whole, own, apart, words[0])
                    if whole < length:
                        _add_lookups(count, ends, end_starts[j:], times, WIDTH, own, apart, words[0, 4 * whole :])
                for v in range(count):
                    _add_words(words[v], PARTS * -(-length // STEP), totals[done + v, 4 * first :])
        done += count


def _write_values(code: _Code, codes: Any, steps: Any, table: Any, mask: Any, values: Any) -> None:
    tables = code.tables(table)
    with cgutils.for_range(code.builder, steps) as loop:
        for place, found in enumerate(code.looked_up(code.at(codes, (loop.index, STEP)), tables)):
            where = (loop.index, 4 * STEP), (place, WIDTH)
            code.store(code.builder.and_(found, code.load(code.at(mask, *where))), code.at(values, *where))


def _values(_: Any, codes: Any, steps: Any, table: Any, mask: Any, values: Any) -> Any:
    return _statement(_write_values, codes, steps, table, mask, values)


_store_values: Any = intrinsic(_values)


@kernel
def call_values(codes: Any, first: int, tables: Any, mask: Any, values: Any) -> None:
    spare = np.zeros(len(mask) // 4, np.uint8)
    for j in range(len(codes)):
        row = codes[j, first:]
        if len(row) < len(spare):
            spare[: len(row)] = row
            row = spare
        _store_values(row, len(spare) // STEP, tables[j], mask, values[j])


def _block(others: int, small: bool) -> Any:
    """The products of four rows of x with ``others`` rows of y. ``small`` values need only 16 bits for their sums."""

    def write(code: _Code, x: Any, y: Any, starts: Any, steps: Any, sums: Any) -> None:
        builder, totals = code.builder, code.zeros(I16 if small and not VNNI else I32, 4 * others)
        rows = [code.row(x if k < 4 else y, starts, k) for k in range(4 + others)]
        with cgutils.for_range(builder, steps) as loop:
            values = [code.load(code.at(row, (loop.index, WIDTH))) for row in rows]
            for number, total in enumerate(totals):
                factors = values[number % 4], values[4 + number // 4]
                if VNNI:
                    code.add_dots(total, *factors)
                else:
                    code.add_to(total, code.multiply(*factors) if small else code.widen(code.multiply(*factors)))
        for number, total in enumerate(map(builder.load, totals)):
            code.store(code.total(code.widen(total) if total.type == I16 else total), code.at(sums, (number, 1)))

    def block(_: Any, x: Any, y: Any, starts: Any, steps: Any, sums: Any) -> Any:
        return _statement(write, x, y, starts, steps, sums)

    return intrinsic(block)


_by_one, _by_two, _small_by_two = _block(1, False), _block(2, False), _block(2, True)


@kernel
def byte_products(x: Any, y: Any, lower: bool, small: bool, sums: Any) -> None:
    length, starts, found = x.shape[1], np.zeros(6, np.int64), np.zeros(8, np.int64)
    for j in range(0, len(x), 4):
        for at in range(0, length, LEVEL_BYTES):
            steps = min(LEVEL_BYTES, length - at) // WIDTH
            for k in range(4):
                starts[k] = min(j + k, len(x) - 1) * length + at
            for v in range(0, min(j + 4, len(y)) if lower else len(y), 2):
                starts[4], starts[5] = v * length + at, (v + 1) * length + at
                if v + 1 == len(y):
                    _by_one(x, y, starts, steps, found)
                elif small:
                    _small_by_two(x, y, starts, steps, found)
                else:
                    _by_two(x, y, starts, steps, found)
                for other in range(min(2, len(y) - v)):
                    for k in range(min(4, len(x) - j)):
                        sums[v + other, j + k] += found[4 * other + k]
