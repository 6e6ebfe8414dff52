"""The command that describes data."""

from typing import Any

import click

from dtsright.cli import options as shared


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@shared.data
@shared.outcome
@shared.size
def inspect(**options: Any) -> None:
    """Describe data, and predict what a default fit would cost."""
    import pandas as pd
    from dask.utils import format_bytes

    from dtsright.execute import launch
    from dtsright.fitting.forecast import forecast
    from dtsright.inputs.arrays.checks import warn_of_codes
    from dtsright.inputs.arrays.responses import as_times
    from dtsright.machine import cores
    from dtsright.passes.plan import processes_pay

    table = shared.opened(options)
    matrix, response = table.matrix, "none; name one with --column"
    if table.response:
        y = pd.Series(table.annotations[table.response])
        shape = (
            f"{y.nunique()} classes"
            if y.nunique() <= 2 or y.dtype.kind not in "fiu"
            else f"median {y.median():.4g}, kurtosis {y.kurt() + 3:.3g} (normal: 3)"
        )
        response = f"{y.count():,} values, {y.isna().sum():,} missing; {shape}"
    if table.response and not table.event and y.dtype.kind == "f":
        warn_of_codes(y.dropna().to_numpy())
    if table.event:
        times = as_times(table.y, table)
        response = f"{len(times):,} times, of which {times['event'].sum():,.0f} end in an event"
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
        "Passes": f"about {cost.passes:.0f} for a few clear signals; more for many or correlated ones",
        "Memory": f"about {format_bytes(cost.worker_bytes)} a worker, "
        f"and {format_bytes(cost.working_set_bytes)} for the columns that the fit keeps",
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
