"""The integer kernels of ``plain``, in AVX2. The inner loops are LLVM vector code, so there is nothing to build.

A step takes 32 bytes of codes, which are 128 samples. Byte shuffles look the codes up in a table of four values, and
give one vector for each place within a byte. So vectors and totals are not in the samples' order: see ``INTERLEAVED``.

Where the processor has VNNI, products use that, on vectors of twice the width. The sums are the same integers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dtsright.compiling import has_vnni, kernel

INTERLEAVED = True  # rounding.py has the orders
STEP = 32  # bytes
VECTOR_STEPS = 192  # of all the vectors that share a shuffle, together: 24 kB, which stay in the first cache
TOTAL_STEPS = 64  # whose 16-bit totals do
STREAMS = 16  # variants that are read side by side; the prefetcher follows no more
WORD_SUMS = 256  # bytes that a 16-bit sum can hold
LEVEL_BYTES = 8192  # of each row of a product of bytes, at a time

I8, I16, I32 = (ir.VectorType(ir.IntType(bits), 256 // bits) for bits in (8, 16, 32))
I64 = ir.IntType(64)
VNNI = has_vnni()
WIDE8, WIDE16, WIDE32 = (ir.VectorType(ir.IntType(bits), 512 // bits) for bits in (8, 16, 32))
ROW_STEP = 2 * STEP if VNNI else STEP  # bytes, in a product of bytes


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
        return self.call("x86.avx2.pmadd.wd", I32, words, I16([1] * 16))

    def total(self, vector: Any) -> Any:
        return self.builder.sext(self.call(f"vector.reduce.add.v{vector.type.count}i32", I32.element, vector), I64)

    def add_dots(self, total: Any, unsigned: Any, signed: Any) -> None:
        """Adds products of wide vectors of bytes, in fours. LLVM upgrades this signature where it has a newer one."""
        words = (self.builder.bitcast(each, WIDE32) for each in (unsigned, signed))
        self.builder.store(self.call("x86.avx512.vpdpbusd.512", WIDE32, self.builder.load(total), *words), total)

    def side_by_side(self, left: Any, right: Any) -> Any:
        return self.builder.shuffle_vector(left, right, ir.VectorType(I32.element, 64)(list(range(64))))

    def tables(self, pointer: Any) -> list[Any]:
        """From four bytes, the shuffles for the first and for the second code in half a byte."""
        four = self.load(pointer, ir.VectorType(I8.element, 4))
        orders = ([at >> shift & 3 for at in range(32)] for shift in (0, 2))
        return [self.builder.shuffle_vector(four, four, ir.VectorType(I32.element, 32)(order)) for order in orders]

    def looked_up(self, pointer: Any, tables: list[Any]) -> list[Any]:
        builder, packed = self.builder, self.load(pointer)
        upper = builder.bitcast(builder.lshr(builder.bitcast(packed, I16), I16([4] * 16)), I8)
        halves = [builder.and_(half, I8([15] * 32)) for half in (packed, upper)]
        return [self.call("x86.avx2.pshuf.b", I8, table, half) for half in halves for table in tables]


def _statement(write: Callable[..., None], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder, signature, arguments)
        write(code, *code.arguments)
        return context.get_dummy_value()

    return types.none(*(kind if isinstance(kind, types.Array) else types.int64 for kind in kinds)), build


def _dots(count: int) -> Any:
    """sums[v] = Σ table[code] · vector v, over some steps of one variant, for ``count`` vectors that lie ``apart``."""

    def write(code: _Code, codes: Any, at: Any, steps: Any, table: Any, vectors: Any, apart: Any, sums: Any) -> None:
        builder, tables, totals = code.builder, code.tables(table), code.zeros(I32, count)
        with cgutils.for_range(builder, steps) as loop:
            values = code.looked_up(code.at(codes, (at, 1), (loop.index, STEP)), tables)
            for number, total in enumerate(totals):
                own = code.at(vectors, (number, apart), (loop.index, 4 * STEP))
                a, b, c, d = (code.multiply(x, code.load(code.at(own, (k, STEP)))) for k, x in enumerate(values))
                code.add_to(total, builder.add(code.widen(builder.add(a, b)), code.widen(builder.add(c, d))))
        for number, total in enumerate(totals):
            code.store(code.total(builder.load(total)), code.at(sums, (number, 1)))

    def write_wide(
        code: _Code, codes: Any, at: Any, steps: Any, table: Any, vectors: Any, apart: Any, sums: Any
    ) -> None:
        builder, tables, totals = code.builder, code.side_by_side(*code.tables(table)), code.zeros(WIDE32, 2 * count)
        with cgutils.for_range(builder, steps) as loop:
            packed = code.side_by_side(*[code.load(code.at(codes, (at, 1), (loop.index, STEP)))] * 2)
            upper = builder.bitcast(builder.lshr(builder.bitcast(packed, WIDE16), WIDE16([4] * 32)), WIDE8)
            for half, bits in enumerate((packed, upper)):
                values = code.call("x86.avx512.pshuf.b.512", WIDE8, tables, builder.and_(bits, WIDE8([15] * 64)))
                for number, total in enumerate(totals[half::2]):
                    own = code.at(vectors, (number, apart), (loop.index, 4 * STEP), (half, 2 * STEP))
                    code.add_dots(total, values, code.load(own, WIDE8))
        for number in range(count):
            both = builder.add(*map(builder.load, totals[2 * number : 2 * number + 2]))
            code.store(code.total(both), code.at(sums, (number, 1)))

    def dots(_: Any, codes: Any, at: Any, steps: Any, table: Any, vectors: Any, apart: Any, sums: Any) -> Any:
        return _statement(write_wide if VNNI else write, codes, at, steps, table, vectors, apart, sums)

    return intrinsic(dots)


_one_dot, _four_dots = _dots(1), _dots(4)


@kernel
def call_products(codes: Any, first: int, tables: Any, vectors: Any, sums: Any) -> None:
    flat, width, length = codes.reshape(-1), codes.shape[1], vectors.shape[1]
    spare, found, done = np.zeros(VECTOR_STEPS * STEP, np.uint8), np.zeros(4, np.int64), 0
    while done < len(vectors):
        count = 4 if len(vectors) - done >= 4 else 1
        for step in range(0, length // (4 * STEP), VECTOR_STEPS // count):
            steps, own = min(VECTOR_STEPS // count, length // (4 * STEP) - step), vectors[done, 4 * STEP * step :]
            for j in range(len(codes)):
                source, at = flat, j * width + first + STEP * step
                if at + STEP * steps > len(flat):  # elsewhere, what is read past a variant's end meets zeros
                    for i in range(len(flat) - at):
                        spare[i] = flat[at + i]
                    source, at = spare, 0
                if count == 4:
                    _four_dots(source, at, steps, tables[j], own, length, found)
                else:
                    _one_dot(source, at, steps, tables[j], own, length, found)
                for k in range(count):
                    sums[done + k, j] += found[k]
        done += count


def _write_lookups(code: _Code, codes: Any, starts: Any, count: Any, at: Any, tables: Any, words: Any) -> None:
    """Adds table[code] over ``count`` variants, for one step. A pair of bytes is summed as a word, and again without
    its lower byte; the lower bytes' sum is the difference."""
    builder, totals = code.builder, code.zeros(I16, 8)
    with cgutils.for_range(builder, count) as loop:
        row = code.at(codes, (builder.load(code.at(starts, (loop.index, 1))), 1), (at, 1))
        shuffles = [code.load(code.at(tables, (loop.index, 2 * STEP), (half, STEP))) for half in range(2)]
        for place, values in enumerate(code.looked_up(row, shuffles)):
            code.add_to(totals[place], pairs := builder.bitcast(values, I16))
            code.add_to(totals[4 + place], builder.lshr(pairs, I16([8] * 16)))
    sums = [builder.load(total) for total in totals]
    lower = [builder.sub(both, builder.shl(upper, I16([8] * 16))) for both, upper in zip(sums, sums[4:], strict=False)]
    for number, total in enumerate(lower + sums[4:]):
        code.add_to(code.at(words, (number, 16)), total)


