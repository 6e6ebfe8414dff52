"""The command that finds principal components."""

from typing import Any

import click
from click import option

import dtsright
from dtsright.cli import options as shared


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@option(
    "--count",
    metavar="N|auto",
    default="10",
    show_default=True,
    callback=shared.count_or_auto,
    help="How many; auto keeps those that stand clear of the noise.",
)
@shared.file("--out", default="pcs.tsv", show_default=True, help="TSV, or CSV if it ends in .csv.")
@shared.data
@shared.checkpoint
@shared.cluster
@shared.force
def pca(**options: Any) -> None:
    """Write each sample's principal components, as a table that --covariate-file takes.

    For a model that will predict other samples, use fit --pcs instead, which keeps the loadings.
    """
    shared.check_outputs(options, "out")
    from dtsright.cli.terminal import print_table
    from dtsright.models.tables import sample_table, write_table
    from dtsright.passes.plan import processes_pay

    shared.connect_for_filters(options)
    data = shared.opened(options, need_response=False)
    shared.connect(options, processes_pay(data.matrix))
    found = dtsright.principal_components(data, options["count"])
    write_table(
        sample_table(data, {name: own.to_numpy("float32") for name, own in found.scores.items()}), options["out"]
    )
    if len(found.variance):
        rows = zip(found.scores, found.variance, found.variance_share, strict=True)
        print_table(["component", "variance", "share"], ([name, f"{v:.4g}", f"{s:.2%}"] for name, v, s in rows))
    else:
        click.echo("No component stands clear of the noise, so a fit needs none.")
    click.echo(f"Wrote {len(found.variance)} component(s) of {len(found.scores):,} samples to {options['out']}.")
