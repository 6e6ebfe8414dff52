"""dask-glm: the lasso by proximal gradient, on persisted chunks and this process's threads."""

import dask.array as da
import numpy as np
from dask_glm.algorithms import proximal_grad
from dask_glm.families import Logistic, Normal


def fit(X: np.ndarray, y: np.ndarray, sparsity: int, logistic: bool) -> np.ndarray:
    rows = max(len(X) // 40, 1)
    chunks, response = da.from_array(X, (rows, -1), name=False), da.from_array(y, rows)
    penalty = 3 * np.sqrt(2 * np.log(X.shape[1]) * len(X))
    return proximal_grad(chunks, response, "l1", penalty, Logistic if logistic else Normal, max_iter=30)
