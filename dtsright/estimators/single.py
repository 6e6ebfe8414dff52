"""A fit with given settings, as against one that chooses them by cross-validation."""

from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

from dtsright.arguments import ClassWeight, Covariates, DaskClient, MatrixLike, PerRow, Related, Seed, Size, VectorLike
from dtsright.estimators.fitted import PreparedFit, SparseLinearModel
from dtsright.estimators.lenders import Lenders, Scores
from dtsright.estimators.training import Training
from dtsright.families.base import Family
from dtsright.files import StrPath
from dtsright.fitting.validation import fit_one
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.passes.context import running
from dtsright.passes.engine import FitRecord
from dtsright.stats.checks import positive_number, whole_number


@dataclass(eq=False, repr=False)
class OneFit(SparseLinearModel):
    """Its fields are the estimator's parameters. A subclass takes one up, or leaves one out, by its ``init``."""

    sparsity: int | str = "auto"
    _: KW_ONLY
    shrinkage: float | str = 0.0
    refit: bool = True
    fit_intercept: bool = True
    pcs: int | str = 0
    class_weight: ClassWeight = field(default=None, init=False)
    step_size: float | None = None
    max_iter: int = 1000
    drop_spoiled: bool = True
    shuffle: bool | str = "auto"
    random_state: Seed = 0
    client: DaskClient = None
    memory_budget: Size = None
    checkpoint: StrPath | None = None

    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: PerRow = None,
        covariates: Covariates = None,
        offset: PerRow = None,
        *,
        related: Related = None,
        scores: Scores = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : (samples, features) NumPy, pandas, SciPy sparse, Zarr, Dask or xarray matrix. Missing values stand at
            their column's mean, here and in prediction.
        y : (samples,) response. Rows where it is missing are dropped, and counted in ``n_dropped_``.
        sample_weight : (samples,) relative weights; their unit does not matter, and 0 leaves a row out
        covariates : (samples, k) numbers or categories, always kept and never thresholded or shrunk
        offset : (samples,) a known part of the linear prediction, such as the logarithm of an exposure
        related : other traits of these samples to borrow from, as a table or a dict. They may be of any kind, and may
            have gaps. Rows that have only them are used too. It needs ``shrinkage="auto"``, as does ``scores``.
        scores : published scores to borrow from, as files or from ``load_scores``. They must not have been trained on
            these samples.
        """
        with running(self.client, self.memory_budget, self.checkpoint):
            if related is None and scores is None:
                return self._fit(self._prepare(X, y, sample_weight, covariates, offset, pcs=self.pcs))
            if self.shrinkage != "auto":
                raise ValueError('Only a polygenic fit can borrow from related traits or scores. Set shrinkage="auto".')
            lenders = Lenders.of(as_labelled(X), related, scores)
            training = self._prepare(X, y, sample_weight, covariates, offset, pcs=self.pcs, quiet=bool(lenders.traits))
            return self._borrow(training, lenders, sample_weight, covariates)

    def _borrow(self, training: Training, lenders: Lenders, weight: PerRow, covariates: Covariates) -> Self:
        prepared = self._prepared_fit(training, None)
        traits = lenders.prepared(training, weight, covariates)
        record = FitRecord({"fit": self._names()[0], **self._saved_parameters()})
        work = partial(lenders.fit, training, traits, lambda each: self._settings(each, self._descent(each)))
        (estimate, shares), passes, confounded = training.on_engine(work, record, self.pcs == "auto")
        prepared.adopt(estimate, passes, confounded)
        self.shares_ = shares
        return self

    def _prepared_fit(self, training: Training, groups: PerRow) -> PreparedFit:
        point = training.checked_point(self.sparsity, self.shrinkage)
        if self.shrinkage and not self.refit:
            raise ValueError("shrinkage applies to the refit, so it cannot go with refit=False.")
        descent = replace(
            self._descent(training),
            step_size=None if self.step_size is None else positive_number("step_size", self.step_size),
            max_iter=whole_number("max_iter", self.max_iter, 1),
        )
        settings = self._settings(training, descent, bool(self.refit))
        return PreparedFit(partial(fit_one, settings, point), partial(self._record, training, descent))


@dataclass(eq=False, repr=False, kw_only=True)
class BareFit(OneFit):
    """It fits and saves as its family's estimator does, but without scikit-learn, which takes a second to import."""

    family: Family
    class_weight: ClassWeight = None

    def _parameters(self) -> dict[str, Any]:
        lacking = {"family", "drop_spoiled" if self.family.class_count else "class_weight"}
        lacking |= {"fit_intercept"} if self.family.is_censored else set()
        return {name: getattr(self, name) for name in sorted({each.name for each in fields(self)} - lacking)}
