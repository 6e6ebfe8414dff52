"""Principal components without their samples: what it takes to project new ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dtsright.inputs.variants.matching import Match
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import logger
from dtsright.models.sums import Weights, find, weighted_sums
from dtsright.stats.algebra import solve

LEAST_OVERLAP = 0.2  # of a component's squared loadings: with less, a weak one drowns in noise
SAME_MOMENTS = 2e-3  # of standardised scores, which other samples match only if there are millions


@dataclass(frozen=True)
class Components:
    features: pd.DataFrame  # as a model's, with each one's ``fill`` as its centre, and its ``scale``
    loadings: np.ndarray  # (components, features), orthonormal, for the standardised features
    variance: np.ndarray
    shrinkage: np.ndarray  # of new samples' scores, beside those of the samples that gave the loadings
    n_samples: int  # of those
    call_rate: float  # in those, weighted by the squared loadings
    named: bool
    n_features: int  # that X had

    @property
    def names(self) -> list[str]:
        return [f"PC{number}" for number in range(1, len(self.loadings) + 1)]

    def equals(self, other: "Components") -> bool:
        return np.array_equal(self.loadings, other.loadings) and self.features.equals(other.features)

    def project(self, table: LabelledMatrix, least: float) -> np.ndarray:
        """The samples' scores, on the scale of the first samples. ``least`` can only lower the overlap needed.

        The very samples that gave the loadings need no correction. Their number, means and variances show who they are.
        """
        plain, corrected = self.placed(table, min(least, LEAST_OVERLAP))
        moments = np.r_[plain.mean(axis=1) / np.sqrt(self.variance), plain.var(axis=1) / self.variance - 1]
        return plain if plain.shape[1] == self.n_samples and (np.abs(moments) < SAME_MOMENTS).all() else corrected

    def placed(self, table: LabelledMatrix, least: float = LEAST_OVERLAP) -> tuple[np.ndarray, np.ndarray]:
        """Least squares on the features that are there, (V V')⁻¹ V x; and the same corrected for new samples.

        Those fall short by ``shrinkage``, and by the share of the loadings whose calls they lack.
        """
        if not len(self.loadings):
            return (np.empty((0, table.matrix.shape[0])),) * 2
        match = find(self.features, self.named, self.n_features, table, "the principal components")
        self._require_overlap(match, least)
        coefs, mass = self.loadings / self.features["scale"].to_numpy(), np.square(self.loadings).mean(axis=0)
        # Sums that differ only in what stands for a missing call differ by the mass of those calls.
        every = [Weights(self.features, coefs, match)]
        every += [Weights(self.features.assign(fill=fill), mass[None], match) for fill in (0.0, 1.0)]
        (sums, at_zero, at_one), (match, *_) = weighted_sums(every, table)
        present = self._require_overlap(match, least)
        if len(match.lost):
            logger.info("The components are projected from %d of their %d features.", present.shape[1], coefs.shape[1])
        plain = solve(present @ present.T, sums - (coefs @ self.features["fill"].to_numpy())[:, None])
        called = (1 - (at_one - at_zero)) / np.square(present).mean(axis=0).sum()
        return plain, plain * self.call_rate / np.maximum(called, LEAST_OVERLAP) / self.shrinkage[:, None]

    def _require_overlap(self, match: Match, least: float) -> np.ndarray:
        present = np.delete(self.loadings, match.lost["row"].to_numpy(), axis=1)
        if (share := np.square(present).sum(axis=1).min()) < least or present.shape[1] < len(present):
            raise ValueError(
                f"The data have only {present.shape[1]:,} of the {len(self.features):,} features of the principal "
                f"components, with {share:.0%} of their weight, so samples cannot be projected. Fit again with "
                "--extract of this cohort's features (its .bim or .pvar will do), or use the genetic score alone."
            )
        return present
