"""A p-value that allows for a whole window, from the best correlation that permuted scores reach in it.

As in FastQTL (Ongen and others, 2016), a Beta distribution is fitted to those best p-values, which reaches far beyond
the number of permutations. What chance reaches depends on the scores only by their shape. So traits whose scores are
nearly normal, or are bounded as the test bounds them, share the permutations of that shape. Others get their own.
"""

from itertools import pairwise

import numpy as np

from dtsright.extras import special
from dtsright.fitting.association.basis import Basis
from dtsright.fitting.qtl.region import Region
from dtsright.matrix.spans import cut_every
from dtsright.stats.ranks import normal_ranks

STEEPNESS = (0.01, 0.5, 1.0, 1.7)  # of tanh on normal ranks; their excess kurtoses are about 0, -0.8, -1.3 and -1.6
MOST_SKEW, MOST_KURTOSIS = 0.6, 0.8  # of scores that may share; beyond, a rare variant's tail would be another
CELLS_AT_ONCE, VARIANTS_AT_ONCE = 2**22, 512  # of permuted scores; and of the variants that meet them, in the cache
NEWTON_STEPS = 8


class Chance:
    """The distribution of a window's largest squared correlation."""

    def __init__(self, largest: np.ndarray, degrees: int) -> None:
        self.degrees = degrees
        p = np.clip(self._nominal(largest), 1e-300, 1 - 1e-12)
        logs, mean = np.array([np.log(p).mean(), np.log1p(-p).mean()]), p.mean()
        self.shapes = np.array([mean, 1 - mean]) * max(mean * (1 - mean) / max(p.var(), 1e-300) - 1, 0.1)
        for _ in range(NEWTON_STEPS):  # from the moments to the maximum likelihood
            slope = logs - special.digamma(self.shapes) + special.digamma(total := self.shapes.sum())
            step = np.linalg.solve(np.diag(special.zeta(2, self.shapes)) - special.zeta(2, total), slope)
            self.shapes = np.maximum(self.shapes + step, self.shapes / 2)

    def p_value(self, square: float) -> float:
        return float(special.betainc(*self.shapes, self._nominal(square)))

    def _nominal(self, squares: np.ndarray | float) -> np.ndarray:
        return special.betainc((self.degrees - 1) / 2, 0.5, 1 - np.minimum(squares, 1, dtype=float))


def chances(region: Region, windows: list[slice], scores: list[np.ndarray], count: int, seed: int) -> list[Chance]:
    """For traits with the same rows. Each one's permutations follow from the seed and its own scores alone."""
    basis = region.basis
    shapes = np.tanh(np.outer(STEEPNESS, normal_ranks(np.arange(len(basis.rows)))))
    kurtoses = [_moments(_permuted(basis, shape, np.random.default_rng(seed), 16))[1] for shape in shapes]
    sharing: dict[int, list[int]] = {}
    for at, (skew, kurtosis) in enumerate(map(_moments, scores)):
        is_usual = abs(skew) < MOST_SKEW and kurtosis < MOST_KURTOSIS
        sharing.setdefault(int(np.argmin(np.abs(kurtosis - np.array(kurtoses)))) if is_usual else ~at, []).append(at)
    found: dict[int, Chance] = {}
    for kind, traits in sharing.items():
        largest = _largest(
            region, [windows[at] for at in traits], shapes[kind] if kind >= 0 else scores[~kind], count, seed
        )
        found |= {at: Chance(own**2, len(basis.rows) - basis.rank) for at, own in zip(traits, largest, strict=True)}
    return [found[at] for at in range(len(scores))]


def _moments(values: np.ndarray) -> tuple[float, float]:
    """The skewness and the excess kurtosis, of values with a mean of 0."""
    squares = np.square(unit := values.ravel() / values.std())
    return float(squares @ unit / unit.size), float(squares @ squares / unit.size - 3)


def _permuted(basis: Basis, values: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Freed of the covariates again, and of length 1 (Freedman and Lane, 1983)."""
    vectors, terms = rng.permuted(np.tile(values.astype(np.float32), (count, 1)), axis=1), basis.terms[:, basis.rows]
    vectors -= (vectors @ terms.T) @ terms
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _largest(region: Region, windows: list[slice], values: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The largest |correlation|, as (windows, permutations). Where windows overlap, it is worked out once."""
    ends = np.array([(window.start, window.stop) for window in windows])
    rng, largest = np.random.default_rng(seed), np.zeros((len(windows), count), np.float32)
    for some in cut_every(slice(0, count), max(CELLS_AT_ONCE // len(values), 1)):
        vectors = _permuted(region.basis, values, rng, some.stop - some.start)
        for start, stop in pairwise(np.unique(ends).tolist()):
            inside = (ends[:, 0] <= start) & (stop <= ends[:, 1])
            for run in cut_every(slice(start, stop), VARIANTS_AT_ONCE) if inside.any() else ():
                products = region.products(run, vectors)
                largest[inside, some] = np.maximum(largest[inside, some], np.abs(products, out=products).max(axis=0))
    return largest
