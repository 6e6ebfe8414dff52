"""The estimator for counts."""

from typing import Any

import numpy as np

from dtsright.estimators.base import Regressor
from dtsright.estimators.fitted import metrics
from dtsright.estimators.linear import SingleFit
from dtsright.families.poisson import Poisson


class TSRightPoisson(Regressor, SingleFit):
    """Sparse regression for counts. It estimates b in ``E[y | x] = exp(offset + intercept + x @ b)``.

    The variance need not be Poisson's, and a few huge counts are set aside with a warning. It has the parameters and
    attributes of TSRightRegressor. ``predict`` gives the mean, and ``summary`` adds rate ratios. ``score`` is
    the share of Poisson's deviance that is explained, as in scikit-learn's PoissonRegressor.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 2000))
    >>> model = TSRightPoisson().fit(X, rng.poisson(np.exp(1 + 0.5 * X[:, 3])))
    >>> model.support_.tolist(), model.coef_[model.support_].round(1).tolist()
    ([3], [0.5])
    """

    family = Poisson()

    def _metric(self, y: np.ndarray, predicted: np.ndarray, weight: np.ndarray | None) -> float:
        return metrics.d2_tweedie_score(y.tolist(), predicted, sample_weight=weight, power=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
