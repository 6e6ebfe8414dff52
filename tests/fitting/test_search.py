"""Selection among correlated or many features, and what is uncertain about it."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command, counted, heavy_tailed
from sklearn.exceptions import ConvergenceWarning

import dtsright
from benchmarks.settings import CORRELATED, draw
from dtsright import TSRightClassifier, TSRightRegressor, stability_selection
from dtsright.fitting.sparse.stepwise import backward, best_pair, best_swap, forward


def test_steps_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    X, y = (
        rng.standard_normal((40, 3)) @ rng.standard_normal((3, 9)) + rng.standard_normal((40, 9)),
        rng.standard_normal(40),
    )

    def error(columns):
        return np.linalg.lstsq(X[:, columns], y)[1][0]

    inside = [0, 4]
    pair = best_pair(X.T @ X, y @ X, np.array(inside), np.zeros(9))
    assert error([0, 4, *pair]) == pytest.approx(
        min(error([0, 4, *two]) for two in itertools.combinations([1, 2, 3, 5, 6, 7, 8], 2))
    )
    swapped, gain = best_swap(X.T @ X, y @ X, np.array([0, 2, 4]), np.zeros(9))
    least = min(error([*kept, new]) for kept in itertools.combinations([0, 2, 4], 2) for new in (1, 3, 5, 6, 7, 8))
    assert [error(swapped), error([0, 2, 4]) - gain] == pytest.approx([least, least])
    for column, gain in forward(X.T @ X, y @ X, np.array(inside), np.zeros(9)):
        assert error(inside) - gain == pytest.approx(min(error([*inside, j]) for j in range(9) if j not in inside))
        inside.append(column)
    for column, cost in itertools.islice(backward(X.T @ X, y @ X, np.array(inside)), 8):
        assert error(inside) + cost == pytest.approx(min(error([k for k in inside if k != j]) for j in inside))
        inside.remove(column)
    assert len(inside) == 1


@pytest.mark.parametrize("name", CORRELATED)
def test_hard_designs(name):
    data = draw(CORRELATED[name], 0)
    model = (TSRightClassifier if "logistic" in name else TSRightRegressor)().fit(data.X, data.y)
    assert len(np.setxor1d(model.support_, np.flatnonzero(data.coef))) <= 2 * ("logistic" in name)


@pytest.mark.parametrize("logistic", [False, True])
def test_hundreds_of_features_with_weights_and_covariates_on_any_backend(logistic, client, monkeypatch):
    monkeypatch.setattr("dtsright.design.working_set.BUSY_CELLS", 0)
    rng = np.random.default_rng(0)
    X, age = rng.binomial(2, 0.3, (9000, 1000)).astype(np.int8), rng.standard_normal(9000)
    signal = (X[:, ::7] - 0.6) @ np.resize([0.5, -0.5], 143) + age
    y = signal + rng.logistic(size=9000) > 0 if logistic else signal + rng.standard_t(2, 9000)
    kind, inputs = TSRightClassifier if logistic else TSRightRegressor, (X, y, rng.uniform(1, 2, 9000), age)
    here, there = (kind(client=where).fit(*inputs) for where in (None, client))
    assert len(np.setxor1d(here.support_, np.arange(0, 1000, 7))) <= 3
    assert np.abs(here.coef_[::7]).mean() == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(there.coef_, here.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("limit", "message"), [("screening.MOST_ROUNDS", "rounds"), ("criterion.ROWS_PER_FEATURE", "limit of 2")]
)
def test_a_fit_that_stops_at_a_limit_says_so(limit, message, monkeypatch):
    monkeypatch.setattr(f"dtsright.fitting.sparse.{limit}", 1 if message == "rounds" else 700)
    X, y, _ = heavy_tailed(1500, 3000, true=150 if message == "rounds" else 5)
    with pytest.warns(ConvergenceWarning, match=message):
        TSRightRegressor().fit(X, y)


def with_correlates():
    """Variant 3 has a mirror image at 5 and near copies at 2 and 4."""
    cohort, rng = small_cohort(gaps=0), np.random.default_rng(1)
    cohort.calls[:, 5] = 2 - cohort.calls[:, 3]
    for column in (2, 4):
        cohort.calls[:, column] = np.where(rng.random(401) < 0.01, cohort.calls[:, column], cohort.calls[:, 3])
    return cohort


def test_probabilities_follow_those_of_least_squares_under_normal_noise():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 1)) + 0.2 * rng.standard_normal((3000, 12))
    age = X[:, 0] + 2 * rng.standard_normal(3000)
    y = 0.15 * X[:, 7] + age + rng.standard_normal(3000)
    model = TSRightRegressor().fit(X, y, covariates=age)
    sets = dtsright.credible_sets(model, X, y, age, level=0.999999).set_index("index").reindex(range(12))
    errors = np.array([np.linalg.lstsq(np.column_stack([np.ones(3000), age, x]), y)[1][0] for x in X.T])
    expected = np.exp((errors.min() - errors) / 2) ** 0.8  # the manual's power, where variants are linked
    np.testing.assert_allclose(sets.probability.fillna(0), expected / expected.sum(), atol=0.06)
    np.testing.assert_allclose(sets.r2.dropna(), (np.corrcoef(X.T)[model.support_[0]] ** 2)[sets.r2.notna()])


@pytest.mark.parametrize("logistic", [False, True])
def test_sets_hold_the_true_feature_as_often_as_they_say(logistic):
    holds = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = np.repeat(rng.standard_normal((1000, 3)), 8, axis=1) + 0.15 * rng.standard_normal((1000, 24))
        signal = 0.6 * X[:, [1, 12, 20]].sum(axis=1)
        y = signal > rng.logistic(size=1000) if logistic else signal + rng.standard_t(1.5, 1000)
        sets = dtsright.credible_sets(
            (TSRightClassifier if logistic else TSRightRegressor)().fit(X, y), X, y, level=0.9
        )
        holds += [(own.isin([1, 12, 20]).any(), len(own)) for _, own in sets.groupby("set")["index"]]
    share, size = np.mean(holds, axis=0)
    assert 0.85 <= share <= 0.995
    assert size < 6


def test_copies_are_members_from_the_command_and_on_workers(here, client):
    cohort = with_correlates()
    cohort.calls[::40, 3:6] = np.nan
    inputs = [cohort.write("a.bed"), "--response", table("t.txt", **cohort.samples, t=cohort.y)]
    command(
        "fit",
        *inputs,
        "--credible-sets",
        "sets.tsv",
        "--report",
        "report.html",
        "--scheduler",
        client.scheduler.address,
    )
    sets = pd.read_csv("sets.tsv", sep="\t").set_index("feature")
    assert sets.groupby("set").probability.sum().min() >= 0.95
    assert sets.loc["v50", ["set", "probability", "r2", "position"]].tolist() == pytest.approx([1, 1, 1, 600])
    assert "Which feature it is" in Path("report.html").read_text()
    whole = with_correlates()
    copies = dtsright.credible_sets(TSRightRegressor().fit(whole.calls, whole.y), whole.calls, whole.y).set_index(
        "index"
    )
    assert copies.probability[3] == pytest.approx(copies.probability[5])


def test_sets_take_one_pass_over_chunks_of_rows(tmp_path):
    X, y, _ = heavy_tailed()
    source, passes = counted(tmp_path / "X", X, (100, 300))
    model = TSRightRegressor().fit(X, y)
    pd.testing.assert_frame_equal(dtsright.credible_sets(model, source, y), dtsright.credible_sets(model, X, y))
    assert passes() == 1


def test_near_copies_share_a_locus_frequency():
    cohort = with_correlates()
    found = stability_selection(cohort.calls, cohort.y, 2, n_subsamples=20)
    assert found.frequency[2:6].max() < 0.9
    assert found.locus_frequency[found.locus_frequency > 0].to_dict() == dict.fromkeys([2, 3, 4, 5, 50], 1)
