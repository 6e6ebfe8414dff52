"""What makes a model one of scikit-learn's estimators."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from dtsright.arguments import Covariates, MatrixLike, PerRow
from dtsright.estimators.fitted import SparseLinearModel, metrics
from dtsright.models.model import Model
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.models.view import as_html


class Estimator(SparseLinearModel, BaseEstimator):
    by_name: ClassVar[dict[str, type["Estimator"]]] = {}  # as model files name them

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "family" in vars(cls):
            Estimator.by_name.setdefault(cls.__name__, cls)

    def _parameters(self) -> dict[str, Any]:
        return self.get_params(deep=False)

    def _names(self) -> tuple[str, str]:
        return type(self).__name__, next(kind.__name__ for kind in type(self).__mro__ if "family" in vars(kind))

    def _check_fitted(self) -> None:
        check_is_fitted(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    @property
    def _repr_html_(self) -> Callable[[], str]:
        return partial(as_html, self) if hasattr(self, "_model") else super()._repr_html_

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self)} | ({"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {})

    def __sklearn_clone__(self) -> Self:
        # A client cannot be copied, and clones should share it.
        return BaseEstimator.__sklearn_clone__(copy.copy(self)).set_params(client=self.client)

    def __getstate__(self) -> dict[str, Any]:
        # Nor can it be pickled. The copy uses whichever client is active where it lands.
        return {**super().__getstate__(), "client": None}


class Regressor(RegressorMixin, Estimator):
    score = SparseLinearModel.score  # and not the mixin's


class Classifier(ClassifierMixin, Estimator):
    score = SparseLinearModel.score  # and not the mixin's

    def _adopt(self, model: Model) -> None:
        super()._adopt(model)
        self.classes_ = np.sort(np.asarray(model.classes))

    def decision_function(
        self, X: MatrixLike, covariates: Covariates = None, min_overlap: float = MIN_OVERLAP, offset: PerRow = None
    ) -> np.ndarray:
        """The log odds of ``classes_[1]``. ``coef_`` is for those of the case, even if a named case sorts first."""
        of_case = self._linear_prediction(X, covariates, min_overlap, offset)
        return of_case if self.classes_[1] == self._model.labels[1] else -of_case

    def predict_proba(
        self, X: MatrixLike, covariates: Covariates = None, min_overlap: float = MIN_OVERLAP, offset: PerRow = None
    ) -> np.ndarray:
        return expit(np.outer(self.decision_function(X, covariates, min_overlap, offset), [-1, 1]))

    def predict(
        self, X: MatrixLike, covariates: Covariates = None, min_overlap: float = MIN_OVERLAP, offset: PerRow = None
    ) -> np.ndarray:
        positive = self.decision_function(X, covariates, min_overlap, offset) > 0
        return self.classes_[positive.astype(int)]

    def _metric(self, y: np.ndarray, predicted: np.ndarray, weight: np.ndarray | None) -> float:
        return metrics.accuracy_score(y.tolist(), predicted.tolist(), sample_weight=weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
