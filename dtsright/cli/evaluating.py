"""The command that says how well a model predicts."""

from typing import TYPE_CHECKING, Any

import click

from dtsright.cli import options as shared
from dtsright.cli.applying import Applied, read_applied
from dtsright.messages import logger

if TYPE_CHECKING:
    import pandas as pd

    from dtsright.matrix.labelled import LabelledMatrix


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@click.argument("model")
@shared.name("--by", help="A column of groups, such as ancestry or sex, each of which is measured too.")
@shared.file("--out", help="Also write the table, as TSV or CSV.")
@shared.name_list("--columns", help="Of a directory, the responses to evaluate. Default: all.")
@click.option("--prevalence", type=float, help="The share of cases in the population, for R² on the liability scale.")
@shared.file("--against", help="A second model or score file, for paired differences.")
@shared.min_overlap
@shared.data
@shared.outcome
@shared.cluster
@shared.force
def evaluate(**options: Any) -> None:
    """Measure the predictions of a model file, a directory of them, or a score file, on other samples.

    The score is adjusted for the model's covariates, and for any others that --covariates or --covariate-file name.
    """
    shared.check_outputs(options, "out")
    import pandas as pd

    from dtsright.families import family_for
    from dtsright.models.assessing import assess_models, assess_score, check_prevalence, genetic_score, with_rival
    from dtsright.models.tables import write_table

    applied = _chosen(read_applied(options), options)
    rival = read_applied(options, "against") if options["against"] else None
    if rival and rival.is_directory:
        raise click.UsageError("--against takes one model or score file, not a directory.")
    shared.connect(options)
    data = _opened(applied, options)
    families = [family_for(data.y)] if applied.score else [model.family for model in applied.models.values()]
    check_prevalence(options["prevalence"], any(family.class_count for family in families))
    least = options["min_overlap"]
    if applied.score:
        found = {"": assess_score(applied.score, data, data.y, data.covariate_frame(), data.offsets(), least)}
    else:
        responses = {name: _response(data, name, model.labels) for name, model in applied.models.items()}
        found = assess_models(applied.models, data, responses, data.covariate_frame(), data.offsets(), least)
    if rival:
        other = genetic_score(rival.each[""], data, least)
        found = {name: with_rival(accuracy, rival.each[""], other) for name, accuracy in found.items()}
    groups = data.annotations[options["by"]] if options["by"] else None
    if not (tables := {name: accuracy.table(groups, options["prevalence"]) for name, accuracy in found.items()}):
        raise ValueError("No response could be evaluated.")
    table = pd.concat(tables, names=["response"]).reset_index("response", drop=not applied.is_directory)
    table = table.astype({name: "Int64" for name in ("cases", "events") if name in table})
    table.attrs["note"] = " ".join({own.attrs["note"]: None for own in tables.values()})
    if options["out"]:
        write_table(table, options["out"])
    show_accuracy(table)


def _chosen(applied: Applied, options: dict[str, Any]) -> Applied:
    from dtsright.inputs.tables.choice import as_names

    if not applied.is_directory:
        if options["columns"]:
            raise click.UsageError("--columns is for a directory of models. Name the response with --column.")
        return applied
    names = as_names(options["columns"] or options["column"])
    if names in ([], ["all"]):
        return applied
    if absent := [name for name in names if name not in applied.models]:
        raise ValueError(f"{options['model']} has no model of {absent[0]!r}. It has {list(applied.models)[:10]}.")
    return Applied({name: applied.models[name] for name in names})


def _opened(applied: Applied, options: dict[str, Any]) -> "LabelledMatrix":
    """The response is read as its model's was."""
    models = applied.models.values()
    if models and any(model.family.is_censored for model in models) != bool(options["event"]):
        raise click.UsageError("A Cox model needs --event, and no other model takes it.")
    if models and not any(model.family.class_count or model.family.is_censored for model in models):
        options = options | {"quantitative": True}
    if applied.is_directory:
        options = options | {"columns": list(applied.models), "column": None}
    data = _with_covariates(applied, options)
    if data.y is None and not applied.is_directory:
        raise ValueError("The data have no response. Name one with --column, and its table with --response.")
    return data


def _with_covariates(applied: Applied, options: dict[str, Any]) -> "LabelledMatrix":
    """The data with the model's covariates and the cohort's own. Where it has its own, it may lack the model's."""
    from dtsright.inputs.tables.choice import as_names
    from dtsright.inputs.tables.phenotypes import NoSuchColumn
    from dtsright.inputs.variants.names import listing

    more, named = [options["by"]] if options["by"] else [], as_names(options["covariates"])
    own = named or (_in_covariate_files(options, more) if applied.models and options["covariate_file"] else [])
    names = list(dict.fromkeys([*applied.covariates, *own]))
    if not named and (further := names[len(applied.covariates) :]):
        logger.warning("The score is also adjusted for %s. To choose among them, use --covariates.", listing(further))
    while True:
        try:
            return applied.opened(options, names, more, need_response=True)
        except NoSuchColumn as error:
            if not own or error.column in named or error.column not in names:
                raise
            names.remove(error.column)


def _in_covariate_files(options: dict[str, Any], more: list[str]) -> list[str]:
    from dtsright.inputs.formats.request import FileRequest
    from dtsright.inputs.tables.choice import Choice, as_paths, read_tables

    if not (files := [path for path in as_paths(options["covariate_file"]) if path != options["response"]]):
        return []  # the table of traits holds more than covariates
    asked = shared.made(Choice, options, need_response=False, covariate_file=files)
    request = FileRequest("", columns=(*more, *asked.further), encoding=options["encoding"], decimal=options["decimal"])
    try:
        return read_tables(asked, request).covariates or []
    except ValueError as error:
        logger.warning("Only the model's own covariates are used. %s", error)
        return []


def _response(data: "LabelledMatrix", name: str, labels: list[Any]) -> Any:
    """Reading turns a named case, and PLINK's 1 and 2, into 0 and 1. A model that has those labels gets them back."""
    import pandas as pd

    y, given = (data.annotations[name], data.classes.get(name)) if name else (data.y, data.labels)
    if (
        not labels
        or set(own := given or ("1", "2")) != set(map(str, labels))
        or not set(pd.Series(y).dropna()) <= {0, 1}
    ):
        return y
    return pd.Series(y).map(dict(enumerate(own))).to_numpy()


def show_accuracy(table: "pd.DataFrame") -> None:
    from dtsright.cli.terminal import print_table
    from dtsright.models.view import accuracy_cells

    cells = accuracy_cells(table)
    print_table(list(cells.columns), cells.to_numpy().tolist())
    click.echo(table.attrs["note"])
