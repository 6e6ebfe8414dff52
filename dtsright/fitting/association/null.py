"""A response without the variant: each row's score s, whose mean falls by w for a unit of η, and whose variance is φ w.

A column x, freed of the covariates, then has the score U = Σ x s, the information I = Σ w x², the estimate β = U / I,
and z = U / √(φ I).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dtsright.families.base import Family, Fit
from dtsright.fitting.association.basis import Basis
from dtsright.fitting.association.exact import Exact
from dtsright.fitting.newton import fit_without_columns
from dtsright.fitting.scales import RANKS, RESIDUAL_RANKS, on_scale, with_term
from dtsright.fitting.settings import Settings
from dtsright.kernels.genotypes import Vectors
from dtsright.passes.checkpoint import digest
from dtsright.stats.algebra import without_terms
from dtsright.stats.bounded_score import BoundedScore, most_powerful
from dtsright.stats.ranks import MANY_TIES, commonest, is_skewed
from dtsright.stats.saddlepoint import Empirical, RowLoss
from dtsright.stats.sample import Sample
from dtsright.stats.scaling import without_wild

SCORE_BYTES, EXCESS_BYTES = 2, 4  # the first moves a z by under 0.001; the second's squares span many powers of ten
LOCATION_STEPS = 3
TUNING_ROWS = 30_000
TAIL_QUANTILE, TAIL_REACH = 0.02, 6  # a log-normal trait loses 0.3% of its slope on the ranks beyond that
CLEAR_OFFSET = 100  # the information on its slope, which is then known to a tenth
FAR_DEVIANCE = 3  # half a deviance, beyond log(rows): one fit in twenty has a row past it


@dataclass(frozen=True)
class Null:
    basis: Basis
    loss: RowLoss
    sample: Sample  # with y as it is tested, and with the offset
    linear: np.ndarray
    score: np.ndarray  # of the sample's rows, free of the covariates
    family: Family
    # Where the test bounds y or takes its ranks: the loss and the y whose target is the mean.
    of_mean: tuple[RowLoss, np.ndarray] | None = None
    is_ranked: bool = False
    unit: float = 1.0  # of β
    inflation: float = 1.0  # of U's variance, by relatives
    exact: Exact | None = None

    @cached_property
    def weight(self) -> np.ndarray:
        return self.basis.weight[self.basis.rows]

    @cached_property
    def pearson(self) -> np.ndarray:
        return self.score / np.sqrt(np.where(self.weight > 0, self.weight, np.inf))

    @property
    def degrees(self) -> int:
        return len(self.score) - len(self.basis.terms)

    @cached_property
    def dispersion(self) -> float:
        return 1.0 if self.family.has_events else float(self.pearson @ self.pearson / self.degrees)

    @cached_property
    def shape(self) -> tuple[float, float]:
        """The scores' skewness and excess kurtosis."""
        squares = np.square(unit := self.score / self.score.std())
        return float(squares @ unit / len(unit)), float(squares @ squares / len(unit) - 3)

    @cached_property
    def empirical(self) -> Empirical:
        return Empirical(self.pearson / self.pearson.std())

    @cached_property
    def scores(self) -> Vectors:
        return Vectors(self.basis.spread(self.score)[None], SCORE_BYTES)

    @cached_property
    def excess(self) -> tuple[Vectors, Vectors]:
        """What the scores of the mean have beyond these; and its squares."""
        assert self.of_mean
        loss, y = self.of_mean
        excess = self.basis.spread(self.basis.efficient(loss.score(self.linear, y)) - self.score)[None]
        return Vectors(excess, EXCESS_BYTES), Vectors(excess**2, EXCESS_BYTES)


