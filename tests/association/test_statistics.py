"""The tests' numbers, against plink2, statsmodels, exact tails and known effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from genotypes import hard_calls, plink2, small_cohort, table
from helpers import needs
from scipy import stats

import dtsright
from dtsright import associate


def z_of(tests):
    return (tests.beta / tests.std_error).to_numpy()


@pytest.mark.parametrize("kind", ["number", "class"])
def test_a_plain_test_on_light_tails_agrees_with_plink2(kind, tmp_path):
    needs("plink2")
    cohort, rng = small_cohort(3000, 200, gaps=0.005), np.random.default_rng(1)
    age = rng.standard_normal(3000)
    y = 0.3 * np.nan_to_num(cohort.calls[:, 3], nan=1) + 0.5 * age + rng.standard_normal(3000)
    y = 7 * y + 100 if kind == "number" else 1 + (y > 1)
    bed, traits = cohort.write(tmp_path / "c.bed"), table(tmp_path / "t.tsv", **cohort.samples, y=y, age=age)
    named = ["--pheno", traits, "--pheno-name", "y", "--covar", traits, "--covar-name", "age"]
    glm = ["--glm", "hide-covar", "omit-ref", "cols=+beta,+a1freq"]
    plink2("--bfile", tmp_path / "c", *named, *glm, "--out", tmp_path / "theirs")
    theirs = pd.read_csv(next(tmp_path.glob("theirs.y.glm.*")), sep="\t")
    data = dtsright.open_data(bed, traits, "y", ["age"])
    ours = associate(data.X, data.y, data.covariates, mixed=False)

    assert (ours.effect_allele == theirs.A1).all()
    assert (ours.samples == theirs.OBS_CT).all()
    assert np.allclose(ours.frequency, theirs.A1_FREQ, atol=1e-5)
    assert (np.abs(ours.beta - theirs.BETA) < 0.1 * theirs.SE).all()
    assert np.allclose(z_of(ours), theirs.BETA / theirs.SE, rtol=0.02, atol=0.06)
    assert np.allclose(ours.p_value, 2 * stats.norm.sf(np.abs(z_of(ours))))
    assert np.allclose(ours.neg_log10_p, -np.log10(ours.p_value))


def test_few_samples_get_the_p_of_students_t():
    rng = np.random.default_rng(0)
    X, age = rng.standard_normal((40, 50)), rng.standard_normal(40)
    y = 0.8 * X[:, 0] + age + rng.standard_normal(40)
    fits = [sm.OLS(y, np.c_[x, age, np.ones(40)]).fit() for x in X.T]
    tests = associate(X, y, age)
    assert np.allclose(tests.beta, [fit.params[0] for fit in fits], atol=1e-4)
    assert np.allclose(tests.neg_log10_p, [-np.log10(fit.pvalues[0]) for fit in fits], rtol=0.08, atol=0.01)
    assert tests[["chromosome", "position", "effect_allele", "frequency"]].isna().all().all()


def test_times_agree_with_coxs_regression_even_for_a_strong_effect():
    rng = np.random.default_rng(0)
    X, age, entry = hard_calls(rng, 1500, np.full(4, 0.3)), rng.standard_normal(1500), rng.uniform(0, 0.2, 1500)
    time = entry + rng.exponential(np.exp(-0.7 * X[:, 0] - 0.15 * X[:, 1] - 0.8 * age))
    y = {"time": np.minimum(time, 2), "event": time < 2, "entry": entry}
    fits = [sm.PHReg(y["time"], np.c_[x, age], y["event"], entry, ties="efron").fit() for x in X.T]
    tests = associate(X, y, age)
    assert np.allclose(tests.beta, [fit.params[0] for fit in fits], rtol=0.02, atol=0.003)
    assert np.allclose(z_of(tests), [fit.tvalues[0] for fit in fits], rtol=0.04, atol=0.05)
    assert tests.attrs["cases"] == y["event"].sum()


def test_counts_agree_with_a_negative_binomial_regression_and_survive_a_wild_one():
    rng = np.random.default_rng(0)
    X, years = hard_calls(rng, 4000, np.full(20, 0.3)), rng.uniform(0.5, 5, 4000)
    y = rng.poisson(years * np.exp(0.6 * X[:, 0] + 0.1 * X[:, 1]) * rng.gamma(2, 0.5, 4000)).astype(float)
    family = sm.families.NegativeBinomial(alpha=0.6)
    theirs = [sm.GLM(y, sm.add_constant(x, False), family, exposure=years).fit().params[0] for x in X.T]
    y[0] = 1e6
    assert np.allclose(associate(X, y, loss="poisson", offset=np.log(years)).beta, theirs, rtol=0.04, atol=0.012)


@pytest.mark.parametrize(("carriers", "cases"), [(5, 2), (5, 4), (30, 4), (300, 12), (3000, 60), (1500, 1)])
def test_rare_cases_get_fishers_mid_p_and_firths_odds_ratio(carriers, cases):
    y, x = np.arange(20_000) < 200, np.zeros(20_000)
    x[:cases] = x[200 : 200 + carriers - cases] = 1
    (test,) = associate(x[:, None], y).itertuples()
    null = stats.hypergeom(20_000, 200, carriers)
    tail = min(null.sf(cases), null.cdf(cases - 1)) + null.pmf(cases) / 2
    assert 0.5 * tail < test.p_value < 6 * tail  # twice, where the other tail reaches as far
    halves = np.array([[cases, carriers - cases], [200 - cases, 19_800 - carriers + cases]]) + 0.5
    assert test.beta == pytest.approx(np.log(halves[0, 0] * halves[1, 1] / halves[0, 1] / halves[1, 0]), rel=0.04)


@pytest.fixture(scope="module")
def rare():
    rng = np.random.default_rng(0)
    return hard_calls(rng, 4000, np.exp(rng.uniform(np.log(0.0008), np.log(0.05), 12_000)))


@pytest.mark.parametrize("kind", ["cases", "events", "counts", "heavy", "skewed", "ties"])
def test_null_tails_are_calibrated_for_rare_variants(kind, rare):
    rng = np.random.default_rng(1)
    age, p = rng.standard_normal(4000), []
    for _ in range(4):
        time = rng.exponential(np.exp(-0.5 * age))
        y = {
            "cases": time < 0.01,
            "events": {"time": np.minimum(time, 0.02), "event": time < 0.02},
            "counts": rng.poisson(np.exp(0.5 * age + rng.standard_normal(4000))),
            "heavy": age + rng.standard_t(1.5, 4000),
            "skewed": np.exp(age + rng.standard_normal(4000)),
            "ties": np.where(time < 0.1, rng.exponential(size=4000), 0),
        }[kind]
        p += associate(rare, y, age, loss="poisson" if kind == "counts" else "auto").p_value.dropna().tolist()
    assert 0.4e-3 < np.mean(np.array(p) < 1e-3) < 1.45e-3
    assert min(p) > 1e-7


def test_a_variant_that_moves_a_third_of_its_carriers_is_found_with_its_mean_effect():
    rng = np.random.default_rng(0)
    X, y = hard_calls(rng, 10_000, np.full(50, 0.01)), rng.standard_normal(10_000)
    X[:, 0], y[:67] = np.arange(10_000) < 200, y[:67] + 5
    test = associate(X, y).iloc[0]
    assert test.p_value < 1e-10
    assert test.beta == pytest.approx(5 / 3, abs=0.2)


@pytest.mark.parametrize("kind", ["heavy", "log-normal", "skewed noise", "zeros", "beside a covariate", "wild"])
def test_beta_is_the_effect_on_the_mean_in_the_traits_units(kind):
    rng = np.random.default_rng(0)
    X, noise, sex = hard_calls(rng, 40_000, np.full(12, 0.3)), rng.standard_normal(40_000), rng.integers(2, size=40_000)
    heavy = rng.standard_t(1.5, 40_000)
    trait = {
        "heavy": lambda g: 30 * (g + heavy),
        "log-normal": lambda g: np.exp(g + noise),
        "skewed noise": lambda g: g + np.exp(noise),
        "zeros": lambda g: np.maximum(g + noise - 1, 0),
        "beside a covariate": lambda g: 20 * sex + np.exp(g + noise),
        "wild": lambda g: np.where(np.arange(40_000) < 3, 1e9, np.exp(g + noise)),
    }[kind]
    genetic = 0.1 * X.sum(axis=1) - 0.7
    truth = np.mean(trait(genetic + 0.05) - trait(genetic - 0.05))
    assert associate(X, trait(genetic), sex).beta.mean() == pytest.approx(truth, rel=0.1)


def test_bounded_scores_have_more_power_under_heavy_tails_than_ranks():
    rng = np.random.default_rng(0)
    X = hard_calls(rng, 10_000, np.full(20, 0.3))
    y = 0.15 * X.sum(axis=1) + rng.standard_t(1.5, 10_000)
    ranks = stats.norm.ppf((stats.rankdata(y) - 0.5) / len(y))
    assert np.mean(z_of(associate(X, y)) ** 2) > 1.2 * np.mean(z_of(associate(X, ranks)) ** 2)


def test_features_with_heavy_tails_are_calibrated():
    rng = np.random.default_rng(0)
    p = associate(rng.standard_t(1.5, (300, 20_000)), rng.standard_t(1.5, 300)).p_value
    assert 0.006 < (p < 0.01).mean() < 0.013
    assert p.min() > 1e-6


def test_columns_that_cannot_be_tested_keep_their_rows():
    rng = np.random.default_rng(0)
    X, y = hard_calls(rng, 1000, np.full(7, 0.3)).astype(float), rng.standard_normal(1000)
    X[:, 0], X[:, 1], X[:, 2], X[:, 3] = 2, np.nan, np.arange(1000) < 4, 2 - (np.arange(1000) < 5)
    X[:, 5] = np.where(np.arange(1000) < 10, 2 - X[:, 4], X[:, 4])
    tests = associate(X, y, X[:, 4])
    assert tests.p_value.notna().tolist() == [False, False, False, True, False, True, True]
    assert tests.samples.tolist() == [1000, 0, *[1000] * 5]
    assert tests.beta[5] == pytest.approx(sm.OLS(y, sm.add_constant(X[:, 4:6])).fit().params[2], rel=0.01)
    assert associate(X, y, min_mac=0).p_value.notna()[2]


def test_a_code_for_a_missing_response_is_left_out():
    cohort = small_cohort()
    coded = np.where(np.arange(401) < 12, -999, cohort.y)
    with pytest.warns(UserWarning, match="12 rows are left out.*-999"):
        tests = associate(cohort.calls, coded)
    assert np.allclose(tests.beta, associate(cohort.calls[12:], cohort.y[12:]).beta)


def test_the_summary_of_a_sparse_fit_has_p_values_frequencies_and_odds_ratios(tmp_path):
    cohort = small_cohort(gaps=0)
    X, cases = dtsright.open_data(cohort.write(tmp_path / "c.bed")).X, cohort.y > np.median(cohort.y)
    summary = dtsright.TSRightClassifier().fit(X, cases).summary(intercept=True)
    theirs = sm.Logit(cases, sm.add_constant(cohort.calls[:, [3, 50]], False)).fit(disp=0)
    assert list(summary.columns[:5]) == ["feature", "coefficient", "std_error", "lower", "upper"]
    assert list(summary.columns[-4:]) == ["other_allele", "p_value", "frequency", "odds_ratio"]
    assert np.allclose(summary.odds_ratio, np.exp(theirs.params), rtol=0.02)
    assert np.allclose(np.log(summary.p_value[:2]), np.log(theirs.pvalues[:2]), rtol=0.12)
    assert np.allclose(summary.frequency, [*cohort.calls[:, [3, 50]].mean(axis=0) / 2, np.nan], equal_nan=True)
