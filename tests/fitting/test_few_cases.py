"""Rare cases, rare variants and separation."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from dtsright import TSRightClassifier
from dtsright.families.logistic import Logistic
from dtsright.fitting.polygenic.chain import MeanChain


def noise(seed):
    rng = np.random.default_rng(seed)
    return rng.binomial(2, 0.004, (6000, 500)).astype(np.int8), rng.permutation(4000) < 35


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_not_called_signal_nor_given_a_high_risk(seed):
    X, y = noise(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*much signal")
        TSRightClassifier().fit(X[:4000], y)
    assert TSRightClassifier(shrinkage="auto").fit(X[:4000], y).predict_proba(X[4000:])[:, 1].max() < 0.3


def test_many_small_effects_are_still_noticed_with_few_cases():
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (8000, 1000)).astype(np.int8)
    liability = X @ rng.normal(size=1000) / 20 + rng.normal(size=8000)
    with pytest.warns(UserWarning, match="much signal"):
        TSRightClassifier().fit(X, liability > np.quantile(liability, 0.92))


def separated():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(2, 0.3, (1500, 40)), columns=[f"v{j}" for j in range(40)])
    y = rng.random(1500) < expit(X.v2 - 2.5)
    X["v7"] = X.index.isin(X.index[y][:18]).astype(int)
    return X, y


def test_a_variant_seen_only_in_cases_gets_firths_estimate():
    X, y = separated()
    with pytest.warns(UserWarning, match="separated by v7:"):
        summary = TSRightClassifier().fit(X, y).summary()
    design = np.column_stack([np.ones(1500), X.v2, X.v7])

    def penalised(coef):
        eta = design @ coef
        information = design.T * (expit(eta) * expit(-eta)) @ design
        return np.logaddexp(0, eta).sum() - eta @ y - np.linalg.slogdet(information)[1] / 2

    np.testing.assert_allclose(summary.coefficient, minimize(penalised, np.zeros(3)).x[1:], atol=0.02)
    assert 1 < summary.lower[1] < summary.upper[1] < 10


@pytest.mark.parametrize("shrinkage", [0, 0.5, "auto"])
def test_a_level_without_cases_is_named(shrinkage):
    X, y = separated()
    site = np.where(~y & (X.index % 20 == 0), "west", np.resize(["east", "north"], 1500))
    with pytest.warns(UserWarning, match="separated by site=west:"):
        TSRightClassifier(shrinkage=shrinkage).fit(X.drop(columns="v7"), y, covariates={"site": site})


def test_a_step_along_a_rare_diseases_risk_is_shortened():
    """Whole steps diverge only with over 100,000 rows, as in the benchmark of rounding."""
    rng = np.random.default_rng(0)
    genetic, unrelated = 2 * rng.standard_normal((2, 50_000))
    sample = SimpleNamespace(y=1.0 * (rng.logistic(size=50_000) < genetic - 7), weight=np.ones(50_000))
    chain, risk = object.__new__(MeanChain), expit(genetic - 7)
    vars(chain).update(family=Logistic(), sample=sample, linear=genetic - 7, own=0, variance=0.0)
    chain.slope = np.mean(risk * (1 - risk))
    assert chain._step_length(0.05 * genetic) < 0.5
    assert chain._step_length(0.05 * unrelated) == 1
