"""The estimator for censored times."""

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from dtsright.arguments import Covariates, DaskClient, MatrixLike, PerRow, Seed, Size, VectorLike
from dtsright.estimators.linear import SingleFit
from dtsright.families.cox import Cox
from dtsright.files import StrPath
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.responses import as_times
from dtsright.inputs.arrays.vectors import as_numbers
from dtsright.models.model import Model
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.stats.metrics import concordance


class TSRightCox(SingleFit):
    """Sparse Cox regression. It estimates b in ``hazard(t | x) = baseline(t) * exp(offset + x @ b)``.

    y is a table with the columns ``time``, ``event`` and perhaps ``entry``, or an array from scikit-survival. The event
    is 1 or True where it happened, and 0 or False where the time is censored. Ties follow Efron's rule.

    It has the parameters and attributes of TSRightRegressor, but for ``fit_intercept``, and ``intercept_`` is 0.
    ``summary`` adds hazard ratios.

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

    def __init__(
        self,
        sparsity: int | str = "auto",
        *,
        shrinkage: float | str = 0.0,
        refit: bool = True,
        pcs: int | str = 0,
        step_size: float | None = None,
        max_iter: int = 1000,
        drop_spoiled: bool = True,
        shuffle: bool | str = "auto",
        random_state: Seed = 0,
        client: DaskClient = None,
        memory_budget: Size = None,
        checkpoint: StrPath | None = None,
    ) -> None:
        super().__init__(
            sparsity, shrinkage=shrinkage, refit=refit, pcs=pcs, step_size=step_size, max_iter=max_iter,
            drop_spoiled=drop_spoiled, shuffle=shuffle, random_state=random_state, client=client,
            memory_budget=memory_budget, checkpoint=checkpoint,
        )  # fmt: skip

    def _adopt(self, model: Model) -> None:
        super()._adopt(model)
        self.baseline_ = model.baseline

    def predict(
        self, X: MatrixLike, covariates: Covariates = None, min_overlap: float = MIN_OVERLAP, offset: PerRow = None
    ) -> np.ndarray:
        """The log relative hazard: the higher, the sooner an event. The arguments are those of the regressor's."""
        return self._linear_prediction(X, covariates, min_overlap, offset)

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
        check_is_fitted(self)
        table = as_labelled(X, self._model.variable)
        at = np.array(pd.DataFrame(self.baseline_)["time"] if times is None else times, float, ndmin=1)
        return pd.DataFrame(
            self._model.survival(self.predict(table, covariates, min_overlap, offset), at), table.samples, at
        )

    def score(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: PerRow = None,
        covariates: Covariates = None,
        offset: PerRow = None,
    ) -> float:
        """Harrell's concordance, among the pairs that were at risk together."""
        check_is_fitted(self)
        table = as_labelled(X, self._model.variable)
        times, linear = as_times(y, table), self.predict(table, covariates, offset=offset)
        known = ~np.isnan(times["time"] + linear)
        weight = None if sample_weight is None else as_numbers(sample_weight, "sample_weight", table)[known]
        if np.isnan(found := concordance(times[known], linear[known], weight).value):
            raise ValueError("No event happens while another sample is at risk, so there is no concordance.")
        return found
