"""abess: best-subset selection, in memory, told the true number of features."""

import os

import numpy as np
from abess import LinearRegression, LogisticRegression


def fit_with_intercept(
    X: np.ndarray, y: np.ndarray, sparsity: int, logistic: bool, threads: int = 1
) -> tuple[np.ndarray, float]:
    model = (LogisticRegression if logistic else LinearRegression)(support_size=[sparsity], thread=threads).fit(X, y)
    return model.coef_, float(model.intercept_)


def fit(X: np.ndarray, y: np.ndarray, sparsity: int, logistic: bool) -> np.ndarray:
    return fit_with_intercept(X, y, sparsity, logistic, os.cpu_count() or 1)[0]
