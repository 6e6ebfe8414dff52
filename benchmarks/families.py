"""Survival times and counts: agreement with references, accuracy, real data and speed."""

import os
import warnings
from functools import partial
from itertools import product, repeat

import numpy as np
import pandas as pd
import statsmodels.api as sm
from lifelines import CoxPHFitter
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

import dtsright
from benchmarks import measure, real_data
from benchmarks.large_cohort import large_cohort, study
from benchmarks.report import SCRATCH, arguments, pool, publish
from benchmarks.settings import features
from dtsright import TSRightClassifier, TSRightCox, TSRightPoisson

FEATURES, TRUE = 500, 5
OUTCOMES = {  # rows, and the size of an effect
    "30% censored": (800, 0.5),
    "95% censored": (4000, 0.5),
    "30% censored, 0.5% of rows 30 times too large": (800, 0.5),
    "variance μ": (800, 0.3),
    "variance μ + μ²": (800, 0.3),
    "variance μ + μ², 0.5% of counts 100 times too large": (800, 0.3),
}
SPOILED = 0.005
LARGEST_LOG_MEAN = 40  # NumPy draws no larger counts


def times(rng, linear, censored):
    """Weibull's, with independent censoring of this share."""
    logs = (np.log(rng.exponential(size=len(linear))) - linear) / 1.5
    ends = np.log(rng.exponential(size=len(linear)))
    ends += np.quantile(logs - ends, 1 - censored)
    return pd.DataFrame({"time": np.exp(np.minimum(logs, ends)), "event": logs <= ends})


def counts(rng, linear, overdispersed):
    mean = np.exp(np.minimum(1 + linear, LARGEST_LOG_MEAN))
    return rng.poisson(mean * (rng.exponential(size=len(mean)) if overdispersed else 1)).astype(float)


def draw(outcome, design, seed, signal=True):
    rng, (rows, size) = np.random.default_rng(seed), OUTCOMES[outcome]
    X, coef = features(rng, design, rows, FEATURES), np.zeros(FEATURES)
    coef[rng.choice(FEATURES, TRUE, replace=False)] = signal * size * (-1.0) ** np.arange(TRUE)
    spoiled = np.arange(rows) < SPOILED * rows * ("too large" in outcome)
    if "censored" in outcome:
        y = times(rng, X @ coef, float(outcome[:2]) / 100)
        X[spoiled] *= 30
    else:
        y = counts(rng, X @ coef, "μ²" in outcome)
        y[spoiled] = 100 * (y[spoiled] + 1)
    return X, y, coef, ~spoiled


def reference(X, y, overdispersed=False, **options):
    """Coefficients and standard errors."""
    if isinstance(y, pd.DataFrame):
        table = pd.concat([pd.DataFrame(X), y.reset_index(drop=True)], axis=1).rename(columns=str)
        entry = "entry" if "entry" in y else None
        fit = CoxPHFitter().fit(table, "time", "event", entry_col=entry, fit_options={"precision": 1e-9}, **options)
        return fit.params_.to_numpy(), fit.standard_errors_.to_numpy()
    family = sm.families.NegativeBinomial(alpha=1) if overdispersed else sm.families.Poisson()
    fit = sm.GLM(y, sm.add_constant(X), family, **options).fit()
    return fit.params[1:], fit.bse[1:]


def on_true_support(X, y, overdispersed):
    """The references overflow on t rows, so Cox's is by Newton's method here. There are no ties."""
    if not isinstance(y, pd.DataFrame):
        return reference(X, y, overdispersed)[0]
    order = np.argsort(-y["time"].to_numpy())
    X, event, coef = X[order], y["event"].to_numpy()[order], np.zeros(X.shape[1])
    for _ in range(100):
        risk = np.exp((X @ coef).clip(-300, 300))
        total = np.cumsum(risk)
        mean = (np.cumsum(X * risk[:, None], axis=0) / total[:, None])[event]
        expected = risk * np.cumsum((event / total)[::-1])[::-1]
        step = np.linalg.solve((X.T * expected) @ X - mean.T @ mean, (X[event] - mean).sum(axis=0))
        coef += step / max(np.abs(step).max() / 0.1, 1)
    return coef


