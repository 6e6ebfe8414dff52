"""The ranking sweep's sums for one residual vector, in one pass over a tile. NumPy needs five."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from dtsright.compiling import FAST, kernel
from dtsright.matrix.values import as_one_run

SUMS = 8  # z, z r, z r**2; z**2, z**2 r**2; and over missing values 1, r, r**2
PIECE_ROWS = 4096  # float32 sums stay accurate over this many
ROWS_AT_ONCE = 8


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
    add_up = _kernel(real, by_rows, gaps, tile.dtype.kind == "f", tile.itemsize > 1)
    for top in range(0, len(tile), PIECE_ROWS):
        piece, own = tile[top : top + PIECE_ROWS], slice(top, top + PIECE_ROWS)
        sums[:] = 0
        rows = np.flatnonzero(used[own]) if by_rows else used[own].astype(real)
        given = residual[own].astype(real), shift.astype(real), real(missing or 0)
        add_up(as_one_run(piece, by_rows), stride, rows, *given, sums)
        totals += sums[:, :width]
    return totals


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
                s = (s0[j], s1[j], s2[j], s3[j], s4[j], s5[j], s6[j], s7[j])
                s = _add(s, flat[row * stride + j], one, r[row], shift[j], mark, kind)
                s0[j], s1[j], s2[j], s3[j], s4[j], s5[j], s6[j], s7[j] = s

    return kernel(along_rows if by_rows else down_columns)
