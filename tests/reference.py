"""Algorithm 1 line by line, in plain NumPy, sharing nothing with the package."""

import numpy as np


def squared(prediction, y):
    return prediction - y


def logistic(prediction, y):
    return 0.5 * (1 + np.tanh(prediction / 2)) - y


def algorithm1(X, y, s, eta, T1, T2, K1, K2, fraction, derivative=squared, aggregate=np.median, init=None):
    """Every iterate, as a (T1 + T2, p) array."""
    X = np.asarray(X, dtype=np.float64)

    def gradient(theta, K, rows):
        means = [X[B].T @ derivative(X[B] @ theta, y[B]) / len(B) for B in np.array_split(rows, K)]
        return aggregate(np.array(means), axis=0)

    def keep_largest(v):
        kept = np.argsort(-np.abs(v), kind="stable")[:s]
        result = np.zeros_like(v)
        result[kept] = v[kept]
        return result

    n, p = X.shape
    n1 = n - int(np.floor(fraction * n))
    D1, D2 = np.arange(n1), np.arange(n1, n)
    theta = np.zeros(p) if init is None else init
    path = []
    for _ in range(T1):
        theta = keep_largest(theta - eta * gradient(theta, K1, D1))
        path.append(theta)
    for batch in np.array_split(D2, T2) if T2 else []:
        theta = keep_largest(theta - eta * gradient(theta, K2, batch))
        path.append(theta)
    return np.array(path)
