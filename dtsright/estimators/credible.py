"""Credible sets."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.fitted import SparseLinearModel
from dtsright.estimators.training import Training
from dtsright.fitting.credible.sets import Members, credible_members
from dtsright.fitting.settings import Settings
from dtsright.fitting.workspace import run
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models.covariates import as_frame
from dtsright.models.sums import find
from dtsright.passes.context import running
from dtsright.passes.engine import Engine
from dtsright.passes.regions import copy_of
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
    model._check_fitted()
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
    table = as_labelled(X)
    with running(model.client, model.memory_budget):
        y, covariates = fitted.on_its_scale(y, table), _with_components(model, table, covariates)
        training = model._prepare(table, y, sample_weight, covariates, offset)
        match = find(fitted.features, fitted.named, fitted.n_features, table, model._names()[0])
        if len(selected := match.pairs["column"].to_numpy()) != len(fitted.features):
            raise ValueError("The data lack some of the model's features. Credible sets need the X of the fit.")
        sets, passes = list[Members](), 0.0
        if len(selected):
            order, settings = np.argsort(selected), model._settings(training, model._descent(training))
            pairs = match.pairs.iloc[order]
            slopes = fitted.features["coef"].to_numpy()[pairs["row"]] * np.where(pairs["swapped"], -1, 1)
            with Engine(table.matrix) as engine:
                found = _members(engine, training, settings, selected[order], slopes, level)
            sets, passes = [found[at] for at in np.argsort(order)], engine.passes
    names = np.array([f"x{j}" for j in range(table.matrix.shape[1])], object) if table.names is None else table.names
    result = pd.DataFrame(columns=COLUMNS)
    if sets:
        owner = np.repeat(np.arange(len(sets)), [len(each.columns) for each in sets])
        index, chance, r2 = map(np.concatenate, zip(*((m.columns, m.probability, m.r2) for m in sets), strict=True))
        values = owner, names[index], index, chance, r2, names[selected[owner]]
        result = pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))
    for name in ("chromosome", "position"):
        if table.features is not None and name in table.features:
            result[name] = table.features[name].to_numpy()[result["index"].to_numpy(np.int64)]
    result["resolved"] = np.array([sets[at].resolved for at in result["set"]], bool)
    result.attrs.update(level=level, passes=passes)
    return result


def _with_components(model: SparseLinearModel, table: LabelledMatrix, covariates: Covariates) -> Covariates:
    if (fitted := model._model.components) is None:
        return covariates
    scores, _ = fitted.placed(table)
    given = {} if covariates is None else as_frame(covariates, table)
    return {name: part.values for name, part in given.items()} | dict(zip(fitted.names, scores, strict=True))


def _members(
    engine: Engine, training: Training, settings: Settings, selected: np.ndarray, slopes: np.ndarray, level: float
) -> list[Members]:
    def on(engine: Engine, selected: np.ndarray, *neighbours: np.ndarray) -> list[Members]:
        fit = partial(credible_members, engine, settings, selected, slopes, list(neighbours), level)
        return run(engine, training.sample, training.intercept, fit)

    matrix, neighbours = engine.matrix, neighbours_of(training.table, selected)
    rows, wanted = slice(0, matrix.shape[0]), np.flatnonzero(np.bincount(np.concatenate(neighbours)))
    fits = len(wanted) * rows.stop * matrix.dtype.itemsize <= min(HELD_BYTES, engine.local_budget // 2)
    if not (fits and matrix.portable and matrix.share_read(rows, selected) + matrix.share_read(rows, wanted) > 1):
        return on(engine, selected, *neighbours)
    with Engine(copy_of(engine, wanted, "Reading the neighbours")) as copy, unreported():
        sets = on(copy, *(np.searchsorted(wanted, own) for own in (selected, *neighbours)))
    return [replace(members, columns=wanted[members.columns]) for members in sets]


def neighbours_of(table: LabelledMatrix, selected: np.ndarray) -> list[np.ndarray]:
    """A feature without a position could be anywhere, so it is everyone's neighbour."""
    every, features = np.arange(table.matrix.shape[1]), table.features
    if features is None or not {"chromosome", "position"} <= set(features):
        return [every] * len(selected)
    position, chromosome = features["position"].to_numpy(), pd.factorize(features["chromosome"])[0]
    unplaced, found = np.flatnonzero(~(position > 0)), []
    placed = {each: np.flatnonzero((chromosome == each) & (position > 0)) for each in set(chromosome[selected])}
    for column in selected:
        same = placed[chromosome[column]]
        distance = np.abs(position[same] - position[column])
        radius = max(WINDOW, np.sort(distance)[: 2 * FEWEST_NEIGHBOURS + 1].max(initial=0))
        found.append(np.sort(np.concatenate([same[distance <= radius], unplaced])) if position[column] > 0 else every)
    return found
