"""The default estimators against fits that are told the true support, and their contract with scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import as_zarr, counted, heavy_tailed
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from dtsright import TSRightClassifier, TSRightClassifierCV, TSRightRegressor, TSRightRegressorCV, load


def gaussian(n, p, size=1.0, true=4, seed=0):
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((n, p)), np.zeros(p)
    coef[np.linspace(1, p - 2, true).astype(int)] = size
    return X, coef, rng


def test_a_subclass_may_pass_its_keywords_on():
    class Mine(TSRightRegressor):
        def __init__(self, **settings):
            super().__init__(**settings)

        def get_params(self, deep=True):
            return {name: getattr(self, name) for name in TSRightRegressor().get_params()}

    X, coef, rng = gaussian(200, 20)
    assert Mine(sparsity=4).fit(X, X @ coef + rng.standard_normal(200)).support_.tolist() == [1, 6, 12, 18]


def told_error(reference, X, y, coef):
    return np.linalg.norm(reference.fit(X[:, coef != 0], y).coef_.ravel() - coef[coef != 0])


def test_as_accurate_as_huber_on_the_true_support():
    errors = []
    for seed in range(12):
        X, y, coef = heavy_tailed(800, 400, size=0.4, seed=seed)
        model = TSRightRegressor().fit(X, y + 1000)
        errors.append([np.linalg.norm(model.coef_ - coef), told_error(HuberRegressor(max_iter=500), X, y, coef)])
        assert model.intercept_ == pytest.approx(1000, abs=0.3)
    ours, told = np.median(errors, axis=0)
    assert ours < 1.15 * told


def test_as_accurate_as_logistic_regression_on_the_true_support():
    errors = []
    for seed in range(8):
        X, y, coef = heavy_tailed(2000, 300, size=1.5, seed=seed, logistic=True)
        model = TSRightClassifier().fit(X, y)
        errors.append([np.linalg.norm(model.coef_ - coef), told_error(LogisticRegression(C=1e6), X, y, coef)])
    ours, told = np.median(errors, axis=0)
    assert ours < 1.2 * told


@pytest.mark.parametrize("true", [3, 100])
def test_finds_few_features_or_many(true):
    X, y, coef = heavy_tailed(2000, 1000, size=1, true=true)
    found = set(TSRightRegressor().fit(X, y).support_)
    assert found >= set(np.flatnonzero(coef))
    assert len(found) <= true + 1


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_spoiled_rows_are_set_aside(share):
    X, coef, rng = gaussian(800, 500, size=0.6)
    y = X @ coef + rng.standard_normal(800)
    bad = int(share * 800)
    X[:bad] *= 30
    y[:bad] = rng.normal(0, 2, bad)
    model = TSRightRegressor().fit(X, y)
    assert model.n_spoiled_ == bad
    assert np.linalg.norm(model.coef_ - coef) < 1.3 * told_error(LinearRegression(), X[bad:], y[bad:], coef)


def test_a_cluster_of_wrong_responses_does_not_move_the_intercept():
    X, coef, rng = gaussian(2000, 50)
    y = X @ coef + rng.standard_normal(2000)
    y[::25] = -999
    assert TSRightRegressor().fit(X, y).intercept_ == pytest.approx(0, abs=0.1)


def test_skewed_noise_keeps_the_mean_as_the_target():
    X, coef, rng = gaussian(30_000, 30)
    y = 2 + X @ coef + (rng.lognormal(size=len(X)) - np.exp(0.5)) * np.exp(X[:, 0] / 2)
    model, told = TSRightRegressor().fit(X, y), LinearRegression().fit(X[:, coef != 0], y)
    assert model.support_.tolist() == np.flatnonzero(coef).tolist()  # not column 0, which only sets the spread
    assert model.intercept_ == pytest.approx(told.intercept_, abs=0.02)
    np.testing.assert_allclose(model.coef_[coef != 0], told.coef_, atol=0.03)


def test_a_rare_variant_with_a_large_effect_is_found_and_singletons_are_not():
    rng = np.random.default_rng(0)
    X = np.hstack([rng.binomial(2, 0.01, (1500, 200)), np.eye(1500)[:, :700]])
    model = TSRightRegressor().fit(X, 20 * X[:, 5] + rng.standard_t(1.5, 1500))
    assert model.support_.tolist() == [5]
    assert model.coef_[5] == pytest.approx(20, abs=1)


@pytest.mark.parametrize("kind", [TSRightRegressor, TSRightClassifier])
@pytest.mark.parametrize("rows", [100, 600])
def test_pure_noise_selects_nothing(kind, rows):
    draws = (heavy_tailed(rows, 600, size=0, seed=seed, logistic=kind is TSRightClassifier) for seed in range(10))
    assert sum(len(kind().fit(X, y).support_) == 0 for X, y, _ in draws) >= 9


def test_an_exact_or_constant_response():
    X, coef, _ = gaussian(200, 300)
    np.testing.assert_allclose(TSRightRegressor().fit(X, X @ coef).coef_, coef, atol=1e-6)
    with pytest.raises(ValueError, match="constant, at 3"):
        TSRightRegressor().fit(X, np.full(200, 3.0))


@pytest.mark.parametrize("settings", [{}, {"sparsity": 7}, {"refit": False}, {"sparsity": 30, "shrinkage": 0.5}])
def test_units_change_no_prediction(settings):
    X, y, _ = heavy_tailed()
    rng = np.random.default_rng(1)
    moved = X * 10 ** rng.uniform(-3, 3, 300) + rng.uniform(-1000, 1000, 300)
    expected = TSRightRegressor(**settings).fit(X, y).predict(X)
    np.testing.assert_allclose(TSRightRegressor(**settings).fit(moved, 5 * y).predict(moved) / 5, expected, atol=1e-4)


def test_constant_duplicate_and_empty_columns_do_no_harm():
    X, y, coef = heavy_tailed()
    padded = np.column_stack([X, X[:, coef != 0], np.full(600, 0.1), np.zeros(600), np.full(600, np.nan)])
    expected = np.pad(TSRightRegressor().fit(X, y).coef_, (0, 8))
    np.testing.assert_allclose(TSRightRegressor().fit(padded, y).coef_, expected, atol=1e-5)


@pytest.mark.parametrize("refit", [True, False])
def test_sorted_rows_are_shuffled(refit):
    X, y, coef = heavy_tailed(2000, 200)
    order = np.argsort(y)
    model = TSRightRegressor(refit=refit).fit(X[order], y[order])
    assert model.shuffled_
    assert np.linalg.norm(model.coef_ - coef) < (0.1 if refit else 0.25)


@pytest.mark.parametrize("logistic", [False, True])
def test_the_plain_estimate_has_two_phases_and_converges(logistic):
    X, y, coef = heavy_tailed(4000, 200, size=1, logistic=logistic)
    model = (TSRightClassifier if logistic else TSRightRegressor)(5, refit=False).fit(X, y)
    assert model.converged_
    assert model.history_.phase.tolist()[-9:] == [1] + [2] * 8
    assert np.linalg.norm(model.coef_ - coef) < 0.4
    assert model.summary().std_error.isna().all()


def test_warns_when_it_stops_early_and_fails_when_it_diverges():
    X, y, _ = heavy_tailed()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not TSRightRegressor(5, refit=False, max_iter=2).fit(X, y).converged_
    with pytest.raises(ValueError, match="diverged"):
        TSRightRegressor(5, step_size=50).fit(X, y)


@pytest.mark.parametrize("refit", [True, False])
def test_starts_again_when_its_own_step_size_diverges(refit, monkeypatch):
    X, y, coef = heavy_tailed()
    monkeypatch.setattr("dtsright.fitting.sparse.start._curvature", lambda *_: 1e-3)
    np.testing.assert_array_equal(TSRightRegressor(5, refit=refit).fit(X, y).coef_ != 0, coef != 0)
    monkeypatch.setattr("dtsright.fitting.sparse.start.RESTARTS", 0)
    with pytest.raises(ValueError, match="diverged"):
        TSRightRegressor(5, refit=refit).fit(X, y)


def test_without_an_intercept():
    X, coef, rng = gaussian(500, 400)
    X[:, 1] += 3
    model = TSRightRegressor(fit_intercept=False).fit(X, X @ coef + 0.1 * rng.standard_normal(500))
    assert model.intercept_ == 0
    np.testing.assert_allclose(model.coef_, coef, atol=0.03)


def test_every_backend_gives_the_same_model(client, tmp_path):
    X, y, _ = heavy_tailed(3000, 400)
    X[np.random.default_rng(0).random(X.shape) < 0.02] = np.nan
    expected = TSRightRegressor().fit(X, y)
    by_rows, by_both = as_zarr(tmp_path / "a", X, (100, 400)), as_zarr(tmp_path / "b", X, (130, 90), compressors=None)
    for source, settings in [
        (by_rows, {"client": client}),
        (by_both, {"memory_budget": "1MB"}),  # the working set spills to disk
        (by_both, {"memory_budget": "2MB", "client": client}),  # it stays on the workers
        (scipy.sparse.csc_array(X), {}),
    ]:
        model = TSRightRegressor(**settings).fit(source, y)
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
        np.testing.assert_allclose(model.predict(source), expected.predict(X), atol=1e-4)


def test_passes_of_a_default_fit_and_of_cross_validation(tmp_path):
    X, y, coef = heavy_tailed(8000, 1000, true=8, dtype=np.float32)
    source, passes = counted(tmp_path / "X", X, (200, 1000))
    TSRightRegressor(memory_budget=X.nbytes // 4).fit(source, y)
    single = passes()
    chosen = TSRightRegressorCV(sparsities=["auto", 8, 64], memory_budget=X.nbytes // 4).fit(source, y)
    assert chosen.support_.tolist() == np.flatnonzero(coef).tolist()
    assert single <= 6
    assert passes() <= 4 * single


def test_missing_values_stand_at_the_training_mean():
    X, y, _ = heavy_tailed()
    X[::7, 1] = np.nan
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    model = TSRightRegressor().fit(X, y)
    np.testing.assert_allclose(model.coef_, TSRightRegressor().fit(filled, y).coef_, atol=1e-6)
    np.testing.assert_allclose(model.predict(X[:1]), filled[:1] @ model.coef_ + model.intercept_)


def test_rows_without_a_response_or_weight_are_left_out(caplog):
    X, y, _ = heavy_tailed()
    kept = np.arange(600) % 3 > 0
    expected = TSRightRegressor().fit(X[kept], y[kept]).coef_
    dropped = TSRightRegressor().fit(X, np.where(kept, y, np.nan))
    assert dropped.n_dropped_ == 200
    assert "Dropped 200 of 600" in caplog.text
    np.testing.assert_allclose(dropped.coef_, expected, atol=1e-8)
    np.testing.assert_allclose(TSRightRegressor().fit(X, y, sample_weight=1000.0 * kept).coef_, expected, atol=1e-8)


def test_weights_agree_with_scikit_learn():
    X, coef, rng = gaussian(3000, 30, size=0.8)
    y, weight = rng.logistic(size=3000) < X @ coef - 2, rng.uniform(0.2, 3, 3000)
    for class_weight in (None, "balanced", {True: 3}):
        told = LogisticRegression(C=1e6, class_weight=class_weight, tol=1e-8).fit(X[:, coef != 0], y, weight)
        model = TSRightClassifier(class_weight=class_weight).fit(X, y, weight)
        np.testing.assert_allclose(
            [model.intercept_, *model.coef_[coef != 0]], [*told.intercept_, *told.coef_[0]], atol=0.01
        )


def test_covariates_are_kept_and_remove_confounding():
    X, coef, rng = gaussian(1500, 300)
    covariates = pd.DataFrame(
        {"age": rng.uniform(20, 80, 1500), "site": rng.choice(["a", "b", "c"], 1500), "idle": rng.random(1500)}
    )
    X[:, 0] += 3 * (covariates.site == "c")
    y = X @ coef + 0.05 * covariates.age + 4 * (covariates.site == "c") + rng.standard_t(3, 1500)
    covariates.loc[0, ["age", "site"]] = np.nan
    model = TSRightRegressor().fit(X, y, covariates=covariates)
    assert model.support_.tolist() == np.flatnonzero(coef).tolist()
    assert model.covariate_coef_.index.tolist() == ["age", "site=b", "site=c", "idle"]
    np.testing.assert_allclose(model.covariate_coef_, [0.05, 0, 4, 0], atol=0.25)
    assert model.score(X, y, covariates=covariates[["site", "idle", "age"]]) > 0.7
    with pytest.raises(ValueError, match="prediction needs them"):
        model.predict(X)
    with pytest.raises(ValueError, match="never saw"):
        model.predict(X, covariates.assign(site="d"))


def test_any_two_labels_and_separable_classes():
    X, _, _ = gaussian(200, 100)
    y = np.where(X[:, 3] + X[:, 9] > 0, "case", "control").astype(object)
    y[0] = None
    model = TSRightClassifier().fit(X, y)
    assert model.support_.tolist() == [3, 9]
    assert model.classes_.tolist() == ["case", "control"]
    assert (model.predict(X) == y)[1:].mean() > 0.98
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)


def test_intervals_cover_and_say_what_they_assume():
    covered = []
    for seed in range(40):
        X, y, coef = heavy_tailed(500, 40, true=10, seed=seed)
        model = TSRightRegressor().fit(X, y)
        table, true = model.summary(), coef[model.support_]
        covered += list(((table.lower <= true) & (true <= table.upper))[true != 0])
    assert 0.92 <= np.mean(covered) <= 0.98
    assert table.columns.tolist() == ["feature", "coefficient", "std_error", "lower", "upper", "p_value"]
    assert "chosen in advance" in repr(table)


def test_names_come_back_and_match_at_prediction():
    X, y, coef = heavy_tailed()
    frame = pd.DataFrame(X, columns=[f"gene{j}" for j in range(300)])
    model = TSRightRegressor().fit(frame, y)
    names = [f"gene{j}" for j in np.flatnonzero(coef)]
    assert model.summary().feature.tolist() == names
    np.testing.assert_allclose(model.predict(frame[names[::-1]]), model.predict(X))
    with pytest.raises(ValueError, match="gene1"):
        model.predict(frame.drop(columns="gene1"), min_overlap=1)


X0, Y0, _ = heavy_tailed(100, 400)
BAD_INPUT = {
    "Mismatched lengths": (TSRightRegressor(), X0, Y0[1:], {}),
    "infinite value at row 0, column 399": (TSRightRegressor(), np.where(np.arange(400) == 399, np.inf, X0), Y0, {}),
    "3 classes": (TSRightClassifier(), X0, np.arange(100) % 3, {}),
    "only one class": (TSRightClassifier(), X0, np.ones(100), {}),
    "Too few rows for the blocks": (TSRightRegressor(), X0[:5], Y0[:5], {}),
    "cannot determine 150": (TSRightRegressor(150), X0, Y0, {}),
    "sparsity, unless": (TSRightRegressor("many"), X0, Y0, {}),
    "negative or missing": (TSRightRegressor(), X0, Y0, {"sample_weight": -np.ones(100)}),
    "too many for a category": (TSRightRegressor(), X0, Y0, {"covariates": {"age": [*map(str, range(99)), "old"]}}),
    "class_weight names": (TSRightClassifier(class_weight={"yes": 2}), X0, Y0 > 0, {}),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input(message):
    estimator, X, y, inputs = BAD_INPUT[message]
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, y, **inputs)


WEIGHTS_ARE_RELATIVE = "weights are relative, so a weight of 2 is not the evidence of two rows"
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": WEIGHTS_ARE_RELATIVE,
    "check_sample_weight_equivalence_on_sparse_data": WEIGHTS_ARE_RELATIVE,
    "check_supervised_y_no_nan": "rows without a response are dropped, not refused",
}
SMALL_GRID = {"sparsities": ["auto", 1], "shrinkages": [0.1], "cv": 2}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [TSRightRegressor(), TSRightClassifier(), TSRightRegressorCV(**SMALL_GRID), TSRightClassifierCV(**SMALL_GRID)],
    ids=repr,
)
def test_scikit_learn_checks(estimator):
    results = check_estimator(estimator, expected_failed_checks=EXPECTED_FAILURES, on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}


def test_pipeline_grid_search_and_pickle_with_a_client(client):
    X, y, _ = heavy_tailed(400, 60)
    pipeline = make_pipeline(StandardScaler(), TSRightRegressor(client=client))
    search = GridSearchCV(pipeline, {"tsrightregressor__sparsity": [1, 5]}, cv=2).fit(X, y)
    assert search.best_params_ == {"tsrightregressor__sparsity": 5}
    assert clone(search.best_estimator_)[-1].client is client
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search.best_estimator_)).predict(X), search.predict(X))


def test_a_covariate_coded_another_way_is_refused(tmp_path):
    X, y, _ = heavy_tailed(200, 20)
    sex = pd.DataFrame({"sex": np.arange(200) % 2})
    TSRightRegressor().fit(X, y, covariates=sex).save(tmp_path / "model.json")
    with pytest.raises(ValueError, match="coded 0 and 1 in the fit, but has 2"):
        load(tmp_path / "model.json").predict(X, sex + 1)


def test_score_treats_rows_as_fit_does():
    X, y, _ = heavy_tailed(200, 20)
    X = pd.DataFrame(X).rename(index="s{}".format)
    y = pd.Series(y, X.index).mask(np.arange(200) < 10)
    model = TSRightRegressor().fit(X, y)
    assert model.score(X, y) == pytest.approx(1 - ((y - model.predict(X)) ** 2).sum() / (y.var(ddof=0) * 190))
    with pytest.raises(ValueError, match="Align them"):
        model.score(X, y[::-1])
    with pytest.raises(ValueError, match="column 'index' does not"):
        model.fit(X.reset_index(), y.values)
