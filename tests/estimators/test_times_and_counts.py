"""TSRightCox, TSRightPoisson and offsets, against statsmodels and plain loops."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from genotypes import populations, small_cohort, table
from helpers import as_zarr, command
from sklearn.model_selection import GridSearchCV

import dtsright
from dtsright import TSRightClassifier, TSRightCox, TSRightPoisson, TSRightRegressor, TSRightRegressorCV
from dtsright.stats.metrics import concordance
from dtsright.stats.survival import TIMES, RiskSets, kaplan_meier, ranked

TRUE, EFFECTS = [3, 40, 77], np.array([0.6, -0.5, 0.5])


def times(rng, linear, coarse=False):
    """``coarse`` gives ties and delayed entry."""
    event, end = rng.exponential(np.exp(-linear)), rng.exponential(2, len(linear))
    y = pd.DataFrame({"time": np.minimum(event, end), "event": event <= end})
    if coarse:
        y["time"] = np.ceil(6 * y.time)
        y["entry"] = np.floor(y.time * rng.random(len(y))) * (rng.random(len(y)) < 0.5)
    return y


def outcome(kind, rng, linear):
    return times(rng, linear) if kind is TSRightCox else rng.poisson(np.exp(1 + linear)).astype(float)


def problem(kind, n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 120))
    return X, outcome(kind, rng, X[:, TRUE] @ EFFECTS)


def as_array(y):
    result = np.full(len(y), -np.inf, TIMES)
    for name in y:
        result[name] = y[name]
    return result


def their_cox(X, y, ties="efron", **options):
    entry = y.entry + 1e-9 if "entry" in y else None  # theirs are at risk at the moment of entry
    return sm.PHReg(y.time.to_numpy(), X, y.event.to_numpy(int), entry, ties=ties).fit(**options)


both = pytest.mark.parametrize("kind", [TSRightCox, TSRightPoisson])


@pytest.mark.parametrize(("n", "coarse"), [(500, False), (500, True), (4000, True), (4000, False)])
def test_cox_agrees_with_statsmodels(n, coarse):
    rng = np.random.default_rng(1)
    X, age = rng.standard_normal((n, 120)), rng.uniform(20, 80, n)
    y = times(rng, X[:, TRUE] @ EFFECTS + (age - 50) / 30, coarse)
    model = TSRightCox().fit(X, y, covariates=pd.DataFrame({"age": age}))
    theirs, ours = their_cox(np.c_[X[:, TRUE], age], y), model.summary(intercept=True)
    assert model.support_.tolist() == TRUE
    assert np.abs((ours.coefficient - theirs.params) / theirs.bse).max() < 0.01
    np.testing.assert_allclose(ours.std_error, theirs.bse, rtol=0.005)
    np.testing.assert_allclose(ours.hazard_ratio_upper, np.exp(theirs.conf_int()[:, 1]), rtol=0.005)


def test_weights_give_the_sandwich_and_the_baseline_gives_curves():
    X, y = problem(TSRightCox, 300)
    weight = 1 + np.arange(300) % 3
    model, copies = TSRightCox(3).fit(X, y, sample_weight=weight), np.repeat(np.arange(300), weight)
    np.testing.assert_allclose(
        model.coef_[TRUE], their_cox(X[copies][:, TRUE], y.iloc[copies], "breslow").params, atol=1e-3
    )

    # Lin and Wei's variance is that of each row's pull on the estimate, which a small change of its weight shows.
    def score(coef, weight):
        at_risk = (y.time.to_numpy() >= y.time.to_numpy()[:, None]) * weight * np.exp(X[:, TRUE] @ coef)
        return (weight * y.event.to_numpy()) @ (X[:, TRUE] - at_risk @ X[:, TRUE] / at_risk.sum(axis=1)[:, None])

    coef, small = model.coef_[TRUE], 1e-6
    slopes = [score(coef + small * step, weight) - score(coef, weight) for step in np.eye(3)]
    pulls = [score(coef, weight * (1 + small * step)) - score(coef, weight) for step in np.eye(300)]
    errors = np.linalg.norm(np.linalg.solve(slopes, np.transpose(pulls)), axis=1)
    np.testing.assert_allclose(model.summary().std_error, errors, rtol=0.005)

    risk = np.exp(X @ model.coef_)
    hazard = sum(weight[i] / (weight * risk)[y.time >= y.time[i]].sum() for i in y.index[y.event & (y.time <= 0.8)])
    np.testing.assert_allclose(model.predict_survival(X, [0.8])[0.8], np.exp(-hazard * risk), atol=1e-5)


def test_concordance_and_kaplan_meier():
    rng = np.random.default_rng(0)
    score, weight = rng.integers(7, size=200).astype(float), rng.random(200)
    y = as_array(times(rng, score / 4, coarse=True))
    time, event, entry = (y[name][:, None] for name in TIMES.names)
    pairs = (
        event * (time > entry.T) * ((time < time.T) | ((time == time.T) & (event.T == 0))) * np.outer(weight, weight)
    )
    expected = (pairs * (np.sign(score[:, None] - score) + 1) / 2).sum() / pairs.sum()
    assert concordance(y, score, weight).value == pytest.approx(expected)
    at, shares = kaplan_meier(y)
    dying, at_risk = (event * (time == at)).sum(axis=0), ((entry < at) & (time >= at)).sum(axis=0)
    np.testing.assert_allclose(shares, np.cumprod(1 - dying / at_risk))


def test_the_interval_of_the_concordance_has_the_right_width():
    rng = np.random.default_rng(0)
    found = np.array(
        [concordance(as_array(times(rng, x)), x).chance_measure() for x in rng.standard_normal((200, 150))]
    )
    assert np.mean(found[:, 2] - found[:, 1]) / 3.92 == pytest.approx(found[:, 0].std(), rel=0.15)


def test_a_huge_risk_that_enters_late_leaves_earlier_risk_sets_whole():
    rng = np.random.default_rng(0)
    y = ranked(as_array(times(rng, np.zeros(60), coarse=True)))
    risk = rng.random(60)
    risk[np.flatnonzero((y["first"] > 2) & (y["last"] > y["first"]))[0]] = 1e40
    sets = RiskSets(y, y["last"].max() + 1)
    expected = [risk[(y["first"] <= time) & (time <= y["last"])].sum() for time in sets.turns[sets.gone == 0]]
    np.testing.assert_allclose(sets.at_turns(risk, np.ones(60))[1][sets.gone == 0], expected)


def test_poisson_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    X, depth = rng.standard_normal((800, 120)), rng.normal(14, 1, 800)
    y = rng.poisson(np.exp(depth - 13 + X[:, TRUE] @ EFFECTS))
    model = TSRightPoisson().fit(X, y, offset=depth)
    theirs = sm.GLM(y, sm.add_constant(X[:, TRUE]), sm.families.Poisson(), offset=depth).fit(cov_type="HC0")
    assert np.abs((np.r_[model.intercept_, model.coef_[TRUE]] - theirs.params) / theirs.bse).max() < 0.01
    np.testing.assert_allclose(model.summary().std_error, theirs.bse[1:], rtol=0.15)
    np.testing.assert_allclose(model.predict(X, offset=depth), theirs.fittedvalues, rtol=1e-3)
    assert model.score(X, y, offset=depth) == pytest.approx(dtsright_metric(model, X, y, offset=depth))
    with pytest.warns(UserWarning, match="fitted with an offset"):
        model.predict(X)
    with pytest.raises(ValueError, match="pass its logarithm"):
        model.fit(X, y, offset=np.exp(depth))


def dtsright_metric(model, X, y, **options):
    with pytest.warns(UserWarning, match="samples of the fit"):
        return dtsright.evaluate(model, X, y, **options).value[0]


def test_overdispersion_keeps_the_mean_and_selects_no_noise():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 200))
    y = rng.poisson(np.exp(2 + 0.5 * X[:, 3]) * rng.gamma(0.5, 2, 3000))
    model = TSRightPoisson().fit(X, y)
    assert model.support_.tolist() == [3]
    assert model.intercept_ == pytest.approx(2, abs=0.08)
    assert model.summary().std_error[0] == pytest.approx(np.sqrt(2.15 / 3000), rel=0.15)


@both
@pytest.mark.parametrize("fault", ["rows", "cell", "response"])
def test_no_few_rows_dominate(kind, fault):
    X, y = problem(kind)
    bad = np.argsort(-X[:, TRUE] @ EFFECTS)[:4]
    clean = kind().fit(X, y, sample_weight=~np.isin(np.arange(len(X)), bad))
    if fault == "response":
        y = (
            y.assign(time=np.where(y.index.isin(bad), 1e6, y.time))
            if kind is TSRightCox
            else y + 1e6 * np.isin(range(600), bad)
        )
    else:
        X[bad, 3 if fault == "cell" else slice(None)] *= -40
    with pytest.warns(UserWarning, match="set aside"):
        model = kind().fit(X, y)
    assert model.support_.tolist() == TRUE
    assert np.abs((model.coef_ - clean.coef_)[TRUE] / clean.summary().std_error).max() < 1
    assert kind(drop_spoiled=False).fit(X, y).n_spoiled_ == 0


@pytest.mark.parametrize(
    "model",
    [
        TSRightRegressor(),
        TSRightRegressorCV(sparsities=[3], shrinkages=[0.03, "auto"], cv=2),
        *(
            kind(**settings)
            for kind in (TSRightClassifier, TSRightCox, TSRightPoisson)
            for settings in ({}, {"shrinkage": "auto"}, {"sparsity": 3, "shrinkage": 0.01}, {"refit": False})
        ),
    ],
    ids=repr,
)
def test_an_offset_is_a_known_part_of_the_prediction(model, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 60))
    offset = 3 + 0.8 * X[:, 10]
    linear = offset - 3 + X[:, [3, 40]] @ [0.7, -0.7]
    y = {
        "squared": lambda: linear + rng.standard_normal(2000),
        "logistic": lambda: linear > rng.logistic(size=2000),
    }.get(model.family.name, lambda: outcome(type(model), rng, linear))()
    model.fit(X, y, offset=offset).save(tmp_path / "model.json")
    np.testing.assert_allclose(model.coef_[[3, 40, 10]], [0.7, -0.7, 0], atol=0.17)
    loaded = dtsright.load(tmp_path / "model.json")
    found = getattr(loaded, "decision_function", loaded.predict)(X, offset=offset)
    found = np.log(found) if isinstance(model, TSRightPoisson) else found
    np.testing.assert_allclose(found, model.intercept_ + X @ model.coef_ + offset, atol=1e-4)
    if isinstance(model, TSRightCox):
        assert loaded.predict_survival(X, [1], offset=offset).mean().item() == pytest.approx(
            np.exp(-np.exp(linear)).mean(), abs=0.04
        )
    else:
        assert model.intercept_ == pytest.approx(-3 + isinstance(model, TSRightPoisson), abs=0.2)


@pytest.mark.parametrize("drop_spoiled", [True, False])
def test_few_events_or_a_group_without_any_do_not_let_the_loss_run_away(drop_spoiled):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, time = rng.binomial(2, 0.3, (1500, 300)), rng.exponential(size=1500)
        y = pd.DataFrame({"time": time.clip(max=0.012), "event": time < 0.012})
        assert not TSRightCox(drop_spoiled=drop_spoiled).fit(X, y).coef_.any()
    (X, y), male = problem(TSRightCox, 1200), np.arange(1200) % 2
    model = TSRightCox(drop_spoiled=drop_spoiled).fit(X, y.assign(event=y.event & (male > 0)), covariates=male[:, None])
    assert model.support_.tolist() == TRUE
    np.testing.assert_allclose(model.coef_[TRUE], their_cox(X[1::2, TRUE], y[1::2]).params, atol=1e-3)


def test_what_is_probably_a_mistake_gets_a_warning():
    (X, y), counts = problem(TSRightCox, 300), problem(TSRightPoisson, 300)[1]
    for message, attempt in {
        "age_at_entry": lambda: TSRightCox().fit(X, y.assign(age_at_entry=0)),
        "is a rate": lambda: TSRightPoisson().fit(X, counts / 1000),
        "counts are 99": lambda: TSRightPoisson().fit(X, np.where(y.index < 12, 99, counts)),
        "its logarithm": lambda: TSRightPoisson().fit(X, counts, offset=1 + y.index % 15),
    }.items():
        with pytest.warns(UserWarning, match=message):
            attempt()


def test_many_small_effects_with_few_rows_do_not_run_away():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1600, 1000))
    linear = 0.15 * X[:, ::10] @ rng.standard_normal(100)
    found = TSRightCox(shrinkage="auto").fit(X[:600], times(rng, linear[:600])).predict(X[600:])
    assert np.corrcoef(found, linear[600:])[0, 1] ** 2 > 0.4
    calibration = TSRightCox(sparsity=1).fit(found[:, None], times(rng, linear[600:])).coef_[0]
    assert calibration == pytest.approx(1, abs=0.25)


@both
@pytest.mark.parametrize("shrinkage", [0, "auto"])
def test_the_same_from_a_store_on_workers_and_from_a_checkpoint(kind, shrinkage, client, tmp_path, monkeypatch):
    X, y = problem(kind, 1200)
    X[::7, 3] = np.nan
    inputs = {"sample_weight": 1 + np.arange(1200) % 3, "covariates": X[:, :1] ** 2, "offset": X[:, 1] / 10}
    expected, store = kind(shrinkage=shrinkage).fit(X, y, **inputs), as_zarr(tmp_path / "X", X, (200, 60))
    for name in ("BUSY_COLUMNS", "BUSY_CELLS"):  # so that the working set stays on the workers
        monkeypatch.setattr(f"dtsright.design.working_set.{name}", 1)
    spread = kind(shrinkage=shrinkage, client=client).fit(store, y, **inputs)
    np.testing.assert_allclose(spread.coef_, expected.coef_, atol=0.02 if shrinkage else 1e-5)
    resumed = kind(shrinkage=shrinkage, checkpoint=tmp_path / "progress")
    assert resumed.fit(store, y, **inputs).passes_ > resumed.fit(store, y, **inputs).passes_ == 0
    with pytest.raises(ValueError, match="differ in the offset"):
        resumed.fit(store, y, **inputs | {"offset": None})


@both
def test_packed_genotypes_in_groups(kind, large, tmp_path, monkeypatch):
    rng, cohort = np.random.default_rng(0), small_cohort(3000, 200, gaps=0)
    y = outcome(kind, rng, (cohort.calls[:, ::10] - 1) @ np.resize([0.35, -0.35], 20))
    X, weight = dtsright.open_data(cohort.write(tmp_path / "c.bed")).X, 1 + np.arange(3000) % 2
    expected = kind().fit(cohort.calls, y, weight).summary()
    for name, value in {"fitting.workspace.MOST_IN_ONE": 8, "stats.linkage.GROUP_COLUMNS": 8}.items():
        monkeypatch.setattr(f"dtsright.{name}", value)
    found = kind().fit(X, y, weight).summary()
    assert len(found) == len(expected) == 20
    np.testing.assert_allclose(found.coefficient, expected.coefficient, atol=2e-3)
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.12)


@both
def test_sets_stability_and_grid_search(kind):
    X, y = problem(kind)
    X[:, 4] = X[:, 3]
    sets = dtsright.credible_sets(kind().fit(X, y), X, y)
    assert sets["index"].tolist() == [3, 4, 40, 77]
    stable = dtsright.stability_selection(X, y, n_subsamples=10, loss="auto" if kind is TSRightCox else "poisson")
    assert stable.frequency[TRUE].min() == 1
    assert GridSearchCV(kind(), {"sparsity": [1, 3]}, cv=2).fit(X, y).best_params_ == {"sparsity": 3}


def test_many_counts_and_the_papers_algorithm():
    X, y = problem(TSRightPoisson, 3000)
    models = dtsright.fit_many(TSRightPoisson(), X, {"a": y, "b": y[::-1]}, offset=X[:, 3] * 0.6)
    assert models["a"].support_.tolist() == TRUE[1:]
    counts = np.random.default_rng(0).poisson(np.exp(X[:, TRUE] @ EFFECTS))
    named, own = (dtsright.ts_right(X, counts, 3, 0.1, loss=loss) for loss in ("poisson", lambda p, y: np.exp(p) - y))
    np.testing.assert_allclose(named.coef, own.coef, atol=1e-10)
    np.testing.assert_allclose(named.coef[TRUE], EFFECTS, atol=0.1)


def test_the_forms_of_times():
    X, y = problem(TSRightCox)
    theirs = np.rec.fromarrays([y.event, y.time], names=["Status", "Survival_in_days"])
    expected = TSRightCox().fit(X, y)
    for form in (theirs, dict(y), y.astype(float)[["event", "time"]].rename(columns=str.title)):
        np.testing.assert_array_equal(TSRightCox().fit(X, form).coef_, expected.coef_)
    assert TSRightCox().fit(X, y.assign(event=np.where(y.index < 7, np.nan, y.event))).n_dropped_ == 7
    with pytest.warns(UserWarning, match="3 row.* never at risk"):
        TSRightCox().fit(X, y.assign(entry=y.time * (y.index < 3)))


@pytest.mark.parametrize(
    ("message", "damage"),
    [
        ("time is negative", lambda y: y.assign(time=y.time - 0.1)),
        ("entry comes after", lambda y: y.assign(entry=0.5)),
        ("no events", lambda y: y.assign(event=0)),
        ("must be 1 or True", lambda y: y.assign(event=y.event + 1)),
        ("must be 1 or True", lambda y: y.assign(event=np.where(y.event, "dead", "alive"))),
        ("may mark either", lambda y: y[["event", "time"]].rename(columns={"event": "censored"})),
        ("not a date", lambda y: y.assign(time=pd.to_timedelta(y.time, "D"))),
        ("infinite", lambda y: y.assign(time=y.time / y.event)),
        ("must be a table", lambda y: y.time),
        ("must be a table", lambda y: y.to_numpy(float)),
        ("Mismatched", lambda y: y[1:]),
    ],
)
def test_bad_times(message, damage):
    X, y = problem(TSRightCox, 100)
    with pytest.raises(ValueError, match=message):
        TSRightCox().fit(X, damage(y))


def test_what_cannot_be_combined():
    X, y = problem(TSRightCox, 100)
    for message, attempt in {
        "only TSRightCox": lambda: TSRightRegressor().fit(X, y),
        "one at a time": lambda: dtsright.fit_many(TSRightCox(), X, y),
        "no loss for censored": lambda: dtsright.ts_right(X, y.time, loss="cox"),
        "cannot be negative": lambda: TSRightPoisson().fit(X, X[:, 0]),
        "offset is missing": lambda: TSRightCox().fit(X, y, offset=np.full(100, np.nan)),
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()


@pytest.mark.parametrize("kind", ["cox", "poisson"])
def test_the_commands(kind, here):
    rng, (cohort, origin) = np.random.default_rng(0), populations(900, 400, fst=0.1)
    linear, depth = 0.8 * np.nan_to_num(cohort.calls[:, 3] - 1) + (origin == 1), rng.normal(0, 0.5, 900)
    y = times(rng, linear, coarse=True)
    columns = {"status": 1 + y.event, "reads": rng.poisson(np.exp(linear + depth)), "depth": depth}
    table("t.tsv", **cohort.samples, time=y.time, entry=y.entry, **columns)
    data = [cohort.write("c.bed"), "--response", "t.tsv"]
    own = ["--column", "time", "--event", "status", "--entry", "entry"] if kind == "cox" else ["--column", "reads"]
    outputs = ["--credible-sets", "s.tsv", "--stability", "f.tsv", "--score-file", "w.txt", "--score-format", "pgs"]
    loss = [] if kind == "cox" else ["--loss", "poisson", "--offset", "depth"]
    printed = command("fit", *data, *own, *loss, "--pcs", 2, "--holdout", 0.2, "--report", "r.html", *outputs)
    metric = "concordance" if kind == "cox" else "deviance_explained"
    assert metric in printed
    assert ("hazard_ratio" if kind == "cox" else "rate_ratio") in printed
    assert pd.read_csv("s.tsv", sep="\t").feature.tolist() == ["v3"]
    assert json.loads((here / "model.json").read_text())["format_version"] == 4

    model = dtsright.load("model.json")
    names = {"event": "status", "entry": "entry"} if kind == "cox" else {"offset": "depth"}
    opened = dtsright.open_data("c.bed", "t.tsv", own[1], **names)
    command("predict", "model.json", *data, *["--times", "3,6"] * (kind == "cox"))
    found = pd.read_csv("predictions.tsv", sep="\t")
    np.testing.assert_allclose(found.prediction, model.predict(opened.X, offset=opened.get("offset")), rtol=1e-5)
    if kind == "cox":
        np.testing.assert_allclose(found.survival_6, model.predict_survival(opened.X, [6])[6], rtol=1e-5)
    command("evaluate", "model.json", *data, *own, "--out", "e.tsv")
    first = pd.read_csv("e.tsv", sep="\t").iloc[0]
    assert first.value == pytest.approx(model.score(opened.X, opened.y, offset=opened.get("offset")))
    assert first.value > first.baseline
    assert metric in command("evaluate", "w.txt", *data, *own, *loss[2:])
    assert "--shrinkage auto" in command("fit", *data, *own, *loss, "--cv", "--force", fails=True)


def test_the_command_refuses_doubtful_events(here):
    X, y = problem(TSRightCox, 200)
    ids = [f"s{i}" for i in range(200)]
    pd.DataFrame(X, ids).add_prefix("g").to_csv("x.csv", index_label="id")
    table("t.tsv", id=ids, time=y.time, status=1 + y.event, censor=1 - y.event)
    start = ["fit", "x.csv", "--response", "t.tsv", "--column", "time", "--force"]
    for message, flags in {
        "must be 1 or True": ["--event", "status"],
        "may mark either": ["--event", "censor"],
        "go together": ["--loss", "cox"],
        "two uses": ["--event", "status", "--covariates", "status"],
        "needs the column of events": ["--entry", "status"],
    }.items():
        assert message in command(*start, *flags, fails=True)
    for flags in (["--event", "status", "--case", "2"], ["--event", "censor", "--case", "0"]):
        command(*start, *flags)
        np.testing.assert_allclose(dtsright.load("model.json").coef_, TSRightCox().fit(X, y).coef_, atol=1e-6)

    table("t.tsv", IID=ids, time=y.time, dead=1 * y.event, cause=y.event * (1 + y.index % 2))
    assert "must be 1 or True" in command(*start, "--event", "cause", fails=True)  # PLINK's rule would drop the zeros
    assert "count as censored" in command(*start, "--event", "cause", "--case", 2)
    assert f"{y.event.sum()} end in an event" in command("inspect", *start[1:-1], "--event", "dead")
    for flag in ("--event", "--covariates"):
        command("convert", *start[1:], flag, "dead", "store.zarr")
        command("fit", "store.zarr", "--event", "dead", "--force")
        np.testing.assert_allclose(dtsright.load("model.json").coef_, TSRightCox().fit(X, y).coef_, atol=1e-6)
