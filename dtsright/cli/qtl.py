"""The command that maps molecular traits."""

import re
import shutil
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

from dtsright.cli import options as shared
from dtsright.cli.journal import Journal
from dtsright.extras import require
from dtsright.files import all_or_none

if TYPE_CHECKING:
    from dtsright.estimators.qtl import QtlResult

TABLES = ("traits", "sets", "weights")
UNFINISHED = "unfinished"  # the checkpoint in the directory, unless another is named
UNITS = {"": 1, "b": 1, "bp": 1, "k": 10**3, "kb": 10**3, "m": 10**6, "mb": 10**6}
MANY_TRAITS = 1500  # much of their work is in Python, and so many repay the start of processes
SHOWN_TRAITS = 10


def _bases(context: click.Context, parameter: click.Parameter, value: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?([a-z]*)", value.lower())
    if not found or found[2] not in UNITS:
        raise click.BadParameter("must be a number of bases, such as 500kb or 1Mb.")
    return round(float(found[1]) * UNITS[found[2]])


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@option("--out", metavar="DIR", required=True, help="For traits.tsv, sets.tsv and weights.tsv. A stopped run resumes.")
@shared.file("--places", help="A table of each trait's chromosome and position, unless --response is a phenotype BED.")
@option(
    "--window", metavar="SIZE", default="1Mb", show_default=True, callback=_bases, help="On either side of a trait."
)
@option("--permutations", type=int, default=1000, show_default=True, help="For each trait's adjusted p-value.")
@shared.name_list("--columns", help="The traits to map. Default: all.")
@shared.data
@shared.transform
@shared.pcs
@shared.file("--report", help="Also write a self-contained HTML page, with the loci of the clearest traits.")
@option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For the permutations.")
@shared.checkpoint
@shared.cluster
@shared.force
def qtl(**options: Any) -> None:
    """Map molecular traits, such as genes' expression, each against the variants in its own window.

    --response is a phenotype BED as for QTLtools or tensorQTL, or any table of traits with --places. A variant with
    fewer than --min-mac copies, by default 5, is not tested.
    """
    folder = _checked(options)
    from dtsright.estimators.qtl import map_qtl
    from dtsright.inputs.tables.places import read_places
    from dtsright.machine import cores
    from dtsright.passes.plan import processes_pay

    shared.tune_memory(options)
    started, places = time.perf_counter(), read_places(options["places"] or options["response"], options["encoding"])
    chosen = {"columns": options["columns"] or options["column"] or "all", "column": None, "quantitative": True}
    shared.connect_for_filters(unfiltered := options | chosen | {"min_mac": None})
    said, data = Journal(options), shared.opened(unfiltered)
    shared.connect(options, (len(data.responses) >= MANY_TRAITS and cores() > 1) or processes_pay(data.matrix))
    given = {name: options[name] for name in ("window", "permutations", "pcs", "min_mac") if options[name] is not None}
    traits, checkpoint = (
        {name: data.annotations[name] for name in data.responses},
        options["checkpoint"] or folder / UNFINISHED,
    )
    result = map_qtl(
        data, traits, places, data.covariate_frame(), **given, random_state=options["seed"], checkpoint=checkpoint
    )
    _write(options, folder, result, said.study(data, f"{len(traits):,} molecular traits"))
    shutil.rmtree(folder / UNFINISHED, ignore_errors=True)
    _show(result)
    click.echo(
        f"Wrote the traits, the sets and the weights in {folder}. That took {time.perf_counter() - started:.1f} s."
    )


def _checked(options: dict[str, Any]) -> Path:
    if not options["response"]:
        raise click.UsageError("Name the traits' file with --response.")
    if options["case"]:
        raise click.UsageError("Molecular traits are numbers, so there is no --case.")
    if options["report"]:
        require("matplotlib", "plots", "--report")
    if (folder := Path(options["out"])).exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Name a directory.")
    if not folder.absolute().parent.is_dir():
        raise FileNotFoundError(f"Cannot write {folder}: there is no directory {folder.parent}. Create it first.")
    folder.mkdir(exist_ok=True)
    _check_outputs(options, folder)
    return folder


def _check_outputs(options: dict[str, Any], folder: Path) -> None:
    shared.check_outputs(options | {name: folder / f"{name}.tsv" for name in TABLES}, *TABLES, "report")


def _write(options: dict[str, Any], folder: Path, result: "QtlResult", study: Any) -> None:
    from dtsright.models.tables import write_table

    _check_outputs(options, folder)  # another job may have written there meanwhile
    with all_or_none():
        for name in TABLES:
            write_table(getattr(result, name), folder / f"{name}.tsv")
        if options["report"]:
            from dtsright.cli.qtl_report import write_report

            write_report(options["report"], study, result)


def _show(result: "QtlResult") -> None:
    from dtsright.cli.terminal import print_table
    from dtsright.models.qtl_tables import clearest_cells, sentences

    click.echo("\n".join(sentences(result.traits)))
    table = clearest_cells(result.traits, SHOWN_TRAITS)
    print_table(list(table.columns), table.to_numpy().tolist())
