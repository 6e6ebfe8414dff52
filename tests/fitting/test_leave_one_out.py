"""The polygenic fit's leave-one-out predictions, and what rests on them: its scale, its units and its stopping."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from genotypes import hard_calls
from helpers import command, real_data
from scipy.stats import norm, rankdata
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

import dtsright
from dtsright import TSRightClassifier, TSRightCox, TSRightPoisson, TSRightRegressor
from dtsright.families.linear import Linear
from dtsright.fitting.polygenic import chain, fit

ROWS, NEW = 2000, slice(2000, None)
RNG = np.random.default_rng(0)
X = hard_calls(RNG, 12_000, RNG.uniform(0.1, 0.5, 1500))
GENETIC = X @ RNG.standard_normal(1500)
GENETIC = (GENETIC - GENETIC.mean()) / GENETIC.std()
NORMAL = (GENETIC + RNG.standard_normal(12_000)) / np.sqrt(2)
DEATH, END = RNG.exponential(np.exp(-GENETIC)), RNG.uniform(0, 4, 12_000)
OUTCOMES = {
    TSRightRegressor: NORMAL,
    TSRightClassifier: NORMAL > 0.5,
    TSRightCox: pd.DataFrame({"time": np.minimum(DEATH, END), "event": DEATH < END}),
    TSRightPoisson: RNG.poisson(np.exp(1 + 0.5 * GENETIC)),
}


@pytest.fixture
def few_passes(monkeypatch):
    monkeypatch.setattr(fit, "EXACT_CELLS", 0)


@pytest.fixture(params=["Gibbs", "few passes"])
def either(request):
    if request.param != "Gibbs":
        request.getfixturevalue("few_passes")


def fitted(y, kind=TSRightRegressor, **inputs):
    return kind(shrinkage="auto").fit(X[:ROWS], y[:ROWS], **inputs)


def r2(model, rows=NEW):
    return np.corrcoef(X[rows] @ model.coef_, GENETIC[rows])[0, 1] ** 2


def ranks(y):
    return norm.ppf((rankdata(y) - 0.5) / len(y))


@pytest.mark.usefixtures("either")
def test_they_are_the_predictions_of_fits_without_those_rows():
    model, weight = fitted(NORMAL), 1.0 * (np.arange(ROWS) >= 60)
    without, own = fitted(NORMAL, sample_weight=weight).predict(X[:60]), model.predict(X[:60])
    assert np.std(model.loo_predictions_[:60] - without) < 0.4 * np.std(own - without)


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize("kind", OUTCOMES)
def test_their_accuracy_is_that_of_new_samples(kind):
    y = OUTCOMES[kind]
    model = fitted(y, kind)
    left_out, new = model.loo_accuracy_.iloc[0], dtsright.evaluate(model, X[NEW], y[NEW]).iloc[0]
    with pytest.warns(UserWarning, match="samples of the fit"):
        own = dtsright.evaluate(model, X[:ROWS], y[:ROWS]).iloc[0]
    assert left_out["metric"] == new["metric"]
    assert left_out["value"] == pytest.approx(new["value"], abs=left_out["upper"] - left_out["lower"])
    assert left_out["upper"] < own["lower"]


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize(
    ("kind", "scale", "share"),
    [
        (TSRightClassifier, "liability", 0.5),
        (TSRightCox, "log hazard", 1 / (1 + np.pi**2 / 6)),
        (TSRightPoisson, "log count", 0.25 / (0.25 + np.log1p(np.exp(-1.125)))),
    ],
)
def test_the_variance_explained_is_true_on_a_named_scale(kind, scale, share):
    model = fitted(OUTCOMES[kind], kind)
    assert (model.variance_scale_, model.variance_explained_) == (scale, pytest.approx(share, rel=0.25))


@pytest.mark.usefixtures("either")
def test_a_log_normal_trait_is_fitted_on_its_ranks_and_predicted_in_its_units():
    y = 100 + 7 * np.exp(NORMAL)
    model = fitted(y)
    assert r2(model) > 0.97 * r2(fitted(ranks(y[:ROWS])))
    assert (model.variance_scale_, model.variance_explained_) == ("normal ranks", pytest.approx(0.5, rel=0.2))
    assert np.polyfit(prediction := model.predict(X[NEW]), y[NEW], 1)[0] == pytest.approx(1, abs=0.2)
    assert prediction.mean() == pytest.approx(y.mean(), abs=1)


@pytest.mark.usefixtures("either")
def test_one_large_effect_does_not_make_the_values_of_a_log_normal_trait_look_straight():
    rarest = X[:, X[:ROWS].mean(axis=0).argmin()]
    assert fitted(np.exp((np.sqrt(2) * NORMAL + rarest / rarest.std()) / np.sqrt(3))).variance_scale_ == "normal ranks"


@pytest.mark.usefixtures("either")
def test_covariates_that_are_added_to_a_skewed_trait_keep_their_units():
    age = np.random.default_rng(1).standard_normal(ROWS)
    model = fitted(np.exp(NORMAL[:ROWS]) + 3 * age, covariates=age)
    assert model.covariate_coef_.item() == pytest.approx(3, abs=0.15)
    assert r2(model) > 0.93 * r2(fitted(NORMAL))


@pytest.mark.parametrize("seed", range(2))
def test_symmetric_heavy_tails_beside_a_strong_signal(seed):
    rng = np.random.default_rng(seed)
    linked = np.repeat(hard_calls(rng, 8000, rng.uniform(0.05, 0.5, 3000)), 4, axis=1)
    linked.ravel()[rng.integers(linked.size, size=linked.size // 20)] = 1
    value = linked[:, rng.choice(12_000, 900, replace=False)] @ rng.standard_normal(900)
    y = (value / value.std() + 0.7 * rng.standard_t(2.2, 8000))[:6000]
    raw, ranked = (TSRightRegressor(shrinkage="auto").fit(linked[:6000], each) for each in (y, ranks(y)))
    found = [np.corrcoef(model.predict(linked[6000:]), value[6000:])[0, 1] ** 2 for model in (raw, ranked)]
    assert found[0] > 0.99 * found[1]


@pytest.mark.usefixtures("few_passes")
@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_fit_that_goes_on_for_sixty_passes_stays_where_it_was(kind, monkeypatch):
    y = GENETIC + 0.7 * np.random.default_rng(0).standard_t(2.2, 12_000) if kind is TSRightRegressor else OUTCOMES[kind]
    usual = fitted(y, kind)
    monkeypatch.setattr(fit, "MEAN_LENGTH", replace(fit.MEAN_LENGTH, fewest=60))
    longer = fitted(y, kind)
    assert (longer.n_iter_, longer.converged_) == (60, True)
    assert 0.98 < r2(longer) / r2(usual) < 1.1
    assert longer.variance_explained_ == pytest.approx(usual.variance_explained_, rel=0.15)


def test_a_learnt_score_is_kept_for_noise_that_needs_it():
    """Under normal noise, its chance bends would feed on themselves."""
    rng, weight = np.random.default_rng(0), np.ones(6000)
    family = Linear(df=1000)
    found = [family.with_efficient_score(0 * weight, rng.standard_normal(6000), weight).efficient for _ in range(50)]
    assert found == [None] * 50
    skewed = rng.lognormal(size=6000)
    assert Linear().with_efficient_score(weight, skewed, weight).efficient


@pytest.mark.usefixtures("few_passes")
def test_a_fit_whose_accuracy_falls_has_not_converged(monkeypatch):
    honest = chain.MeanChain.take

    def drifting(self, result):
        honest(self, result)
        if self.passes > 6:
            self.mean["linear"] = self.mean["linear"] + np.random.default_rng(self.passes).standard_normal(ROWS)

    monkeypatch.setattr(chain.MeanChain, "take", drifting)
    with pytest.warns(ConvergenceWarning, match="leave-one-out accuracy fell"):
        assert not fitted(NORMAL).converged_


def test_few_patients_are_not_learnt_by_heart():
    rng = np.random.default_rng(0)
    genes = rng.standard_normal((260, 4)) @ rng.standard_normal((4, 2000)) + 2 * rng.standard_normal((260, 2000))
    death = rng.exponential(np.exp(-genes[:, :100].sum(axis=1) / genes[:, :100].sum(axis=1).std()))
    y = pd.DataFrame({"time": np.minimum(death, 0.8), "event": death < 0.8})
    model = TSRightCox(shrinkage="auto").fit(genes[:60], y[:60])
    assert model.variance_explained_ < 0.8
    assert model.predict(genes[60:]).std() < 2
    assert model.score(genes[60:], y[60:]) > 0.55


def test_nor_are_the_breast_cancer_patients():
    files = ("breast_expression.csv.gz", "breast_outcome.csv")
    genes, y = (pd.read_csv(real_data(f"survival/{name}"), index_col=0) for name in files)
    for train, test in KFold(3, shuffle=True, random_state=0).split(genes):
        assert TSRightCox(shrinkage="auto").fit(genes.iloc[train], y.iloc[train]).predict(genes.iloc[test]).std() < 3


@pytest.mark.usefixtures("either")
def test_the_carriers_of_a_haplotype_keep_their_weight():
    """Only they have the variant with the effect, so a fit that discounted them would shrink it away."""
    carrier, calls = np.arange(ROWS) % 10 == 0, X[:ROWS].copy()
    calls[:, :256], calls[:, 900] = 2 * carrier[:, None], carrier * X[:ROWS, 900]
    y = 0.7 * calls[:, 900] + np.random.default_rng(0).standard_normal(ROWS)
    assert TSRightRegressor(shrinkage="auto").fit(calls, y).coef_[900] > 0.5


def test_rows_without_a_response_have_none_and_an_offset_is_in_them():
    y, offset = np.where(np.arange(ROWS) % 7, NORMAL[:ROWS], np.nan), np.arange(ROWS) / 100
    plain, shifted = fitted(y), fitted(y + offset, offset=offset)
    np.testing.assert_array_equal(np.isnan(plain.loo_predictions_), np.isnan(y))
    np.testing.assert_allclose(shifted.loo_predictions_, plain.loo_predictions_ + offset, atol=0.1)


def test_the_command_the_report_and_the_model_file_give_their_accuracy(here):
    command("simulate", "cohort.zarr", "--samples", 600, "--features", 200, "--genotypes")
    output = command("fit", "cohort.zarr", "--shrinkage", "auto", "--report", "report.html")
    value = dtsright.load("model.json").loo_accuracy_["value"][0]
    assert f"in new samples at {value:.3f}" in output
    assert "Leave-one-out accuracy" in (here / "report.html").read_text()