def agreement():
    rows = []
    for name in ("No ties", "Ties", "Ties and delayed entry", "The same, 20,000 rows", "Counts, with an offset"):
        rng = np.random.default_rng(0)
        X = rng.standard_normal((20_000 if "20,000" in name else 1000, 100))
        linear, options = X[:, :4] @ [0.6, -0.5, 0.4, -0.4], {}
        if "Counts" in name:
            options = {"offset": rng.standard_normal(len(X))}
            y = counts(rng, linear + options["offset"], False)
        else:
            y = times(rng, linear, 0.3)
            y["time"] = y["time"] if name == "No ties" else np.ceil(5 * y["time"])
            if name not in ("No ties", "Ties"):
                y["entry"] = np.floor(y["time"] * rng.random(len(X))) * (rng.random(len(X)) < 0.5)
        model = (TSRightPoisson if options else TSRightCox)().fit(X, y, **options)
        (coef, error), ours = reference(X[:, model.support_], y, **options), model.summary()
        gaps = [np.abs(ours[own] - theirs) / error for own, theirs in (("coefficient", coef), ("std_error", error))]
        rows.append([name, f"{gaps[0].max():.4f}", None if options else f"{gaps[1].max():.4f}"])
    return rows


def one_draw(outcome, design, seed):
    X, y, coef, clean = draw(outcome, design, seed)
    kind, true = TSRightCox if "censored" in outcome else TSRightPoisson, np.flatnonzero(coef)
    model = kind().fit(X, y)
    table = pd.DataFrame(model.summary()).set_axis(model.support_).reindex(true)
    covered = ((table["lower"] <= coef[true]) & (coef[true] <= table["upper"])).mean()
    oracle = on_true_support(X[clean][:, true], y[clean], "μ²" in outcome)
    noise = kind().fit(*draw(outcome, design, seed, signal=False)[:2])
    return np.linalg.norm(model.coef_ - coef), np.linalg.norm(oracle - coef[true]), covered, not len(noise.support_)


def accuracy(workers, draws):
    rows = []
    for outcome, design in product(OUTCOMES, ("gaussian", "t rows")):
        if design == "gaussian" or "too large" not in outcome:
            found = np.array(list(workers.map(one_draw, repeat(outcome), repeat(design), range(draws))))
            ours, oracle = np.median(found[:, :2], axis=0)
            shown = [f"{found[:, 2].mean():.1%}", f"{found[:, 3].sum():.0f} of {draws}"]
            rows.append([outcome, "normal" if design == "gaussian" else "t(2.5)", ours, oracle, ours / oracle, *shown])
            print(rows[-1], flush=True)
    return rows


def patients(cancer):
    files = (real_data.folder() / "survival" / f"{cancer}_{name}" for name in ("expression.csv.gz", "outcome.csv"))
    data = dtsright.open_data(*files, "time", event="event")
    return data.X.values.astype(float), data.y.to_pandas().reset_index(drop=True)


def many_small():
    """200 effects among 2,000 features, which share five hidden factors."""
    rng = np.random.default_rng(0)
    X = 0.4 * rng.standard_normal((1000, 5)) @ rng.standard_normal((5, 2000)) + rng.standard_normal((1000, 2000))
    linear = X[:, ::10] @ rng.standard_normal(200)
    return X, times(rng, 1.5 * linear / linear.std(), 0.4)


def concordance(y, prediction):
    return concordance_index_censored(y["event"], y["time"], prediction)[0]


