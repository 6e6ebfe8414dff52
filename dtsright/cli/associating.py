"""The command that tests every variant."""

import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click
from click import option

from dtsright.cli import options as shared
from dtsright.cli.choosing import chosen_family, covariates_of, family_of_one
from dtsright.cli.journal import Journal
from dtsright.extras import require
from dtsright.files import all_or_none
from dtsright.messages import warn

if TYPE_CHECKING:
    import pandas as pd

    from dtsright.estimators.association import Association
    from dtsright.matrix.labelled import LabelledMatrix

USUAL_MAC = 5
SHOWN_HITS, SHOWN_RESPONSES, DRAWN_RESPONSES = 10, 40, 12


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@shared.file("--out", default="tests.tsv.gz", show_default=True, help="TSV, or CSV if it ends in .csv; gzipped or not.")
@shared.name_list("--columns", metavar="A,B|all", help="Test many responses, in the passes of one.")
@shared.data
@shared.outcome
@shared.loss
@shared.transform
@shared.pcs
@option(
    "--mixed/--no-mixed",
    default=True,
    help="Default: a mixed model, which allows for ancestry and relatives, and has more power.",
)
@shared.file_list(
    "--model-source", help="Variants for the mixed model and --pcs, such as array calls. Default: SOURCE."
)
@option(
    "--format",
    type=click.Choice(["table", "gwas-ssf"]),
    default="table",
    help="gwas-ssf is the GWAS Catalog's format, with a file of metadata beside it.",
)
@shared.name("--build", help="The data's genome build, such as GRCh38, for --format gwas-ssf.")
@shared.file("--report", help="Also write a self-contained HTML page, with Manhattan and QQ plots.")
@option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For the mixed model's polygenic fit.")
@shared.checkpoint
@shared.cluster
@shared.force
def associate(**options: Any) -> None:
    """Test every variant, as in a GWAS, and list the independent hits.

    A variant with fewer than --min-mac copies, by default 5, keeps its row but is not tested.
    """
    _check(options)
    from dtsright.cli.shelving import shelved
    from dtsright.estimators.association import Association
    from dtsright.models.association_files import check_for_ssf
    from dtsright.passes.plan import processes_pay

    shared.tune_memory(options)
    started, unfiltered = time.perf_counter(), options | {"min_mac": None}
    shared.connect_for_filters(unfiltered)
    said, data = Journal(options), shelved(shared.opened(unfiltered))
    if options["format"] == "gwas-ssf":
        check_for_ssf(data, options["out"])
    study = Association(
        data, _responses(options, data), covariates_of(data), data.offsets(), options["pcs"] or 0, options["mixed"],
        shared.other_source(options, "model_source"), USUAL_MAC if options["min_mac"] is None else options["min_mac"],
        options["seed"],
    )  # fmt: skip
    shared.connect(options, processes_pay(data.matrix))
    with all_or_none():
        hits = _write(options, study, said)
    _show(study, hits)
    click.echo(f"Wrote {options['out']}. That took {time.perf_counter() - started:.1f} s.")
    if study.faults:
        names = ", ".join(map(repr, study.faults))
        raise click.ClickException(f"The response(s) {names} could not be tested. The table has the others.")


def _check(options: dict[str, Any]) -> None:
    shared.check_loss(options)
    if options["report"]:
        require("matplotlib", "plots", "--report")
    if options["format"] != "gwas-ssf":
        if options["build"]:
            raise click.UsageError("--build goes in the metadata of --format gwas-ssf. Leave it out.")
        return shared.check_outputs(options, "out", "report")
    from dtsright.models.association_files import metadata_path
    from dtsright.models.score_export import genome_build

    if options["columns"]:
        raise click.UsageError("A GWAS-SSF file holds one trait. Use --column, or --format table.")
    if genome_build(options["build"]) == "NR":
        warn("The GWAS Catalog needs the genome build, which the metadata will lack. Name it with --build.")
    return shared.check_outputs(options | {"metadata": metadata_path(options["out"])}, "out", "metadata", "report")


def _responses(options: dict[str, Any], data: "LabelledMatrix") -> dict[Any, tuple]:
    if data.responses:
        return {
            name: (data.annotations[name], family_of_one(options, data.annotations[name])) for name in data.responses
        }
    if data.y is None:
        raise ValueError("The data have no response. Name one with --column, and its table with --response.")
    return {None: (data.y, chosen_family(options, data.y))}


def _write(options: dict[str, Any], study: "Association", said: Journal) -> "dict[Any, pd.DataFrame]":
    """Gives each response's independent hits."""
    from dtsright.estimators.hits import independent_hits
    from dtsright.models.association_files import write_metadata, write_ssf, write_tests
    from dtsright.models.score_export import genome_build

    data, out, drawn = study.table, options["out"], dict[Any, Any]()
    pieces = _keeping(study.tables(), drawn) if options["report"] else study.tables()
    (write_tests if options["format"] == "table" else write_ssf)(pieces, out)
    trait = f"{len(data.responses):,} responses" if data.responses else data.response or "y"
    if options["format"] == "gwas-ssf":
        write_metadata(
            out, study.findings[None], trait, [*data.covariates, *study.components], genome_build(options["build"])
        )
    hits = {name: independent_hits(data, findings) for name, findings in study.findings.items()}
    if options["report"]:
        from dtsright.cli.association_report import write_report

        write_report(options["report"], said.study(data, trait), study, hits, drawn)
    shared.check_outputs(options, "out", "report")  # another job may have written there meanwhile
    return hits


def _keeping(pieces: "Iterable[pd.DataFrame]", drawn: dict[Any, list]) -> "Iterator[pd.DataFrame]":
    """Passes the table on, and keeps the two numbers that the first responses' pictures need."""
    for piece in pieces:
        for name, rows in piece.groupby("response", sort=False) if "response" in piece else [(None, piece)]:
            if name in drawn or len(drawn) < DRAWN_RESPONSES:
                drawn.setdefault(name, []).append(rows[["frequency", "neg_log10_p"]].astype("float32"))
        yield piece


def _show(study: "Association", hits: "dict[Any, pd.DataFrame]") -> None:
    from dtsright.cli.terminal import print_table
    from dtsright.models.associations import hit_cells, overview

    if None in hits:
        click.echo("\n".join(study.findings[None].sentences(len(hits[None]))))
        table = hit_cells(hits[None][:SHOWN_HITS])
    else:
        table = overview(study.findings, hits)[:SHOWN_RESPONSES]
    if len(table):
        print_table(list(table.columns), table.to_numpy().tolist())
