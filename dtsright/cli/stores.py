"""The commands that make and describe stores, and the demo."""

import tempfile
from typing import Any

import click

from dtsright.cli import options as shared


@click.command()
@click.argument("store")
@click.option("--samples", type=click.IntRange(1), default=20_000, show_default=True, help="Rows of X.")
@click.option("--features", type=click.IntRange(1), default=2000, show_default=True, help="Columns of X.")
@click.option(
    "--sparsity", type=click.IntRange(0), default=10, show_default=True, help="True coefficients, each 1 or -1."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="The same seed gives the same store."
)
@click.option(
    "--loss", type=click.Choice(["squared", "logistic"]), default="squared", help="logistic gives a 0/1 response."
)
@click.option("--genotypes", is_flag=True, help="int8 values 0, 1 and 2, 1% of them missing.")
@shared.compress
@shared.force
def simulate(store: str, loss: str, **options: Any) -> None:
    """Write a store with t(2.5) rows, t(1.5) noise, and the truth as true_coef."""
    from dtsright.inputs.simulate import simulate

    simulate(store, logistic=loss == "logistic", **options)
    click.echo(f"Wrote {store}: {options['samples']:,} samples by {options['features']:,} features.")


@click.command(epilog=shared.SOURCES)
@shared.data
@click.argument("store")
@click.option(
    "--float32", is_flag=True, help="Round float64 values to float32, which halves the store and a fit's time."
)
@shared.compress
@shared.force
def convert(**options: Any) -> None:
    """Copy data into a store that is quick to fit, with checksums."""
    from dtsright.inputs.store import check_store_output, write_store

    check_store_output(options["store"], options["force"], shared.input_paths(options))
    data = shared.opened(options)
    write_store(data, options["store"], options["compress"], options["float32"], options["force"])
    samples, features = data.matrix.shape
    response = "with a response" if data.response else "without a response"
    click.echo(f"Wrote {options['store']}: {samples:,} samples by {features:,} features, {response}.")


@click.command(epilog=shared.SOURCES)
@shared.data
@shared.size
def inspect(**options: Any) -> None:
    """Describe data, and predict what a default fit would cost."""
    import pandas as pd
    from dask.utils import format_bytes

    from dtsright.engine import launch
    from dtsright.engine.plan import processes_pay
    from dtsright.machine import cores
    from dtsright.refit.forecast import forecast

    table = shared.opened(options)
    matrix, response = table.matrix, "none; name one with --column"
    if table.response:
        y = pd.Series(table.y)
        spread = (
            f"{y.nunique()} classes"
            if y.nunique() <= 2 or y.dtype.kind not in "fiu"
            else f"median {y.median():.4g}, kurtosis {y.kurt() + 3:.3g}"
        )
        response = f"{y.count():,} values, {y.isna().sum():,} missing; {spread}"
    workers = launch.default_workers() if options["workers"] is None else max(options["workers"], 1)
    limit = options["memory_limit"] and launch.worker_limit(options["memory_limit"])
    threads = options["workers"] == 0 or not (options["workers"] or limit or processes_pay(matrix))
    workers = cores() if threads else workers
    cost = forecast(matrix, workers, limit, options["memory_budget"], threads)
    chunks = (len(matrix.edges[0]) - 1) * (len(matrix.edges[1]) - 1)
    height, width = matrix.chunk_shape
    others = [name for name in table.annotations if name and name != table.response]
    facts = {
        "Samples": f"{matrix.shape[0]:,}{_first(table.samples)}",
        "Features": f"{matrix.shape[1]:,}{_first(table.names)}",
        "X": f"{matrix.dtype}, {format_bytes(matrix.nbytes)}, in {chunks:,} chunk(s) of {height:,} x {width:,}",
        "Response": response,
        "Other columns": ", ".join(others) or "none",
        "Passes": f"about {cost.passes:.0f} for a few clear signals; 2 more for each further round",
        "Memory": f"about {format_bytes(cost.worker_bytes)} a worker, "
        f"and {format_bytes(cost.working_set_bytes)} for the working set",
        "Time": f"roughly {cost.seconds:,.1f} s on {workers} {'thread' if threads else 'worker'}(s) once started, "
        f"at {format_bytes(int(cost.bytes_per_second))}/s each",
        "Converting": f"would pay after about {cost.fits_to_repay} fit(s): `dtsright convert`"
        if cost.fits_to_repay
        else "would not speed up a fit",
    }
    for name, fact in facts.items():
        click.echo(f"{name + ':':15}{fact}")


def _first(labels: Any) -> str:
    return "" if labels is None else f" ({', '.join(map(str, labels[:3]))}{', ...' * (len(labels) > 3)})"


@click.command()
def demo() -> None:
    """Simulate a store, fit it on a local cluster, and compare with the truth."""
    from dtsright import TSRightRegressor, open_data
    from dtsright.cli.terminal import print_table
    from dtsright.engine.launch import local_cluster
    from dtsright.inputs.simulate import simulate

    click.echo("20,000 samples by 2,000 features, with t(2.5) rows, t(1.5) noise and 8 true coefficients.")
    with tempfile.TemporaryDirectory() as directory:
        true = simulate(f"{directory}/demo.zarr", 20_000, 2000, 8, seed=0)
        data = open_data(f"{directory}/demo.zarr")
        with local_cluster(2, None) as client:
            model = TSRightRegressor(client=client).fit(data["X"], data["y"])
    shown = ((true != 0) | (model.coef_ != 0)).nonzero()[0]
    print_table(["feature", "true", "found"], [(f"x{j}", f"{true[j]:.3f}", f"{model.coef_[j]:.3f}") for j in shown])
    click.echo(
        f"Error {((model.coef_ - true) ** 2).sum() ** 0.5:.4f}, after {model.passes_:.1f} passes over the store."
    )
