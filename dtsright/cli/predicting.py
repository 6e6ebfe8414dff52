"""The command that predicts."""

from typing import Any

import click

from dtsright.cli import options as shared
from dtsright.cli.applying import read_applied
from dtsright.messages import logger


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@click.argument("model")
@shared.file("--out", default="predictions.tsv", show_default=True, help="TSV, or CSV if it ends in .csv.")
@shared.flag("--genetic-score", help="Write only the features' weighted sum, which needs no covariates.")
@shared.name_list("--times", help="For a Cox model, also write the chance of no event up to these times.")
@shared.flag("--percentiles", help="Write the genetic score, with its z and percentile after adjusting for ancestry.")
@shared.file_list("--reference", help="The cohort, or a quoted pattern, for --percentiles. Default: SOURCE itself.")
@shared.min_overlap
@shared.data
@shared.offset
@shared.cluster
@shared.force
def predict(**options: Any) -> None:
    """Predict from a model file, a directory of them, or a score file such as the PGS Catalog's.

    Variants are matched by place and alleles, other features by name, and only the model's are read. If it has
    covariates or an offset, they come from --covariate-file, the --response table or SOURCE.
    """
    shared.check_outputs(options, "out")
    from dtsright.inputs.arrays.transforms import SCALES
    from dtsright.inputs.tables.choice import as_names
    from dtsright.models.prediction import genetic_scores, linear_predictions
    from dtsright.models.tables import by_response, prediction_table, predictions_by_response, write_table

    if options["reference"] and not options["percentiles"]:
        raise click.UsageError("--reference needs --percentiles.")
    applied = read_applied(options)
    models, sums = applied.models, bool(applied.score or options["genetic_score"] or options["percentiles"])
    if sums and options["offset"]:
        raise click.UsageError("A genetic score has no offset. Leave out --offset.")
    times = _times(options["times"], not sums and "" in models and models[""].family.is_censored)
    shared.connect(options)
    needed = None if sums else applied.covariates
    strays = [name for name in as_names(options["covariates"]) if name not in (needed or ()) and "-" not in name]
    if strays and models:
        logger.warning(
            "The model says which covariates it needs, so %s is not used. Leave that out.", ", ".join(strays)
        )
    data, least = applied.opened(options, needed), options["min_overlap"]
    if options["percentiles"]:
        from dtsright.estimators.percentiles import percentiles_of

        found = percentiles_of(applied.each, data, shared.other_source(options, "reference"), least)
        table = by_response(data, {f"{name} {part}".strip(): own[part] for name, own in found.items() for part in own})
    elif sums:
        scores = [applied.score.of(data, least)] if applied.score else genetic_scores(models, data, least)
        table = by_response(data, dict(zip(models if applied.is_directory else ["score"], scores, strict=True)))
    else:
        linear = linear_predictions(models, data, data.covariate_frame(), data.offsets(), least)
        table = (
            predictions_by_response(models, data, linear)
            if applied.is_directory
            else prediction_table(models[""], data, linear[0], times)
        )
    write_table(table, options["out"])
    responses = f" of {len(models):,} responses" * applied.is_directory
    click.echo(f"Wrote {len(table):,} {'scores' if sums else 'predictions'}{responses} to {options['out']}.")
    for name, model in () if sums else models.items():
        if note := model.family.output_note.format(*model.labels, whose=f" for {name!r}" * applied.is_directory):
            click.echo(note)
    for transform in {model.transform for model in models.values() if model.transform}:
        click.echo(f"They are on the scale of the response's {SCALES[transform]}.")


def _times(given: str | None, has_curves: bool) -> list[float]:
    if given and not has_curves:
        raise click.UsageError("--times is for the predictions of a Cox model.")
    try:
        return [float(word) for word in given.split(",")] if given else []
    except ValueError:
        raise click.UsageError(f"--times must be numbers with commas between them, not {given!r}.") from None
