"""transform="log" and "ranks": the model remembers it, and whatever takes a y follows it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command
from scipy.stats import norm, rankdata

import dtsright
from dtsright import TSRightPoisson, TSRightRegressor, open_data

COHORT = small_cohort(600)
Y = np.exp(COHORT.y).round(2) + 0.01  # with ties
BY_HAND = {"log": np.log, "ranks": lambda y: norm.ppf((rankdata(y) - 0.5) / len(y))}


@pytest.fixture(autouse=True)
def files(here):
    COHORT.take(slice(400)).write("fit.bed")
    COHORT.take(slice(400, None)).write("new.bed")
    table("t.tsv", **COHORT.samples, crp=Y, twice=2 * Y, low=Y - 1, ill=1 * (Y > 1), count=np.ceil(Y))


@pytest.mark.parametrize("name", BY_HAND)
def test_the_model_is_that_of_the_transformed_response_and_evaluate_follows_it(name):
    data, plain = open_data("fit.bed", "t.tsv", "crp", transform=name), open_data("new.bed", "t.tsv", "crp")
    np.testing.assert_allclose(data.y, BY_HAND[name](Y[:400]))
    TSRightRegressor().fit(data.X, data.y).save("model.json")
    model, by_hand = dtsright.load("model.json"), TSRightRegressor().fit(COHORT.calls[:400], BY_HAND[name](Y[:400]))
    np.testing.assert_allclose(model.coef_, by_hand.coef_, atol=1e-6)
    expected = dtsright.evaluate(by_hand, COHORT.calls[400:], BY_HAND[name](Y[400:]))["value"]
    again = open_data("new.bed", "t.tsv", "crp", transform=name)
    for X, y in ((plain.X, plain.y), (plain.X, Y[400:]), (again.X, again.y), (again.X, again.y.values)):
        np.testing.assert_allclose(dtsright.evaluate(model, X, y)["value"], expected, atol=1e-6)
        assert model.score(X, y) == pytest.approx(expected[0], abs=1e-6)
    assert dtsright.credible_sets(model, data.X, Y[:400])["feature"].tolist() == ["v3", "v50"]


def test_plain_values_that_are_logarithms_already_are_named():
    data = open_data("fit.bed", table("u.tsv", **COHORT.samples, y=1000 * Y), transform="log")
    with pytest.warns(UserWarning, match="have had that already"):
        TSRightRegressor().fit(data.X, data.y).score(data.X.values, data.y.values)


def test_the_commands():
    tables = ["--response", "t.tsv", "--column", "crp"]
    assert "logarithm" in command("fit", "fit.bed", *tables, "--transform", "log", "--holdout", 0.2)
    assert json.loads(Path("model.json").read_text())["transform"] == "log"
    assert "logarithm" in command("predict", "model.json", "new.bed")
    assert "logarithm" in command("evaluate", "model.json", "new.bed", *tables, "--out", "found.tsv")
    error = pd.read_csv("predictions.tsv", sep="\t")["prediction"] - np.log(Y[400:])
    found = pd.read_csv("found.tsv", sep="\t").set_index("metric")["value"]
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))


def test_each_of_many_responses_is_transformed():
    data = open_data("fit.bed", "t.tsv", columns=["crp", "twice"], transform="log")
    models = dtsright.fit_many(TSRightRegressor(), data.X, data.Y)
    assert models["twice"].intercept_ == pytest.approx(models["crp"].intercept_ + np.log(2))
    new = open_data("new.bed").X
    assert models["twice"].score(new, 2 * Y[400:]) == pytest.approx(models["crp"].score(new, Y[400:]))


@pytest.mark.parametrize(
    ("message", "asked"),
    [
        ("zero or negative", {"column": "low", "transform": "log"}),
        ("two classes", {"column": "ill", "transform": "ranks"}),
        ("order of the times", {"column": "crp", "event": "ill", "transform": "log"}),
        ("must be", {"column": "crp", "transform": "sqrt"}),
    ],
)
def test_what_cannot_be_transformed_is_refused(message, asked):
    with pytest.raises(ValueError, match=message):
        open_data("fit.bed", "t.tsv", **asked)


def test_counts_take_no_transform():
    data = open_data("fit.bed", "t.tsv", "count", transform="log")
    with pytest.raises(ValueError, match="Leave out the transform"):
        TSRightPoisson().fit(data.X, data.y)
