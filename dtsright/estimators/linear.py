"""The regressor and the classifier."""

from dataclasses import dataclass, field

from dtsright.arguments import ClassWeight
from dtsright.estimators.base import Classifier, Estimator, Regressor
from dtsright.estimators.single import OneFit
from dtsright.families.linear import Linear
from dtsright.families.logistic import Logistic


class SingleFit(OneFit, Estimator):
    """A subclass names its ``family``."""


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
