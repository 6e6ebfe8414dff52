"""Every kernel for genotypes against NumPy, in its plain form and with the processor's own instructions."""

import os
import subprocess
import sys

import numpy as np
import pytest

from dtsright.compiling import has_avx2
from dtsright.kernels import avx2, genotypes, plain
from dtsright.kernels.columns import PackedColumns, SharedColumns
from dtsright.kernels.genotypes import (
    EXACT_BYTES,
    Masks,
    Ordered,
    Vectors,
    add_combinations,
    by_genotype,
    gram,
    in_kernel_order,
    repacked,
    unpacked,
)
from dtsright.matrix.packed import DOSAGE_UNIT, Calls, Dosages, compacted, pack, side_by_side
from dtsright.stats.regression import Scaling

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
    PackedColumns(tiles).combine(coef, Scaling.about(0 * fill, fill), found := np.ones(len(x)))
    np.testing.assert_allclose(found, 1 + np.where(np.isnan(x), fill, x) @ coef, atol=1e-11)
    for size in (1, 2):
        rounded = PackedColumns(tiles).combine(
            coef, Scaling.about(0 * fill, fill.round()), found := np.zeros(len(x)), size
        )
        np.testing.assert_allclose(rounded, coef, atol=np.abs(coef).max() / 250**size * 1.01)
        np.testing.assert_allclose(found, np.where(np.isnan(x), fill.round(), x) @ rounded, atol=1e-10)
    used = rng.random(len(x)) < 0.9
    for unit in (DOSAGE_UNIT, 1)[: 1 + (kind == "calls")]:
        z = np.rint(unit * np.where(np.isnan(x), fill, x))[used]
        for found, expected in zip(gram(tile, used, np.rint(unit * fill), unit), (z.T @ z, z.sum(axis=0)), strict=True):
            np.testing.assert_array_equal(found, expected)


@everywhere
def test_a_stack_of_combinations_gives_each_one_just_what_it_gets_alone(shape, kind, seed):
    tile, x, rng = drawn(shape, kind, seed)
    coefs = rng.standard_normal((7, x.shape[1])) * (rng.random((7, x.shape[1])) < np.linspace(0, 1, 7)[:, None])
    centres, fills = rng.random(coefs.shape), rng.integers(0, 3, coefs.shape) * 1.0
    window, size = PackedColumns([tile.take(slice(1)), tile.take(slice(1, None))]), 1 + seed
    used = window.combine(coefs, Scaling.about(centres, fills), found := np.zeros((7, len(x))), size)
    for coef, centre, fill, its, sums in zip(coefs, centres, fills, used, found, strict=True):
        np.testing.assert_allclose(sums, (np.where(np.isnan(x), fill, x) - centre) @ its, atol=1e-10)
        window.combine(coef, Scaling.about(centre, fill), alone := np.zeros(len(x)), size)
        np.testing.assert_array_equal(sums, alone)