class Quantity:
    """A number. It is tested on the scale that suits it, in the units of y, by a bounded score if that is sharper."""

    def __init__(
        self, sample: Sample, height: int, settings: Settings, scaled: np.ndarray | None, bases: dict[str, Basis]
    ) -> None:
        """``scaled`` is y as the polygenic fit had it, if there was one. Responses may share ``bases``."""
        self.family, self.values, self.has_ties = (
            settings.family,
            without_wild(sample.y),
            commonest(sample)[1] > MANY_TIES,
        )
        null = None
        if (y := scaled) is None:
            y = _on_plain_scale(sample, null := fit_without_columns(sample, settings), self.has_ties)
        self.sample, self.is_ranked = replace(sample, y=y), not np.array_equal(y, sample.y)
        if null is None or self.is_ranked:
            null = fit_without_columns(self.sample, settings)
        self.linear = null.coef @ sample.fixed
        if (key := digest(sample.rows, sample.fixed)) not in bases:
            bases[key] = Basis(sample.rows, height, sample.fixed, sample.weight)
        self.basis = bases[key]

    def null(self, offset: np.ndarray | None) -> Null:
        basis, y = self.basis, self.sample.y
        linear = self.linear if offset is None else self.linear + basis.efficient(offset)
        some = slice(None, None, 1 + len(y) // TUNING_ROWS)
        loss = BoundedScore() if self.has_ties else most_powerful((y - linear)[some])
        for _ in range(LOCATION_STEPS):  # a step with a slope of 1 cannot overshoot
            linear = linear + basis.step(loss.slope * loss.score(linear, y))
        loss = replace(loss, slope=loss.slope * float(loss.curvature(linear, y).mean()))
        of_mean = (BoundedScore(), self.values) if self.is_ranked or loss.width < np.inf else None
        score = basis.efficient(loss.score(linear, y))
        return Null(basis, loss, _bare(self.sample), linear, score, self.family, of_mean, self.is_ranked)


class Outcome:
    """Classes, times or counts, which are tested by their likelihood's score."""

    def __init__(self, sample: Sample, height: int, settings: Settings, offset: np.ndarray | None) -> None:
        """``offset`` is from all chromosomes. The overdispersion is learnt beside it."""
        self.sample, self.height = sample, height
        fit = fit_without_columns(self._shifted(offset), settings)
        self.family, self.coef, self.capped, self.plain = fit.family.for_final_fit(), fit.coef, sample.y, None
        self.information = fit.moments[3]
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
        return Null(basis, family, _bare(sample), linear, basis.efficient(score), family, of_mean, unit=unit)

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


def _bare(sample: Sample) -> Sample:
    return replace(sample, fixed=sample.fixed[:1])


def _on_plain_scale(sample: Sample, null: Fit, has_ties: bool) -> np.ndarray:
    """With skew or many ties, normal ranks: of y or of its residuals, whichever leaves the more even spread.

    They get the units of y from its slope on them, which by Stein's lemma is also a small effect's.
    """
    if not (has_ties or is_skewed(sample.y - null.coef @ sample.fixed)):
        return sample.y
    scales = [RANKS] if has_ties or len(sample.fixed) == 1 else [RANKS, RESIDUAL_RANKS]
    candidates = [on_scale(scale, sample, null).y for scale in scales]
    fitted = null.coef @ sample.fixed - null.coef @ sample.fixed.mean(axis=1)
    pairs = [(ranks, without_terms(ranks, sample.fixed, sample.weight)) for ranks in candidates]
    ranks, left = min(pairs, key=lambda pair: abs(np.abs(pair[1]) @ fitted) / pair[1].std())
    y = sample.y if ranks is candidates[0] else sample.y - fitted
    middle, ends = np.median(y), np.quantile(y, [TAIL_QUANTILE, 1 - TAIL_QUANTILE])
    reach = TAIL_REACH * np.abs(ends - middle).max() or np.inf
    return ranks * (np.clip(y, middle - reach, middle + reach) @ left) / (left @ left)


def _capped(family: Family, linear: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Counts that are too far out to be noise are pulled in, as far as the farthest of the others."""
    far = np.abs(family.outlyingness(linear, y)) > math.sqrt(2 * (math.log(len(y)) + FAR_DEVIANCE))
    if not far.any() or far.all():
        return y
    size, mean = np.abs(family.score(linear, y)) / np.sqrt(family.curvature(linear, y)), family.mean(linear)
    return mean + (y - mean) / np.maximum(size / size[~far].max(), 1)
