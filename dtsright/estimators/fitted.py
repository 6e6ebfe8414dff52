"""What all estimators share: fitting through the engine, prediction, the summary and saving."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd

from dtsright.arguments import ClassWeight, Covariates, DaskClient, MatrixLike, PerRow, Seed, Size, VectorLike
from dtsright.estimators.building import build_model, left_out_accuracy
from dtsright.estimators.training import Training, prepare
from dtsright.extras import LazyModule
from dtsright.families.base import Family
from dtsright.files import StrPath
from dtsright.fitting.estimate import Estimate, Learnt
from dtsright.fitting.settings import Descent, Settings
from dtsright.fitting.workspace import Workspace
from dtsright.inputs.arrays.checks import warn_of_codes
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.responses import as_times
from dtsright.inputs.arrays.vectors import as_numbers, as_vector
from dtsright.inputs.variants.names import listing
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models.accuracy import Accuracy
from dtsright.models.model import Model
from dtsright.models.model_file import write_model
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.models.prediction import genetic_scores, linear_predictions
from dtsright.models.score_export import write_scores
from dtsright.models.study import Study
from dtsright.models.summary import summarise
from dtsright.passes.context import running
from dtsright.passes.engine import FitRecord
from dtsright.passes.requests import Reads
from dtsright.stats.checks import seed_of
from dtsright.stats.schedule import should_shuffle
from dtsright.stats.survival import values_of

metrics, exceptions = LazyModule("sklearn.metrics"), LazyModule("sklearn.exceptions")

# These say where a fit ran, not what it is, and may hold an address or a credential.
UNSAVED_PARAMETERS = {"client", "memory_budget", "checkpoint"}
LEARNT = ("variance_explained_", "variance_scale_", "n_effects_", "noise_df_")
SAVED_FACTS = (
    "n_iter_",
    "converged_",
    "shuffled_",
    "passes_",
    "n_dropped_",
    "n_spoiled_",
    "sparsity_",
    "shrinkage_",
    "ts_right_",
    "response_",
    *LEARNT,
)


@dataclass(frozen=True)
class PreparedFit:
    """A fit apart from where it runs."""

    fit: Callable[[Workspace], Reads[Any]]  # it may be sent to a worker
    adopt: Callable[[Any, float, str], None]  # gives the estimator what ``Training.run`` gives
    data: dict[str, np.ndarray] = field(default_factory=dict)  # that a checkpoint should know


class SparseLinearModel:
    family: Family
    class_weight: ClassWeight
    _model: Model
    fit_intercept: bool
    shuffle: bool | str
    random_state: Seed
    client: DaskClient
    memory_budget: Size
    checkpoint: StrPath | None
    drop_spoiled: bool
    pcs: int | str
    shares_: pd.DataFrame
    response_: Any

    def _prepare(
        self, X: MatrixLike, y: VectorLike, weight: PerRow, covariates: Covariates, offset: PerRow, **more: Any
    ) -> Training:
        family, intercept = self._chosen_family(), bool(self.fit_intercept)
        return prepare(X, y, weight, covariates, offset, intercept=intercept, family=family, **more)

    def _chosen_family(self) -> Family:
        if self.family.class_count:
            return replace(self.family, class_weight=self.class_weight)  # type: ignore[type-var]
        return self.family

    def _parameters(self) -> dict[str, Any]:
        raise NotImplementedError

    def _names(self) -> tuple[str, str]:
        """Its own, and that of the estimator that loads its file."""
        return self.family.estimator, self.family.estimator

    def _check_fitted(self) -> None:
        """Only an estimator can reach a user before its fit."""

    def _descent(self, training: Training) -> Descent:
        seed = seed_of(self.random_state)
        return Descent(seed if should_shuffle(self.shuffle, training.numbers) else None)

    def _settings(self, training: Training, descent: Descent, refit: bool = True) -> Settings:
        return Settings(
            training.family, descent, None, refit, bool(self.drop_spoiled), training.codes, seed_of(self.random_state)
        )

    def _prepared_fit(self, training: Training, groups: PerRow) -> PreparedFit:
        raise NotImplementedError

    def _fit(self, training: Training, groups: PerRow = None) -> Self:
        prepared = self._prepared_fit(training, groups)
        record = FitRecord({"fit": self._names()[0], **self._saved_parameters()}, prepared.data)
        prepared.adopt(*training.run(prepared.fit, record, self.pcs == "auto"))
        return self

    def _saved_parameters(self) -> dict[str, Any]:
        parameters = {name: value for name, value in self._parameters().items() if _is_saved(name, value)}
        if isinstance(parameters.get("class_weight"), dict):
            parameters["class_weight"] = list(parameters["class_weight"].items())  # JSON keys can only be text
        return parameters

    def _record(self, training: Training, descent: Descent, estimate: Estimate, passes: float, confounded: str) -> None:
        self._adopt(build_model(training, estimate))
        self.__dict__.pop("feature_names_in_", None)
        if training.table.names is not None:
            self.feature_names_in_ = training.table.names
        self.__dict__.pop("pcs_", None)
        if training.pcs:
            self.pcs_ = training.pcs
        self.history_ = estimate.history
        self.n_iter_ = len(self.history_)
        self.converged_ = estimate.unsettled is None
        self.shuffled_ = descent.seed is not None
        self.passes_ = passes
        self.n_dropped_ = training.dropped
        self.n_spoiled_ = len(training.sample.rows) - len(estimate.sample.rows)
        for name in (*LEARNT, "loo_predictions_", "loo_accuracy_", "shares_"):
            self.__dict__.pop(name, None)
        if estimate.learnt:
            self._record_learnt(estimate.learnt, left_out_accuracy(training, estimate, estimate.learnt), training)
        said = [*self._findings(training, estimate, bool(confounded))]
        for text, category in said:
            warn(text, category)
        covariates, texts = [each.name for each in self._model.covariates], [confounded, *(text for text, _ in said)]
        study = Study.of(
            training.table, str(training.table.response or ""), covariates, filter(None, texts), self._call()
        )
        self._model = replace(self._model, study=study)

    def _findings(
        self, training: Training, estimate: Estimate, confounded: bool
    ) -> Iterator[tuple[str, type[Warning]]]:
        if estimate.signal_left and not confounded and getattr(self, "sparsity", None) == "auto":
            cure = 'To predict from them, use shrinkage="auto" (--shrinkage auto).'
            yield (
                f"The features that were not selected still hold much signal, in many small effects. {cure}",
                UserWarning,
            )
        if len(estimate.passed_over):
            yield _passed_over(training, estimate.passed_over), UserWarning
        if len(estimate.separating):
            yield _separation(self._model, training, estimate), UserWarning
        if self.n_spoiled_:
            yield _spoiled(training, estimate), UserWarning
        if estimate.unsettled:
            yield f"The fit did not converge: {estimate.unsettled}.", exceptions.ConvergenceWarning

    def _call(self) -> str:
        """The call that makes this estimator, without the settings that say where it runs."""
        usual = {name: repr(each.default) for name, each in signature(type(self)).parameters.items()}
        given = ((name, repr(value)) for name, value in self._saved_parameters().items())
        return f"{self._names()[0]}({', '.join(f'{name}={text}' for name, text in given if text != usual.get(name))})"

    def _record_learnt(self, learnt: Learnt, left_out: Accuracy, training: Training) -> None:
        for name in LEARNT:
            setattr(self, name, getattr(learnt, name.rstrip("_")))
        self.loo_predictions_ = np.full(training.table.matrix.shape[0], np.nan)
        self.loo_predictions_[left_out.rows] = left_out.family.mean(left_out.prediction)
        self.loo_accuracy_ = left_out.table()

    def _adopt(self, model: Model) -> None:
        self._model = model
        self.n_features_in_ = model.n_features
        self.support_ = model.features["index"].to_numpy(np.int64)
        self.coef_ = np.zeros(model.n_features)
        self.coef_[self.support_] = model.features["coef"]
        self.intercept_ = float(model.intercept)
        self.covariate_coef_ = model.terms.set_index("name")["coef"]

    def _labelled(self, X: MatrixLike) -> LabelledMatrix:
        self._check_fitted()
        return as_labelled(X, self._model.variable)

    def _linear_prediction(
        self, X: MatrixLike, covariates: Covariates, min_overlap: float, offset: PerRow
    ) -> np.ndarray:
        table = self._labelled(X)
        with running(self.client, self.memory_budget):
            return linear_predictions({"": self._model}, table, covariates, offset, min_overlap)[0]

    def predict(
        self, X: MatrixLike, covariates: Covariates = None, min_overlap: float = MIN_OVERLAP, offset: PerRow = None
    ) -> np.ndarray:
        """Features are matched by name if both the fit and X had names, and otherwise by position.

        Those that X lacks stand at their mean in the fit, with a warning. It is an error if the others hold less than
        ``min_overlap`` of the score's variance. The ``offset`` is added to the linear prediction.
        """
        return self.family.mean(self._linear_prediction(X, covariates, min_overlap, offset))

    def genetic_score(self, X: MatrixLike, min_overlap: float = MIN_OVERLAP) -> np.ndarray:
        """The features' part of the linear prediction, Σ coef · x. It needs no covariates."""
        table = self._labelled(X)
        with running(self.client, self.memory_budget):
            return genetic_scores({"": self._model}, table, min_overlap)[0]

    def score(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: PerRow = None,
        covariates: Covariates = None,
        offset: PerRow = None,
    ) -> float:
        """R² for numbers, accuracy for classes, the deviance explained for counts, and concordance for times.

        Rows are checked, and left out, as in a fit.
        """
        table = self._labelled(X)
        weight = None if sample_weight is None else as_numbers(sample_weight, "sample_weight", table)
        y = self._model.on_its_scale(y, table)
        y = as_times(y, table) if self.family.is_censored else as_vector(y, "y", table)
        if self.family.is_least_squares:
            warn_of_codes(as_numbers(y, "y", table)[pd.notna(y)])
        predicted = self.predict(table, covariates, offset=offset)
        known = pd.notna(values_of(y)) & pd.notna(predicted)
        return float(self._metric(y[known], predicted[known], None if weight is None else weight[known]))

    def _metric(self, y: np.ndarray, predicted: np.ndarray, weight: np.ndarray | None) -> float:
        return metrics.r2_score(y.tolist(), predicted, sample_weight=weight)

    def summary(self, level: float = 0.95, intercept: bool = False) -> pd.DataFrame:
        """The selected features and the covariates: coefficient, standard error, interval and p-value.

        Variants also have their effect allele's frequency, and classes their odds ratio.

        The intervals treat the selection as given; ``attrs["note"]`` of the result, shown beneath it, says more.
        """
        self._check_fitted()
        return summarise(self._model, level, intercept)

    def save(self, path: StrPath) -> None:
        """Write the model as JSON, which ``dtsright.load`` reads. An existing file is replaced only on success."""
        self._check_fitted()
        facts = {name.rstrip("_"): getattr(self, name) for name in SAVED_FACTS if hasattr(self, name)}
        if hasattr(self, "loo_accuracy_"):
            facts["loo_accuracy"] = {"rows": self.loo_accuracy_.to_dict("records")} | self.loo_accuracy_.attrs
        if hasattr(self, "shares_"):
            facts["shares"] = self.shares_.to_dict("records")
        write_model(path, self._model, self._names()[1], self._saved_parameters(), facts)

    def save_scores(
        self, path: StrPath, format: str = "plink", *, build: str | None = None, trait: str | None = None
    ) -> None:
        """Write the variants' weights: for PLINK's ``--score``, or with ``format="pgs"`` as the PGS Catalog does.

        The genome ``build``, such as "GRCh38", and the ``trait`` go in the header of the second.
        """
        self._check_fitted()
        write_scores(self._model, path, format, trait or getattr(self, "response_", None), build)


