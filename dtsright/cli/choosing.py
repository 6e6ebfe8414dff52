"""From the flags of ``fit`` to an estimator and its inputs."""

from typing import TYPE_CHECKING, Any

import click

from dtsright.messages import warn

if TYPE_CHECKING:
    from dtsright.families.base import Family
    from dtsright.matrix.labelled import LabelledMatrix
    from dtsright.models.score import Score


def chosen_family(options: dict[str, Any], y: Any) -> "Family":
    from dtsright.families import family_for

    family = family_for(y, options["loss"])
    if options.get("class_weight") and not family.class_count and not options["columns"]:
        raise click.UsageError("--class-weight needs a response with two classes.")
    if options["offset"] and options["loss"] == "auto" and family.is_least_squares:
        warn("With --offset, the response is fitted as a number. If it is a count, add --loss poisson.")
    return family


def family_of_one(options: dict[str, Any], y: Any) -> "Family":
    """Among many responses, text with many labels is more likely numbers with a fault, which that family names."""
    is_wordy = options["loss"] == "auto" and y.dtype == object and len(set(y) - {None}) > 2
    return chosen_family(options | {"loss": "squared"} if is_wordy else options, y)


def chosen_estimator(options: dict[str, Any], family: "Family") -> Any:
    from dtsright.estimators.single import BareFit

    settings = options | {
        "fit_intercept": options["intercept"],
        "random_state": options["seed"],
        "drop_spoiled": not options["keep_spoiled"],
        "sparsities": None if options["sparsity"] is None else [options["sparsity"]],
        "shrinkages": None if options["shrinkage"] is None else [options["shrinkage"]],
    }
    if options["cv"]:
        from dtsright.estimators.loading import estimator_class

        estimator: Any = estimator_class(family, validated=True)()
    else:
        estimator = BareFit(family=family)
    vars(estimator).update({name: settings[name] for name in estimator._parameters() if settings.get(name) is not None})
    return estimator


def named_columns(options: dict[str, Any]) -> list[str]:
    return list(filter(None, [options["weights"], options["groups"]]))


def fit_inputs(options: dict[str, Any], data: "LabelledMatrix") -> dict[str, Any]:
    weights = data.annotations[options["weights"]] if options["weights"] else None
    if weights is not None and options["related"] and weights.dtype.kind == "f":  # these rows only lend
        import numpy as np
        import pandas as pd

        weights = np.where(np.isnan(weights) & pd.isna(data.annotations[str(data.response)]), 0, weights)
    return {"sample_weight": weights, "covariates": covariates_of(data), "offset": data.offsets()}


def covariates_of(data: "LabelledMatrix") -> Any:
    """A function that gives them, so that they are held only while they are needed."""
    return data.covariate_frame if data.covariates else None


def related_traits(options: dict[str, Any], data: "LabelledMatrix") -> dict[str, Any] | None:
    from dtsright.inputs.tables.choice import related_columns

    def trait(first: str, time: str | None = None) -> Any:
        return (
            data.annotations[first]
            if time is None
            else {"time": data.annotations[time], "event": data.annotations[first]}
        )

    return {name: trait(*columns) for name, columns in related_columns(options["related"]).items()} or None


def published_scores(options: dict[str, Any]) -> "list[Score] | None":
    if not options["scores"]:
        return None
    from dtsright.inputs.tables.choice import as_paths
    from dtsright.models.score_export import warn_of_other_build
    from dtsright.models.score_files import load_scores

    scores = [
        load_scores(path, encoding=options["encoding"], decimal=options["decimal"])
        for path in as_paths(options["scores"])
    ]
    for score in scores:
        warn_of_other_build(score, options["build"])
    return scores
