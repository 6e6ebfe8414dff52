"""The search in groups: the same answers as with one group, whatever correlates, and wherever it runs."""

import numpy as np
import pytest
import scipy.linalg
from genotypes import small_cohort
from helpers import needs

import dtsright
from dtsright import TSRightClassifier, TSRightRegressor
from dtsright.stats import linkage
from dtsright.stats.bordered import Bordered
from dtsright.stats.grouped import Grouped, joint_covariance


def in_groups(monkeypatch, columns=24):
    monkeypatch.setattr("dtsright.fitting.workspace.CHANCE_ROWS", 0)
    monkeypatch.setattr("dtsright.fitting.workspace.ONE_GROUP_CELLS", 1)
    monkeypatch.setattr(linkage, "GROUP_COLUMNS", columns)
    monkeypatch.setattr(linkage, "MOST_WEAK", 2 * columns)


def columns_of(kind, rng, n, p):
    if kind == "factors":
        return 0.35 * rng.standard_normal((n, 3)) @ rng.standard_normal((3, p)) + rng.standard_normal((n, p))
    if kind == "ancestry":
        return rng.binomial(2, rng.beta(4, 4, (3, p))[rng.integers(3, size=n)]).astype(float)
    return (np.repeat(rng.standard_normal((n, p // 4)), 4, axis=1) + 0.6 * rng.standard_normal((n, p)))[
        :, rng.permutation(p)
    ]


def test_a_grouped_matrix_is_the_dense_one():
    rng = np.random.default_rng(0)
    fixed, through = np.cov(rng.standard_normal((2, 9))), rng.standard_normal((2, 7))
    left = scipy.linalg.block_diag(*(np.cov(rng.standard_normal((size, 20))) for size in (3, 4)))
    whole = np.block([[fixed, fixed @ through], [through.T @ fixed, left + through.T @ fixed @ through]])
    groups, coef = [np.r_[:5], np.r_[:2, 5:9]], rng.standard_normal(9)
    blocks = [whole[np.ix_(group, group)] for group in groups]
    matrix, kept = (
        Grouped(2, groups, Bordered.each([fixed, *(block[2:] for block in blocks)])).scaled(3),
        [0, 1, 2, 4, 5, 8],
    )
    np.testing.assert_allclose(matrix.solve(coef), np.linalg.solve(3 * whole, coef), rtol=1e-5)
    smaller, moved = matrix.without([3, 6, 7], coef)
    np.testing.assert_allclose(moved, np.linalg.solve(whole[np.ix_(kept, kept)], whole[kept] @ coef), rtol=1e-5)
    np.testing.assert_allclose(smaller.solve(moved), np.linalg.solve(3 * whole[np.ix_(kept, kept)], moved), rtol=1e-5)
    covariance = joint_covariance(2, groups, list(map(np.linalg.inv, blocks)), np.inf)
    np.testing.assert_allclose(covariance.toarray(), np.linalg.inv(whole), atol=1e-6)


def test_correlation_decides_the_groups_and_covariates_do_not():
    rng = np.random.default_rng(0)
    family, batch = rng.permutation(600) % 150, rng.standard_normal(1024)
    x = rng.standard_normal((150, 1024))[family] + rng.standard_normal((600, 1024)) + batch
    x = linkage.partialled(np.array([np.ones(1024), batch]), x / x.std())
    labels = linkage.clusters([linkage.links(top, x) for top in range(0, len(x), linkage.COLUMNS_AT_ONCE)], len(x))
    np.testing.assert_array_equal(labels, np.unique(family, return_index=True)[1][family])
    assert all(
        np.bincount(family[group]).tolist().count(4) == len(group) // 4 for group in linkage.packed_groups(labels)
    )


@pytest.mark.parametrize("kind", ["factors", "ancestry", "distant copies"])
@pytest.mark.parametrize("estimator", [TSRightRegressor, TSRightClassifier])
def test_groups_find_what_one_group_does(kind, estimator, monkeypatch):
    rng = np.random.default_rng(0)
    X, age, true = columns_of(kind, rng, 6000, 400), rng.standard_normal(6000), np.arange(0, 400, 8)
    signal = (X - X.mean(axis=0))[:, true] @ np.resize([0.5, 0.5, -0.5], 50) + age
    y = signal > rng.logistic(size=6000) if estimator is TSRightClassifier else signal + rng.standard_t(3, 6000)
    whole = estimator().fit(X, y, covariates=age)
    in_groups(monkeypatch)
    parts = estimator().fit(X, y, covariates=age)
    assert len(np.setxor1d(parts.support_, true)) <= len(np.setxor1d(whole.support_, true)) + 2
    both = whole.summary(intercept=True).merge(parts.summary(intercept=True), on="feature")
    assert np.median(np.abs(both.coefficient_x - both.coefficient_y) / both.std_error_x) < 0.2
    assert (both.std_error_y / both.std_error_x).between(0.85, 1.2).all()


def test_there_is_no_limit_of_a_thousand_features():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (9000, 1300), np.int8)
    model = TSRightRegressor().fit(X, X[:, :1100] @ rng.uniform(1, 2, 1100) + rng.standard_normal(9000))
    assert model.converged_
    np.testing.assert_array_equal(model.support_, np.arange(1100))


@needs("plink2")
@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("suffix", [".bed", ".pgen"])
@pytest.mark.parametrize("where", ["threads", "spilled", "workers"])
def test_packed_columns_give_the_model_and_sets_of_plain_numbers(suffix, where, client, monkeypatch, request):
    cohort, rng = small_cohort(p=240), np.random.default_rng(0)
    age, weight = rng.standard_normal(401), rng.uniform(1, 2, 401)
    y = np.nan_to_num(cohort.calls)[:, ::12].sum(axis=1) + age + 0.3 * rng.standard_t(4, 401)
    y[::20] = np.nan
    in_groups(monkeypatch)
    expected = TSRightRegressor().fit(cohort.calls, y, weight, age)
    sets = dtsright.credible_sets(expected, cohort.calls, y, age, sample_weight=weight)
    request.getfixturevalue("large")
    monkeypatch.setattr("dtsright.design.working_set.BUSY_COLUMNS", 0)
    monkeypatch.setattr("dtsright.design.working_set.BUSY_CELLS", 0)
    settings = {"spilled": {"memory_budget": "70kB"}, "workers": {"client": client}}.get(where, {})
    X = dtsright.open_data(cohort.write(f"a{suffix}")).X
    model = TSRightRegressor(**settings).fit(X, y, weight, age)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    np.testing.assert_allclose(model.summary().std_error, expected.summary().std_error, rtol=0.02)
    found = dtsright.credible_sets(model, X, y, age, sample_weight=weight)
    np.testing.assert_allclose(found[["index", "probability", "r2"]], sets[["index", "probability", "r2"]], atol=1e-3)


@pytest.mark.parametrize("estimator", [TSRightRegressor, TSRightClassifier])
def test_more_workers_share_out_the_groups_and_change_no_digit(estimator, client, monkeypatch):
    rng = np.random.default_rng(0)
    X, age = columns_of("factors", rng, 3000, 300), rng.standard_normal(3000)
    y = X[:, ::5] @ rng.choice([-1, 1], 60) + age + rng.standard_normal(3000)
    y = y if estimator is TSRightRegressor else y > 0
    in_groups(monkeypatch)
    monkeypatch.setattr("dtsright.design.working_set.BUSY_COLUMNS", 0)
    monkeypatch.setattr("dtsright.design.working_set.BUSY_CELLS", 0)
    expected = estimator(client=client).fit(X, y, covariates=age).summary()
    monkeypatch.setattr("dtsright.design.working_set.SpillingSet.parallel_sums", 3)
    found = estimator(client=client).fit(X, y, covariates=age).summary()
    assert len(found) > 40
    np.testing.assert_array_equal(found[["coefficient", "std_error"]], expected[["coefficient", "std_error"]])


@pytest.mark.parametrize("r2", [0.95, 0.99])
@pytest.mark.parametrize("estimator", [TSRightRegressor, TSRightClassifier])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_feature_that_goes_with_a_covariate_is_found(r2, estimator, compiled, request):
    if compiled:
        request.getfixturevalue("large")
    rng = np.random.default_rng(0)
    X, tissue = rng.standard_normal((3000, 2000)), rng.integers(3, size=3000)
    signal = 0.2 * X[:, 700]  # a z of 11 in what the tissue leaves
    X[:, 700] = np.sqrt(1 - r2) * X[:, 700] + np.sqrt(r2 / 0.25) * (tissue == 1) * 1.06
    X[rng.random(3000) < 0.1, 5] = np.nan
    y = 2.2 * signal > rng.logistic(size=3000) if estimator is TSRightClassifier else signal + rng.standard_normal(3000)
    assert estimator().fit(X, y, covariates={"tissue": np.array(list("abc"))[tissue]}).support_.tolist() == [700]


@pytest.mark.parametrize("seed", range(3))
def test_the_kernels_for_large_data_do_not_change_the_features(seed, request):
    from benchmarks.settings import NEIGHBOURS, draw

    data = draw(NEIGHBOURS, seed)
    expected = TSRightRegressor().fit(data.X, data.y).support_
    request.getfixturevalue("large")
    np.testing.assert_array_equal(TSRightRegressor().fit(data.X, data.y).support_, expected)
