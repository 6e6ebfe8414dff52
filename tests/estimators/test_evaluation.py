"""``evaluate``, ``--holdout`` and the plot of accuracy."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command
from scipy.special import expit
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression

import dtsright
from dtsright import TSRightClassifier, TSRightRegressor, evaluate, plots
from dtsright.families import family_named
from dtsright.inputs.filters import Filters
from dtsright.inputs.holdout import split
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.memory import DenseMatrix

RNG = np.random.default_rng(0)
X, NOISE = RNG.standard_normal((6000, 20)), RNG.logistic(size=6000)
AGE = pd.DataFrame({"age": X[:, 0] + RNG.standard_normal(6000)})
Y = X[:, 0] + X[:, 1] + AGE.age.to_numpy() / 2 + NOISE
STATUS = np.where(Y > 1, "ill", "fit")
FIT, TEST = slice(3000), slice(3000, None)


def values(found, group="all", column="value"):
    """Of the whole prediction."""
    return (
        found[(found.group == group) & ~found.metric.str.contains("added|_per_|_top_")]
        .set_index("metric")[column]
        .to_dict()
    )


def test_numbers_against_scikit_learn():
    model, y = TSRightRegressor().fit(X[FIT], Y[FIT], covariates=AGE[FIT]), Y[TEST].copy()
    y[0], sex = np.nan, np.array(["F", "M", None] * 1000)
    found, predicted = evaluate(model, X[TEST], y, AGE[TEST], sex), model.predict(X[TEST], AGE[TEST])
    assert found.group.unique().tolist() == ["all", "F", "M", "(missing)"]
    for group, own in {"all": slice(1, None), "M": slice(1, None, 3)}.items():
        pair = y[own], predicted[own]
        expected = [metrics.r2_score(*pair), np.corrcoef(pair)[0, 1] ** 2, metrics.root_mean_squared_error(*pair)]
        assert values(found, group) == pytest.approx(
            dict(zip(["r2", "squared_correlation", "rmse"], expected, strict=True))
        )
    alone = LinearRegression().fit(AGE[FIT], Y[FIT]).score(AGE[TEST], Y[TEST])
    assert values(found, column="baseline")["r2"] == pytest.approx(alone, abs=0.003)


def test_classes_against_scikit_learn():
    model, cases = TSRightClassifier().fit(X[FIT], STATUS[FIT], covariates=AGE[FIT]), STATUS[TEST] == "ill"
    found, odds = evaluate(model, X[TEST], STATUS[TEST], AGE[TEST]), model.decision_function(X[TEST], AGE[TEST])
    ours, plain = values(found), LogisticRegression(C=1e12, tol=1e-10)
    assert ours["auc"] == pytest.approx(metrics.roc_auc_score(cases, odds))
    assert ours["log_loss"] == pytest.approx(metrics.log_loss(cases, expit(odds)))
    assert ours["calibration_slope"] == pytest.approx(plain.fit(odds[:, None], cases).coef_.item(), rel=1e-4)
    assert expit(odds + ours["calibration_intercept"]).mean() == pytest.approx(cases.mean())
    alone = metrics.log_loss(cases, plain.fit(AGE[FIT], STATUS[FIT]).predict_proba(AGE[TEST]))
    assert values(found, column="baseline")["log_loss"] == pytest.approx(alone, abs=0.003)
    with pytest.raises(ValueError, match="model's classes are"):
        evaluate(model, X[TEST], np.char.upper(STATUS[TEST]), AGE[TEST])


def test_without_covariates_the_baseline_is_chance_and_small_groups_do_no_harm():
    model = TSRightClassifier().fit(X[FIT], STATUS[FIT])
    found = evaluate(model, X[TEST], STATUS[TEST], by=np.arange(3000) == 0)
    assert values(found, column="baseline")["auc"] == 0.5
    assert np.isnan(values(found, "True")["auc"])


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_intervals_cover(loss):
    rng, family = np.random.default_rng(1), family_named(loss)

    def measures(rows):
        linear = rng.standard_normal(rows) - 1
        y = linear + 2 * rng.standard_normal(rows) if loss == "squared" else 1.0 * (rng.logistic(size=rows) < linear)
        return np.array(list(family.metrics(0.8 * linear, y).values()))

    truth, draws = measures(2_000_000)[:, 0], np.array([measures(400) for _ in range(600)])
    assert ((draws[..., 1] < truth) & (truth < draws[..., 2])).mean(axis=0) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(("kind", "y", "order"), [(TSRightRegressor, Y, -1), (TSRightClassifier, STATUS, 1)])
def test_the_samples_of_the_fit_are_recognised(kind, y, order, tmp_path):
    kind().fit(X[FIT], y[FIT]).save(tmp_path / "model.json")
    with pytest.warns(UserWarning, match="samples of the fit"):
        evaluate(dtsright.load(tmp_path / "model.json"), X[FIT][::order], y[FIT][::order])


def test_the_plot_has_the_outcome_by_tenth():
    model = TSRightClassifier().fit(X[FIT], STATUS[FIT])
    observed, _ = plots.accuracy(model, X[TEST], STATUS[TEST]).lines
    in_order = (STATUS[TEST] == "ill")[np.argsort(model.decision_function(X[TEST]))]
    np.testing.assert_allclose(observed.get_ydata(), in_order.reshape(10, -1).mean(axis=1))


def test_a_holdout_keeps_groups_together_and_is_unseen_by_the_filters():
    calls, columns = np.ones((400, 2)), {"y": np.arange(400) < 40, "family": np.arange(400) // 4}
    data = LabelledMatrix(DenseMatrix(calls), pd.RangeIndex(400), annotations=columns, response="y")
    train, test = split(data, 0.2, "family", 0, Filters())
    assert (len(test.y), test.y.sum()) == (80, 8)
    assert not set(train.annotations["family"]) & set(test.annotations["family"])
    calls[train.samples, 1] = 0
    assert [part.names.tolist() for part in split(data, 0.2, "family", 0, Filters(min_mac=1))] == [["x0"], ["x0"]]


def test_the_commands(here):
    cohort = small_cohort(800)
    cohort.take(slice(500)).write("a.bed"), cohort.take(slice(500, None)).write("b.bed")
    traits = {"y": cohort.y, "ill": 1 + (cohort.y > 0.5), "sex": ["F", "M"] * 400, "family": np.arange(800) // 4}
    table("y.tsv", **cohort.samples, **traits)
    fit = ["fit", "a.bed", "--response", "y.tsv", "--covariates", "sex", "--holdout", 0.2, "--groups", "family"]
    said = command(*fit, "--column", "y", "--report", "r.html", "--score-file", "s.txt", "--score-format", "pgs")
    assert "from 400 samples" in said
    assert 0.5 < float(re.search(r"On the 100 held-out.*?r2 +(\S+)", said, re.DOTALL)[1]) < 0.8
    assert "How well it predicts" in Path("r.html").read_text()
    assert re.search(r"ill .* auc 0\.[89]", command(*fit, "--columns", "y,ill", "--out", "models"))

    def measured(model, *options):
        command("evaluate", model, "b.bed", "--response", "y.tsv", *options, "--out", "e.tsv", "--force")
        return pd.read_csv("e.tsv", sep="\t")

    data = dtsright.open_data("b.bed", "y.tsv", "y", "sex")
    expected = evaluate(dtsright.load("model.json"), data.X, data.y, data.covariates, data.sex)
    pd.testing.assert_frame_equal(measured("model.json", "--column", "y", "--by", "sex"), pd.DataFrame(expected))
    both = measured("models").set_index(["response", "metric"]).value
    assert both["y", "r2"] == pytest.approx(expected.value[0], abs=0.02)
    assert both["ill", "auc"] > 0.8
    score = dtsright.load_scores("s.txt").genetic_score(data.X)
    assert values(measured("s.txt", "--column", "y")) == pytest.approx({"r2": np.corrcoef(score, data.y)[0, 1] ** 2})
    assert values(measured("s.txt", "--column", "ill")) == pytest.approx(
        {"auc": metrics.roc_auc_score(data.y > 0.5, score)}
    )
    assert "samples of the fit" in command("evaluate", "model.json", "a.bed", "--response", "y.tsv", "--column", "y")
    command(*fit, "--column", "ill", "--case", 1, "--out", "healthy.json")
    for case in ([], ["--case", 1], ["--case", 2]):
        assert values(measured("healthy.json", "--column", "ill", *case))["auc"] > 0.8
    assert "a lower response" in command(
        "evaluate", "models/ill.json", "b.bed", "--response", "y.tsv", "--column", "ill", "--case", 1
    )
    assert "would never see" in command(
        *fit, "--column", "y", "--groups", "sex", "--holdout", 0.5, "--force", fails=True
    )
