"""Algorithm 1 written literally in dask.array: every step is one computation over its rows of the store."""

import math
import time

import dask.array as da
import numpy as np
from distributed import Client
from scipy.special import expit


def seconds(path: str, y: np.ndarray, sparsity: int, logistic: bool, client: Client, cap: float) -> tuple[float, int]:
    """How long it ran, and how many of its 158 steps it finished, within the cap."""
    X, half, started = da.from_zarr(path, "X"), len(y) // 2, time.perf_counter()
    theta, log_p = np.zeros(X.shape[1]), math.log(X.shape[1])
    batches = [(np.arange(half), math.ceil(sparsity / 2 * log_p))] * 150
    batches += [(rows, math.ceil(log_p)) for rows in np.array_split(np.arange(half, len(y)), 8)]
    for step, (rows, blocks) in enumerate(batches):
        if time.perf_counter() - started > cap:
            return time.perf_counter() - started, step
        means = []
        for block in np.array_split(rows, blocks):
            part, response = X[block[0] : block[-1] + 1], y[block]
            prediction = part @ theta
            means.append(((prediction.map_blocks(expit) if logistic else prediction) - response) @ part / len(block))
        stepped = theta - 0.02 * np.median(client.gather(client.compute(means)), axis=0)
        theta = np.where(np.abs(stepped) >= np.sort(np.abs(stepped))[-sparsity], stepped, 0)
    return time.perf_counter() - started, len(batches)
