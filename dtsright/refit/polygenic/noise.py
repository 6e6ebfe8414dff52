"""The Student's t that fits the residuals."""

import numpy as np
from scipy.special import gammaln

from dtsright.stats.likelihoods import SMALLEST_SCALE, StudentT

DEGREES = (1, 1.5, 2, 3, 4.5, 7, 12, 30, 1000)
MOST_ROWS = 20_000
QUARTILE_GROWTH = 0.8  # a t's squared quartile is about a normal's times 1 + this / df
STEPS = 3  # of the scale, at each visit; it is carried from pass to pass


def fit_noise(residual: np.ndarray, weight: np.ndarray, start: StudentT, least_df: float, prior: float) -> StudentT:
    """A step from ``start`` to a better tail and scale. ``prior`` residuals of size 1 hold the scale up."""
    step = 1 + len(residual) // MOST_ROWS
    squares, weight = np.square(residual[::step]), weight[::step]
    allowed = np.array([df for df in DEGREES if df >= least_df] or [least_df])
    at = int(np.argmin(np.abs(np.log(allowed / start.df))))
    df, total = allowed[max(at - 1, 0) : at + 2, None], weight.sum()
    variance = (
        start.scale**2 * (1 + QUARTILE_GROWTH / start.df) / (1 + QUARTILE_GROWTH / df)
    )  # about the same quartiles
    for _ in range(STEPS):
        near = (df + 1) / (df + squares / variance)
        variance = ((near * squares) @ weight + prior)[:, None] / (near @ weight + prior)[:, None]
        variance = np.maximum(variance, SMALLEST_SCALE**2)
    constants = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * variance) / 2
    best = int(np.argmax(total * constants[:, 0] - (df[:, 0] + 1) / 2 * (np.log1p(squares / (df * variance)) @ weight)))
    return StudentT(float(np.sqrt(variance[best, 0])), float(df[best, 0]))
