"""The polygenic background of a chromosome: each row's leave-one-out prediction from all the others."""

from dataclasses import dataclass

import numpy as np

from dtsright.fitting.estimate import Estimate
from dtsright.passes.engine import Engine
from dtsright.passes.predictions import predict
from dtsright.stats.sample import Sample


@dataclass(frozen=True)
class Background:
    parts: dict[int, np.ndarray]  # of the fit's prediction, by chromosome
    shares: dict[int, float]  # of the variants, likewise
    own: np.ndarray  # by which each row has moved its prediction

    def offset(self, chromosome: int | None = None, taken: float = 0.0) -> np.ndarray:
        """Σ over the other chromosomes of their part, less their share of the row's own move.

        Fitted alone, they would also have ``taken`` a share of this one's part, by way of relatives.
        """
        others = [number for number in self.parts if number != chromosome]
        total = np.sum([self.parts[number] for number in others], axis=0, dtype=float)
        if chromosome in self.parts:
            total += taken * self.parts[chromosome]
        return total - sum(self.shares[number] for number in others) * self.own


def backgrounds(engine: Engine, chromosomes: np.ndarray, fits: list[tuple[Sample, Estimate]]) -> list[Background]:
    """For each polygenic fit, from one pass. ``chromosomes`` numbers those of the engine's columns."""
    coefs, fills = np.zeros((2, len(fits), len(chromosomes)))
    for number, (_, fit) in enumerate(fits):
        coefs[number, fit.columns], fills[number, fit.columns] = (
            fit.coef[fit.fixed :] / fit.scaling.scale,
            fit.scaling.fill,
        )
    parts: list[dict[int, np.ndarray]] = [{} for _ in fits]
    for chromosome in np.unique(chromosomes).tolist():
        columns = np.flatnonzero(chromosomes == chromosome)
        coef, fill = coefs[:, columns], fills[:, columns]
        sums = predict(engine, columns, coef, fill)[0] - (coef * fill).sum(axis=1, keepdims=True)
        for own, total, (sample, _) in zip(parts, sums, fits, strict=True):
            own[chromosome] = total[sample.rows].astype(np.float32)
    shares, found = dict(enumerate(np.bincount(chromosomes) / len(chromosomes))), []
    for own, (sample, fit) in zip(parts, fits, strict=True):
        assert fit.learnt
        fitted = sample.with_offset(fit.coef[: fit.fixed] @ sample.fixed + np.sum([*own.values()], axis=0, dtype=float))
        found.append(Background(own, shares, fitted - fit.learnt.left_out))
    return found
