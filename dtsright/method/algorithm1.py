"""Algorithm 1 of Zhou, Zhang, Zhang and Wang, step for step.

The schedule has already split the rows into D1 and the batches of D2, and each of those into blocks.
``gradient(theta, batch)`` is the median of the batch's block means of the loss gradient.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dtsright.stats.schedule import Schedule
from dtsright.stats.threshold import hard_threshold

Gradient = Callable[[np.ndarray, range], np.ndarray]


def iterates(
    gradient: Gradient,
    theta: np.ndarray,
    schedule: Schedule,
    sparsity: int,
    phase1_step_sizes: Iterable[float],
    phase2_step_sizes: Iterable[float],
    exempt: int = 0,
) -> Iterator[np.ndarray]:
    """Yield theta after each step. The first ``exempt`` coordinates are never thresholded."""
    # Phase I, global localisation: every step reuses D1.
    for step_size in phase1_step_sizes:
        theta = hard_threshold(theta - step_size * gradient(theta, schedule.phase1), sparsity, exempt)
        yield theta

    # Phase II, local refinement: every step has a fresh batch of D2.
    for step_size, batch in zip(phase2_step_sizes, schedule.phase2, strict=False):
        theta = hard_threshold(theta - step_size * gradient(theta, batch), sparsity, exempt)
        yield theta
