"""The command that predicts."""

import logging
import os
from typing import Any

import click

from dtsright.cli import options as shared

logger = logging.getLogger("dtsright")


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@click.argument("model")
@click.option(
    "--out", metavar="FILE", default="predictions.tsv", show_default=True, help="TSV, or CSV if it ends in .csv."
)
@shared.min_overlap
@shared.data
@shared.cluster
@shared.force
def predict(**options: Any) -> None:
    """Predict from a model file, or from a directory of them.

    Variants are matched by place and alleles, other features by name, and only the model's are read. If it has
    covariates, they come from --covariate-file, the --response table or SOURCE.
    """
    shared.check_outputs(options, "out")
    from dtsright.models.directory import ModelDirectory
    from dtsright.models.model_file import read_model
    from dtsright.models.prediction import Scoring, linear_predictions
    from dtsright.models.tables import prediction_table, predictions_by_response, write_table

    paths, is_directory = {"": options["model"]}, os.path.isdir(options["model"])
    if is_directory:
        directory = ModelDirectory.read(options["model"])
        if not (paths := directory.model_paths()):
            raise ValueError(f"{options['model']} holds no models. Fit them first.")
        if absent := [name for name in directory.files if name not in paths]:
            logger.warning("%d response(s), such as %r, have no model there, and are left out.", len(absent), absent[0])
    models = {name: read_model(path)[0] for name, path in paths.items()}
    options["covariates"] = list({covariate.name: None for model in models.values() for covariate in model.covariates})
    features = {name for model in models.values() if model.named for name in model.features["name"].tolist()}
    with shared.connected(options, local=False) as client:
        variable = next(iter(models.values())).variable
        data = shared.opened(options, features=features, need_response=False, fitted_variable=variable)
        scoring = Scoring(client, options["memory_budget"], options["min_overlap"])
        linear = linear_predictions(models, data, data.covariate_frame(), scoring)
    if is_directory:
        write_table(predictions_by_response(models, data, linear), options["out"])
        click.echo(f"Wrote {linear.shape[1]:,} predictions of {len(models):,} responses to {options['out']}.")
    else:
        write_table(prediction_table(models[""], data, linear[0]), options["out"])
        click.echo(f"Wrote {linear.shape[1]:,} predictions to {options['out']}.")
    for name, model in models.items():
        for note in model.family.output_notes(model.labels, f" for {name!r}" * is_directory):
            click.echo(note)
