"""Aggregators turn a (blocks, features) table of block means into one estimate per feature."""

import inspect
from collections.abc import Callable
from functools import partial

import numpy as np

Aggregator = Callable[[np.ndarray], np.ndarray]


def median(block_means: np.ndarray) -> np.ndarray:
    # Equal to numpy.median, and several times quicker on short axes.
    ordered = np.sort(block_means, axis=0)
    count = len(ordered)
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def trimmed_mean(block_means: np.ndarray) -> np.ndarray:
    """The mean without the lowest and the highest fifth of the blocks."""
    cut = len(block_means) // 5
    return np.sort(block_means, axis=0)[cut : len(block_means) - cut].mean(axis=0)


def mean(block_means: np.ndarray) -> np.ndarray:
    return block_means.mean(axis=0)


AGGREGATORS: dict[str, Aggregator] = {"median": median, "trimmed_mean": trimmed_mean, "mean": mean}


def as_aggregator(aggregator: str | Aggregator) -> Aggregator:
    if isinstance(aggregator, str) and aggregator in AGGREGATORS:
        return AGGREGATORS[aggregator]
    if not callable(aggregator):
        raise ValueError(f"aggregator must be one of {sorted(AGGREGATORS)} or a function, not {aggregator!r}.")
    if "axis" in inspect.signature(aggregator).parameters:
        aggregator = partial(aggregator, axis=0)  # type: ignore[call-arg]
    probe = np.random.default_rng(0).standard_normal((15, 12))
    whole = np.asarray(aggregator(probe.copy()))
    if whole.shape != (12,):
        raise ValueError("The aggregator must turn a (blocks, features) array into one value per feature.")
    if not np.allclose(whole, [aggregator(column[:, None].copy())[0] for column in probe.T], equal_nan=True):
        raise ValueError(
            "The aggregator must treat each feature on its own, as a coordinate median does: "
            "it is only ever shown some of the features at a time."
        )
    return aggregator
