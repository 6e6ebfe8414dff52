"""From the flags of ``fit`` to an estimator and its inputs."""

from typing import TYPE_CHECKING, Any

import click

import dtsright

if TYPE_CHECKING:
    from dtsright.matrix.labelled import LabelledMatrix


def classifies(options: dict[str, Any], y: Any) -> bool:
    from dtsright.estimators.classes import looks_like_classes

    classify = options["loss"] == "logistic" or (options["loss"] == "auto" and looks_like_classes(y))
    if options["class_weight"] and not classify and not options["columns"]:
        raise click.UsageError("--class-weight needs a response with two classes.")
    return classify


def chosen_estimator(options: dict[str, Any], classify: bool) -> Any:
    settings = {name: options[name] for name in ("shuffle", "class_weight", "memory_budget", "checkpoint", "cv")}
    if options["cv"]:
        grids = {"sparsities": options["sparsity"], "shrinkages": options["shrinkage"]}
        settings |= {name: [value] for name, value in grids.items() if value is not None}
    else:
        settings |= {name: options[name] for name in ("sparsity", "shrinkage", "refit", "step_size")}
    if not classify:
        settings |= {"drop_spoiled": not options["keep_spoiled"], "class_weight": None}
    kind = getattr(dtsright, f"TSRight{'Classifier' if classify else 'Regressor'}{'CV' if options['cv'] else ''}")
    given = {name: value for name, value in settings.items() if value is not None}
    return kind(fit_intercept=options["intercept"], random_state=options["seed"], **given)


def named_columns(options: dict[str, Any]) -> list[str]:
    return list(filter(None, [options["weights"], options["groups"]]))


def fit_inputs(options: dict[str, Any], data: "LabelledMatrix") -> dict[str, Any]:
    weights = data.annotations[options["weights"]] if options["weights"] else None
    return {"sample_weight": weights, "covariates": data.covariate_frame()}
