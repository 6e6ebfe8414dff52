"""Fitting Student's t to residuals."""

import numpy as np

from dtsright.extras import special

DEGREES = (1, 1.5, 2, 3, 4.5, 7, 12, 30, 1000)
SMALLEST_SCALE = 1e-7  # of a standardised response; an exact fit would drive the scale to zero
MOST_ROWS = 20_000
QUARTILE_GROWTH = 0.8  # a t's squared quartile is about a normal's times 1 + this / df
STEPS = 3  # of the scale, at each call; it is carried from pass to pass
PRIOR_ROWS = 1  # imagined residuals, which keep the scale from collapsing


def fit_student(
    residual: np.ndarray, weight: np.ndarray, scale: float, df: float, least_df: float, prior: float
) -> tuple[float, float]:
    """A step from this scale and df towards their maximum likelihood.

    For df and its neighbours in DEGREES, EM steps set scale² to the mean of r², with the weights
    (df + 1) / (df + r² / scale²). The likeliest of the three wins. The PRIOR_ROWS have the size ``prior``.
    """
    step = 1 + len(residual) // MOST_ROWS
    squares, weight = np.square(residual[::step]), weight[::step]
    allowed = np.array([each for each in DEGREES if each >= least_df] or [least_df])
    at = int(np.argmin(np.abs(np.log(allowed / df))))
    dfs, total = allowed[max(at - 1, 0) : at + 2, None], weight.sum()
    variance = scale**2 * (1 + QUARTILE_GROWTH / df) / (1 + QUARTILE_GROWTH / dfs)  # about the same quartiles
    for _ in range(STEPS):
        near = (dfs + 1) / (dfs + squares / variance)
        variance = ((near * squares) @ weight + PRIOR_ROWS * prior**2)[:, None] / (near @ weight + PRIOR_ROWS)[:, None]
        variance = np.maximum(variance, SMALLEST_SCALE**2)
    constants = special.gammaln((dfs + 1) / 2) - special.gammaln(dfs / 2) - np.log(dfs * variance) / 2
    log_likelihood = total * constants[:, 0] - (dfs[:, 0] + 1) / 2 * (np.log1p(squares / (dfs * variance)) @ weight)
    best = int(np.argmax(log_likelihood))
    return float(np.sqrt(variance[best, 0])), float(dfs[best, 0])
