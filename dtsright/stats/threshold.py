"""Hard thresholding."""

import numpy as np


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """Indices of the ``count`` largest values, largest first. A tie goes to the lower index."""
    if 0 < count < len(values) // 8:
        contenders = np.flatnonzero(values >= np.partition(values, -count)[-count])
        return contenders[np.argsort(-values[contenders], kind="stable")[:count]]
    return np.argsort(-values, kind="stable")[:count]


def hard_threshold(values: np.ndarray, sparsity: int, exempt: int = 0) -> np.ndarray:
    """Keep the first ``exempt`` entries and the ``sparsity`` largest of the rest, by size."""
    others = exempt + np.flatnonzero(values[exempt:] != 0)  # most are often zero, and ties slow a partition
    kept = np.concatenate([np.arange(exempt), others[largest(np.abs(values[others]), sparsity)]])
    result = np.zeros_like(values)
    result[kept] = values[kept]
    return result
