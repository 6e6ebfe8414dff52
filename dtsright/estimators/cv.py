"""Estimators for prediction, which choose sparsity and shrinkage by cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator, GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

from dtsright.arguments import ClassWeight, Covariates, DaskClient, MatrixLike, PerRow, Seed, Size, VectorLike
from dtsright.estimators.base import Classifier, Estimator, Regressor
from dtsright.estimators.fitted import PreparedFit
from dtsright.estimators.training import Training
from dtsright.families.linear import Linear
from dtsright.families.logistic import Logistic
from dtsright.files import StrPath
from dtsright.fitting.settings import Descent
from dtsright.fitting.validation import GridPoint, Validated, cross_validate
from dtsright.inputs.arrays.vectors import as_vector
from dtsright.messages import warn
from dtsright.passes.context import running
from dtsright.stats.checks import seed_of

Folds: TypeAlias = int | BaseCrossValidator | Iterable[tuple[np.ndarray, np.ndarray]]

SPARSITIES = (4, 8, 16, 32, 64, 128, 256, 512)
SHRINKAGES = (0.03, 0.5, 2.0, 8.0)


@dataclass(eq=False, repr=False, kw_only=True)
class CrossValidatedFit(Estimator):
    sparsities: Sequence[int | str] | None = None
    shrinkages: Sequence[float | str] | None = None
    cv: Folds = 5
    fit_intercept: bool = True
    pcs: int | str = 0
    class_weight: ClassWeight = field(default=None, init=False)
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
        groups: PerRow = None,
        offset: PerRow = None,
    ) -> Self:
        """As ``TSRightRegressor.fit``. Rows with the same label in ``groups``, such as a family, share a fold."""
        with running(self.client, self.memory_budget, self.checkpoint):
            return self._fit(self._prepare(X, y, sample_weight, covariates, offset, pcs=self.pcs), groups)

    def _prepared_fit(self, training: Training, groups: PerRow) -> PreparedFit:
        grid, folds, descent = self._grid(training), self._folds(training, groups), self._descent(training)
        fit = partial(cross_validate, folds, self._settings(training, descent), grid)
        data = {"folds": np.concatenate([test for _, test in folds])}
        return PreparedFit(fit, partial(self._choose, training, descent, grid, folds), data)

    def _choose(
        self,
        training: Training,
        descent: Descent,
        grid: list[GridPoint],
        folds: list[tuple[np.ndarray, np.ndarray]],
        validated: Validated,
        passes: float,
        confounded: str,
    ) -> None:
        losses = validated.losses * training.y_scale**2
        mean = np.average(losses, axis=1, weights=[training.sample.weight[held_out].sum() for _, held_out in folds])
        best = int(np.argmin(mean))
        sparsities = [sparsity or "auto" for sparsity, _ in grid]
        shrinkages = ["auto" if shrinkage is None else shrinkage for _, shrinkage in grid]
        self.sparsity_, self.shrinkage_ = sparsities[best], shrinkages[best]
        _warn_at_edge(grid, grid[best], training.table.matrix.shape[1])
        self.cv_results_ = pd.DataFrame(
            {
                "sparsity": pd.Series(sparsities, dtype=object),
                "shrinkage": shrinkages,
                "features": [len(estimate.columns) for estimate in validated.estimates],
                "loss": mean,
                "std_error": losses.std(axis=1) / np.sqrt(max(len(folds) - 1, 1)),
            }
        )
        self._record(training, descent, validated.estimates[best], passes, confounded)

    def _grid(self, training: Training) -> list[GridPoint]:
        features = training.table.matrix.shape[1]
        default = ["auto", *(min(sparsity, features) for sparsity in SPARSITIES)]
        sparsities = np.array(default if self.sparsities is None else self.sparsities, dtype=object, ndmin=1)
        shrinkages = np.array(SHRINKAGES if self.shrinkages is None else self.shrinkages, dtype=object, ndmin=1)
        if not (len(sparsities) and len(shrinkages)):
            raise ValueError("sparsities and shrinkages each need at least one value.")
        pairs = [
            (sparsity, amount)
            for sparsity in sparsities
            for amount in ([0] if sparsity == "auto" else shrinkages)
            if amount != "auto"
        ]
        if "auto" in shrinkages.tolist() or (self.sparsities is None and self.shrinkages is None):
            pairs.append(("auto", "auto"))
        return list(dict.fromkeys(training.checked_point(*pair) for pair in pairs))

    def _folds(self, training: Training, groups: PerRow) -> list[tuple[np.ndarray, np.ndarray]]:
        """Positions in the training sample."""
        sample, count = training.sample, training.table.matrix.shape[0]
        splitter: Any = self.cv
        strata = training.family.strata(sample.y)
        labels = None if groups is None else as_vector(groups, "groups", training.table)
        codes = None if groups is None else training.group_codes(groups)
        if isinstance(splitter, Integral):
            kinds = (KFold, GroupKFold) if strata is None else (StratifiedKFold, StratifiedGroupKFold)
            splitter = kinds[labels is not None](splitter, shuffle=True, random_state=seed_of(self.random_state))
            folds = [(np.sort(train), np.sort(test)) for train, test in splitter.split(sample.rows, strata, codes)]
        else:
            numbers = np.arange(count)
            if hasattr(splitter, "get_n_splits"):
                # It sees the rows as they were passed. One without a response borrows its neighbour's y and group.
                near = np.searchsorted(sample.rows, numbers).clip(max=len(sample.rows) - 1)
                labels = None if labels is None else np.where(pd.isna(labels), labels[sample.rows][near], labels)
                splitter = splitter.split(numbers, sample.y[near], labels)
            elif not np.iterable(splitter) or isinstance(splitter, str):
                raise ValueError(
                    f"cv must be a number of folds, a splitter, or a list of (train, test), not {splitter!r}."
                )
            folds = [
                (
                    np.flatnonzero(np.isin(sample.rows, numbers[train])),
                    np.flatnonzero(np.isin(sample.rows, numbers[test])),
                )
                for train, test in splitter
            ]
            folds = [(train, test) for train, test in folds if len(test)]
        if not folds or any(len(train) <= len(sample.fixed) + 1 for train, _ in folds):
            raise ValueError("Too few rows for these folds: each needs rows to fit on and rows to hold out. Change cv.")
        if strata is not None and any(np.ptp(strata[train]) == 0 for train, _ in folds):
            raise ValueError("A fold has only one class to fit on. Use fewer folds, or other groups.")
        return folds


def _warn_at_edge(grid: list[GridPoint], best: GridPoint, features: int) -> None:
    points = [(sparsity, shrinkage or 0.0) for sparsity, shrinkage in grid if sparsity]
    sparsities, shrinkages = {point[0] for point in points}, {point[1] for point in points}
    edges = {
        "largest sparsity": len(sparsities) > 1 and best[0] == max(sparsities) < features,
        "smallest sparsity": len(sparsities) > 1 and best[0] == min(sparsities) > SPARSITIES[0],
        "largest shrinkage": len(shrinkages) > 1 and best[1] == max(shrinkages),
        "smallest shrinkage": len(shrinkages) > 1 and best[1] == min(shrinkages) > SHRINKAGES[0],
    }
    if best[0] and (found := [edge for edge, is_there in edges.items() if is_there]):
        warn(
            f"The best setting, sparsity {best[0]} and shrinkage {best[1]:g}, is at the edge of the grid: its "
            f'{" and ".join(found)}. One beyond it may predict better. Widen the grid, or try shrinkage="auto".'
        )


class TSRightRegressorCV(Regressor, CrossValidatedFit):
    """TSRightRegressor with the sparsity and shrinkage that predict best, by a robust loss on held-out rows.

    All folds and grid points share their passes over X.

    Parameters
    ----------
    sparsities : by default "auto", which is tried without shrinkage, and 4, 8, ..., 512
    shrinkages : by default 0.03, 0.5, 2 and 8; 0 is the unshrunken refit. "auto" adds that fit as one candidate,
        which the default grid has too.
    cv : a number of folds, which are shuffled; a scikit-learn splitter; or a list of (train, test) row indices

    The other parameters are those of TSRightRegressor.

    Attributes
    ----------
    sparsity_, shrinkage_ : the chosen setting
    cv_results_ : DataFrame of each setting's mean held-out loss and its standard error

    The other attributes are those of TSRightRegressor, for the fit on all rows.
    """

    family = Linear()


@dataclass(eq=False, repr=False, kw_only=True)
class TSRightClassifierCV(Classifier, CrossValidatedFit):
    """As TSRightRegressorCV, for TSRightClassifier. Folds are stratified, and the loss is a bounded log loss."""

    family = Logistic()
    class_weight: ClassWeight = None
    drop_spoiled: bool = field(default=True, init=False)
