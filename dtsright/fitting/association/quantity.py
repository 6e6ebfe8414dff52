"""The null model of a number: the scale on which it is tested, and its score."""

from dataclasses import replace

import numpy as np

from dtsright.families.base import Fit
from dtsright.fitting.association.background import Background
from dtsright.fitting.association.basis import Basis
from dtsright.fitting.association.null import Null
from dtsright.fitting.newton import fit_without_columns
from dtsright.fitting.polygenic.leave_one_out import score_slopes
from dtsright.fitting.scales import RANKS, RESIDUAL_RANKS, on_scale
from dtsright.fitting.settings import Settings
from dtsright.passes.checkpoint import digest
from dtsright.stats.bounded_score import BoundedScore, most_powerful
from dtsright.stats.ranks import MANY_TIES, commonest, is_skewed
from dtsright.stats.sample import Sample
from dtsright.stats.scaling import without_wild

LOCATION_STEPS = 3
TUNING_ROWS = 30_000
TAIL_QUANTILE, TAIL_REACH = 0.02, 6  # a log-normal trait loses 0.3% of its slope on the ranks beyond that
CLEAR_PREDICTION = 10  # a z, below which the polygenic fit's scale, and above all its unit, are mostly chance


class Quantity:
    """It is tested on the scale that suits it, in the units of y, by a bounded score if that is sharper."""

    def __init__(
        self, sample: Sample, height: int, settings: Settings, background: Background | None, bases: dict[str, Basis]
    ) -> None:
        """Responses with the same rows and covariates share one of the ``bases``."""
        if (key := digest(sample.rows, sample.fixed)) not in bases:
            bases[key] = Basis(sample.rows, height, sample.fixed, sample.weight)
        self.basis, self.family, self.values = bases[key], settings.family, without_wild(sample.y)
        self.has_ties, self.offset_unit, null = commonest(sample)[1] > MANY_TIES, 1.0, None
        if background and self._is_clear(background, sample.y):
            y = background.scaled
        else:
            y = self._on_plain_scale(sample, null := fit_without_columns(sample, settings))
            if background and not (np.array_equal(y, sample.y) and np.array_equal(y, background.scaled)):
                self.offset_unit = self._slope(y, background.scaled)
        self.sample, self.is_ranked = replace(sample, y=y), not np.array_equal(y, sample.y)
        if null is None or self.is_ranked:
            null = fit_without_columns(self.sample, settings)
        self.linear = null.coef @ sample.fixed
        # A robust fit of many covariates draws the small residuals in, which would pass for a sharp peak in the noise.
        slopes, share = score_slopes(null.family, self.linear, y), self.basis.rank / len(y)
        self._drawn_in = null.family.score(self.linear, y) * left_out_variance(slopes, share)

    def null(self, offset: np.ndarray | None) -> Null:
        basis, y = self.basis, self.sample.y
        linear = self.linear if offset is None else self.linear + self.offset_unit * basis.efficient(offset)
        some = slice(None, None, 1 + len(y) // TUNING_ROWS)
        loss = BoundedScore() if self.has_ties else most_powerful((y - linear + self._drawn_in)[some])
        for _ in range(LOCATION_STEPS):  # a step with a slope of 1 cannot overshoot
            linear = linear + basis.step(loss.slope * loss.score(linear, y))
        loss = replace(loss, slope=loss.slope * float(loss.curvature(linear, y).mean()))
        of_mean = (BoundedScore(), self.values) if self.is_ranked or loss.width < np.inf else None
        score = basis.efficient(loss.score(linear, y))
        return Null(
            basis,
            loss,
            replace(self.sample, fixed=self.sample.fixed[:0]),
            linear,
            score,
            self.family,
            of_mean,
            self.is_ranked,
        )

    def _is_clear(self, background: Background, y: np.ndarray) -> bool:
        offset, scaled = (self.basis.efficient(each) for each in (background.offset(), _tamed(background.scaled)))
        error = np.linalg.norm(offset) * scaled.std()
        return bool(offset @ scaled > CLEAR_PREDICTION * error and self._slope(y, background.scaled) > 0)

    def _on_plain_scale(self, sample: Sample, null: Fit) -> np.ndarray:
        """With skew or many ties, normal ranks: of y or of its residuals, whichever leaves the more even spread.

        They get the units of y from its slope on them, which by Stein's lemma is also a small effect's.
        """

        def unevenness(ranks: np.ndarray) -> float:
            left = self.basis.efficient(ranks)
            return float(abs(np.abs(left) @ fitted) / left.std())

        fitted = (fitted := null.coef @ sample.fixed) - fitted.mean()
        if not (self.has_ties or is_skewed(sample.y - fitted)):
            return sample.y
        y, ranks = sample.y, on_scale(RANKS, sample, null).y
        if len(sample.fixed) > 1 and not self.has_ties:
            others = on_scale(RESIDUAL_RANKS, sample, null).y
            y, ranks = (y - fitted, others) if unevenness(others) < unevenness(ranks) else (y, ranks)
        return ranks * self._slope(y, ranks)

    def _slope(self, y: np.ndarray, x: np.ndarray) -> float:
        """Of y on x, beside the covariates."""
        left = self.basis.efficient(_tamed(x))
        return float(_tamed(y) @ left / (left @ left or 1))


def left_out_variance(slopes: np.ndarray, share: float) -> float:
    """The v for which a residual, had its row been left out, is larger by v times its score.

    ``share`` is the terms over the rows. It is the mean of v ψ' / (1 + v ψ') (El Karoui and others, 2013).
    """
    variance = share / slopes.mean()
    for _ in range(LOCATION_STEPS):
        variance = share / np.mean(slopes / np.maximum(1 + variance * slopes, 0.5))
    return float(variance)


def _tamed(values: np.ndarray) -> np.ndarray:
    middle, ends = np.median(values), np.quantile(values, [TAIL_QUANTILE, 1 - TAIL_QUANTILE])
    reach = TAIL_REACH * np.abs(ends - middle).max() or np.inf
    return np.clip(values - middle, -reach, reach)