def coxnet(X, y, X_test, l1_ratio):
    """Predictions at the penalty that five inner folds choose."""
    whole = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio, alpha_min_ratio=0.05, n_alphas=15, tol=1e-5).fit(X, y)
    scores = np.zeros(len(whole.alphas_))
    for train, test in StratifiedKFold(5, shuffle=True, random_state=0).split(X, y["event"]):
        path = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio, alphas=whole.alphas_, tol=1e-5).fit(X[train], y[train])
        scores += [concordance(y[test], path.predict(X[test], alpha=alpha)) for alpha in whole.alphas_]
    return whole.predict(X_test, alpha=whole.alphas_[np.argmax(scores)])


def one_fold(data, fold):
    X, y = data()
    folds = StratifiedKFold(5, shuffle=True, random_state=fold // 5).split(X, y["event"])
    train, test = list(folds)[fold % 5]
    scaled, theirs = StandardScaler().fit(X[train]).transform(X), Surv.from_dataframe("event", "time", y)
    predictions = [
        TSRightCox(shrinkage=amount).fit(X[train], y.iloc[train]).predict(X[test]) for amount in ("auto", 0)
    ] + [coxnet(scaled[train], theirs[train], scaled[test], ratio) for ratio in (1, 0.01)]
    return [*(concordance(theirs[test], own) for own in predictions), predictions[0].std()]


def prediction(workers):
    real = {"Breast cancer": (partial(patients, "breast"), 25), "Lymphoma": (partial(patients, "lymphoma"), 10)}
    tasks = (real if "DTSRIGHT_DATA" in os.environ else {}) | {"200 small effects": (many_small, 5)}
    for name, (data, folds) in tasks.items():
        found = np.array(list(workers.map(one_fold, repeat(data), range(folds))))
        yield [name, *(f"{mean:.3f}" for mean in found[:, :-1].mean(axis=0)), f"{found[:, -1].max():.2f}"]


def speed(scratch, repeats):
    """One liability gives 10% cases, times with 30% events, and overdispersed counts."""
    rows = []
    for effects, shrinkage in ((15, 0), (300, 0), (3000, "auto")):
        drawn = study(large_cohort(scratch), effects)
        data, rng = drawn.open(), np.random.default_rng(0)
        liability = data.y.values
        outcomes = {
            TSRightClassifier: liability > np.quantile(liability, 0.9),
            TSRightCox: times(rng, liability, 0.7),
            TSRightPoisson: counts(rng, 0.7 * liability, False),
        }
        measure.cache(drawn.source)
        rows.append([f"{effects:,} effects, {'`auto`' if shrinkage else 'default'}"])
        for kind, y in outcomes.items():
            work = partial(kind(shrinkage=shrinkage).fit, data.X, y, covariates=data.covariates)
            seconds, model = measure.timed(work, repeats, warm_up=effects == 15)
            rows[-1] += [seconds, *([seconds / rows[-1][1]] if len(rows[-1]) > 1 else []), drawn.r2(model)]
        print(rows[-1], flush=True)
    return rows


def main():
    options = arguments(__doc__, scratch=SCRATCH, draws=30, repeats=3, parts="agreement,accuracy,prediction,speed")
    warnings.simplefilter("ignore")
    if "speed" in options.parts:  # first, as the pool holds libraries to one thread
        header = ["Fit", "Classifier, s", "r²", "Cox, s", "Ratio", "r²", "Poisson, s", "Ratio", "r²"]
        publish("family-speed", header, speed(options.scratch, options.repeats), options.record)
    if "agreement" in options.parts:
        publish("family-agreement", ["Data", "Coefficients", "Standard errors"], agreement(), options.record)
    with pool() as workers:
        if "accuracy" in options.parts:
            header = ["Outcome", "Rows", "Error", "True support", "Ratio", "Coverage", "Noise selects nothing"]
            publish("family-accuracy", header, accuracy(workers, options.draws), options.record)
        if "prediction" in options.parts:
            header = ["Data", '`shrinkage="auto"`', "Default", "Lasso", "Near ridge", "Widest spread"]
            publish("family-prediction", header, list(prediction(workers)), options.record)


if __name__ == "__main__":
    main()
