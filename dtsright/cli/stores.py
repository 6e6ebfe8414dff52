"""The commands that make stores."""

from typing import Any

import click
from click import option

from dtsright.cli import options as shared


@click.command(cls=shared.Command)
@click.argument("store")
@option("--samples", type=click.IntRange(1), default=20_000, show_default=True, help="Rows of X.")
@option("--features", type=click.IntRange(1), default=2000, show_default=True, help="Columns of X.")
@option("--sparsity", type=click.IntRange(0), default=10, show_default=True, help="True coefficients, each 1 or -1.")
@option("--seed", type=click.IntRange(0), default=0, show_default=True, help="The same seed gives the same store.")
@option("--loss", type=click.Choice(shared.LOSSES[:2]), default="squared", help="logistic gives a 0/1 response.")
@shared.flag("--genotypes", help="int8 values 0, 1 and 2, 1% of them missing.")
@shared.compress
@shared.force
def simulate(store: str, **options: Any) -> None:
    """Write a store with t(2.5) rows, t(1.5) noise, and the truth as true_coef."""
    from dtsright.inputs.store.simulate import simulate

    simulate(store, **options)
    click.echo(f"Wrote {store}: {options['samples']:,} samples by {options['features']:,} features.")


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@shared.data
@shared.outcome
@click.argument("store")
@shared.flag("--float32", help="Round float64 values to float32, which halves the store and a fit's time.")
@shared.compress
@shared.force
def convert(**options: Any) -> None:
    """Copy data into a store that is quick to fit, with checksums."""
    from dtsright.inputs.store.writing import check_store_output, write_store

    check_store_output(options["store"], options["force"], shared.input_paths(options))
    roles = ("event", "entry", "offset")  # their columns are kept as they are, for the fit to name again
    plain = options | dict.fromkeys(roles) | ({"case": None, "quantitative": True} if options["event"] else {})
    data = shared.opened(plain, [options[role] for role in roles if options[role]])
    write_store(data, options["store"], options["compress"], options["float32"], options["force"])
    samples, features = data.matrix.shape
    response = "with a response" if data.response else "without a response"
    click.echo(f"Wrote {options['store']}: {samples:,} samples by {features:,} features, {response}.")