@everywhere
def test_the_kernels_order_changes_no_product_or_combination(shape, kind, seed):
    tile, x, rng = drawn(shape, kind, seed)
    whole, fills = rng.integers(-127, 128, (3, len(x))) * 1.0, rng.integers(0, 3, (3, x.shape[1])) * 1.0
    filled, ordered = [np.where(np.isnan(x), own, x) for own in fills], in_kernel_order(tile)
    vectors = Vectors(np.array([Ordered(own).like(tile) for own in whole]), whole=True)
    expected = [own @ its for own, its in zip(whole, filled, strict=True)]
    np.testing.assert_allclose(vectors.products(ordered, fills), expected, atol=1e-8)
    coef, found = rng.standard_normal(x.shape[1]), np.zeros(vectors.values.shape[1])
    used = PackedColumns([ordered]).combine(coef, Scaling.about(0 * coef, fills[0]), found, 1)
    np.testing.assert_allclose(found[Ordered(whole[0]).places(tile)], filled[0] @ used, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_calls_are_split_by_a_leads_genotype_however_that_is_stored(shape, seed):
    tile, x, _ = drawn(shape, "calls", seed)
    expected = np.hstack([np.where(x[:, :1] == copies, np.nan_to_num(x, nan=-127), 0) for copies in range(3)])
    for lead in (tile.take(slice(1)), compacted(x[:, :1].T, slice(0, len(x)))):
        np.testing.assert_array_equal(unpacked(by_genotype(tile, lead)).T, expected)


@pytest.mark.parametrize("seed", range(3))
def test_responses_that_share_a_window_get_the_gram_matrices_of_their_own_rows(seed):
    tile, x, rng = drawn((2049, 30), "calls", seed)
    some, fill = np.flatnonzero(rng.random(len(x)) < 0.5), rng.integers(0, 3, (2, 30)) * 1.0
    shared = SharedColumns([tile])
    for number, kept in enumerate([0.95, 0.9, 1, 0.8, 0.3]):
        for window, values in ((shared, x), (shared.compact(some), x[some])):
            used, scaling = rng.random(len(values)) < kept, Scaling.about(rng.random(30), fill[number % 2])
            z = (np.where(np.isnan(values), scaling.fill, values) - scaling.centre)[used]
            np.testing.assert_allclose(window.gram(used * 1.0, scaling, np.zeros(30)), z.T @ z, atol=1e-8)


@pytest.mark.parametrize("value", [2.0, 2 - 1 / DOSAGE_UNIT])
def test_sums_that_would_overflow_32_bits(value):
    samples = 4_500_001
    tile = compacted(np.full((2, samples), value, np.float32), slice(0, samples))
    vectors = np.outer([-128, 127, -127 * 256, 1, 127], np.ones(samples, np.float32))
    expected = np.outer(vectors[:, 0], [value * samples] * 2)
    np.testing.assert_allclose(Vectors(vectors, whole=True).products(tile, 0), expected, rtol=1e-12)
    unit = 1 if value == 2 else DOSAGE_UNIT
    assert (gram(tile, np.ones(samples, bool), np.zeros(2), unit)[0] == samples * round(unit * value) ** 2).all()
    wide = compacted(np.full((1000, 40), value, np.float32), slice(0, 40))
    add_combinations([wide], np.ones((7, 1000)), *np.zeros((2, 7, 1000)), 1, found := np.zeros((7, 40)))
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
from dtsright.kernels.genotypes import Vectors, add_combinations, gram, integer_kernels
from dtsright.matrix.packed import compacted
rng = np.random.default_rng(0)
vectors = rng.integers(-127, 128, (5, 3000)) * 1.0
for x in (rng.integers(3, size=(7, 3000)) * 1.0, rng.integers(127, size=(7, 3000)) / 63):
    tile = compacted(x, slice(0, 3000))
    assert np.allclose(Vectors(vectors, whole=True).products(tile, 0), vectors @ x.T)
    assert np.allclose(gram(tile, np.ones(3000, bool), np.zeros(7), 63)[0] / 63**2, x @ x.T)
    used = add_combinations([tile], vectors[:, :7], *np.zeros((2, 5, 7)), 1, found := np.zeros((5, 3000)))
    assert np.allclose(found, used @ x)
x = rng.choice([0, 1, 2, np.nan], (301, 9001))
coefs, fills = rng.standard_normal((2, 301)), rng.uniform(0, 2, (2, 301))
add_combinations([compacted(x, slice(0, 9001))], coefs, 0 * coefs, fills, 5, found := np.zeros((2, 9001)))
assert np.allclose(found, coefs @ np.nan_to_num(x) + coefs * fills @ np.isnan(x), atol=1e-6)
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
    for rows in (slice(first, first + count), np.arange(first, first + count)):
        found = unpacked(Calls(codes, rows), tables, np.array([2, 0]))
        np.testing.assert_array_equal(found, np.take_along_axis(tables, plain, axis=1))
