"""Simulated problems, and the fits that are told their true support. NumPy and SciPy only, so peers can import it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit, ndtri
from scipy.stats import rankdata


@dataclass(frozen=True)
class Setting:
    design: str = "t rows"
    noise: str = "t"
    size: float = 1.0
    n: int = 800
    p: int = 800
    true: int = 5
    intercept: float = 0.0
    spoiled: float = 0.0


@dataclass(frozen=True)
class Draw:
    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray
    intercept: float
    clean: np.ndarray  # the unspoiled rows


LINEAR = {
    "t(2.5) rows, t(1.5) noise, size 5": Setting(size=5),
    "the same, size 0.3": Setting(size=0.3),
    "the same, AR(0.8), size 1": Setting("AR rows"),
    "independent t(2.5) entries": Setting("t entries"),
    "Gaussian both, size 0.5": Setting("gaussian", "gaussian", 0.5),
    "Gaussian, 1% of rows spoiled": Setting("gaussian", "gaussian", spoiled=0.01),
    "lognormal features": Setting("lognormal"),
    "0/1/2 features": Setting("genotypes"),
    "40 true features, n = 5,000": Setting(n=5000, true=40),
    "intercept 1,000": Setting(intercept=1000),
}
PAPER_LOGISTIC = Setting("paper logistic", "logistic", p=600)
LOGISTIC = {
    "paper's logistic, n = 1,000": replace(PAPER_LOGISTIC, n=1000),
    "paper's logistic, n = 3,000": replace(PAPER_LOGISTIC, n=3000),
    "5% cases, n = 20,000": Setting("gaussian", "logistic", 0.5, n=20_000, p=600, intercept=-3.5),
}
SKEWED = {
    f"skewed noise, n = {n:,}": Setting("gaussian", "skewed", n=n, p=100, intercept=2)
    for n in (1000, 4000, 20_000, 100_000)
}


FACTORS, NEIGHBOURS = (
    Setting("factors", "gaussian", n=800, p=1500, true=10),
    Setting("AR(0.975)", "gaussian", n=900, p=1500, true=10),
)
CORRELATED = {
    "800 x 1,500, 8 hidden factors, 10 effects": FACTORS,
    "the same, t(1.5) noise": replace(FACTORS, noise="t"),
    "the same, logistic, n = 2,400": replace(FACTORS, noise="logistic", n=2400),
    "900 x 1,500, AR(0.975), 10 effects": NEIGHBOURS,
    "the same with t(1.5) noise": replace(NEIGHBOURS, noise="t"),
    "the same with logistic loss, n = 2,700": replace(NEIGHBOURS, noise="logistic", n=2700),
    "280 x 4,000, independent, 28 effects": Setting("gaussian", "gaussian", n=280, p=4000, true=28),
}


def normal_ranks(y):
    """What people give the lasso in place of a heavy-tailed trait."""
    return ndtri((rankdata(y) - 0.5) / len(y))


def t_rows(rng, n, p, df):
    return rng.standard_normal((n, p)) / np.sqrt(rng.chisquare(df, (n, 1)) / df)


def features(rng, design, n, p):
    if design == "AR rows":
        start = t_rows(rng, n, p, 2.5)
        start[:, 1:] *= 0.6
        return lfilter([1], [1, -0.8], start, axis=1)
    if design == "AR(0.975)":
        start = rng.standard_normal((n, p))
        start[:, 1:] *= np.sqrt(1 - 0.975**2)
        return lfilter([1], [1, -0.975], start, axis=1)
    return {
        "factors": lambda: rng.standard_normal((n, 8)) @ rng.standard_normal((8, p)) + rng.standard_normal((n, p)),
        "gaussian": lambda: rng.standard_normal((n, p)),
        "t rows": lambda: t_rows(rng, n, p, 2.5),
        "t entries": lambda: rng.standard_t(2.5, (n, p)),
        "lognormal": lambda: rng.lognormal(size=(n, p)),
        "genotypes": lambda: rng.binomial(2, rng.uniform(0.05, 0.5, p), (n, p)).astype(float),
        "paper logistic": lambda: 4 * t_rows(rng, n, p, 2.05),
    }[design]()


def draw(setting, seed, X=None):
    """With ``X``, the effects are planted on it."""
    rng = np.random.default_rng(seed)
    X = features(rng, setting.design, setting.n, setting.p) if X is None else X.copy()
    n, p = X.shape
    coef = np.zeros(p)
    support = np.sort(rng.choice(p, setting.true, replace=False))
    coef[support] = setting.size * (-1.0) ** np.arange(setting.true)
    mean = setting.intercept + X @ coef
    y = {
        "t": lambda: mean + rng.standard_t(1.5, n),
        "gaussian": lambda: mean + rng.standard_normal(n),
        "skewed": lambda: mean + (rng.lognormal(size=n) - np.exp(0.5)) * np.exp(X[:, support[0]] / 2),
        "logistic": lambda: (rng.random(n) < expit(mean)).astype(float),
    }[setting.noise]()
    clean = np.ones(n, bool)
    clean[rng.choice(n, round(setting.spoiled * n), replace=False)] = False
    X[~clean] *= 30
    count = (~clean).sum()
    y[~clean] = rng.choice(y, count) if setting.noise == "logistic" else rng.normal(0, y.std(), count)
    return Draw(X, y, coef, setting.intercept, clean)


def on_true_support(data, method):
    """Coefficients and intercept of "least squares", "huber" or "logistic" on the true columns and unspoiled rows."""
    support = np.flatnonzero(data.coef)
    A, y = np.column_stack([np.ones(len(data.y)), data.X[:, support]])[data.clean], data.y[data.clean]
    beta = np.zeros(A.shape[1]) if method == "logistic" else np.linalg.lstsq(A, y)[0]
    for _ in range(0 if method == "least squares" else 100):
        if method == "logistic":
            chance = expit(A @ beta)
            pull, weight = y - chance, chance * (1 - chance)
        else:
            residual = y - A @ beta
            weight = np.minimum(1, 1.345 * 1.4826 * np.median(np.abs(residual)) / np.maximum(np.abs(residual), 1e-12))
            pull = weight * residual
        step = np.linalg.solve((A.T * weight) @ A, A.T @ pull)
        beta += step
        if np.abs(step).max() < 1e-9:
            break
    coef = np.zeros_like(data.coef)
    coef[support] = beta[1:]
    return coef, beta[0]
