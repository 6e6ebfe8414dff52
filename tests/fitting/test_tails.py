"""Traits whose tails hold the signal: large and rare effects, skew, zeros, and the credible sets of those."""

import warnings

import numpy as np
import pandas as pd
import pytest
from genotypes import hard_calls, small_cohort
from helpers import real_data
from scipy.special import expit
from scipy.stats import chi2

import dtsright
from dtsright import TSRightClassifier, TSRightCox, TSRightPoisson, TSRightRegressor
from dtsright.stats.score_test import chi_squared_variance

pytestmark = pytest.mark.filterwarnings("ignore:The features that were not selected")
KINDS = [TSRightClassifier, TSRightCox, TSRightPoisson]


def rare_outcome(kind, rng, log_risk):
    """y, and who is affected. The chance of that is about exp(log_risk)."""
    if kind is TSRightCox:
        time, end = 10 * rng.exponential(np.exp(-log_risk)), rng.uniform(5, 15, len(log_risk))
        return pd.DataFrame({"time": np.minimum(time, end), "event": time < end}), time < end
    y = rng.poisson(np.exp(log_risk)) if kind is TSRightPoisson else 1 * (rng.random(len(log_risk)) < expit(log_risk))
    return y, y > 0


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_a_rare_variant_of_high_penetrance(kind, seed):
    rng = np.random.default_rng(seed)
    X = hard_calls(rng, 16_000, np.full(300, 0.3))
    X[:, 7] = rng.permutation(16_000) < 60
    effect = 4.2 if kind is TSRightClassifier else 3.5
    model = kind().fit(X, rare_outcome(kind, rng, np.log(1 / 30) + effect * X[:, 7])[0])
    assert model.support_.tolist() == [7]
    assert model.coef_[7] == pytest.approx(effect, abs=0.7)


@pytest.mark.parametrize(("carriers", "affected"), [(200, 60), (100, 40)])
def test_a_variant_that_moves_only_some_of_its_carriers(carriers, affected):
    rng = np.random.default_rng(0)
    X, y, order = hard_calls(rng, 6000, np.full(500, 0.3)), rng.standard_normal(6000), rng.permutation(6000)
    X[:, 0] = order < carriers
    model = TSRightRegressor().fit(X, y + 5 * (order < affected))
    assert model.coef_[0] == pytest.approx(5 * affected / carriers, rel=0.3)


@pytest.mark.parametrize("kind", [TSRightRegressor, *KINDS])
def test_a_recessive_variant(kind):
    rng = np.random.default_rng(0)
    X = hard_calls(rng, 12_000, np.r_[0.1, np.full(299, 0.3)])
    shift = 4.0 * (X[:, 0] == 2)
    y = shift + rng.standard_normal(12_000) if kind is TSRightRegressor else rare_outcome(kind, rng, shift - 3.5)[0]
    assert kind().fit(X, y).support_.tolist() == [0]


