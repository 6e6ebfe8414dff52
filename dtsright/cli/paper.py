"""``fit --method paper``: its flags, and those that it has no use for."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click
from click import option

from dtsright.cli import options as shared

if TYPE_CHECKING:
    from dtsright.estimators.fitted import SparseLinearModel
    from dtsright.families.base import Family
    from dtsright.matrix.labelled import LabelledMatrix

SETTINGS = ("phase1_steps", "phase2_steps", "phase1_blocks", "phase2_blocks", "phase2_fraction", "aggregator")
NOT_FOR_PAPER = (
    "covariates",
    "covariate_file",
    "categorical",
    "weights",
    "event",
    "entry",
    "offset",
    "transform",
    "class_weight",
    "shrinkage",
    "cv",
    "pcs",
    "columns",
    "groups",
    "keep_spoiled",
    "stability",
    "credible_sets",
)

flags = shared.together(
    option(
        "--method",
        type=click.Choice(["refit", "paper"]),
        default="refit",
        help="paper is Algorithm 1 alone: no scaling, imputation, intercept or refit.",
    ),
    option("--phase1-steps", type=click.IntRange(0), help="With --method paper. Default: 150."),
    option("--phase2-steps", type=click.IntRange(0), help="With --method paper. Default: 8."),
    option("--phase1-blocks", type=click.IntRange(1), help="With --method paper. Default: the paper's rule."),
    option("--phase2-blocks", type=click.IntRange(1), help="With --method paper. Default: the paper's rule."),
    option(
        "--phase2-fraction",
        type=click.FloatRange(0, 1),
        help="With --method paper: the rows for Phase II. Default: 0.5.",
    ),
    option(
        "--aggregator",
        type=click.Choice(["median", "trimmed_mean", "mean"]),
        help="With --method paper. Default: median.",
    ),
)


def check_flags(options: dict[str, Any]) -> None:
    def given(names: Iterable[str]) -> list[str]:
        return [
            f"--{name.replace('_', '-')}" for name in names if options[name] is not None and options[name] is not False
        ]

    if options["method"] != "paper":
        if strays := given(SETTINGS):
            raise click.UsageError(
                f"{strays[0]} is a setting of the paper's algorithm. Add --method paper, or leave it out."
            )
        return
    asked = click.get_current_context().get_parameter_source("intercept") is click.core.ParameterSource.COMMANDLINE
    strays = (
        given(NOT_FOR_PAPER) + ["--refit"] * bool(options["refit"]) + ["--intercept"] * (asked and options["intercept"])
    )
    if strays := strays + ["--sparsity auto"] * (options["sparsity"] == "auto"):
        raise click.UsageError(
            f"{strays[0]} does not apply to --method paper, which is Algorithm 1 alone. For that, leave out --method "
            "paper; --no-refit then gives the two-phase estimate on scaled columns."
        )


def fit(options: dict[str, Any], data: "LabelledMatrix", family: "Family") -> "SparseLinearModel":
    from dtsright.estimators.paper import fit_paper

    if data.covariates:
        raise ValueError(
            f"The store has the covariates {list(data.covariates)}, and --method paper takes none. "
            "Leave that flag out, or convert the data without them."
        )
    names = (*SETTINGS, "sparsity", "step_size", "shuffle")
    settings = {name: options[name] for name in names if options[name] is not None}
    return fit_paper(data, family, random_state=options["seed"], **settings)
