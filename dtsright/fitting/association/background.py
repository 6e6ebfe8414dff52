"""The polygenic background of a chromosome: each row's leave-one-out prediction from all the others."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtsright.fitting.estimate import Estimate
from dtsright.kernels.columns import Columns
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays
from dtsright.passes.windows import WindowPass
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample

COEFFICIENT_BYTES = 2


@dataclass(frozen=True)
class Background:
    parts: dict[int, np.ndarray]  # of the fit's prediction, by chromosome
    shares: dict[int, float]  # of the variants, likewise
    total: np.ndarray  # of the parts
    own: np.ndarray  # by which each row has moved its prediction
    scaled: np.ndarray  # y on the scale of the fit

    def offset(self, chromosome: int | None = None, taken: float = 0.0) -> np.ndarray:
        """Σ over the other chromosomes of their part, less their share of the row's own move.

        Fitted alone, they would also have ``taken`` a share of this one's part, by way of relatives.
        """
        share = sum(self.shares[number] for number in self.parts if number != chromosome)
        left_out = (1 - taken) * self.parts[chromosome].astype(float) if chromosome in self.parts else 0
        return self.total - left_out - share * self.own


def backgrounds(engine: Engine, chromosomes: np.ndarray, fits: list[tuple[Sample, Estimate]]) -> list[Background]:
    """For each polygenic fit, from one pass. ``chromosomes`` numbers those of the engine's columns."""
    coefs, fills = np.zeros((2, len(fits), len(chromosomes)), np.float32)
    for coef, fill, (_, fit) in zip(coefs, fills, fits, strict=True):
        coef[fit.columns], fill[fit.columns] = fit.coef[fit.fixed :] / fit.scaling.scale, fit.scaling.fill
    (totals,) = engine.run(_Parts(chromosomes, coefs, fills))
    shares, found = dict(enumerate(np.bincount(chromosomes) / len(chromosomes))), []
    for number, (sample, fit) in enumerate(fits):
        assert fit.learnt
        parts = {int(chromosome): sums[number, sample.rows] for chromosome, sums in totals.items()}
        total = sum(parts.values(), np.zeros(len(sample.y)))
        own = sample.with_offset(fit.coef[: fit.fixed] @ sample.fixed + total) - fit.learnt.left_out
        found.append(Background(parts, shares, total, own, fit.learnt.scaled))
    return found


@dataclass
class _Parts(WindowPass):
    """The (fits, rows) predictions from each chromosome's centred columns, by its number as text."""

    chromosomes: np.ndarray
    coefs: np.ndarray  # (fits, columns)
    means: np.ndarray
    stage = "Predicting from each chromosome"

    def key(self) -> Any:
        return self.stage, self.chromosomes, self.coefs

    def work(self, windows: Iterator[tuple[slice, Columns]]) -> Arrays:
        totals: Arrays = {}
        for columns, values in windows:
            for chromosome in np.unique(own := self.chromosomes[columns]):
                if (name := str(chromosome)) not in totals:
                    totals[name] = np.zeros((len(self.coefs), values.height))
                coefs, means = (each[:, columns].astype(float) for each in (self.coefs, self.means))
                values.combine(coefs * (own == chromosome), Scaling.about(means), totals[name], COEFFICIENT_BYTES)
        return {name: total.astype(np.float32) for name, total in totals.items()}

    @staticmethod
    def combine(results: list[Arrays]) -> Arrays:
        totals: Arrays = {}
        for result in results:
            totals |= {name: totals.get(name, 0) + total for name, total in result.items()}
        return totals
