"""Sums of whole-number weights by genotype, for one packed tile after another."""

from typing import Any

import numpy as np

from dtsright.matrix.packed import Calls


class PackedSums:
    def __init__(self, weights: np.ndarray) -> None:
        """``weights`` is (vectors, rows)."""
        self.weights = weights
        self._latest: tuple[Calls, Any] | None = None

    def __call__(self, calls: Calls) -> np.ndarray:
        """A (3, vectors, variants) array: over the rows with one copy, with two, and with no call."""
        from dtsright.engine.kernels.packed import bit_planes, class_sums  # only now is Numba needed

        if not (self._latest and calls.is_laid_out_like(self._latest[0])):
            self._latest = calls, bit_planes(calls.padded(self.weights))
        return class_sums(calls.codes, self._latest[1])