def test_a_dozen_carriers_beside_a_polygenic_background():
    rng, rare = np.random.default_rng(0), [305, 1205, 2105, 3005]
    X = np.repeat(loci := hard_calls(rng, 6000, np.full(600, 0.3)), 12, axis=1)
    X.ravel()[rng.integers(X.size, size=X.size // 50)] = 1
    X[:, rare] = np.column_stack([rng.permutation(6000) < 12 for _ in rare])
    background = loci @ rng.choice([-1.0, 1.0], 600)
    y = 3 * X[:, rare].sum(axis=1) + np.sqrt(0.5) * (background / background.std() + rng.standard_normal(6000))
    assert np.isin(rare, TSRightRegressor().fit(X, y).support_).all()


@pytest.mark.parametrize(("kind", "share", "effect"), [(TSRightPoisson, 0.5, 0.15), (TSRightRegressor, 0.3, 0.2)])
def test_the_clear_loci_of_a_trait_with_many_zeros(kind, share, effect):
    rng, causal = np.random.default_rng(0), np.arange(10, 300, 30)
    X = hard_calls(rng, 8000, np.full(300, 0.3))
    y = rng.poisson(np.exp(3 + effect * (X[:, causal] - 0.6).sum(axis=1))) * (rng.random(8000) < share)
    x, residual = X[:, causal] - X[:, causal].mean(axis=0), y - y.mean()
    clear = causal[residual @ x / np.sqrt(residual**2 @ x**2) > 5.5]
    assert len(clear) >= 7
    assert set(clear) <= set(kind().fit(X, y).support_) <= set(causal)


def test_a_log_normal_trait_is_selected_on_its_ranks_and_estimated_in_its_units():
    rng, causal = np.random.default_rng(0), np.arange(0, 600, 60)
    X = hard_calls(rng, 8000, np.full(600, 0.3))
    y = np.exp(1.3 * (0.17 * (X[:, causal] - 0.6).sum(axis=1) + rng.standard_normal(8000)))
    model = TSRightRegressor().fit(X, y)
    least_squares = np.linalg.lstsq(np.c_[np.ones(8000), X[:, causal]], y)[0]
    assert model.support_.tolist() == causal.tolist()
    assert model.coef_[causal].mean() == pytest.approx(least_squares[1:].mean(), rel=0.1)
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.05)


@pytest.mark.parametrize("kind", [TSRightRegressor, *KINDS])
def test_the_last_check_finds_nothing_among_rare_variants_without_effects(kind):
    rng = np.random.default_rng(0)
    X = hard_calls(rng, 8000, np.exp(rng.uniform(np.log(1e-4), np.log(0.3), 2000)))
    y = rng.lognormal(0, 1.5, 8000) if kind is TSRightRegressor else rare_outcome(kind, rng, np.full(8000, -4.5))[0]
    with warnings.catch_warnings(action="error"):
        assert not len(kind().fit(X, y).support_)


def test_an_effect_on_ranks_that_leaves_the_mean_alone_is_tried_or_named():
    rng = np.random.default_rng(0)
    X = hard_calls(rng, 20_000, np.full(300, 0.3))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = TSRightRegressor().fit(X, (rng.exponential(size=20_000) - 1) * (1 + X[:, 5]))
    assert model.support_.tolist() == []
    assert any("standard test" in str(each.message) and "x5" in str(each.message) for each in caught)


def test_a_variant_that_is_clear_alone_needs_less_beside_its_neighbour():
    """Beside the neighbour its z² is 17, which is below the penalty, but no echo."""
    rng = np.random.default_rng(0)
    X = hard_calls(rng, 6000, np.full(2500, 0.3))
    X[:1500, 1] = X[:1500, 0]
    terms, noise = np.c_[np.ones(6000), X[:, :2]], rng.standard_normal(6000)
    noise -= terms @ np.linalg.lstsq(terms, noise)[0]
    y = 0.4 * X[:, 0] + np.sqrt(17 * np.linalg.inv(terms.T @ terms)[2, 2]) * X[:, 1] + noise
    assert TSRightRegressor().fit(X, y).support_.tolist() == [0, 1]
    assert TSRightRegressor().fit(X, 0.4 * X[:, 0] + noise).support_.tolist() == [0]


def test_a_score_on_a_few_cases_is_brought_to_its_likelihood_ratio():
    observed, expected = np.array([1.0, 12, 40]), np.array([0.005, 0.4, 2])
    ratio = 2 * (observed * np.log(observed / expected) - observed + expected)
    np.testing.assert_allclose((observed - expected) ** 2 / chi_squared_variance(observed, expected), ratio)
    assert chi2.sf(ratio[0], 1) == pytest.approx(0.005, rel=0.5)  # the chance that one carrier is a case


@pytest.mark.parametrize("kind", KINDS)
def test_a_singleton_in_one_case_does_not_take_a_credible_set_over(kind, tmp_path):
    rng, cohort = np.random.default_rng(1), small_cohort(20_000, 400)
    cohort.calls[:, :20], cohort.calls[:, 20:] = hard_calls(rng, 20_000, np.full(20, 0.3)), 0
    cohort.calls[rng.choice(20_000, 380, replace=False), np.arange(20, 400)] = 1
    y, affected = rare_outcome(kind, rng, np.log(1 / 200) + cohort.calls[:, 10] - 0.8)
    cohort.calls[:, 20] = np.arange(20_000) == np.argmax(affected)
    X = dtsright.open_data(cohort.write(tmp_path / "g.bed")).X
    sets = dtsright.credible_sets(kind().fit(X, y), X, y)
    assert sets[["feature", "resolved"]].values.tolist() == [["v10", True]]


def test_a_set_of_unrelated_features_is_cut_and_marked():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 400))
    y = X[:, 3] + rng.standard_normal(500)
    model = TSRightRegressor(sparsity=2).fit(X, y)
    sets = dtsright.credible_sets(model, X, y).set_index("index")
    assert sets.index.tolist() == model.support_.tolist()
    assert sets["resolved"].tolist() == (model.support_ == 3).tolist()
    assert sets["probability"].drop(3).item() < 0.95


def test_no_set_of_the_mice_is_spread_over_the_genome():
    source, traits = (real_data(f"mouse/mouse_hs1940.{suffix}") for suffix in ("bed", "pheno.txt"))
    data = dtsright.open_data(source, traits, 1, by_position=True, min_maf=0.05)
    sets = dtsright.credible_sets(TSRightRegressor(pcs="auto").fit(data.X, data.y), data.X, data.y)
    assert sets.groupby("set").size().max() < 500
