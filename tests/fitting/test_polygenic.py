"""shrinkage="auto", by exact sampling and in slabs."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import as_zarr, command
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV

import dtsright
from benchmarks import polygenic
from dtsright import TSRightClassifier, TSRightRegressor, TSRightRegressorCV, open_data
from dtsright.fitting.polygenic import summaries
from dtsright.fitting.polygenic.fit import ChainLength
from dtsright.fitting.polygenic.gibbs import sample_window
from dtsright.fitting.polygenic.summaries import Summarising
from dtsright.kernels.columns import SharedColumns, as_columns
from dtsright.kernels.genotypes import Vectors
from dtsright.stats.levels import Levels
from dtsright.stats.stack import Stack

RNG = np.random.default_rng(0)
X = RNG.binomial(2, RNG.uniform(0.1, 0.5, 1300), (3000, 1300)).astype(np.int8)
GENETIC = X[:, ::6] @ RNG.standard_normal(217)
GENETIC = (GENETIC - GENETIC.mean()) / GENETIC.std()
TRAIN, TEST = slice(2000), slice(2000, None)
Y = GENETIC + RNG.standard_normal(3000)


@pytest.fixture(params=["exact", "slabs"])
def either(request, monkeypatch):
    if request.param == "slabs":
        monkeypatch.setattr("dtsright.fitting.polygenic.fit.EXACT_CELLS", 0)


def fitted(y, source=X[TRAIN], **settings):
    return TSRightRegressor(shrinkage="auto", **settings).fit(source, y[TRAIN])


def error(model):
    return np.mean((model.predict(X[TEST]) - GENETIC[TEST]) ** 2)


def test_with_one_normal_for_a_prior_the_sampler_gives_ridge():
    x = RNG.standard_normal((50, 6)) + RNG.standard_normal((50, 1))
    gram, score, sweeps = x.T @ x, RNG.standard_normal(50) @ x, 40_000
    draws = np.stack([RNG.random((sweeps, 6)), RNG.standard_normal((sweeps, 6))])
    triangle = gram[np.tril_indices(6)].astype(np.float32)
    log_sd, sums = np.linspace(-1.5, 0, 6), (np.zeros(1), np.zeros(5))
    prior, variances = (np.full(1, 0.1), np.ones(1), 0.8), 0.1 * np.exp(0.8 * log_sd)
    mean, spread = sample_window(triangle, score, 1.0, np.zeros(6), np.zeros(6), log_sd, prior, draws, sums)
    covariance = np.linalg.inv(gram + np.diag(1 / variances))
    slopes = (((covariance @ score) ** 2 + covariance.diagonal()) / variances - 1) / 2  # by Fisher's identity
    np.testing.assert_allclose(sums[1][:2], [slopes.sum(), slopes @ log_sd], atol=0.03)
    np.testing.assert_allclose(mean, covariance @ score, atol=0.004)
    assert spread == pytest.approx(np.trace(gram @ covariance), rel=0.02)


def test_it_learns_how_effects_go_with_frequency(monkeypatch):
    monkeypatch.setattr("dtsright.fitting.polygenic.fit.EXACT_CELLS", 0)
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, np.exp(rng.uniform(np.log(0.005), np.log(0.5), 6000)), (6000, 6000)).astype(np.int8)
    genetic = calls[:, ::3] @ (rng.standard_normal(2000) / calls[:, ::3].std(axis=0))  # all explain alike
    y = genetic[:5000] + 0.7 * genetic.std() * rng.standard_normal(5000)

    def r2():
        score = TSRightRegressor(shrinkage="auto").fit(calls[:5000], y).predict(calls[5000:])
        return np.corrcoef(score, genetic[5000:])[0, 1] ** 2

    learnt = r2()
    monkeypatch.setattr("dtsright.fitting.polygenic.prior.LONGEST_TILT", 0)
    assert learnt > 1.015 * r2()


@pytest.mark.parametrize("kind", ["counted", "weighted", "dosages"])
def test_a_blocks_summary_and_products_against_numpy(kind):
    values = np.where(
        RNG.random((40, 1100)) < 0.01 * (kind != "counted"), np.nan, X[:1100, :40].T * (0.9 if kind == "dosages" else 1)
    )
    weight = (RNG.random(1100) < 0.9) * (RNG.uniform(1, 2, 1100) if kind == "weighted" else 2.0)
    fixed = np.array([np.ones(1100), RNG.integers(-127, 128, 1100) / 127]) * (weight > 0)
    fixed[1, np.argmax(weight)] = 1  # so that a byte holds it, with even weights
    window = as_columns(values, None)
    summary = Summarising(weight, fixed, True)(window)
    x = np.nan_to_num(values - np.nanmean(values[:, weight > 0], axis=1, keepdims=True))
    through = np.linalg.lstsq((fixed * weight**0.5).T, (x * weight**0.5).T)[0]
    left = (x - through.T @ fixed) / summary.unit[:, None]
    np.testing.assert_allclose(summary.through, through, atol=2e-3)
    np.testing.assert_allclose(
        summary.triangle, ((left * weight) @ left.T)[np.tril_indices(40)], atol=0.01 if kind == "counted" else 0.5
    )
    np.testing.assert_allclose(window.products(Vectors(weight[None], 3), summary.scaling)[0], x @ weight, atol=0.6)
    window.combine(through[1], summary.scaling, found := np.zeros(1100), 3)
    np.testing.assert_allclose(found, through[1] @ x, atol=1e-5)


def test_the_regression_on_many_levels_takes_two_bytes_and_suits_any_unit():
    rng, units = np.random.default_rng(0), np.array([[1e-9], [1], [1e9], [0]])
    levels = Levels(rng.integers(61, size=1100), np.array([np.ones(60), np.zeros(60), np.zeros(60)]))
    fixed, x = Stack((np.ones((1, 1100)), levels)), rng.standard_normal((4, 1100))
    summary = Summarising(np.ones(1100), fixed, True)(as_columns(units * x, None))
    through = np.linalg.lstsq(np.asarray(fixed).T, (x - x.mean(axis=1, keepdims=True)).T)[0]
    assert summary.grains.nbytes == 2 * through.size
    assert (np.abs(summary.through - through * units.T) <= 1e-4 * units.T).all()


def test_a_summary_from_some_rows_has_each_columns_own_variance(monkeypatch):
    monkeypatch.setattr(summaries, "SOME_ROWS", 1024)
    rng = np.random.default_rng(1)
    haplotypes = np.where(rng.random((2, 30, 9000)) < 0.6, rng.random((2, 1, 9000)), rng.random((2, 30, 9000))) < 0.3
    summary = Summarising(np.ones(9000), np.ones((1, 9000)), True)(as_columns(x := haplotypes.sum(0) * 1.0, None))
    whole, found = 9000 * np.cov(x / summary.unit[:, None], bias=True), np.zeros((30, 30))
    found[np.tril_indices(30)] = summary.triangle
    np.testing.assert_allclose(np.diag(found), np.diag(whole), rtol=0.006)
    assert 0.01 < np.abs(np.tril(whole) - found).max() / whole[0, 0] < 0.15


@pytest.mark.parametrize("lacking", [0.05, 0.4])
def test_a_response_has_the_same_summary_alone_and_among_others(monkeypatch, lacking):
    monkeypatch.setattr(summaries, "SOME_ROWS", 1024)
    rng = np.random.default_rng(1)
    window = as_columns(rng.choice([0, 1, 2, np.nan], (30, 9000), p=[0.5, 0.3, 0.18, 0.02]), None)
    shared, fixed = SharedColumns(window.tiles), np.vstack([np.ones(9000), rng.standard_normal(9000)])
    for used in rng.random((3, 9000)) > lacking:
        summarise = Summarising(used * 1.0, fixed * used, True)
        np.testing.assert_array_equal(summarise(shared).triangle, summarise(window).triangle)


@pytest.mark.usefixtures("either")
def test_it_beats_the_lasso_and_says_what_it_learnt():
    model, lasso = fitted(Y), LassoCV(alphas=10, eps=0.03, cv=3).fit(X[TRAIN], Y[TRAIN])
    assert error(model) < 0.97 * error(lasso)
    assert model.variance_explained_ == pytest.approx(0.5, abs=0.07)
    assert 100 < model.n_effects_ < 800
    assert model.noise_df_ >= 12


@pytest.mark.usefixtures("either")
def test_heavy_tails_skew_and_missing_codes():
    rng = np.random.default_rng(1)
    heavy = fitted(np.where(np.arange(3000) % 50, GENETIC + 0.7 * rng.standard_t(1.5, 3000), -999))
    assert heavy.noise_df_ <= 2
    assert error(heavy) < 0.5
    skewed = GENETIC + rng.lognormal(size=3000)
    assert fitted(skewed).predict(X[TRAIN]).mean() == pytest.approx(skewed[TRAIN].mean(), abs=0.08)


@pytest.mark.usefixtures("either")
def test_cases_with_covariates_and_weights():
    rng = np.random.default_rng(2)
    site, weight = X[:, :50].mean(axis=1) + rng.standard_normal(3000), rng.uniform(1, 2, 3000)
    y = 2 * GENETIC + site - 2 > rng.logistic(size=3000)
    model = TSRightClassifier(shrinkage="auto").fit(X[TRAIN], y[TRAIN], weight[TRAIN], site[TRAIN])
    assert np.average(model.loo_predictions_ - y[TRAIN], weights=weight[TRAIN]) == pytest.approx(0, abs=1e-3)
    assert model.covariate_coef_.item() == pytest.approx(0.9, abs=0.25)
    assert np.corrcoef(X[TEST] @ model.coef_, GENETIC[TEST])[0, 1] > 0.55


@pytest.mark.usefixtures("either")
def test_the_same_model_anywhere_and_from_a_checkpoint(client, tmp_path):
    expected = fitted(Y)
    source = as_zarr(tmp_path / "X", X[TRAIN], (700, 500))
    for settings in ({"client": client}, {"memory_budget": "1500kB"}, {"checkpoint": tmp_path / "kept"}):
        np.testing.assert_allclose(fitted(Y, source, **settings).coef_, expected.coef_, atol=1e-9)
    assert fitted(Y, source, checkpoint=tmp_path / "kept").passes_ == 0


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize("kind", ["siblings", "populations"])
def test_relatives_and_ancestry(kind):
    assert polygenic.against_ridge(kind, 0, None, n=1500, p=2500) < 1.05


def test_it_warns_if_it_has_not_settled(monkeypatch):
    monkeypatch.setattr("dtsright.fitting.polygenic.fit.EXACT_LENGTH", ChainLength((1,), 2, 2, 4, -1.0))
    with pytest.warns(ConvergenceWarning, match="still moving"):
        assert not fitted(Y).converged_


def test_the_default_fit_names_it_only_where_it_would_help():
    with pytest.warns(UserWarning, match='shrinkage="auto"'):
        TSRightRegressor().fit(X, Y)
    with warnings.catch_warnings(action="error"):
        TSRightRegressor().fit(X, X[:, 0] + Y - GENETIC)


def test_cross_validation_takes_it_as_a_candidate_and_warns_at_an_edge():
    assert TSRightRegressorCV(sparsities=[16], shrinkages=[0.5, "auto"], cv=2).fit(X, Y).shrinkage_ == "auto"
    with pytest.warns(UserWarning, match="largest sparsity"):
        TSRightRegressorCV(sparsities=[4, 16], shrinkages=[0.5], cv=2).fit(X, Y)


def test_a_long_model_from_the_command(here, monkeypatch):
    monkeypatch.setattr("dtsright.models.model_file.SHORT_LIST", 100)
    cohort = small_cohort(p=300)
    inputs = [cohort.write("a.bed"), "--response", table("t.txt", **cohort.samples, t=cohort.y), "--shrinkage", "auto"]
    output = command("fit", *inputs, "--report", "report.html", "--score-file", "scores.tsv")
    assert "of the variance" in output
    assert len(output.splitlines()) < 30
    assert json.loads(Path("model.json").read_text())["format_version"] == 2
    expected = TSRightRegressor(shrinkage="auto").fit(cohort.calls, cohort.y)
    loaded = dtsright.load("model.json")
    np.testing.assert_allclose(loaded.predict(open_data("a.bed").X), expected.predict(cohort.calls), atol=1e-9)
    assert (loaded.n_effects_, len(pd.read_csv("scores.tsv"))) == (pytest.approx(expected.n_effects_), 300)


@pytest.mark.parametrize("shrinkage", [0, 0.5, "auto"])
@pytest.mark.parametrize("kind", [TSRightRegressor, TSRightClassifier])
def test_constant_vectors_held_in_no_memory_change_nothing(kind, shrinkage, monkeypatch):
    y = X[:, 0] + Y - GENETIC
    y = y > 1 if kind is TSRightClassifier else y
    expected = kind(shrinkage=shrinkage).fit(X[:, :20], y).coef_
    monkeypatch.setattr("dtsright.stats.sample.COMPACT_ROWS", 0)
    np.testing.assert_allclose(kind(shrinkage=shrinkage).fit(X[:, :20], y).coef_, expected, atol=1e-3)


@pytest.mark.parametrize("strength", [100, 1e5])
def test_a_strong_covariate_changes_no_effect(strength):
    rng = np.random.default_rng(0)
    X, age = rng.standard_normal((2000, 300)), rng.standard_normal(2000)
    y = X @ rng.normal(0, 0.06, 300) + rng.standard_normal(2000)
    plain, strong = (TSRightRegressor(shrinkage="auto").fit(X, y + s * age, covariates=age) for s in (0, strength))
    assert np.linalg.norm(strong.coef_ - plain.coef_) < 0.1 * np.linalg.norm(plain.coef_)
    assert strong.variance_explained_ == pytest.approx(plain.variance_explained_, abs=0.02)
