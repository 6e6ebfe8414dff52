"""Many responses in the passes of one."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.fitted import PreparedFit, SparseLinearModel
from dtsright.estimators.response_warnings import ResponseWarnings, warn_of_faults
from dtsright.estimators.training import components_for, structure_of, with_components
from dtsright.fitting.many import ResponseFit, group_size, run_many
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.responses import by_name
from dtsright.inputs.arrays.vectors import check_alignment, check_length
from dtsright.inputs.variants.names import namesakes
from dtsright.matrix.labelled import Transform
from dtsright.models.covariates import as_frame
from dtsright.passes.context import running
from dtsright.passes.engine import Engine, FitRecord
from dtsright.progress import Progress, report

USUAL_FOLDS = 5  # to guess the memory that a splitter needs


def fit_many(
    estimator: SparseLinearModel,
    X: MatrixLike,
    Y: "pd.DataFrame | MatrixLike | dict[str, VectorLike]",
    covariates: Covariates = None,
    *,
    sample_weight: PerRow = None,
    groups: PerRow = None,
    offset: PerRow = None,
) -> dict[Any, SparseLinearModel]:
    """Fit a copy of ``estimator`` to each column of Y. The fits share their passes over X.

    Each model is the one that a single fit gives: it uses the rows where its own response is known. A column that
    cannot be fitted, such as an empty or a constant one, is left out with a warning. ``passes_`` counts the passes of
    all the fits together. ``groups`` is for a CV estimator. All responses have the same ``offset``.

    Returns
    -------
    The fitted estimators, by the names of Y's columns, or their numbers if they have none.
    """
    if not isinstance(estimator, SparseLinearModel):
        raise ValueError(f"estimator must be one of dtsright's, such as TSRightRegressor(), not {estimator!r}.")
    if estimator.family.is_censored:
        raise ValueError("Times with events are fitted one at a time. Call TSRightCox().fit for each.")
    responses, models, faults = by_name(Y), {}, {}
    fits, said = {name: (clone(estimator), y) for name, y in responses.items()}, ResponseWarnings()
    table = as_labelled(X)
    table = replace(table, transform=Transform.marked_on(Y) or table.transform)
    with running(estimator.client, estimator.memory_budget, estimator.checkpoint):
        for name, result in each_fit(fits, table, covariates, sample_weight, groups, offset, said):
            if isinstance(result, ValueError):
                faults[name] = str(result)
            else:
                models[name] = result
    said.give()
    warn_of_faults(faults)
    if not models:
        raise ValueError(f"No response could be fitted. {next(iter(faults.values()))}")
    passes = max(model.passes_ for model in models.values())
    for model in models.values():
        model.passes_ = passes
    return {name: models[name] for name in responses if name in models}


def each_fit(
    fits: Mapping[Any, tuple[SparseLinearModel, VectorLike]],
    X: MatrixLike,
    covariates: Covariates,
    sample_weight: PerRow,
    groups: PerRow,
    offset: PerRow,
    said: ResponseWarnings,
) -> Iterator[tuple[Any, SparseLinearModel | ValueError]]:
    """Yields each name with its fitted estimator, or with what is wrong with its response, as they finish."""
    table, (first, y) = as_labelled(X), next(iter(fits.values()))
    check_length(len(y), "Y", table)  # type: ignore[arg-type]
    for _, each in fits.values():
        check_alignment(each, "Y", table)
    if groups is not None and not hasattr(first, "cv"):
        raise ValueError("groups are for cross-validation. Use a CV estimator, or leave them out.")
    if table.features is not None and table.names is not None:  # once, not for each model
        table = replace(table, features=table.features.assign(namesakes=namesakes(table.features)))
    frame = None if covariates is None else as_frame(covariates, table)
    if pcs := components_for(first.pcs, table, sample_weight):
        frame = with_components(frame, pcs, table, sample_weight)
    prepared: dict[Any, tuple[PreparedFit, str]] = {}  # with its warning of structure
    faults: list[tuple[Any, ValueError]] = []

    def responses() -> Iterator[tuple[Any, ResponseFit]]:
        for name, (estimator, y) in fits.items():
            try:
                with said.about(name):
                    given = replace(table, response=name), np.asarray(y), sample_weight, covariates, offset
                    training = estimator._prepare(*given, pcs=pcs or 0, quiet=True)
                    training.family.check_signal(training.sample.y)
                    fixed_terms, confounded = None, training.warn_of_structure(structure, first.pcs == "auto")
                    if engine.executor.remote and frame is not None:  # the workers share one copy of the covariates
                        training, fixed_terms = training.detached()
                    prepared[name] = estimator._prepared_fit(training, groups), confounded
            except ValueError as error:
                faults.append((name, error))
            else:
                yield name, ResponseFit(training.sample, training.intercept, prepared[name][0].fit, fixed_terms)

    with Engine(table.matrix, FitRecord({"fit": "fit_many"})) as engine:  # a pass is filed under all that it depends on
        structure = structure_of(engine, table)
        folds = getattr(first, "cv", 0)
        count = 1 + (folds if isinstance(folds, int) else USUAL_FOLDS)
        at_once = group_size(engine, count, count > 1 or getattr(first, "shrinkage", 0) == "auto")
        for done, (name, result) in enumerate(run_many(engine, responses(), at_once, frame), 1):
            prepared_fit, confounded = prepared.pop(name)
            try:
                with said.about(name):
                    if not isinstance(result, ValueError):
                        prepared_fit.adopt(result, engine.passes + (pcs.passes if pcs else 0), confounded)
                        fits[name][0].response_ = name
            except ValueError as error:
                result = error
            yield name, result if isinstance(result, ValueError) else fits[name][0]
            report(Progress("Fitting the responses", 0, done + len(faults), len(fits)))
    yield from faults
