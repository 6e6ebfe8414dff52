"""Faults are set aside, and real events are not."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_zarr, command

import dtsright
from dtsright import TSRightClassifier, TSRightRegressor

RNG = np.random.default_rng(0)
X = RNG.binomial(2, 0.3, (6000, 300)).astype(float)
Y = 50 + X[:, 3] + RNG.standard_normal(6000)
CODED = np.arange(6000) % 50 == 0


@pytest.mark.parametrize("rate", [0.005, 0.02, 0.2])
@pytest.mark.parametrize("coded", [False, True])
def test_a_rare_count_keeps_its_events(rate, coded):
    y = np.random.default_rng(1).poisson(rate * np.exp((X[:, [3, 50]] - 0.6) @ [0.7, -0.7]))
    model = TSRightRegressor().fit(X, np.where(CODED & coded, -999, y))
    assert model.n_spoiled_ == coded * CODED.sum()
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize("count", [1, 7])
def test_a_code_is_set_aside_even_in_a_few_rows(count):
    with pytest.warns(UserWarning, match=f"{count} of 6000 rows were set aside"):
        TSRightRegressor().fit(X, np.where(np.arange(6000) < count, -999, Y))


def test_zeros_that_a_feature_predicts_are_part_of_the_mean():
    y = np.where(np.random.default_rng(2).random(6000) < 0.02 + 0.1 * X[:, 200], 0, Y)
    model = TSRightRegressor().fit(X, y)
    assert model.n_spoiled_ == 0
    assert model.coef_[200] == pytest.approx(-5, abs=1)
    assert model.predict(X).mean() == pytest.approx(y.mean(), abs=0.1)


@pytest.mark.parametrize("value", [-999, 0])
def test_a_cluster_that_nothing_predicts_is_set_aside_with_a_warning_unless_kept(value, here):
    y = np.where(CODED, value, Y)
    with pytest.warns(UserWarning, match=f"120 of 6000 rows .* responses of {value} "):
        assert TSRightRegressor().fit(X, y).intercept_ == pytest.approx(50, abs=0.1)
    pd.DataFrame(X[:, :9]).add_prefix("v").assign(y=y).to_csv("a.csv", index=False)
    assert "spoiled" not in command("fit", "a.csv", "--keep-spoiled")
    assert dtsright.load("model.json").predict(X[:, :9]).mean() == pytest.approx(y.mean(), abs=0.2 * abs(50 - y.mean()))


@pytest.mark.parametrize("shrinkage", [0.03, 8])
def test_a_shrunken_classifier_is_calibrated(shrinkage):
    y = np.random.default_rng(3).logistic(size=6000) < 4 * X[:, 3] - 2 * X[:, 10] - 6
    chance = TSRightClassifier(20, shrinkage=shrinkage).fit(X, y).predict_proba(X)[:, 1]
    assert chance.mean() == pytest.approx(y.mean(), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*set aside")
@pytest.mark.parametrize(
    ("where", "rows", "size"), [("X", slice(5), 1e4), ("y", slice(0, None, 50), 1e10), ("y", slice(30), 999_999)]
)
def test_wild_rows_hide_no_feature(where, rows, size):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((1501, 403))
        y = 2 * X[:, 3] - X[:, 77] + X[:, 400] + rng.standard_t(3, 1501)
        if where == "X":
            X[rows] *= size
        else:
            y[rows] = size
        assert TSRightRegressor().fit(X, y).support_.tolist() == [3, 77, 400]


@pytest.mark.filterwarnings("ignore:.*set aside as spoiled")
@pytest.mark.parametrize("kind", [TSRightRegressor, TSRightClassifier])
@pytest.mark.parametrize(("features", "rows"), [(1000, [0]), (1000, [700]), (1000, np.s_[::170]), (40, np.s_[::70])])
def test_wild_cells_do_not_hide_their_column(kind, features, rows):
    rng = np.random.default_rng(0)
    X, true = rng.standard_normal((1000, features)), [3, 11, 37]
    y = X[:, true].sum(axis=1) + rng.logistic(size=1000)
    X[rows, 11] = 99999
    model = kind().fit(X, y if kind is TSRightRegressor else y > 0)
    assert model.support_.tolist() == true
    assert model.coef_.ravel()[true] == pytest.approx(1, abs=0.3)


@pytest.mark.filterwarnings("ignore:.*set aside as spoiled")
def test_a_wild_cell_is_seen_across_bands_of_rows(tmp_path, client):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 600))
    y = X[:, 5] + X[:, 500] + rng.standard_t(3, 2000)
    X[1900, 500] = -99999
    assert TSRightRegressor(client=client).fit(as_zarr(tmp_path, X, (100, 600)), y).support_.tolist() == [5, 500]
