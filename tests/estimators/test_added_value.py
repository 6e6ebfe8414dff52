"""The measures that papers report, against statsmodels; and percentiles."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from genotypes import populations, table
from helpers import command
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

import dtsright
from benchmarks.measures import measures
from dtsright import TSRightClassifier, TSRightCox, TSRightPoisson, TSRightRegressor, evaluate, percentiles, plots

RNG, ROWS = np.random.default_rng(0), 3000
X = RNG.standard_normal((ROWS, 10))
OWN = pd.DataFrame({"age": X[:, 0] / 3 + RNG.standard_normal(ROWS), "centre": RNG.choice(["a", "b", "c"], ROWS)})
TERMS = sm.add_constant(pd.get_dummies(OWN, drop_first=True, dtype=float)).to_numpy()
LINEAR = 0.4 * X[:, 0] + 0.3 * X[:, 1] + 0.7 * OWN.age.to_numpy()
Y, OFFSET = LINEAR + RNG.standard_normal(ROWS), RNG.normal(0, 0.3, ROWS)
TIME, ENTRY = np.ceil(10 * RNG.exponential(np.exp(-LINEAR))), RNG.uniform(0, 0.9, ROWS)
TIMES = pd.DataFrame(
    {"time": np.minimum(TIME, 12), "event": TIME < 12, "entry": ENTRY * np.minimum(TIME, 12) // 1 + 0.5}
)
COUNTS = RNG.poisson(np.exp(LINEAR + OFFSET))


def fitted(kind, y, columns=slice(None), **more):
    """On other samples, as far as ``evaluate`` can tell."""
    masked = np.zeros_like(X)
    masked[:, columns] = X[:, columns]
    return kind().fit(masked[1:], y[1:], **{name: own[1:] for name, own in more.items()})


def regression(kind, y, terms):
    if kind is TSRightCox:
        return sm.PHReg(y.time, terms[:, 1:], y.event, y.entry, ties="efron").fit()
    if kind is TSRightPoisson:
        return sm.Poisson(y, terms, offset=OFFSET).fit(disp=0)
    return sm.OLS(y, terms).fit() if kind is TSRightRegressor else sm.Logit(y, terms).fit(disp=0)


def r_squared(kind, y, terms):
    fit = regression(kind, y, terms)
    if kind is TSRightCox:
        return 1 - np.exp(2 * (fit.model.loglike(0 * fit.params) - fit.llf) / ROWS)
    if kind is TSRightClassifier:
        return (1 - np.exp(-fit.llr / ROWS)) / (1 - np.exp(2 * fit.llnull / ROWS))
    if kind is TSRightPoisson:
        fit = sm.GLM(y, terms, sm.families.Poisson(), offset=OFFSET).fit()
        return 1 - fit.deviance / fit.null_deviance
    return fit.rsquared


@pytest.mark.parametrize(
    ("kind", "y", "effect"),
    [
        (TSRightRegressor, Y, "effect"),
        (TSRightClassifier, 1 * (Y > 1), "odds_ratio"),
        (TSRightCox, TIMES, "hazard_ratio"),
        (TSRightPoisson, COUNTS, "rate_ratio"),
    ],
)
def test_against_statsmodels(kind, y, effect):
    more = {"offset": OFFSET} if kind is TSRightPoisson else {}
    model, rival = fitted(kind, y, **more), fitted(kind, y, slice(1, None), **more)
    found = evaluate(model, X, y, OWN, against=rival, **more).set_index("metric")
    score, other = (each.genetic_score(X) for each in (model, rival))
    whole, less, alone = (r_squared(kind, y, terms) for terms in (np.c_[TERMS, score], np.c_[TERMS, other], TERMS))
    assert found.value[["added_r2", "added_r2_difference"]].tolist() == pytest.approx([whole - alone, whole - less])
    tops = {f"top_{percent}%": score > np.percentile(score, 100 - percent) for percent in (1, 5, 10)}
    for name, term in {"per_sd": score / score.std(), **tops}.items():
        fit, ours = regression(kind, y, np.c_[TERMS, term]), found.loc[f"{effect}_{name}", ["value", "lower", "upper"]]
        value, lower, upper = ours if kind is TSRightRegressor else np.log(ours.astype(float))
        assert value == pytest.approx(np.asarray(fit.params)[-1], rel=1e-4)
        widening = (upper - lower) / 3.92 / np.asarray(fit.bse)[-1]
        assert 0.999 < widening < (1.002 if kind in (TSRightClassifier, TSRightCox) else 1.6)
    counted = {TSRightClassifier: ("cases", (Y > 1).sum()), TSRightCox: ("events", TIMES.event.sum())}
    assert (found.columns[-1], found.iloc[0, -1]) == counted.get(kind, ("samples", ROWS))


def test_the_liability_scale_recovers_the_truth_from_cases_and_controls():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((400_000, 2))
    ill = np.sqrt(0.1) * x[:, 0] + np.sqrt(0.9) * rng.standard_normal(len(x)) > norm.isf(0.05)
    rows = np.r_[np.flatnonzero(ill), np.flatnonzero(~ill)[: ill.sum()]]
    model = TSRightClassifier().fit(x[:5000], ill[:5000])
    found = evaluate(model, x[rows], ill[rows], prevalence=0.05).set_index("metric")
    assert found.lower.added_liability_r2 < 0.1 < found.upper.added_liability_r2 < 0.11
    assert found.value.added_observed_r2 == pytest.approx(np.corrcoef(x[rows, 0], ill[rows])[0, 1] ** 2)
    assert found.value.added_auc == pytest.approx(roc_auc_score(ill[rows], x[rows, 0]) - 0.5)
    for wrong, y, text in ((5, ill, "prevalence"), (0, ill, "such as 0.05")):
        with pytest.raises(ValueError, match=text):
            evaluate(model, x, y, prevalence=wrong)
    with pytest.raises(ValueError, match="is for cases and controls"):
        evaluate(fitted(TSRightRegressor, Y), X, Y, prevalence=0.05)


@pytest.mark.parametrize("loss", ["squared", "logistic", "cox"])
def test_the_intervals_are_as_wide_as_the_draws_vary(loss):
    draws = np.array([[*measures(loss, 1500, seed).values()] for seed in range(150)])
    names = [*measures(loss, 1500, 0)]
    draws = draws[:, [at for at, name in enumerate(names) if name.startswith("added")]]
    widths = (draws[..., 2] - draws[..., 1]).mean(axis=0) / 3.92
    assert widths / draws[..., 0].std(axis=0) == pytest.approx(1, abs=0.2)


def test_a_covariate_whose_effect_differs_does_not_hide_the_score():
    model, y = fitted(TSRightRegressor, Y, covariates=OWN), Y - 1.4 * OWN.age
    whole = evaluate(model, X, y, OWN).set_index("metric").value
    assert whole.r2 < 0 < 0.1 < whole.added_r2
    for theirs in (OWN.rename(columns={"age": "years"}), OWN.assign(centre=OWN.centre.str.upper())):
        with pytest.warns(UserWarning, match="Only the score is measured"):
            found = evaluate(model, X, y, theirs).set_index("metric").value
        assert found.added_r2 == pytest.approx(whole.added_r2)
    with pytest.warns(UserWarning, match="not adjusted for 'id'"):
        found = evaluate(model, X, y, OWN.assign(id=[f"s{at}" for at in range(ROWS)])).set_index("metric").value
    pd.testing.assert_series_equal(found, whole)
    observed, _ = plots.accuracy(model, X, y, OWN).lines
    in_order = y.to_numpy()[np.argsort(model.genetic_score(X))]
    np.testing.assert_allclose(observed.get_ydata(), in_order.reshape(10, -1).mean(axis=1))


@pytest.fixture
def ancestries(here):
    """A score whose mean and variance differ between three populations."""
    cohort, origin = populations(n=3000, p=1500, fst=0.1)
    cohort.take(slice(1800)).write("reference.bed")
    cohort.take(slice(1800, None), np.arange(1500) % 7 > 0).write("ours.bed")
    frequencies = [np.nanmean(cohort.calls[origin == own], axis=0) / 2 for own in range(3)]
    is_rare = frequencies[1] * (1 - frequencies[1]) < 0.1
    weights = is_rare * (RNG.standard_normal(1500) + 2 * (frequencies[0] - frequencies[2]))
    table("score.tsv", ID=cohort.variants.id, A1=cohort.variants.alt, BETA=weights)
    table("y.tsv", **cohort.samples, y=cohort.y, ill=1 + (cohort.y > 2), age=RNG.standard_normal(3000))
    return origin[1800:]


@pytest.mark.filterwarnings("ignore:The data lack")
def test_percentiles_are_fair_across_ancestries(ancestries):
    score, ours = dtsright.load_scores("score.tsv"), dtsright.open_data("ours.bed").X
    for reference in (dtsright.open_data("reference.bed").X, None):
        found = percentiles(score, ours, reference)
        by = found.groupby(ancestries)
        assert np.ptp(by.score.mean()) > by.score.std().max() > 1.2 * by.score.std().min()
        assert by.z.mean().tolist() == pytest.approx([0] * 3, abs=0.15)
        assert by.z.std().tolist() == pytest.approx([1] * 3, abs=0.1)
        assert (found.percentile > 90).groupby(ancestries).mean().tolist() == pytest.approx([0.1] * 3, abs=0.04)
    np.testing.assert_allclose(found.score, score.genetic_score(ours))
    few = dtsright.open_data("ours.bed", keep=found.index[:20].tolist()).X
    with pytest.raises(ValueError, match="Name a larger cohort"):
        percentiles(score, few)


@pytest.mark.filterwarnings("ignore:The data lack")
def test_the_commands(ancestries):
    command("predict", "score.tsv", "ours.bed", "--percentiles", "--reference", "reference.bed")
    ours, reference = (dtsright.open_data(f"{name}.bed").X for name in ("ours", "reference"))
    expected = percentiles(dtsright.load_scores("score.tsv"), ours, reference)
    np.testing.assert_allclose(pd.read_csv("predictions.tsv", sep="\t")[["score", "z", "percentile"]], expected)
    assert "needs --percentiles" in command(
        "predict", "score.tsv", "ours.bed", "--reference", "ours.bed", "--force", fails=True
    )

    command("fit", "reference.bed", "--response", "y.tsv", "--column", "ill", "--covariates", "age", "--pcs", 2)
    theirs = pd.read_csv("y.tsv", sep="\t")
    theirs.drop(columns=["y", "age"]).to_csv("ill.tsv", sep="\t", index=False)
    theirs.drop(columns=["y", "ill"]).rename(columns={"age": "years"}).to_csv("own.tsv", sep="\t", index=False)
    more, found = ["--column", "ill", "--prevalence", 0.1, "--against", "score.tsv", "--out", "e.tsv", "--force"], []
    for tables in (["y.tsv"], ["ill.tsv", "--covariate-file", "own.tsv"]):
        said = command("evaluate", "model.json", "ours.bed", "--response", *tables, *more)
        assert said.index("added_r2") < said.index(" auc")
        found.append(pd.read_csv("e.tsv", sep="\t").set_index("metric").value.filter(like="added"))
    assert "Only the score is measured" in said
    assert found[0].added_liability_r2_difference > 0.05
    pd.testing.assert_series_equal(*found)
    assert "no column 'age'" in command("evaluate", "model.json", "ours.bed", "--response", "ill.tsv", fails=True)
