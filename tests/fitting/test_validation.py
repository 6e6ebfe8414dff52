"""Shrinkage, cross-validation and stability selection."""

import numpy as np
import pytest
from helpers import counted, heavy_tailed
from sklearn.linear_model import ElasticNet, LassoCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold

from dtsright import TSRightClassifier, TSRightClassifierCV, TSRightRegressor, TSRightRegressorCV, stability_selection
from dtsright.stats.elastic_net import elastic_net


def polygenic(n, p, true, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n + 2000, p))
    y = X[:, :true] @ rng.normal(0, 1.5 / np.sqrt(true), true) + rng.standard_normal(n + 2000)
    return X[:n], y[:n], X[n:], y[n:]


@pytest.mark.parametrize("ridge", [0.03, 2.0])
def test_soft_thresholding_reaches_the_elastic_net(ridge):
    X, y, _, _ = polygenic(200, 80, 40)
    b = np.zeros((1, 80))
    for _ in range(30):
        b, (threshold,) = elastic_net(X.T @ X / 200, y[None] @ X / 200, 20, np.array([ridge]), b)
    reference = ElasticNet(
        alpha=threshold + ridge, l1_ratio=threshold / (threshold + ridge), fit_intercept=False, tol=1e-10
    )
    assert np.count_nonzero(b) == 20
    np.testing.assert_allclose(b[0], reference.fit(X, y).coef_, atol=1e-4)


def test_many_small_effects_get_shrinkage_and_match_the_lasso():
    X, y, X_new, y_new = polygenic(400, 300, 100)
    model = TSRightRegressorCV().fit(X, y)
    assert model.shrinkage_ > 0
    assert model.score(X_new, y_new) > LassoCV(alphas=20, eps=0.02).fit(X, y).score(X_new, y_new) - 0.02
    again = TSRightRegressor(model.sparsity_, shrinkage=model.shrinkage_).fit(X, y)
    np.testing.assert_allclose(again.coef_, model.coef_, atol=0.02)


def test_the_classifier_gains_from_shrinkage():
    X, y, X_new, y_new = polygenic(500, 150, 100)
    models = TSRightClassifierCV(sparsities=["auto", 32, 128]), TSRightClassifier()
    tuned, plain = (log_loss(y_new > 0, model.fit(X, y > 0).predict_proba(X_new)) for model in models)
    assert tuned < plain - 0.05


def test_sixty_rows_and_five_thousand_columns():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 5000))
    model = TSRightRegressorCV().fit(X, 3 * X[:, 10] - 3 * X[:, 4000] + rng.standard_t(3, 60))
    np.testing.assert_allclose(model.coef_[[10, 4000]], [3, -3], atol=0.7)


def test_held_out_rows_do_not_leak_into_a_fold():
    X, y, _ = heavy_tailed(100, 3000, size=0)
    results = TSRightRegressorCV(sparsities=["auto", 5, 20], shrinkages=[0, 0.5]).fit(X, y).cv_results_
    assert results.loss.min() > 0.95 * results.loss[0]


def test_folds_follow_groups():
    rng = np.random.default_rng(0)
    family = np.repeat(np.arange(40), 5)
    X = rng.standard_normal((40, 200))[family] + 0.1 * rng.standard_normal((200, 200))
    y = rng.standard_normal(40)[family] + 0.1 * rng.standard_normal(200)
    grid = {"sparsities": [64], "shrinkages": [0.1]}
    leaky, grouped = (
        TSRightRegressorCV(**grid).fit(X, y, groups=groups).cv_results_.loss[0] for groups in (None, family)
    )
    listed = TSRightRegressorCV(**grid, cv=list(GroupKFold(4).split(X, y, family))).fit(X, y).cv_results_.loss[0]
    assert min(grouped, listed) > 2.5 * leaky


@pytest.mark.parametrize("logistic", [False, True])
def test_stability_selection_shares_sweeps(logistic, tmp_path):
    X, y, coef = heavy_tailed(1000, 500, logistic=logistic)
    source, passes = counted(tmp_path / "X", X, (250, 500))
    result = stability_selection(source, y, n_subsamples=20)
    assert (result.frequency[coef != 0] == 1).all()
    assert result.stable[coef == 0].sum() <= 1
    assert result.attrs["expected_false"] == pytest.approx(1, abs=0.2)
    assert passes() <= 8
