"""A category of many levels is held as codes, and gives what its written-out terms give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from genotypes import small_cohort

import dtsright
from dtsright import TSRightClassifier, TSRightCox, TSRightPoisson, TSRightRegressor
from dtsright.stats.algebra import gram
from dtsright.stats.levels import Levels
from dtsright.stats.stack import Stack, quadratic_forms, spread, stacked, taken

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG, COHORT = np.random.default_rng(0), small_cohort(1500, 300)
SITE = RNG.integers(12, size=1500)
COHORT.calls[:, 7] = RNG.binomial(2, 0.1 + 0.07 * SITE)
COVARIATES = pd.DataFrame({"age": RNG.standard_normal(1500), "site": [f"s{at}" for at in SITE], "sex": SITE * 0.0})
COVARIATES["sex"], COVARIATES.loc[::50, "site"] = RNG.integers(2, size=1500), None
LINEAR = COHORT.y + 0.2 * SITE + COVARIATES.age.to_numpy()
LINEAR = (LINEAR - LINEAR.mean()) / 2
RESPONSES = {
    TSRightRegressor: np.where(np.arange(1500) % 17, LINEAR, np.nan),
    TSRightClassifier: RNG.logistic(size=1500) < 2 * LINEAR,
    TSRightPoisson: RNG.poisson(np.exp(LINEAR)),
    TSRightCox: pd.DataFrame({"time": RNG.exponential(np.exp(-LINEAR)), "event": RNG.random(1500) < 0.7}),
}


@pytest.fixture
def both(monkeypatch):
    """Runs some work with the terms written out, and then with codes."""

    def run(work):
        written = work()
        monkeypatch.setattr("dtsright.models.covariates.MANY_LEVELS", 5)
        return written, work()

    return run


def test_a_stack_is_the_array_that_it_stands_for():
    codes, values, plain = RNG.integers(6, size=200), RNG.standard_normal((3, 4)), RNG.standard_normal((3, 200))
    levels = np.where(codes == 5, values[2, :, None], np.where(codes == np.c_[:4], *values[:2, :, None]))
    rows = np.flatnonzero(RNG.random(200) < 0.8)
    x = taken(stacked(plain[:1], Stack((Levels(codes, values),)), plain[1:]), rows)
    whole, weight = np.vstack([plain[:1], levels, plain[1:]])[:, rows], RNG.random(len(rows))
    np.testing.assert_allclose(np.asarray(x), whole)
    np.testing.assert_allclose(gram(x, weight), matrix := (whole * weight) @ whole.T)
    np.testing.assert_allclose(x @ weight, whole @ weight)
    np.testing.assert_allclose(matrix @ x, matrix @ whole)
    np.testing.assert_allclose(quadratic_forms(x, matrix), np.diag(whole.T @ matrix @ whole))
    np.testing.assert_allclose(np.asarray(spread(x, rows, 200))[:, rows], whole)


@pytest.mark.parametrize("where", ["memory", "packed"])
@pytest.mark.parametrize("kind", RESPONSES)
def test_a_sparse_fit_its_predictions_and_its_sets(kind, where, both, request, here):
    if where == "packed":
        request.getfixturevalue("large")
    X, y = dtsright.open_data(COHORT.write("a.bed")).X.data if where == "packed" else COHORT.calls, RESPONSES[kind]

    def work():
        model = kind().fit(X, y, covariates=COVARIATES)
        sets = dtsright.credible_sets(model, X, y, COVARIATES)
        return model.summary(intercept=True)[["coefficient", "std_error"]], model.predict(X, COVARIATES), sets.r2

    for written, coded in zip(*both(work), strict=True):
        np.testing.assert_allclose(coded, written, rtol=5e-3, atol=2e-3)


def test_a_polygenic_fit_in_slabs_on_workers(both, monkeypatch, client):
    monkeypatch.setattr("dtsright.fitting.polygenic.fit.EXACT_CELLS", 0)
    model, y = TSRightRegressor(shrinkage="auto", client=client), RESPONSES[TSRightRegressor]
    written, coded = both(lambda: model.fit(COHORT.calls, y, covariates=COVARIATES).predict(COHORT.calls, COVARIATES))
    assert np.std(coded - written) < 0.01


def test_a_polygenic_fit_of_few_rows(both):
    model, y = TSRightRegressor(shrinkage="auto"), RESPONSES[TSRightRegressor]
    written, coded = both(lambda: model.fit(COHORT.calls, y, covariates=COVARIATES).predict(COHORT.calls, COVARIATES))
    assert np.std(coded - written) < 0.03


@pytest.mark.parametrize(("kind", "mixed"), [(TSRightRegressor, True), (TSRightClassifier, False)])
def test_association_tests(kind, mixed, both, here):
    X = dtsright.open_data(COHORT.write("a.bed")).X
    near_copy = COVARIATES.age + 1e-3 * np.sin(np.arange(1500))
    covariates, y = COVARIATES.assign(near_copy=near_copy).set_axis(X.indexes[X.dims[0]]), RESPONSES[kind]
    written, coded = both(lambda: dtsright.associate(X, y, covariates, mixed=mixed))
    np.testing.assert_allclose(coded.beta / coded.std_error, written.beta / written.std_error, atol=0.05, rtol=0.01)
    np.testing.assert_allclose(coded.std_error, written.std_error, rtol=0.02)


def test_too_few_events_for_the_levels_give_a_warning():
    site = pd.DataFrame({"site": np.arange(1500) % 100}, dtype="category")
    with pytest.warns(UserWarning, match="too few cases or events for 100 covariates"):
        dtsright.associate(COHORT.calls, RESPONSES[TSRightCox], site, mixed=False)


def test_many_levels_against_statsmodels():
    site = np.arange(1500) % 100
    y, calls = COHORT.y + RNG.standard_normal(100)[site], np.nan_to_num(COHORT.calls, nan=1)
    model = TSRightRegressor(2).fit(calls, y, covariates=pd.DataFrame({"site": site}, dtype="category"))
    theirs = sm.OLS(y, np.c_[calls[:, model.support_], np.eye(100)[site]]).fit()
    assert np.abs((model.coef_[model.support_] - theirs.params[:2]) / theirs.bse[:2]).max() < 0.5
