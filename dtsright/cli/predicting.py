"""The command that predicts."""

from typing import Any

import click

from dtsright.cli import options as shared


@click.command(epilog=shared.SOURCES)
@click.argument("model")
@click.option(
    "--out", metavar="FILE", default="predictions.tsv", show_default=True, help="TSV, or CSV if it ends in .csv."
)
@shared.data
@shared.cluster
@shared.force
def predict(**options: Any) -> None:
    """Predict from a model file.

    Variants are matched by place and alleles, other features by name, and only the model's are read. If it has
    covariates, they come from --covariate-file, the --response table or SOURCE.
    """
    shared.check_outputs(options, "out")
    from dtsright.estimators.exports import prediction_table, write_table
    from dtsright.estimators.model_file import read_model
    from dtsright.estimators.prediction import linear_predictions

    fitted = read_model(options["model"])[0]
    options["covariates"] = [covariate.name for covariate in fitted.covariates]
    with shared.connected(options, local=False) as client:
        data = shared.opened(options, features=fitted.features["name"] if fitted.named else (), need_response=False)
        (linear,) = linear_predictions([fitted], data, data.covariate_frame(), client, options["memory_budget"])
    write_table(prediction_table(fitted, data, linear), options["out"])
    click.echo(f"Wrote {len(linear):,} predictions to {options['out']}.")
    if fitted.classes is not None:
        click.echo(f"The probability is that of the class {fitted.classes.tolist()[1]!r}.")
