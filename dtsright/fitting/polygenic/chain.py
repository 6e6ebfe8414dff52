"""The state of the polygenic fit from one pass to the next."""

from typing import Any

import numpy as np

from dtsright.families.base import Family, Fit
from dtsright.fitting.polygenic.leave_one_out import (
    DITHER_PASSES,
    Dither,
    LeftOut,
    left_out_score,
    left_out_variances,
    score_slopes,
)
from dtsright.fitting.polygenic.prior import Prior
from dtsright.fitting.polygenic.summaries import Summarising
from dtsright.fitting.polygenic.update import Update
from dtsright.fitting.workspace import Workspace
from dtsright.kernels.genotypes import Ordered
from dtsright.passes.reader import Arrays
from dtsright.stats.algebra import gram, single, solve, times
from dtsright.stats.sample import Sample
from dtsright.stats.stack import Stacked, spread

STEP_LENGTHS = (0.75 ** np.arange(12)).tolist()
LONGEST_SWING = 1.25  # of a step; swings die away quickly below this, and grow from 2
LEAST_RESPONSE = 0.75  # a window whose curvature is cut by more would overshoot
SCORE_PASSES = 8  # in which the score is learnt. Later, a chance bend in it would gather residuals there, and grow.
RECENCY = 3  # the average weighs a pass by its number to this power, so the first ones fade


class Chain:
    """What both samplers share. ``mean`` has the running means of the passes, which are the estimate."""

    exact: bool  # whether η follows the sample, or the posterior mean
    iterations: int  # within a window, at each visit
    slope_range: float  # how far from 1 the calibration slope is apt to be

    def __init__(self, workspace: Workspace, sample: Sample, null: Fit, seed: int) -> None:
        self.workspace, self.sample, self.seed, self.family = workspace, sample, seed, null.family
        self.fixed_gram = gram(sample.fixed, sample.weight)
        self.fixed_coef, self.linear = null.coef, sample.with_offset(null.coef @ sample.fixed)
        size, information = null.family.prior_scales(self.linear, sample.y, sample.weight)
        self.summariser = Summarising(
            np.array(self.on_all_rows(sample.weight), float), self.on_all_rows(sample.fixed), workspace.centred
        )
        self.prior = Prior(size, information * sample.size, workspace.features, accelerated=not self.exact)
        self.coef, self.state, self.unit, self.fill = np.zeros((4, workspace.features))
        self.stiffness = np.full(workspace.features, 1 if null.family.is_least_squares else np.nan, np.float32)
        self.passes, self.size, self.new_noise = 0, sample.size, True
        self.moves: list[float] = []
        self.mean: Arrays = {}

    def next_update(self) -> Update:
        score, curvature = self._quadratic()
        curvature *= self.sample.size / self.size  # a scale may leave out rows that the Gram matrices have
        return Update(
            self.summariser, Ordered(self.on_all_rows(single(score))), times(self.sample.fixed, score), curvature,
            self.prior.variances, self.prior.shares, self.prior.tilt, self.iterations, self.exact,
            (self.seed, self.passes), self.coef, self.state, self.stiffness,
        )  # fmt: skip

    def take(self, result: Arrays) -> None:
        """Adds a pass to the running means, and takes an EM step on the prior."""
        self.passes += 1
        change = result["change"][self.sample.rows] - result["explained"] @ self.sample.fixed
        if (length := self._step_length(change)) < 1:
            result = result | {"coef": self.coef + length * (result["coef"] - self.coef)}
        share = (RECENCY + 1) / (self.passes + RECENCY)
        self.moves.append(share * float(np.linalg.norm(result["coef"] - self.coef)))
        self.coef, self.state, self.unit, self.fill = (result[name] for name in ("coef", "state", "unit", "fill"))
        self.stiffness = result["stiffness"]
        self.linear = self.linear + length * change
        self.fixed_coef = self.fixed_coef - length * result["explained"]
        self.prior.learn(result["counts"], result["tilting"])
        now = {"coef": self.coef, "fixed": self.fixed_coef, "linear": self.linear, "effects": self.prior.effects}
        now |= self._noted(result, length, change)
        self.mean = {name: (1 - share) * self.mean.get(name, 0) + share * value for name, value in now.items()}

    def change_scale(self, sample: Sample, family: Family, step: np.ndarray) -> None:
        """Goes on with another y, on which the effects are as large, and the fixed terms' differ by ``step``."""
        self.sample, self.family, self.new_noise = sample, family, True
        self.fixed_gram = gram(sample.fixed, sample.weight)
        self._move_fixed(step)
        self.mean["fixed"] = self.mean["fixed"] + step
        self.mean["linear"] = self.mean["linear"] + step @ sample.fixed

    def genetic(self, linear: np.ndarray) -> np.ndarray:
        """The features' part of a linear prediction, beyond what the fixed terms explain."""
        sample = self.sample
        linear = linear if sample.offset is None else linear - sample.offset
        return linear - solve(self.fixed_gram, times(sample.fixed, sample.weight * linear)) @ sample.fixed

    def on_all_rows(self, values: Stacked) -> Any:
        return spread(values, self.sample.rows, self.workspace.matrix.shape[0])

    def _fit_noise(self, prediction: np.ndarray) -> None:
        self.family = self.family.with_baseline(self.linear, self.sample)
        self.family = self.family.with_fitted_noise(prediction, self.sample.y, self.sample.weight, self.new_noise)
        self.new_noise = False

    def _score_fixed(self, score: np.ndarray, information: float) -> None:
        """A step of Fisher scoring on the fixed terms."""
        self._move_fixed(solve(information * self.fixed_gram, times(self.sample.fixed, self.sample.weight * score)))

    def _move_fixed(self, step: np.ndarray) -> None:
        self.fixed_coef, self.linear = self.fixed_coef + step, self.linear + step @ self.sample.fixed

    def left_out(self, mean: Arrays) -> LeftOut:
        raise NotImplementedError

    def _quadratic(self) -> tuple[np.ndarray, float]:
        """The rows' weighted scores, and their mean curvature."""
        raise NotImplementedError

    def _noted(self, result: Arrays, length: float, change: np.ndarray) -> Arrays:
        """What else to average."""
        raise NotImplementedError

    def _step_length(self, change: np.ndarray) -> float:
        return 1.0


