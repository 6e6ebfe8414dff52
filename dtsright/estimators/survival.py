"""The estimator for censored times."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.linear import SingleFit
from dtsright.families.cox import Cox
from dtsright.models.model import Model
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.stats.metrics import concordance


@dataclass(eq=False, repr=False, kw_only=True)
class TSRightCox(SingleFit):
    """Sparse Cox regression. It estimates b in ``hazard(t | x) = baseline(t) * exp(offset + x @ b)``.

    y is a table with the columns ``time``, ``event`` and perhaps ``entry``, or an array from scikit-survival. The event
    is 1 or True where it happened, and 0 or False where the time is censored. Ties follow Efron's rule.

    It has the parameters and attributes of TSRightRegressor, but for ``fit_intercept``, and ``intercept_`` is 0.
    ``predict`` gives the log relative hazard: the higher, the sooner an event. ``summary`` adds hazard ratios, and
    ``score`` is Harrell's concordance, among the pairs that were at risk together.

    Attributes
    ----------
    baseline_ : DataFrame of each ``time`` of an event, and the ``log_cumulative_hazard`` up to it at a prediction of 0

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 2000))
    >>> time = rng.exponential(np.exp(-X[:, 3]))
    >>> model = TSRightCox().fit(X, pd.DataFrame({"time": time.clip(max=2), "event": time < 2}))
    >>> model.support_.tolist(), model.coef_[model.support_].round().tolist()
    ([3], [1.0])
    """

    family = Cox()
    fit_intercept: bool = field(default=True, init=False)

    def _adopt(self, model: Model) -> None:
        super()._adopt(model)
        self.baseline_ = model.baseline

    def predict_survival(
        self,
        X: MatrixLike,
        times: "VectorLike | None" = None,
        covariates: Covariates = None,
        min_overlap: float = MIN_OVERLAP,
        offset: PerRow = None,
    ) -> pd.DataFrame:
        """Survival curves: for each sample, the chance of no event up to each of ``times``, which are the columns.

        By default they are the times of the fit's events. A curve stays level after the last of those.
        """
        table = self._labelled(X)
        at = np.array(pd.DataFrame(self.baseline_)["time"] if times is None else times, float, ndmin=1)
        return pd.DataFrame(
            self._model.survival(self.predict(table, covariates, min_overlap, offset), at), table.samples, at
        )

    def _metric(self, y: np.ndarray, predicted: np.ndarray, weight: np.ndarray | None) -> float:
        if np.isnan(found := concordance(y, predicted, weight).value):
            raise ValueError("No event happens while another sample is at risk, so there is no concordance.")
        return found
