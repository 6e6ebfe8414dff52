"""The ranking sweep's sums for one residual vector, in one pass over a tile. NumPy needs five."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np

from dtsright.compiling import FAST, kernel
from dtsright.matrix.values import as_one_run

SUMS = 8  # z, z r, z r**2; z**2, z**2 r**2; and over missing values 1, r, r**2
PIECE_ROWS = 4096  # float32 sums stay accurate over this many
ROWS_AT_ONCE = 8
COUNTING_ROWS = 1000  # in a shorter tile, too few rows share a residual


def tile_sums(
    tile: np.ndarray, missing: int | None, gaps: bool, shift: np.ndarray, used: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """A (SUMS, columns) array for z = tile - shift. Unless ``gaps``, a NaN in the tile spreads to its sums."""
    if tile.itemsize not in tile.strides or min(tile.strides) <= 0 or max(tile.strides) % tile.itemsize:
        tile = tile.copy()
    by_rows = tile.strides[1] == tile.itemsize
    real: Any = np.result_type(tile.dtype, np.float32).type
    stride, width = tile.strides[not by_rows] // tile.itemsize, tile.shape[1]
    totals = np.zeros((SUMS, width))
    sums = np.zeros((SUMS, width + 24), real)  # padding keeps its rows off each other's cache sets
    if by_rows and tile.dtype == np.int8 and (missing or 0) < 0 and len(tile) >= COUNTING_ROWS:
        rows = _by_residual(used.tobytes(), residual.tobytes())
        if _count_genotypes(
            as_one_run(tile, by_rows), stride, width, rows, residual[rows], np.int8(missing or 0), sums
        ):
            return sums[:, :width]
    add_up = _kernel(real, by_rows, gaps, tile.dtype.kind == "f", tile.itemsize > 1)
    for top in range(0, len(tile), PIECE_ROWS):
        piece, own = tile[top : top + PIECE_ROWS], slice(top, top + PIECE_ROWS)
        sums[:] = 0
        rows = np.flatnonzero(used[own]) if by_rows else used[own].astype(real)
        add_up(
            as_one_run(piece, by_rows),
            stride,
            rows,
            residual[own].astype(real),
            shift.astype(real),
            real(missing or 0),
            sums,
        )
        totals += sums[:, :width]
    return totals


@lru_cache(maxsize=8)
def _by_residual(used: bytes, residual: bytes) -> np.ndarray:
    """The used rows, sorted. Every chunk across one band of rows asks the same."""
    rows = np.flatnonzero(np.frombuffer(used, np.float32))
    return rows[np.argsort(np.frombuffer(residual, np.float32)[rows], kind="stable")]


@kernel
def _count_genotypes(flat: Any, stride: int, width: int, rows: Any, r: Any, mark: Any, sums: Any) -> bool:
    """Rows with equal residuals need only counts, which fit in bytes: 32 to an instruction, where floats are 8.

    ``rows`` are in the order of their residuals ``r``. False if a value is not 0, 1, 2 or ``mark``.
    """
    counts = np.empty((4, width + 96), np.uint8)
    zeros, ones, twos, marks = counts[0], counts[1], counts[2], counts[3]
    s0, s1, s2, s3, s4, s5, s6, s7 = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6], sums[7]
    first = 0
    while first < len(rows):
        last = first + 1
        while last < min(len(rows), first + 255) and r[last] == r[first]:
            last += 1
        counts[:] = 0
        for at in range(first, last - 3, 4):
            a, b = flat[rows[at] * stride :], flat[rows[at + 1] * stride :]
            c, d = flat[rows[at + 2] * stride :], flat[rows[at + 3] * stride :]
            for j in range(width):
                w, x, y, z = a[j], b[j], c[j], d[j]
                zeros[j] += (w == 0) + (x == 0) + (y == 0) + (z == 0)
                ones[j] += (w == 1) + (x == 1) + (y == 1) + (z == 1)
                twos[j] += (w == 2) + (x == 2) + (y == 2) + (z == 2)
                marks[j] += (w == mark) + (x == mark) + (y == mark) + (z == mark)
        for at in range(last - (last - first) % 4, last):
            a = flat[rows[at] * stride :]
            for j in range(width):
                w = a[j]
                zeros[j] += w == 0
                ones[j] += w == 1
                twos[j] += w == 2
                marks[j] += w == mark
        strays = np.uint8(0)
        for j in range(width):
            strays |= np.uint8(zeros[j] + ones[j] + twos[j] + marks[j]) ^ np.uint8(last - first)
        if strays:
            return False
        p, q = r[first], r[first] * r[first]
        for j in range(width):
            one, two, absent = np.float32(ones[j]), np.float32(twos[j]), np.float32(marks[j])
            total, squares = one + np.float32(2) * two, one + np.float32(4) * two
            s0[j] += total
            s1[j] += total * p
            s2[j] += total * q
            s3[j] += squares
            s4[j] += squares * q
            s5[j] += absent
            s6[j] += absent * p
            s7[j] += absent * q
        first = last
    return True


@numba.njit(fastmath=FAST)
def _add(s: Any, x: Any, used: Any, r: Any, shift: Any, mark: Any, kind: tuple[bool, bool, bool]) -> Any:
    (gaps, floats, shifted), real = kind, type(shift)
    x, zero = real(x), real(0)
    z, absent, lost = x - shift if shifted else x, zero, zero
    if gaps and (x != x if floats else x == mark):
        z, absent, lost = zero, used, r
    product = z * r
    z *= used
    return (
        s[0] + z, s[1] + product, s[2] + product * r, s[3] + z * z, s[4] + product * product,
        s[5] + absent, s[6] + lost, s[7] + lost * r,
    )  # fmt: skip


@cache
def _kernel(real: Any, by_rows: bool, gaps: bool, floats: bool, shifted: bool) -> Callable[..., None]:
    zero, one, kind = real(0), real(1), (gaps, floats, shifted)

    def down_columns(flat: Any, stride: int, used: Any, r: Any, shift: Any, mark: Any, sums: Any) -> None:
        for j in range(len(shift)):
            column, s = flat[j * stride : j * stride + len(r)], (zero, zero, zero, zero, zero, zero, zero, zero)
            for i in range(len(r)):
                s = _add(s, column[i], used[i], r[i], shift[j], mark, kind)
            for k in range(SUMS):
                sums[k, j] = s[k]

    def along_rows(flat: Any, stride: int, rows: Any, r: Any, shift: Any, mark: Any, sums: Any) -> None:
        s0, s1, s2, s3, s4, s5, s6, s7 = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6], sums[7]
        whole = len(rows) - len(rows) % ROWS_AT_ONCE
        # Several rows for each load and store of the sums, written out so that the loop over columns vectorises.
        for at in range(0, whole, ROWS_AT_ONCE):
            i = rows[at : at + ROWS_AT_ONCE]
            a, b, c, d = flat[i[0] * stride :], flat[i[1] * stride :], flat[i[2] * stride :], flat[i[3] * stride :]
            e, f, g, h = flat[i[4] * stride :], flat[i[5] * stride :], flat[i[6] * stride :], flat[i[7] * stride :]
            ra, rb, rc, rd, re, rf, rg, rh = r[i[0]], r[i[1]], r[i[2]], r[i[3]], r[i[4]], r[i[5]], r[i[6]], r[i[7]]
            for j in range(len(shift)):
                m = shift[j]
                s = (s0[j], s1[j], s2[j], s3[j], s4[j]) + ((s5[j], s6[j], s7[j]) if gaps else (zero, zero, zero))
                s = _add(_add(s, a[j], one, ra, m, mark, kind), b[j], one, rb, m, mark, kind)
                s = _add(_add(s, c[j], one, rc, m, mark, kind), d[j], one, rd, m, mark, kind)
                s = _add(_add(s, e[j], one, re, m, mark, kind), f[j], one, rf, m, mark, kind)
                s = _add(_add(s, g[j], one, rg, m, mark, kind), h[j], one, rh, m, mark, kind)
                s0[j], s1[j], s2[j], s3[j], s4[j] = s[:5]
                if gaps:
                    s5[j], s6[j], s7[j] = s[5:]
        for row in rows[whole:]:
            for j in range(len(shift)):
                s = _add(
                    (s0[j], s1[j], s2[j], s3[j], s4[j], s5[j], s6[j], s7[j]),
                    flat[row * stride + j],
                    one,
                    r[row],
                    shift[j],
                    mark,
                    kind,
                )
                s0[j], s1[j], s2[j], s3[j], s4[j], s5[j], s6[j], s7[j] = s

    return kernel(along_rows if by_rows else down_columns)