class GibbsChain(Chain):
    """η follows the sampled effects, and the noise and the prior are learnt by stochastic EM."""

    exact, iterations, slope_range = True, 2, 0.1

    def left_out(self, mean: Arrays) -> LeftOut:
        posterior = np.maximum(mean["squares"] - mean["genetic"] ** 2, 0)
        variances = left_out_variances(posterior, mean["slope"])
        linear = mean["linear"] - variances * mean["score"]
        return LeftOut(linear, self.genetic(linear), float(np.average(variances, weights=self.sample.weight)))

    def _quadratic(self) -> tuple[np.ndarray, float]:
        y, weight = self.sample.y, self.sample.weight
        self._fit_noise(self.linear)
        information = max(self.family.information(self.linear, y, weight), 1 / self.sample.size)
        self._score_fixed(self.family.score(self.linear, y), information)
        return weight * self.family.score(self.linear, y), information

    def _noted(self, result: Arrays, length: float, change: np.ndarray) -> Arrays:
        genetic, y, weight = self.genetic(self.linear), self.sample.y, self.sample.weight
        return {
            "expected": result["expected"],
            "genetic": genetic,
            "squares": genetic**2,
            "score": weight * self.family.sampling_score(self.linear, y),
            "slope": weight * score_slopes(self.family, self.linear, y),
        }


