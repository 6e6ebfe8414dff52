"""Credible sets."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.base import SparseLinearModel
from dtsright.estimators.training import Training
from dtsright.fitting.credible.sets import Members, credible_members
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import run
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models.covariates import as_frame
from dtsright.models.sums import find
from dtsright.passes.engine import Engine
from dtsright.progress import unreported

WINDOW = 500_000  # base pairs on either side
FEWEST_NEIGHBOURS = 100  # on either side, for sparse panels, whose correlations reach further
HELD_BYTES = 2**28  # of columns that are simply kept, where reading any of them costs a pass
COLUMNS = ["set", "feature", "index", "probability", "r2", "selected"]


def credible_sets(
    model: SparseLinearModel,
    X: MatrixLike,
    y: VectorLike,
    covariates: Covariates = None,
    level: float = 0.95,
    *,
    sample_weight: PerRow = None,
    offset: PerRow = None,
) -> pd.DataFrame:
    """For each selected feature, the smallest set of features that holds the true one with probability ``level``.

    It assumes that each selected feature stands for one true one, which is in X: among its neighbours if features
    have positions, and anywhere if not. The data, with any covariates, weights and offset, are the fit's.

    Returns
    -------
    A DataFrame with a row for each member: ``set``, the place of its selected feature in ``model.support_``; its
    ``feature`` name and ``index`` in X; its ``probability``; its ``r2`` with the ``selected`` feature; its
    chromosome and position, if any; and whether the set is ``resolved``. One whose members are hardly correlated is
    not, and has only its selected feature. ``attrs["passes"]`` is the bytes read over the size of X.
    """
    check_is_fitted(model)
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    if getattr(model, "shrinkage_", getattr(model, "shrinkage", 0)):
        raise ValueError(
            "Credible sets need a model without shrinkage, in which a feature stands for a locus. Fit the default."
        )
    fitted = model._model
    if bool(fitted.covariates) != (covariates is not None):
        raise ValueError(f"Pass the covariates of the fit, which were {[each.name for each in fitted.covariates]}.")
    if (fitted.offset is None) != (offset is None):
        raise ValueError("The fit had no offset." if fitted.offset is None else "Pass the offset of the fit.")
    y = fitted.on_its_scale(y, as_labelled(X))
    training = model._prepare(X, y, sample_weight, _with_components(model, X, covariates), offset, None)
    table = training.table
    match = find(fitted.features, fitted.named, fitted.n_features, table, type(model).__name__)
    if len(selected := match.pairs["column"].to_numpy()) != len(fitted.features):
        raise ValueError("The data lack some of the model's features. Credible sets need the X of the fit.")
    order, sets, passes = np.argsort(selected), [], 0.0
    if len(selected):
        settings = model._settings(training, model._descent(training))
        neighbours = neighbours_of(table, selected[order])
        with Engine(table.matrix, model.client, model.memory_budget, here=not table.matrix.portable) as engine:
            sets = _members(engine, training, settings, selected[order], neighbours, level)
        passes = engine.passes
    names = (
        np.array([f"x{j}" for j in range(table.matrix.shape[1])], dtype=object) if table.names is None else table.names
    )
    parts = [
        pd.DataFrame(
            dict(
                zip(
                    COLUMNS,
                    (number, names[m.columns], m.columns, m.probability, m.r2, names[selected[number]]),
                    strict=True,
                )
            )
        )
        for number, m in zip(order, sets, strict=True)
    ]
    result = (
        pd.concat(parts).sort_values("set", kind="stable", ignore_index=True)
        if parts
        else pd.DataFrame(columns=COLUMNS)
    )
    for name in ("chromosome", "position"):
        if table.features is not None and name in table.features:
            result[name] = table.features[name].to_numpy()[result["index"].to_numpy(np.int64)]
    result["resolved"] = np.array([sets[at].resolved for at in np.argsort(order)[result["set"].to_numpy(int)]], bool)
    result.attrs.update(level=level, passes=passes)
    return result


def _with_components(model: SparseLinearModel, X: MatrixLike, covariates: Covariates) -> Covariates:
    if (fitted := model._model.components) is None:
        return covariates
    table = as_labelled(X)
    scores = fitted.coordinates(table, model.client, model.memory_budget)
    given = {} if covariates is None else as_frame(covariates, table)
    return {name: part.values for name, part in given.items()} | dict(zip(fitted.names, scores, strict=True))


def _members(
    engine: Engine,
    training: Training,
    settings: Settings,
    selected: np.ndarray,
    neighbours: list[np.ndarray],
    level: float,
) -> list[Members]:
    matrix, wanted = engine.matrix, np.unique(np.concatenate(neighbours))
    rows = slice(0, matrix.shape[0])
    fits = len(wanted) * rows.stop * matrix.dtype.itemsize <= min(HELD_BYTES, engine.local_budget // 2)
    if not (fits and matrix.portable and matrix.share_read(rows, selected) + matrix.share_read(rows, wanted) > 1):
        return run(
            engine,
            training.sample,
            training.intercept,
            partial(credible_members, engine, settings, selected, neighbours, level),
        )
    with Engine(engine.copy_of(wanted, "Reading the neighbours"), here=True) as held, unreported():
        places = [np.searchsorted(wanted, own) for own in (selected, *neighbours)]
        sets = run(
            held,
            training.sample,
            training.intercept,
            partial(credible_members, held, settings, places[0], places[1:], level),
        )
    return [replace(members, columns=wanted[members.columns]) for members in sets]


def neighbours_of(table: LabelledMatrix, selected: np.ndarray) -> list[np.ndarray]:
    """A feature without a position could be anywhere, so it is everyone's neighbour."""
    every, features = np.arange(table.matrix.shape[1]), table.features
    if features is None or not {"chromosome", "position"} <= set(features):
        return [every] * len(selected)
    position, chromosome = features["position"].to_numpy(), pd.factorize(features["chromosome"])[0]
    unplaced, found = np.flatnonzero(~(position > 0)), []
    for column in selected:
        same = np.flatnonzero((chromosome == chromosome[column]) & (position > 0))
        distance = np.abs(position[same] - position[column])
        radius = max(WINDOW, np.sort(distance)[: 2 * FEWEST_NEIGHBOURS + 1].max(initial=0))
        found.append(np.union1d(same[distance <= radius], unplaced) if position[column] > 0 else every)
    return found
