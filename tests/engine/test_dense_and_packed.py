"""Dense and packed columns, against NumPy on the filled matrix."""

import numpy as np
import pytest

from dtsright.kernels.columns import DenseColumns, PackedColumns, as_columns
from dtsright.kernels.genotypes import EXACT_BYTES, Masks, Vectors
from dtsright.matrix.values import MISSING_CALL, are_genotypes
from dtsright.stats.regression import Scaling

RNG = np.random.default_rng(0)
X = np.where(RNG.random((9, 1301)) < 0.05, np.nan, RNG.binomial(2, 0.3, (9, 1301)))
STORED = np.nan_to_num(X, nan=MISSING_CALL).astype(np.int8)
SCALING = Scaling(RNG.random(9), 1 + RNG.random(9), np.nanmean(X, axis=1))
Z = (np.where(np.isnan(X), SCALING.fill[:, None], X) - SCALING.centre[:, None]) / SCALING.scale[:, None]
KINDS = {
    "floats": lambda: DenseColumns(X, None),
    "bytes": lambda: DenseColumns(STORED, MISSING_CALL),
    "compiled": lambda: DenseColumns(STORED, MISSING_CALL, compiled=True),
    "packed": lambda: as_columns(X, None),
    "two tiles": lambda: PackedColumns([*as_columns(X[:4], None).tiles, *as_columns(X[4:], None).tiles]),
}


@pytest.fixture(params=KINDS)
def columns(request):
    return KINDS[request.param]()


def test_moments(columns):
    used = np.arange(1301) % 3 > 0
    found, own = columns.moments(Masks(used[None])), X[:, used]
    np.testing.assert_allclose(found.mean, np.nanmean(own, axis=1))
    np.testing.assert_allclose(found.gaps, np.isnan(own).mean(axis=1))
    np.testing.assert_allclose(found.variance, np.nanvar(own, axis=1) * (1 - found.gaps))


@pytest.mark.parametrize("count", [1, 3])
def test_products(columns, count):
    vectors = np.random.default_rng(count).standard_normal((count, 1301))
    given = Vectors(vectors, EXACT_BYTES)
    np.testing.assert_allclose(columns.products(given, SCALING, exact_fill=True), vectors @ Z.T, atol=1e-9)
    np.testing.assert_allclose(columns.square_products(given, SCALING, exact_fill=True), vectors @ Z.T**2, atol=1e-9)
    np.testing.assert_allclose(columns.gap_products(given), vectors @ np.isnan(X).T, atol=1e-9)


@pytest.mark.parametrize("shape", [(9,), (2, 9)])
def test_combinations(columns, shape):
    coefs, result = np.random.default_rng(0).standard_normal(shape), np.ones((*shape[:-1], 1301))
    columns.combine(coefs, SCALING, result)
    np.testing.assert_allclose(result, 1 + coefs @ Z, atol=1e-9)


def test_the_gram_matrix_and_some_rows(columns):
    weight, rows = 1.0 + np.arange(1301) % 2, np.arange(5, 1301, 7)
    np.testing.assert_allclose(columns.gram(weight, SCALING, np.zeros(9)), Z * weight @ Z.T, atol=0.01)
    np.testing.assert_allclose(columns.of_rows(rows).standardised(SCALING), Z[:, rows])


def test_what_counts_as_genotypes():
    rng = np.random.default_rng(0)
    assert are_genotypes(X).all()
    assert are_genotypes(np.clip(X + rng.normal(0, 0.05, X.shape), 0, 2)).all()
    for other in (rng.random(X.shape), 2 * rng.random(X.shape), rng.poisson(2, X.shape), X > 0, X - 1):
        assert not are_genotypes(other.astype(float)).any()
