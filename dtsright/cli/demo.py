"""The demo."""

import tempfile

import click


@click.command()
def demo() -> None:
    """Simulate a store, fit it on a local cluster, and compare with the truth."""
    from dtsright import TSRightRegressor, open_data
    from dtsright.cli.terminal import print_table
    from dtsright.execute.launch import local_cluster
    from dtsright.inputs.store.simulate import simulate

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
