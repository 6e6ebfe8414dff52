"""In a large cohort, a first look leaves few neighbours to weigh exactly, and changes no set that matters."""

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort

import dtsright
from dtsright import TSRightClassifier, TSRightRegressor
from dtsright.fitting.credible.neighbours import Neighbours

ROWS, BLOCKS, WIDTH = 13_000, 80, 10


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Blocks of close correlates, some of them rare, with an effect in seven of each eight."""
    rng, cohort = np.random.default_rng(0), small_cohort(ROWS, BLOCKS * WIDTH)
    frequency = np.repeat(np.where(np.arange(BLOCKS) % 10, 0.3, 0.003), WIDTH)
    shared = np.repeat(rng.random((2, ROWS, BLOCKS), np.float32), WIDTH, axis=2)
    own = rng.random(shared.shape, np.float32)
    cohort.calls[:] = (np.where(rng.random(own.shape, np.float32) < 0.97, shared, own) < frequency).sum(axis=0)
    causal = np.flatnonzero(np.arange(BLOCKS) % 8) * WIDTH + 4
    age = rng.standard_normal(ROWS)
    y = cohort.calls[:, causal] @ (0.07 / np.sqrt(frequency[causal])) + age + rng.standard_normal(ROWS)
    cohort.calls[rng.random(cohort.calls.shape, np.float32) < 0.005] = np.nan
    return dtsright.open_data(cohort.write(tmp_path_factory.mktemp("screen") / "a.bed")).X, y, age, causal


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [TSRightRegressor, TSRightClassifier])
def test_the_sets_are_those_of_exact_products(kind, cohort, client, monkeypatch):
    (X, y, age, causal), weighed, real = cohort, [], Neighbours.products
    y = y if kind is TSRightRegressor else y > np.median(y)
    monkeypatch.setattr(Neighbours, "products", lambda *a: weighed.append(sum(map(len, a[0].places))) or real(*a))
    model = kind().fit(X, y, covariates=age)
    found = dtsright.credible_sets(model, X, y, age)
    pd.testing.assert_frame_equal(dtsright.credible_sets(model.set_params(client=client), X, y, age), found, atol=1e-6)
    monkeypatch.setattr("dtsright.fitting.credible.sets.FEWEST_ROWS", ROWS + 1)
    monkeypatch.setattr("dtsright.fitting.credible.refit.MANY_COEFFICIENTS", BLOCKS * WIDTH)
    exact = dtsright.credible_sets(model.set_params(client=None), X, y, age)
    both = found.merge(exact, "outer", on=["set", "index"]).fillna(0)
    assert (both.probability_x - both.probability_y).abs().max() < 0.06
    assert weighed[0] < weighed[-1] / 5
    assert found["index"].isin(causal).groupby(found["set"]).any().mean() > 0.88
