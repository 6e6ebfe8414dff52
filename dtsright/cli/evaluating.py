"""The command that says how well a model predicts."""

from typing import TYPE_CHECKING, Any

import click

from dtsright.cli import options as shared
from dtsright.cli.applying import Applied, read_applied

if TYPE_CHECKING:
    import pandas as pd

    from dtsright.matrix.labelled import LabelledMatrix


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@click.argument("model")
@shared.name("--by", help="A column of groups, such as ancestry or sex, each of which is measured too.")
@shared.file("--out", help="Also write the table, as TSV or CSV.")
@shared.name_list("--columns", help="Of a directory, the responses to evaluate. Default: all.")
@shared.min_overlap
@shared.data
@shared.outcome
@shared.cluster
@shared.force
def evaluate(**options: Any) -> None:
    """Measure the predictions of a model file, a directory of them, or a score file, on other samples."""
    shared.check_outputs(options, "out")
    import pandas as pd

    from dtsright.models.accuracy import assess_models, assess_score
    from dtsright.models.tables import write_table

    applied = _chosen(read_applied(options), options)
    shared.connect(options)
    data = _opened(applied, options)
    least = options["min_overlap"]
    if applied.score:
        found = {"": assess_score(applied.score, data, data.y, data.covariate_frame(), data.offsets(), least)}
    else:
        responses = {name: _response(data, name, model.labels) for name, model in applied.models.items()}
        found = assess_models(applied.models, data, responses, data.covariate_frame(), data.offsets(), least)
    groups = data.annotations[options["by"]] if options["by"] else None
    if not (tables := {name: accuracy.table(groups) for name, accuracy in found.items()}):
        raise ValueError("No response could be evaluated.")
    table = pd.concat(tables, names=["response"]).reset_index("response", drop=not applied.is_directory)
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
    data = applied.opened(options, True, [options["by"]] if options["by"] else [], need_response=True)
    if data.y is None and not applied.is_directory:
        raise ValueError("The data have no response. Name one with --column, and its table with --response.")
    return data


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