def _lookups(_: Any, codes: Any, starts: Any, count: Any, at: Any, tables: Any, words: Any) -> Any:
    return _statement(_write_lookups, codes, starts, count, at, tables, words)


_add_lookups: Any = intrinsic(_lookups)


@kernel
def call_combination(codes: Any, variants: Any, tables: Any, totals: Any) -> None:
    flat, width = codes.reshape(-1), codes.shape[1]
    starts, shuffles = variants * width, np.empty((len(variants), 2 * STEP), np.uint8)
    ends, end_starts = np.zeros(len(variants) * STEP, np.uint8), np.arange(len(variants)) * STEP  # their part-steps
    for j in range(len(variants)):
        for i in range(STEP):
            shuffles[j, i], shuffles[j, STEP + i] = tables[j, i & 3], tables[j, i >> 2 & 3]
        for i in range(width % STEP):
            ends[j * STEP + i] = flat[starts[j] + width // STEP * STEP + i]
    words, all_steps = np.empty(TOTAL_STEPS * 4 * STEP, np.uint16), -(-width // STEP)
    for first in range(0, all_steps, TOTAL_STEPS):
        steps = min(TOTAL_STEPS, all_steps - first)
        for top in range(0, len(variants), WORD_SUMS):
            words[: 4 * STEP * steps] = 0
            for j in range(top, min(top + WORD_SUMS, len(variants)), STREAMS):
                count, own_starts, own_shuffles = min(STREAMS, len(variants) - j), starts[j:], shuffles[j]
                for step in range(steps):
                    own = words[4 * STEP * step :]
                    if first + step < width // STEP:
                        _add_lookups(flat, own_starts, count, STEP * (first + step), own_shuffles, own)
                    else:
                        _add_lookups(ends, end_starts[j:], count, 0, own_shuffles, own)
            part = totals[4 * STEP * first :]
            for i in range(4 * STEP * steps):
                part[i] += words[i]


def _write_values(code: _Code, codes: Any, steps: Any, table: Any, mask: Any, values: Any) -> None:
    tables = code.tables(table)
    with cgutils.for_range(code.builder, steps) as loop:
        for place, found in enumerate(code.looked_up(code.at(codes, (loop.index, STEP)), tables)):
            where = (loop.index, 4 * STEP), (place, STEP)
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
        builder, totals = code.builder, code.zeros(WIDE32 if VNNI else I16 if small else I32, 4 * others)
        rows = [code.at(x if k < 4 else y, (builder.load(code.at(starts, (k, 1))), 1)) for k in range(4 + others)]
        with cgutils.for_range(builder, steps) as loop:
            values = [code.load(code.at(row, (loop.index, ROW_STEP)), WIDE8 if VNNI else I8) for row in rows]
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
            steps = min(LEVEL_BYTES, length - at) // ROW_STEP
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