def _separation(model: Model, training: Training, estimate: Estimate) -> str:
    names = np.array([*["the intercept"] * training.intercept, *model.terms["name"], *model.features["name"]])
    remedy = (
        "Firth's penalty keeps the coefficients finite: trust their signs more than their sizes."
        if estimate.covariance is not None
        else "The sizes of those coefficients mean nothing."
    )
    return (
        f"The classes are separated by {listing(names[estimate.separating])}: some of the values occur in only one "
        f"class. {remedy} If a covariate's level is the cause, merge it with another."
    )


def _passed_over(training: Training, columns: np.ndarray) -> str:
    names = [f"x{column}" for column in columns] if training.table.names is None else training.table.names[columns]
    return (
        f"A standard test finds a link between the residuals and {listing(names)}, which the model leaves out, as "
        "there is no clear effect on the mean. The effect may be on the spread, or in a few samples alone. Plot the "
        "response against it."
    )


def _spoiled(training: Training, estimate: Estimate) -> str:
    aside = training.sample.take(~np.isin(training.sample.rows, estimate.sample.rows))
    values = np.unique((training.y_centre + training.y_scale * values_of(aside.y)).round(9))
    shown = (
        ", ".join(f"{value:.6g}" for value in values) if len(values) <= 5 else f"{values[0]:.6g} to {values[-1]:.6g}"
    )
    kind = "times" if training.family.is_censored else "responses"
    return (
        f"{len(aside.rows)} of {len(training.sample.rows)} rows were set aside as spoiled, with {kind} of {shown} "
        f"({training.table.rows_named(aside.rows.tolist())}). If they are real, pass drop_spoiled=False "
        "(--keep-spoiled)."
    )


def _is_saved(name: str, value: Any) -> bool:
    if name in UNSAVED_PARAMETERS or (name == "cv" and not isinstance(value, int)):
        return False
    return value is None or isinstance(value, str | int | float | dict | list | tuple | range | np.generic | np.ndarray)
