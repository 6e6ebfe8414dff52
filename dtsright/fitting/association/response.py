"""One response's null model for each chromosome."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dtsright.fitting.association.background import Background
from dtsright.fitting.association.basis import Basis
from dtsright.fitting.association.exact import Kinship
from dtsright.fitting.association.null import Null
from dtsright.fitting.association.outcome import Outcome
from dtsright.fitting.association.quantity import Quantity
from dtsright.fitting.association.relatives import Relatives
from dtsright.fitting.scales import with_term
from dtsright.fitting.settings import Settings
from dtsright.passes.checkpoint import digest
from dtsright.stats.algebra import single, without_terms
from dtsright.stats.sample import Sample
from dtsright.stats.stack import mapped

UNKNOWN = -1  # a chromosome
COVERED = 0.05  # of a term's variance: with no more left, the covariates have it already


@dataclass
class Tester:
    sample: Sample
    settings: Settings
    height: int  # of X
    bases: dict[str, Basis]  # that responses share
    background: Background | None = None
    relatives: Relatives | None = None
    kinship: Kinship | None = None
    # By whether sex is a covariate: the response, its null model beside all chromosomes, and ``share_taken`` there.
    _fitted: dict[bool, tuple[Quantity | Outcome, Null, float]] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        """Its data, for a checkpoint."""
        sample = self.sample
        return digest(self.settings.family.name, sample.rows, sample.y, mapped(sample.fixed, single), sample.offset)

    def null(self, chromosome: int, males: np.ndarray | None = None) -> Null:
        """On X the ``males`` vary twice as much, and may differ in the trait too, so sex is a covariate there.

        A variant whose chromosome is ``UNKNOWN`` may be in any part of the polygenic fit, so it gets no offset.
        """
        if (by_sex := males is not None) not in self._fitted:
            self._fitted[by_sex] = self._fit(self.sample if males is None else with_new_terms(self.sample, males[None]))
        fitted, null, taken = self._fitted[by_sex]
        if self.kinship:
            return replace(null, exact=self.kinship.model(null.basis, chromosome, null.pearson))
        if not self.background:
            return null
        taken, offset = (0.0, None) if chromosome == UNKNOWN else (taken, self.background.offset(chromosome, taken))
        null = fitted.null(offset)
        inflation = self.relatives.inflation(null) if self.relatives else 1.0
        return replace(null, inflation=inflation, unit=null.unit / (1 - taken))

    def _fit(self, sample: Sample) -> tuple[Quantity | Outcome, Null, float]:
        offset = self.background.offset() if self.background else None
        fitted = (
            Quantity(sample, self.height, self.settings, self.background, self.bases)
            if self.settings.family.is_least_squares
            else Outcome(sample, self.height, self.settings, offset)
        )
        null = fitted.null(offset)
        if offset is None or not self.relatives:
            return fitted, null, 0.0
        return fitted, null, self.relatives.share_taken(null, fitted.offset_unit * offset)


def with_new_terms(sample: Sample, terms: np.ndarray) -> Sample:
    """Adds those of the (terms, all rows) that its covariates do not already hold."""
    for term in terms[:, sample.rows].astype(float):
        if np.ptp(term) and without_terms(term, sample.fixed, sample.weight).var() > COVERED * term.var():
            sample = with_term(sample, (term - term.mean()) / term.std())
    return sample
