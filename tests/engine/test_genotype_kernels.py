"""Every kernel for genotypes against NumPy, in its plain form and with the processor's own instructions."""

import os
import subprocess
import sys

import numpy as np
import pytest

from dtsright.compiling import has_avx2
from dtsright.kernels import avx2, genotypes, plain
from dtsright.kernels.bytewise import unpack_run
from dtsright.kernels.genotypes import EXACT_BYTES, Masks, Vectors, add_combination, gram, repacked
from dtsright.matrix.packed import DOSAGE_UNIT, Calls, Dosages, compacted, pack, side_by_side

SHAPES = [(1, 1), (3, 2), (127, 5), (128, 17), (129, 4), (2049, 300), (33_001, 7)]
KINDS = ["calls", "dosages"]


@pytest.fixture(autouse=True, params=[plain, avx2], ids=["plain", "avx2"])
def either(request, monkeypatch):
    if request.param is avx2 and not has_avx2():
        pytest.skip("needs AVX2")
    monkeypatch.setattr(genotypes, "integer_kernels", lambda: request.param)


def drawn(shape, kind, seed):
    """A tile, its (rows, variants) values, and a generator. Seeds take all rows, a run, or some out of order."""
    samples, variants = shape
    rng = np.random.default_rng([samples, seed])
    rows = [slice(0, samples), slice(samples // 3, samples), rng.permutation(samples)[: 1 + samples // 2]][seed]
    if kind == "calls":
        values = rng.choice([0, 1, 2, np.nan], (variants, samples))
    else:
        values = rng.integers(0, 2 * DOSAGE_UNIT + 1, (variants, samples)) / DOSAGE_UNIT
        values[0, 0] = 1 / DOSAGE_UNIT
    tile = compacted(values, rows)
    assert isinstance(tile, Calls if kind == "calls" else Dosages)
    return tile, values.T[rows], rng


everywhere = pytest.mark.parametrize(
    ("shape", "kind", "seed"), [(shape, kind, seed) for shape in SHAPES for kind in KINDS for seed in range(3)]
)


@everywhere
def test_products_and_counts(shape, kind, seed):
    tile, x, rng = drawn(shape, kind, seed)
    fill = rng.integers(0, 9, x.shape[1]) / 4
    filled, count = np.where(np.isnan(x), fill, x), [1, 4, 7][seed]
    whole = rng.integers(-(10**seed) * 127, 10**seed * 127 + 1, (count, len(x))) * 1.0
    np.testing.assert_allclose(Vectors(whole, whole=True).products(tile, fill), whole @ filled, rtol=1e-13, atol=1e-8)
    squares = Vectors(whole, whole=True).square_products(tile, fill)
    np.testing.assert_allclose(squares, whole @ filled**2, rtol=1e-12, atol=1e-7)
    extreme = rng.standard_cauchy((count, len(x))) ** 3 * 10.0 ** rng.integers(-100, 100, (count, 1))
    error = Vectors(extreme, EXACT_BYTES).products(tile, fill) - extreme @ filled
    assert (np.abs(error) <= 1e-13 * np.abs(extreme).sum(axis=1, keepdims=True)).all()
    used = rng.random((count, len(x))) < 0.8
    expected = [used @ part for part in (1.0 - np.isnan(x), np.nan_to_num(x), np.nan_to_num(x) ** 2)]
    np.testing.assert_allclose(Masks(used).counts(tile), expected, rtol=1e-12)
    if kind == "calls":
        np.testing.assert_array_equal(Vectors(whole, whole=True).gap_products(tile), whole @ np.isnan(x))
        np.testing.assert_array_equal(repacked(tile).unpacked(), np.nan_to_num(x, nan=-127))


@everywhere
def test_combinations_and_gram_matrices(shape, kind, seed):
    tile, x, rng = drawn(shape, kind, seed)
    coef, fill = rng.standard_normal(x.shape[1]) * (rng.random(x.shape[1]) < 0.95), rng.uniform(0, 2, x.shape[1])
    tiles = [tile.take(slice(1)), tile.take(slice(1, None))]
    add_combination(tiles, coef, 0 * fill, fill, EXACT_BYTES, found := np.ones(len(x)))
    np.testing.assert_allclose(found, 1 + np.where(np.isnan(x), fill, x) @ coef, atol=1e-11)
    for size in (1, 2):
        rounded = add_combination(tiles, coef, 0 * fill, fill.round(), size, found := np.zeros(len(x)))
        np.testing.assert_allclose(rounded, coef, atol=np.abs(coef).max() / 250**size * 1.01)
        np.testing.assert_allclose(found, np.where(np.isnan(x), fill.round(), x) @ rounded, atol=1e-10)
    used = rng.random(len(x)) < 0.9
    for gap in (fill.round(), np.rint(fill * DOSAGE_UNIT) / DOSAGE_UNIT):
        z = np.where(np.isnan(x), gap, x)[used]
        for found, expected in zip(gram(tile, used, gap), (z.T @ z, z.sum(axis=0)), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("value", [2.0, 2 - 1 / DOSAGE_UNIT])
def test_sums_that_would_overflow_32_bits(value):
    samples = 4_500_001
    tile = compacted(np.full((2, samples), value, np.float32), slice(0, samples))
    vectors = np.outer([-128, 127, -127 * 256, 1, 127], np.ones(samples, np.float32))
    expected = np.outer(vectors[:, 0], [value * samples] * 2)
    np.testing.assert_allclose(Vectors(vectors, whole=True).products(tile, 0), expected, rtol=1e-12)
    np.testing.assert_allclose(gram(tile, np.ones(samples, bool), np.zeros(2))[0], samples * value**2, rtol=1e-12)
    wide = compacted(np.full((1000, 40), value, np.float32), slice(0, 40))
    add_combination([wide], np.ones(1000), *np.zeros((2, 1000)), 1, found := np.zeros(40))
    np.testing.assert_allclose(found, 1000 * value)


@pytest.mark.parametrize("noise", ["normal", "rare cases", "t"])
def test_rounding_hardly_moves_a_z_score(noise):
    tile, x, rng = drawn((33_001, 300), "calls", 0)
    score = {
        "normal": rng.standard_normal(len(x)),
        "rare cases": (rng.random(len(x)) < 0.005) - rng.uniform(0, 0.01, len(x)),
        "t": rng.standard_t(1.5, len(x)),
    }[noise]
    vectors, x = Vectors(score[None]), np.nan_to_num(x, nan=1) - 1
    error = vectors.products(tile, 1)[0] - vectors.sums - score @ x
    assert np.sqrt(np.mean(error**2)) < 0.02 * x.std() * np.linalg.norm(score)


def test_what_is_not_finite_stays_so():
    tile, x, _ = drawn((129, 4), "calls", 0)
    for value in (np.nan, np.inf):
        with np.errstate(all="ignore"):
            assert np.isnan(Vectors(np.r_[value, np.ones(len(x) - 1)][None]).products(tile, 0)).all()


def test_dosages_are_rounded_and_filled_and_other_numbers_are_left():
    values = np.array([[0.3, np.nan, 1.7, 2.0], [0, 1, 2, np.nan]])
    tile = side_by_side([compacted(row[None], slice(0, 3)) for row in values])
    np.testing.assert_allclose(tile.unpacked().T, [[0.3, 1, 1.7], [0, 1, 2]], atol=0.5 / DOSAGE_UNIT)
    assert compacted(values + 0.1, slice(0, 4)) is None
    assert pack(values.T, None) is None


@pytest.mark.system
@pytest.mark.parametrize(("name", "expected"), [("generic", "plain")] + [("haswell", "avx2")] * has_avx2())
def test_the_processor_decides(name, expected):
    script = """
import numpy as np
from dtsright.kernels.genotypes import Vectors, gram, integer_kernels
from dtsright.matrix.packed import compacted
rng = np.random.default_rng(0)
vectors = rng.integers(-127, 128, (5, 3000)) * 1.0
for x in (rng.integers(3, size=(7, 3000)) * 1.0, rng.integers(127, size=(7, 3000)) / 63):
    tile = compacted(x, slice(0, 3000))
    assert np.allclose(Vectors(vectors, whole=True).products(tile, 0), vectors @ x.T)
    assert np.allclose(gram(tile, np.ones(3000, bool), np.zeros(7))[0], x @ x.T)
print(integer_kernels().__name__, getattr(integer_kernels(), "VNNI", False))
"""
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ""}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.split() == [f"dtsright.kernels.{expected}", "False"]


@pytest.mark.parametrize("kept", [0.05, 0.5, 0.97])
@pytest.mark.parametrize("samples", [31, 64, 1001])
def test_filtered_calls_are_packed_again_in_runs(samples, kept):
    rng = np.random.default_rng(samples)
    codes = rng.integers(0, 256, (3, -(-samples // 4)), np.uint8)
    calls = Calls(codes, np.flatnonzero(np.r_[rng.random(samples - 1) < kept, True]))
    np.testing.assert_array_equal(repacked(calls).unpacked(), calls.unpacked())


@pytest.mark.parametrize("first", [0, 1, 3, 6])
@pytest.mark.parametrize("count", [1, 4, 133])
def test_a_run_of_calls_is_unpacked_through_each_variants_table(first, count):
    rng = np.random.default_rng(0)
    codes, tables = rng.integers(0, 256, (3, -(-(first + count) // 4)), np.uint8), rng.random((2, 4), np.float32)
    plain = (codes[:, :, None] >> np.arange(0, 8, 2) & 3).reshape(3, -1)[[2, 0], first : first + count]
    unpack_run(codes, np.array([2, 0]), first, tables, found := np.empty((2, count), np.float32))
    np.testing.assert_array_equal(found, np.take_along_axis(tables, plain, axis=1))