class MeanChain(Chain):
    """η follows the posterior mean, as in approximate message passing.

    The scores and the noise are those of the leave-one-out predictions. A row's own residual would not do: the fit
    shrinks small ones most, so the noise would seem ever more peaked, and the effects ever surer.
    """

    exact, iterations, slope_range = False, 15, 0.3

    def __init__(self, workspace: Workspace, sample: Sample, null: Fit, seed: int) -> None:
        super().__init__(workspace, sample, null, seed)
        self.variance = 0.0  # of a leave-one-out prediction
        self.own, self.score = np.zeros((2, len(sample.y)))  # how far each row has moved its η; its weighted score
        self.slope = self.curvature = 0.0  # of an average row's score, before and after that is scaled
        # Under LD between windows, each has only the share 1 / (1 + overlap v c) of its information; see Dither.
        self.overlap, self.response = 0.0, 1.0
        self.dither = Dither(sample, seed)

    def left_out(self, mean: Arrays) -> LeftOut:
        share, error = self.dither.response()
        linear, variance = mean["linear"] - share * mean["own"], float(mean["variance"])
        of_one_probe = 2 * variance / max(self.curvature * self.sample.size, 1)  # the variance of Hutchinson's estimate
        doubt = float(np.sqrt((error * variance) ** 2 + of_one_probe))
        return LeftOut(linear, self.genetic(linear), variance, doubt, -mean["own"] * doubt / max(variance, 1e-300))

    def _scores(self, shift: np.ndarray | float = 0.0) -> np.ndarray:
        return left_out_score(self.family, self.linear - self.own + shift, self.sample.y, self.variance)

    def _quadratic(self) -> tuple[np.ndarray, float]:
        """Scaled as a quasi-likelihood, so that the scores' variance is their slope even if the family is wrong."""
        weight, size = self.sample.weight, self.sample.size
        self._fit_noise(left_out := self.linear - self.own)
        if self.passes < SCORE_PASSES:
            self.family = self.family.with_efficient_score(left_out, self.sample.y, weight)
        slopes = score_slopes(self.family, left_out, self.sample.y, self.variance)
        self.slope = max(weight @ slopes, 1) / size
        self._score_fixed(self._scores(), self.slope)
        score = self.dither.added(weight * self._scores(), self.passes)
        factor = self.slope * size / max(score @ score, 1e-300)
        self.score = factor * score
        self.curvature = factor * self.slope
        return self.score, self.response * self.curvature

    def _noted(self, result: Arrays, length: float, change: np.ndarray) -> Arrays:
        summed = float(result["posterior_variance"][0]) / self.summariser.weight.sum()
        self.response = max(1 / (1 + self.overlap * self.curvature * summed), LEAST_RESPONSE)
        self.variance = self.response * summed
        self.own = self.own + length * result["share"].item() * (self.variance * self.score - self.own)
        self.dither.note(self.passes, self.linear, self.own)
        if self.passes == 2 * DITHER_PASSES and summed > 0:  # later responses follow the overlap, and cannot tell it
            self.response = float(np.clip(self.dither.response()[0], LEAST_RESPONSE, 1))
            self.overlap = (1 / self.response - 1) / (self.curvature * summed)
            self.variance, self.own = self.response * summed, self.response * self.own
            self.mean |= {name: self.response * self.mean[name] for name in ("own", "variance")}
            self.dither.foretold = [self.response * each for each in self.dither.foretold]
        return {"own": self.own, "variance": np.array(self.variance)}

    def _step_length(self, change: np.ndarray) -> float:
        """A line search: the share of a pass's change in η at which the score falls about as far as the pass assumed.

        With rare cases and strong effects, the few rows at high risk hold nearly all the information. Along the effects
        the loss then curves several times as sharply as in the average row, and whole steps would swing ever wider.
        """
        if self.family.is_least_squares:
            return 1.0
        weighted = self.sample.weight * change
        before, assumed = weighted @ self._scores(), self.slope * (weighted @ change)
        for length in STEP_LENGTHS:
            if before - weighted @ self._scores(length * change) <= LONGEST_SWING * assumed:
                break
        return length
