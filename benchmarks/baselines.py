"""The paper's baselines, tuned by its protocol. None has an intercept. Each returns coefficients."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.special import expit
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Huber, Logistic
from skglm.penalties import L1
from skglm.solvers import AndersonCD, ProxNewton
from sklearn.linear_model import Lasso, LassoCV

QUANTILES = (0.90, 0.95, 0.98)
IHT_GRID = list(product((200, 400, 800), (0.01, 0.005, 0.02)))  # steps and step size, simplest first


def split(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    cut = int(0.8 * len(y))
    return X[:cut], y[:cut], X[cut:], y[cut:]


def validation_loss(X: np.ndarray, y: np.ndarray, coef: np.ndarray, logistic: bool = False) -> float:
    """The median absolute residual. The paper gives none for the logistic loss; there it is the mean log loss."""
    prediction = X @ coef
    loss = np.mean(np.logaddexp(0, prediction) - y * prediction) if logistic else np.median(np.abs(y - prediction))
    return float(np.nan_to_num(loss, nan=np.inf))


def first_near_best(candidates: list, losses: list[float]) -> object:
    """The paper's rule: of those within 5% of the best, the simplest, which ``candidates`` lists first."""
    return next(candidate for candidate, loss in zip(candidates, losses, strict=True) if loss <= 1.05 * min(losses))


def pilot_tuned(fit: Callable, grid: list[tuple], pilots: list[tuple]) -> tuple:
    losses = [np.median([validation_loss(*data[2:], fit(*data[:2], *point)) for data in pilots]) for point in grid]
    return first_near_best(grid, losses)


def iht(
    X: np.ndarray, y: np.ndarray, steps: int, step_size: float, logistic: bool = False, sparsity: int = 10
) -> np.ndarray:
    coef, kept, gram_rows = np.zeros(X.shape[1]), np.arange(0), {}
    target = y @ X
    with np.errstate(all="ignore"):
        for _ in range(steps):
            if logistic:
                gradient = expit(X[:, kept] @ coef[kept]) @ X - target
            else:
                gram_rows.update({j: X[:, j] @ X for j in kept if j not in gram_rows})
                gradient = sum(coef[j] * gram_rows[j] for j in kept) - target
            stepped = coef - step_size * gradient / len(y)
            if not np.abs(stepped).max() < 1e12:
                break
            kept, coef = np.argpartition(-np.abs(stepped), sparsity)[:sparsity], np.zeros_like(coef)
            coef[kept] = stepped[kept]
    return coef


def _lasso_cv(X: np.ndarray, y: np.ndarray) -> LassoCV:
    return LassoCV(fit_intercept=False, alphas=12, eps=0.003, max_iter=60, tol=1e-3).fit(X, y)


def _l1_path(datafit: object, X: np.ndarray, y: np.ndarray, alphas: list[float]) -> list[np.ndarray]:
    options = {"fit_intercept": False, "warm_start": True, "max_iter": 8, "tol": 1e-3}
    solver = (
        ProxNewton(max_pn_iter=20, **options) if isinstance(datafit, Logistic) else AndersonCD(max_epochs=30, **options)
    )
    model, X, coefs = GeneralizedLinearEstimator(datafit, L1(1.0), solver), np.asfortranarray(X), []
    for alpha in alphas:
        model.penalty.alpha = alpha
        coefs.append(model.fit(X, y).coef_.ravel().copy())
    return coefs


def lasso(X: np.ndarray, y: np.ndarray, logistic: bool = False) -> np.ndarray:
    if not logistic:
        return _lasso_cv(X, y).coef_
    *train, X_held, y_held = split(X, y)
    alphas = list(np.geomspace(0.3, 0.01, 5))
    best = np.argmin([validation_loss(X_held, y_held, coef, True) for coef in _l1_path(Logistic(), *train, alphas)])
    return _l1_path(Logistic(), X, y, alphas[: best + 1])[-1]


def adaptive_huber(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    X_train, y_train, *held = split(X, y)
    start, alphas = _lasso_cv(X_train, y_train).coef_, list(np.geomspace(1, 1e-3, 8))
    losses = {}
    for quantile in QUANTILES:
        datafit = Huber(np.quantile(np.abs(y_train - X_train @ start), quantile))
        for alpha, coef in zip(alphas, _l1_path(datafit, X_train, y_train, alphas), strict=True):
            losses[alpha, quantile] = validation_loss(*held, coef)
    grid = sorted(losses, key=lambda point: (-point[0], abs(point[1] - 0.95)))
    alpha, quantile = first_near_best(grid, [losses[point] for point in grid])
    return _l1_path(Huber(np.quantile(np.abs(y - X @ start), quantile)), X, y, alphas[: alphas.index(alpha) + 1])[-1]


def shrinkage(X: np.ndarray, y: np.ndarray, logistic: bool = False) -> np.ndarray:
    def truncated(X: np.ndarray, y: np.ndarray, quantile: float) -> list[np.ndarray]:
        limits = np.quantile(np.abs(X[:500]), quantile), 1 if logistic else np.quantile(np.abs(y), quantile)
        return [values.clip(-limit, limit) for values, limit in zip((X, y), limits, strict=True)]

    if logistic:  # the paper gives no protocol here
        return lasso(*truncated(X, y, 0.95), logistic=True)
    *train, X_held, y_held = split(X, y)
    grid = sorted(QUANTILES, key=lambda quantile: abs(quantile - 0.95))
    fits = {quantile: _lasso_cv(*truncated(*train, quantile)) for quantile in grid}
    quantile = first_near_best(grid, [validation_loss(X_held, y_held, fits[quantile].coef_) for quantile in grid])
    return Lasso(fits[quantile].alpha_, fit_intercept=False, max_iter=200).fit(*truncated(X, y, quantile)).coef_
