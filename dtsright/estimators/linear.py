"""The regressor and the classifier."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Self

from dtsright.arguments import ClassWeight, Covariates, DaskClient, MatrixLike, PerRow, Related, Seed, Size, VectorLike
from dtsright.estimators.base import Classifier, PreparedFit, Regressor, SparseLinearModel
from dtsright.estimators.lenders import Lenders, Scores
from dtsright.estimators.training import Training
from dtsright.families.linear import Linear
from dtsright.families.logistic import Logistic
from dtsright.files import StrPath
from dtsright.fitting.validation import fit_one
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.passes.context import running
from dtsright.passes.engine import FitRecord
from dtsright.stats.checks import positive_number, whole_number


@dataclass(eq=False, repr=False)
class SingleFit(SparseLinearModel):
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
        record = FitRecord({"fit": type(self).__name__, **self._saved_parameters()})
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


class TSRightRegressor(Regressor, SingleFit):
    """Sparse linear regression for heavy-tailed data, with no tuning and no need for X to fit in memory.

    It estimates b in ``E[y | x] = intercept + x @ b``. TS-RIGHT on robustly scaled columns gives a start. A refit then
    adds and drops features by the extended BIC, and estimates their coefficients with a robust loss.

    Parameters
    ----------
    sparsity : the number of features, or "auto" for as many as the data clearly support
    shrinkage : "auto", for prediction from many small effects, gives every feature its posterior mean under a prior
        that is learnt from the data. A number above 0 is a ridge penalty on standardised coefficients, with soft
        instead of hard thresholding; TSRightRegressorCV chooses it.
    refit : False gives the plain two-phase estimate
    fit_intercept : whether there is an intercept
    pcs : how many principal components of X to add as covariates, against ancestry or batches; or "auto" for those
        that stand clear of the noise. The model keeps their loadings, and ``predict`` projects new samples.
    step_size : for TS-RIGHT's steps on scaled columns; by default it follows the data's curvature
    max_iter : the most steps of Phase I
    drop_spoiled : whether rows that look like faults, such as a response of -999, are set aside, with a warning
    shuffle : whether rows go to blocks by a seeded permutation; "auto" does so if y varies with row order
    random_state : seeds that permutation, and the sampling of shrinkage="auto"
    client : a Dask client; by default the active one, or else threads in this process
    memory_budget : what one worker, or this process, may hold for the fit, such as "500MB"
    checkpoint : a directory from which an interrupted fit resumes

    Attributes
    ----------
    coef_ : (features,) in the data's units
    intercept_ : float
    support_ : sorted indices of the selected features
    covariate_coef_ : Series, by term
    pcs_ : with ``pcs``, what ``principal_components`` gives
    history_, n_iter_ : the steps of TS-RIGHT, and their number
    converged_, shuffled_, passes_ : how the fit went; ``passes_`` is bytes read over the size of X
    n_dropped_, n_spoiled_ : rows without a response, and rows set aside as spoiled
    variance_explained_, n_effects_, noise_df_ : what shrinkage="auto" learnt
    shares_ : with ``related`` or ``scores``, a DataFrame of each ``source``, its ``weight`` and its ``share``

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_t(3, (500, 2000))
    >>> model = TSRightRegressor().fit(X, 2 * X[:, 3] - X[:, 1500] + rng.standard_t(1.5, 500))
    >>> model.support_.tolist(), model.coef_[model.support_].round().tolist()
    ([3, 1500], [2.0, -1.0])
    """

    family = Linear()


@dataclass(eq=False, repr=False, kw_only=True)
class TSRightClassifier(Classifier, SingleFit):
    """Sparse logistic regression for any two labels, of which ``classes_[1]`` counts as a case.

    It has the parameters and attributes of TSRightRegressor, with ``coef_`` of shape (features,). It sets no rows
    aside, so it has no ``drop_spoiled``, and it has one more.

    Parameters
    ----------
    class_weight : None, "balanced", or a dict from label to weight
    """

    family = Logistic()
    class_weight: ClassWeight = None
    drop_spoiled: bool = field(default=True, init=False)
