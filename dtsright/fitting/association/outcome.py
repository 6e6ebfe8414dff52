"""The null model of classes, times or counts."""

import math
from dataclasses import replace

import numpy as np

from dtsright.families.base import Family
from dtsright.fitting.association.basis import Basis
from dtsright.fitting.association.null import Null
from dtsright.fitting.newton import fit_without_columns
from dtsright.fitting.scales import with_term
from dtsright.fitting.settings import Settings
from dtsright.messages import warn
from dtsright.stats.sample import Sample

CLEAR_OFFSET = 100  # the information on its slope, which is then known to a tenth
FAR_DEVIANCE = 3  # half a deviance, beyond log(rows): one fit in twenty has a row past it
EVENTS_PER_TERM, FEW_TERMS = 20, 30  # with fewer events, χ² is over 5% too high; the second: as usual studies have
SEPARATED = 0.5  # the information of all rows together, which one case among controls would exceed


class Outcome:
    """They are tested by their likelihood's score."""

    offset_unit = 1.0  # as for a Quantity: what an offset from the polygenic fit is multiplied by

    def __init__(self, sample: Sample, height: int, settings: Settings, offset: np.ndarray | None) -> None:
        """``offset`` is from all chromosomes. The overdispersion is learnt beside it."""
        self.sample, self.height = sample, height
        fit = fit_without_columns(self._shifted(offset), settings)
        self.family, self.coef, self.capped, self.plain = fit.family.for_final_fit(), fit.coef, sample.y, None
        self.information = fit.moments[3]
        if self.information < SEPARATED:
            warn("The covariates tell the outcome of nearly every sample, so the tests mean nothing. Check them.")
        elif self.family.has_events and len(sample.fixed) > max(self.information / EVENTS_PER_TERM, FEW_TERMS):
            warn(
                f"There are too few cases or events for {len(sample.fixed)} covariates and levels, so the p-values "
                "may be too small. Merge rare levels, or leave out some covariates."
            )
        if not self.family.has_events:
            self.capped = _capped(self.family, self._shifted(offset).with_offset(fit.coef @ sample.fixed), sample.y)
        elif offset is not None:
            self.plain = self._fitted(None)[-1]

    def null(self, offset: np.ndarray | None) -> Null:
        sample, family, linear, score = self._fitted(offset)
        basis = Basis(sample.rows, self.height, sample.fixed, family.curvature(linear, sample.y))
        of_mean = None if self.capped is self.sample.y else (family, self.sample.y)
        # Odds and hazard ratios grow when a predictor is adjusted for. This makes them those of a plain test again.
        unit = 1.0 if self.plain is None else float(self.plain @ score / (self.plain @ self.plain))
        return Null(
            basis,
            family,
            replace(sample, fixed=sample.fixed[:0]),
            linear,
            basis.efficient(score),
            family,
            of_mean,
            unit=unit,
        )

    def _shifted(self, offset: np.ndarray | None) -> Sample:
        return self.sample if offset is None else replace(self.sample, offset=self.sample.with_offset(offset))

    def _fitted(self, offset: np.ndarray | None) -> tuple[Sample, Family, np.ndarray, np.ndarray]:
        """A clear offset gets a slope of its own, since odds and hazards are flatter without one chromosome's part."""
        sample, coef = replace(self._shifted(offset), y=self.capped), self.coef
        known = sample.with_offset(np.zeros(len(sample.y)))
        if offset is not None and self.information * offset.var() > CLEAR_OFFSET:
            sample, coef = with_term(sample, offset), np.append(coef, 0)
        linear = known + self.family.calibrated(sample, known, coef) @ sample.fixed
        family = self.family.with_baseline(linear, sample)
        return sample, family, linear, family.score(linear, sample.y)


def _capped(family: Family, linear: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Counts that are too far out to be noise are pulled in, as far as the farthest of the others."""
    far = np.abs(family.outlyingness(linear, y)) > math.sqrt(2 * (math.log(len(y)) + FAR_DEVIANCE))
    if not far.any() or far.all():
        return y
    size, mean = np.abs(family.score(linear, y)) / np.sqrt(family.curvature(linear, y)), family.mean(linear)
    return mean + (y - mean) / np.maximum(size / size[~far].max(), 1)
