"""Two classes, of which the second counts as a case."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from dtsright.arguments import ClassWeight
from dtsright.extras import special
from dtsright.families.base import Family, Final, Fit, Refit
from dtsright.families.classes import class_weights, coded_classes, named_classes, two_classes
from dtsright.families.coding import Response
from dtsright.families.separation import firth
from dtsright.families.working import WEAK_RIDGE, Terms
from dtsright.stats.metrics import Measure, Statistic, auc, calibration, mean_loss
from dtsright.stats.r_squared import nagelkerke
from dtsright.stats.regression import Rows
from dtsright.stats.sample import Sample

FLIPPED_LABELS = 0.1  # expected in the whole sample
FEWEST_CASES = 5  # of the rarer class, in a response among many
RELATIVE_RISK = 3  # a shrunken fit seldom gives a row over this many times the average curvature


@dataclass(frozen=True)
class Logistic(Family):
    """The plain loss is log(1 + exp(η)) - y η.

    The working loss allows a tiny rate of wrong labels, so that one far, mislabelled row cannot drag a fit: a label's
    probability is flip_rate + (1 - 2 flip_rate) expit(±η).
    """

    flip_rate: float = 0.0
    class_weight: ClassWeight = field(default=None, compare=False)

    name = title = "logistic"
    estimator = "TSRightClassifier"
    weight_type = "log(OR)"
    effect = "odds_ratio"
    r_squared_name = "R² (Nagelkerke's)"
    variance_scale = "liability"
    coefficient_note = "Coefficients are log odds of {1} against {0}."
    output_note = "The probability{whose} is that of the class {1!r}."
    class_count, has_events = 2, True
    absorbs_error = True  # the log odds are then those given the prediction, which are a little flatter
    longest_step = 1e3  # the loss flattens as the fit improves
    ridge = WEAK_RIDGE

    def value(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        # log1p is several times slower than log, for digits that no mean of losses keeps.
        return np.log(1 + np.exp(-np.abs(prediction))) + np.maximum(prediction, 0) - y * prediction

    def derivative(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 0.5 * np.tanh(0.5 * prediction) + (0.5 - y)  # several times quicker than expit

    def curvature(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        chance = special.expit(prediction)
        return chance * (1 - chance)

    def mean(self, prediction: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -prediction))

    def baseline_loss(self, y: np.ndarray) -> float:
        return float(np.log(2))

    def check(self, y: np.ndarray) -> None:
        if not np.isin(y, (0, 1)).all():
            classes = np.unique(y)
            raise ValueError(
                f"The logistic loss needs two classes, labelled 0 and 1, but y has {len(classes)}: "
                f"{classes[:5].tolist()}. Recode y; TSRightClassifier takes any two labels."
            )

    def encode(self, y: np.ndarray, weight: np.ndarray, centred: bool, labels: tuple[str, ...] | None) -> Response:
        classes = two_classes(y)
        target, classes = (y == classes[1]).astype(np.float64), named_classes(classes, labels)
        if self.class_weight is not None:
            weight = weight * class_weights(self.class_weight, classes, target, weight)[target.astype(int)]
        return Response(target, weight, classes=classes)

    def encode_plain(self, y: np.ndarray, labels: tuple[str, ...] | None) -> tuple[np.ndarray, np.ndarray]:
        classes = two_classes(y[pd.notna(y)])
        return np.where(pd.isna(y), np.nan, y == classes[1]).astype(float), named_classes(classes, labels)

    def check_signal(self, y: np.ndarray) -> None:
        if (rarer := self.informative_rows(y)) < FEWEST_CASES:
            raise ValueError(f"It has too few cases: {rarer} in its rarer class, where {FEWEST_CASES} are needed.")

    def strata(self, y: np.ndarray) -> np.ndarray:
        return y

    def informative_rows(self, strata: np.ndarray) -> int:
        return int(min(strata.sum(), len(strata) - strata.sum()))

    def for_sample(self, sample: Sample, robust: bool) -> Self:
        return type(self)(flip_rate=FLIPPED_LABELS / max(sample.size, 100))

    def terms(self, prediction: np.ndarray, y: np.ndarray) -> Terms:
        sign = 2 * y - 1
        right = special.expit(sign * prediction)
        unflipped = (1 - 2 * self.flip_rate) * right
        likelihood = unflipped + self.flip_rate
        size = unflipped / likelihood * (1 - right)
        return -np.log(likelihood), sign * size, size * right

    def score(self, prediction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """It allows for no wrong labels, so that the probabilities stay calibrated."""
        return y - 1 / (1 + np.exp(-prediction))

    def final_estimate(self, design: Rows, fit: Fit, refit: Refit, centred: bool) -> Final:
        """Adds Firth's penalty, if some terms separate the classes."""
        coef, separating = firth(self, design, fit)
        return replace(super().final_estimate(design, replace(fit, coef=coef), refit, centred), separating=separating)

    def separating_terms(self, design: Rows, fit: Fit) -> np.ndarray:
        return firth(self, design, fit)[1]

    def curvature_bound(self, prediction: np.ndarray, y: np.ndarray, mean_y: float) -> float:
        return min(0.25, RELATIVE_RISK * mean_y * (1 - mean_y))

    @property
    def noise_variance(self) -> float:
        return np.pi**2 / 3

    def explained_share(self, known: float, error: float, prediction: np.ndarray, sample: Sample) -> float:
        """The share of a normal liability, whose noise in log odds makes both models' chances rise as fast."""
        chance, weight = special.expit(-np.abs(prediction)), sample.weight
        density = np.exp(-(special.ndtri(chance) ** 2) / 2) / np.sqrt(2 * np.pi)
        noise = (weight @ density / (weight @ (chance * (1 - chance)))) ** 2
        return float(min((known + error) / (known + noise), 1))

    def outputs(self, prediction: np.ndarray, classes: np.ndarray | None) -> dict[str, np.ndarray]:
        assert classes is not None
        labels = classes[(prediction > 0).astype(int)]
        whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
        return {"prediction": labels.astype(np.int64) if whole else labels, "probability": self.mean(prediction)}

    def observed(self, y: np.ndarray, labels: list[Any]) -> np.ndarray:
        return coded_classes(y, labels)

    def metrics(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Measure]:
        slope, intercept = calibration(y, prediction, self.derivative, self.curvature)
        return {
            "auc": auc(y, prediction).chance_measure(),
            "log_loss": mean_loss(self.value(prediction, y)),
            "calibration_slope": slope,
            "calibration_intercept": intercept,
        }

    def r_squared(self, prediction: np.ndarray, null: np.ndarray, y: np.ndarray) -> Statistic:
        return nagelkerke(2 * self.value(prediction, y), 2 * self.value(null, y))

    def discrimination(self, prediction: np.ndarray, y: np.ndarray) -> dict[str, Statistic]:
        return {"auc": auc(y, prediction)}

    def tally(self, y: np.ndarray) -> dict[str, int]:
        return {"cases": int(y.sum())}

    def simulate(self, prediction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.logistic(size=len(prediction)) < prediction
