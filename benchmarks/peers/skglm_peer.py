"""skglm: Huber or logistic loss with the MCP penalty, in memory."""

import numpy as np
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Huber, Logistic
from skglm.penalties import L1, MCPenalty
from skglm.solvers import AndersonCD, ProxNewton


def path(
    X: np.ndarray, y: np.ndarray, levels: np.ndarray, logistic: bool, lasso: bool = False, **limits: int
) -> list[tuple[np.ndarray, float]]:
    """Warm-started, at penalties given in units of the level at which noise starts to enter.

    X must be centred, with a robust scale near 1. Huber's threshold of 1.345 suits the simulations' noise.
    """
    solver = (
        ProxNewton(warm_start=True, max_iter=10, max_pn_iter=30) if logistic else AndersonCD(warm_start=True, **limits)
    )
    # MCP's gamma must exceed the inverse curvature, which is much lower for the logistic loss.
    penalty = L1(1.0) if lasso else MCPenalty(1.0, 30 if logistic else 3)
    model = GeneralizedLinearEstimator(Logistic() if logistic else Huber(1.345), penalty, solver)
    offset = 0 if logistic else np.median(y)
    fits = []
    for level in levels:
        model.penalty.alpha = level * np.sqrt(2 * np.log(X.shape[1]) / len(X)) * (0.3 if logistic else 1)
        model.fit(X, (y - offset).astype(X.dtype))
        fits.append((model.coef_.ravel().copy(), float(np.ravel(model.intercept_)[0] + offset)))
    return fits


def standardised_path(
    X: np.ndarray, y: np.ndarray, levels: np.ndarray, logistic: bool, lasso: bool = False, **limits: int
) -> list[tuple[np.ndarray, float]]:
    low, high = np.quantile(X[:2000], [0.02, 0.98], axis=0)
    clipped = X[:2000].clip(low, high)
    centre, scale = clipped.mean(axis=0), clipped.std(axis=0)
    fits = path(np.asfortranarray((X - centre) / scale), y, levels, logistic, lasso, **limits)
    return [(coef / scale, intercept - centre @ (coef / scale)) for coef, intercept in fits]


def fit(X: np.ndarray, y: np.ndarray, sparsity: int, logistic: bool) -> np.ndarray:
    """One fit, at a penalty that selects the true support."""
    return path(X, y, np.array([4.0]), logistic)[0][0]
