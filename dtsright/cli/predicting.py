"""The command that predicts."""

from typing import Any

import click

from dtsright.cli import options as shared
from dtsright.cli.applying import read_applied


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@click.argument("model")
@click.option(
    "--out", metavar="FILE", default="predictions.tsv", show_default=True, help="TSV, or CSV if it ends in .csv."
)
@click.option("--genetic-score", is_flag=True, help="Write only the features' weighted sum, which needs no covariates.")
@shared.min_overlap
@shared.data
@shared.cluster
@shared.force
def predict(**options: Any) -> None:
    """Predict from a model file, a directory of them, or a score file such as the PGS Catalog's.

    Variants are matched by place and alleles, other features by name, and only the model's are read. If it has
    covariates, they come from --covariate-file, the --response table or SOURCE.
    """
    shared.check_outputs(options, "out")
    from dtsright.models.prediction import Scoring, genetic_scores, linear_predictions
    from dtsright.models.tables import by_response, prediction_table, predictions_by_response, write_table

    applied = read_applied(options)
    models, sums = applied.models, bool(applied.score or options["genetic_score"])
    with shared.connected(options, local=False) as client:
        data = applied.opened(options, covariates=not sums)
        scoring = Scoring(client, options["memory_budget"], options["min_overlap"])
        if sums:
            scores = [applied.score.of(data, scoring)] if applied.score else genetic_scores(models, data, scoring)
            table = by_response(data, dict(zip(models if applied.is_directory else ["score"], scores, strict=True)))
        else:
            linear = linear_predictions(models, data, data.covariate_frame(), scoring)
            table = (
                predictions_by_response(models, data, linear)
                if applied.is_directory
                else prediction_table(models[""], data, linear[0])
            )
    write_table(table, options["out"])
    responses = f" of {len(models):,} responses" * applied.is_directory
    click.echo(f"Wrote {len(table):,} {'scores' if sums else 'predictions'}{responses} to {options['out']}.")
    for name, model in () if sums else models.items():
        for note in model.family.output_notes(model.labels, f" for {name!r}" * applied.is_directory):
            click.echo(note)
