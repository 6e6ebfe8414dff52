"""skglm: Huber or logistic loss with the MCP penalty, in memory."""

import numpy as np
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Huber, Logistic
from skglm.penalties import L1, MCPenalty
from skglm.solvers import AndersonCD, ProxNewton


def path(
    X: np.ndarray, y: np.ndarray, alphas: np.ndarray, logistic: bool, lasso: bool = False
) -> list[tuple[np.ndarray, float]]:
    """Warm-started. Huber's threshold is 1.345, which suits the simulations' noise of scale 1."""
    solver = (
        ProxNewton(warm_start=True, max_iter=15)
        if logistic
        else AndersonCD(warm_start=True, max_iter=15, max_epochs=500)
    )
    # MCP's gamma must exceed the inverse curvature, which is much lower for the logistic loss.
    penalty = L1(1.0) if lasso else MCPenalty(1.0, 30 if logistic else 3)
    model = GeneralizedLinearEstimator(Logistic() if logistic else Huber(1.345), penalty, solver)
    offset = 0 if logistic else np.median(y)
    fits = []
    for alpha in alphas:
        model.penalty.alpha = alpha
        model.fit(X, (y - offset).astype(X.dtype))
        fits.append((model.coef_.ravel().copy(), float(np.ravel(model.intercept_)[0] + offset)))
    return fits


def alphas(X: np.ndarray, logistic: bool, count: int) -> np.ndarray:
    """Around the level at which noise starts to enter."""
    level = np.sqrt(2 * np.log(X.shape[1]) / len(X)) * (0.3 if logistic else 1) * np.median(X[:2000].std(axis=0))
    return level * (np.geomspace(4, 0.5, count) if count > 1 else np.array([3.0]))


def fit(X: np.ndarray, y: np.ndarray, sparsity: int, logistic: bool) -> np.ndarray:
    """One fit, at a penalty that selects the true support."""
    return path(X, y, alphas(X, logistic, 1), logistic)[0][0]
