"""A centre and a scale that survive heavy tails, rare variants and mostly-zero columns."""

import numpy as np

TAIL = 0.02  # the share of deviations that is winsorised
LONG_ROW = 2**15  # such rows go one at a time, to stay in the cache
WILD = 1e3  # times an ordinary deviation


def winsorised_moments(values: np.ndarray, centred: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation of each row of ``values``, after pulling in the largest deviations.

    The share is counted among the deviations that are not zero, so a column that is nearly constant keeps a scale.
    Unless ``centred``, the centre is 0.
    """
    count = values.shape[1]
    if len(values) > 1 and count > LONG_ROW:
        return tuple(np.hstack([winsorised_moments(row[None], centred) for row in values]))
    middle = np.zeros((len(values), 1))
    if centred:
        ordered = _ordered(values, count // 2)
        upper = ordered[:, [count // 2]]
        middle = (upper + (upper if count % 2 else ordered[:, : count // 2].max(axis=1, keepdims=True))) / 2
    deviations = values - middle
    sizes, varied = np.abs(deviations), np.count_nonzero(deviations, axis=1)
    last = count - 1 - np.minimum(np.ceil(TAIL * varied), varied // 3).astype(int)
    limit = np.take_along_axis(_ordered(sizes, last), last[:, None], axis=1)
    np.clip(deviations, -limit, limit, out=deviations)
    offset = deviations.mean(axis=1, keepdims=True) * centred
    deviations -= offset
    return (middle + offset)[:, 0], np.sqrt(np.square(deviations, out=deviations).mean(axis=1))


def _ordered(values: np.ndarray, place: int | np.ndarray) -> np.ndarray:
    """At least so far that each row is right at its ``place``."""
    return np.partition(values, place, axis=1) if len(values) == 1 else np.sort(values, axis=1)


def without_wild(values: np.ndarray) -> np.ndarray:
    """With those pulled in that are beyond any real tail, of which there may be more than winsorising allows for."""
    middle = np.median(values)
    sizes = np.abs(values[values != middle] - middle)
    limit = WILD * np.quantile(sizes, 2 / 3) if len(sizes) else 0
    return values.clip(middle - limit, middle + limit)
