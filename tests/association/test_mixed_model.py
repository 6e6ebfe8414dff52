"""The mixed model: its power, ancestry, relatives, the exact model, other variants for the fit, and X."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from genotypes import hard_calls, small_cohort, table
from helpers import real_data
from scipy import optimize

import dtsright
from dtsright import associate


def labelled(calls, chromosomes, samples=None):
    coords = {"features": [f"v{j}" for j in range(calls.shape[1])], "chromosome": ("features", chromosomes)}
    return xr.DataArray(calls, coords | ({} if samples is None else {"samples": samples}), ("samples", "features"))


def chi_squared(tests):
    return (tests.beta / tests.std_error).to_numpy() ** 2


def families(rng, count, size, variants, populations=1):
    """Sibships' calls, on ten chromosomes; and each child's family and population."""
    origin, shared = np.arange(count) % populations, rng.uniform(0.2, 0.8, variants)
    frequencies = (shared + (populations > 1) * rng.normal(0, 0.1, (populations, variants))).clip(0.05, 0.95)[origin]
    parents, family = rng.random((2, 2, count, variants)) < frequencies, np.repeat(np.arange(count), size)
    calls = sum(np.where(rng.random((len(family), variants)) < 0.5, *own[:, family]).astype(np.int8) for own in parents)
    return labelled(calls, np.arange(variants) * 10 // variants + 1), family, origin[family]


def planted(rng, X, count):
    """A genetic value of variance 1 from the odd chromosomes; its effects; and which variants are on the even ones."""
    null, effects = X.chromosome.values % 2 == 0, np.zeros(X.shape[1])
    effects[rng.choice(np.flatnonzero(~null), count, replace=False)] = rng.standard_normal(count)
    effects /= (X.values @ effects).std()
    return (X.values - X.values.mean(axis=0)) @ effects, effects, null


@pytest.fixture(scope="module")
def unrelated():
    rng = np.random.default_rng(0)
    X = labelled(hard_calls(rng, 6000, rng.uniform(0.1, 0.5, 2000)), np.arange(2000) // 200 + 1)
    return X, *planted(rng, X, 100)


@pytest.mark.parametrize("kind", ["heavy", "log-normal", "cases", "times", "counts"])
def test_it_gains_power_and_keeps_the_plain_tests_effects(kind, unrelated):
    (X, genetic, effects, null), rng = unrelated, np.random.default_rng(1)
    time = rng.exponential(np.exp(-genetic))
    y = {
        "heavy": genetic + 0.7 * rng.standard_t(2.2, 6000),
        "log-normal": np.exp(0.5 * (genetic + rng.standard_normal(6000))),
        "cases": genetic + 0.7 * rng.standard_normal(6000) > 0.7,
        "times": {"time": np.minimum(time, 1), "event": time < 1},
        "counts": rng.poisson(2 * np.exp(0.6 * genetic) * rng.gamma(4, 0.25, 6000)),
    }[kind]
    mixed, plain = (
        associate(X, y, mixed=each, loss="poisson" if kind == "counts" else "auto") for each in (True, False)
    )
    causal = effects != 0
    assert chi_squared(mixed)[causal].mean() > 1.2 * chi_squared(plain)[causal].mean()
    assert chi_squared(mixed)[null].mean() == pytest.approx(1, abs=0.12)
    assert mixed.beta @ effects == pytest.approx(plain.beta @ effects, rel=0.07)
    assert (mixed.attrs["method"], mixed.attrs["relatives"]) == ("a mixed model", 0)


def test_it_finds_ancestry_and_siblings_who_share_a_home():
    rng = np.random.default_rng(0)
    X, family, origin = families(rng, 2700, 2, 4000, populations=3)
    genetic, effects, null = planted(rng, X, 200)
    y = genetic + origin + 1.2 * rng.standard_normal(2700)[family] + 0.7 * rng.standard_normal(5400)
    tests = associate(X, y)
    assert tests.attrs["relatives"] == 2700
    assert chi_squared(tests)[null].mean() == pytest.approx(1, abs=0.08)
    assert tests.beta @ effects / (effects @ effects) == pytest.approx(1, abs=0.07)
    assert chi_squared(associate(X, y, pd.Categorical(origin).astype(str), mixed=False))[null].mean() > 1.2
    with pytest.warns(UserWarning, match="population structure"):
        associate(X, y, mixed=False)


def test_pairs_among_some_of_the_rows_stand_for_all(monkeypatch):
    monkeypatch.setattr("dtsright.fitting.association.relatives.MOST_ROWS", 3000)
    rng = np.random.default_rng(0)
    X, family, _ = families(rng, 3000, 2, 2000)
    tests = associate(X, rng.standard_normal(3000)[family] + 0.5 * rng.standard_normal(6000))
    assert tests.attrs["relatives"] == pytest.approx(3000, rel=0.1)
    assert chi_squared(tests).mean() == pytest.approx(1, abs=0.08)


def test_where_everyone_is_related_it_is_generalised_least_squares():
    rng = np.random.default_rng(0)
    X, family, _ = families(rng, 40, 12, 1000)
    age = rng.standard_normal(480)
    y = planted(rng, X, 100)[0] + age + rng.standard_normal(40)[family] + rng.standard_normal(480)
    tests, calls, own = associate(X, y, age), X.values - X.values.mean(axis=0), X.chromosome.values == 3
    kinship, fixed = calls[:, ~own] @ calls[:, ~own].T / 400, np.c_[np.ones(480), age]

    def reml(ratio):
        inverse = np.linalg.inv(covariance := np.eye(480) + ratio * kinship)
        projection = inverse - inverse @ fixed @ np.linalg.solve(gram := fixed.T @ inverse @ fixed, fixed.T @ inverse)
        return np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1] + 478 * np.log(
            y @ projection @ y
        ), projection

    projection = reml(optimize.minimize_scalar(lambda ratio: reml(ratio)[0], bounds=(0, 50)).x)[1]
    score, information = (
        y @ projection @ calls[:, own],
        np.einsum("ij,ij->j", calls[:, own], projection @ calls[:, own]),
    )
    assert tests.attrs["method"] == "the exact mixed model"
    assert np.allclose(tests.beta[own], score / information, rtol=0.03, atol=0.002)
    assert np.allclose(
        chi_squared(tests)[own], score**2 / information / (y @ projection @ y / 478), rtol=0.06, atol=0.01
    )
    cases = associate(X, y - age > np.median(y - age))
    assert chi_squared(cases)[X.chromosome.values % 2 == 0].mean() < 1.25


def test_it_warns_where_everyone_is_related_in_too_large_a_cohort(monkeypatch):
    for module in ("estimators.mixed_model", "fitting.association.exact"):
        monkeypatch.setattr(f"dtsright.{module}.MOST_ROWS", 100)
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="several close relatives"):
        associate(families(rng, 60, 8, 600)[0], rng.standard_normal(480))


def test_it_finds_the_locus_of_cd8_in_the_mice():
    bed = real_data("mouse/mouse_hs1940.bed")
    data = dtsright.open_data(bed, bed.with_suffix(".pheno.txt"), 1, by_position=True)
    tests = associate(data.X, data.y)
    best = tests.loc[tests.neg_log10_p.idxmax()]
    assert (tests.attrs["method"], best.chromosome) == ("the exact mixed model", "17")
    assert 33e6 < best.position < 36e6


def test_the_fit_may_use_other_variants_with_the_samples_in_another_order(unrelated):
    (X, genetic, _, _), rng = unrelated, np.random.default_rng(1)
    X = X.assign_coords(samples=[f"s{i}" for i in range(6000)])
    y, some = (genetic + rng.standard_normal(6000))[:5500], X[:5500, 400:600]
    whole = associate(X[:5500], y)[400:600]
    assert np.allclose(associate(some, y, model_X=X[rng.permutation(6000)]).beta, whole.beta, atol=1e-3)
    with pytest.raises(ValueError, match=r"1 of the 5500 samples are not in model_X.*'s0'.*--keep"):
        associate(some, y, model_X=X[1:])
    with pytest.raises(ValueError, match="both X and model_X need chromosomes"):
        associate(some, y, model_X=X.values[:5500])
    with pytest.warns(UserWarning, match="two autosomes, so this is a plain test"):
        assert associate(some, y).attrs["method"] == "a plain test"


def test_variants_in_no_order_keep_their_order(unrelated):
    (X, genetic, _, _), rng = unrelated, np.random.default_rng(1)
    y, order = genetic + rng.standard_normal(6000), rng.permutation(2000)
    shuffled = associate(X[:, order], y, model_X=X)
    assert shuffled.feature.tolist() == [f"v{j}" for j in order]
    assert np.allclose(shuffled.beta, associate(X, y).beta[order], atol=1e-4)


@pytest.mark.parametrize("suffix", [".bed", ".vcz"])
def test_males_count_twice_on_x_and_once_for_its_frequency(suffix, tmp_path):
    cohort, rng = small_cohort(600, 90, gaps=0), np.random.default_rng(1)
    male, on_x = np.arange(600) % 3 == 0, np.arange(90) >= 70
    calls = np.where(np.outer(male, on_x), 2.0 * (rng.random((600, 90)) < 0.15), cohort.calls)
    y = 0.5 * calls[:, 80] + 2 * male + rng.standard_normal(600)
    cohort = replace(cohort, calls=calls, samples=cohort.samples.assign(sex=2 - male)).changed(on_x, chromosome="X")
    X = dtsright.open_data(cohort.write(tmp_path / f"c{suffix}", np.outer(male, on_x))).X
    plain, copies = associate(X, y, mixed=False), np.where(np.outer(male, on_x), 1, 2)
    assert np.allclose(plain.frequency, (calls * copies / 2).sum(axis=0) / copies.sum(axis=0))
    given_sex = [np.linalg.lstsq(np.c_[x, male, ~male], y, rcond=None)[0][0] for x in calls.T[on_x]]
    assert np.allclose(plain.beta[on_x], given_sex, atol=0.03)
    assert associate(X, y).beta[80] == pytest.approx(given_sex[10], abs=0.05)


def test_variants_on_an_unknown_chromosome_are_not_tested_against_their_own_effect(unrelated):
    (X, genetic, effects, _), rng = unrelated, np.random.default_rng(1)
    unplaced = X.assign_coords(chromosome=("features", np.zeros(2000, int)))
    with pytest.warns(UserWarning, match="2,000 variants are on no chromosome"):
        tests = associate(unplaced, genetic + rng.standard_normal(6000), model_X=X)
    assert tests.beta @ effects / (effects @ effects) == pytest.approx(1, abs=0.07)


def test_a_trait_that_is_nearly_all_zeros_keeps_the_sign_and_the_size_of_its_effects(unrelated):
    (X, genetic, _, _), rng = unrelated, np.random.default_rng(1)
    Y = {seed: np.maximum(genetic + rng.standard_normal(6000) - 3.6, 0) for seed in range(8)}
    mixed, plain = associate(X, Y), associate(X, Y, mixed=False)
    assert np.allclose((mixed.std_error / plain.std_error).groupby(mixed.response).median(), 1, atol=0.15)
    assert mixed.beta.corr(plain.beta) > 0.9


def test_identical_twins_do_not_inflate_the_tests():
    rng = np.random.default_rng(0)
    person = np.r_[:4000, :1500]
    X = labelled(hard_calls(rng, 4000, np.full(5000, 0.3))[person], np.arange(5000) // 500 + 1)
    tests = associate(X, rng.standard_normal(4000)[person] + 0.5 * rng.standard_normal(5500))
    assert chi_squared(tests).mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("coding", ["words", "opposite", "none"])
def test_the_calls_tell_the_sex_for_x_and_y_and_the_mitochondrion_counts_once(coding, tmp_path):
    cohort, rng = small_cohort(900, 200, gaps=0), np.random.default_rng(1)
    male, calls = np.arange(900) % 3 == 0, cohort.calls.copy()
    calls[male] = 2.0 * (rng.random((300, 200)) < 0.15)
    calls[~male, 100:], calls[:, 199] = np.nan, 2 * (np.arange(900) < 3)
    cohort = replace(cohort, calls=calls).changed(slice(None), chromosome=["X"] * 100 + ["Y"] * 99 + ["MT"])
    sex = {"words": np.where(male, "male", "female"), "opposite": 1 - male, "none": None}[coding]
    traits = table(tmp_path / "t.tsv", **cohort.samples, y=male & (rng.random(900) < 0.4), sex=sex)
    data = dtsright.open_data(cohort.write(tmp_path / "c.bed"), traits, "y", None if sex is None else ["sex"])
    tests, copies = associate(data.X, data.y, data.get("covariates"), mixed=False), 2 - male
    assert np.allclose(tests.frequency[:100], copies @ calls[:, :100] / 2 / copies.sum())
    assert chi_squared(tests)[:199].mean() == pytest.approx(1, abs=0.25)
    assert np.isnan(tests.p_value[199])
