"""The command that fits."""

import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click
from click import option

import dtsright
from dtsright.cli import many, paper
from dtsright.cli import options as shared
from dtsright.cli.choosing import chosen_estimator, chosen_family, fit_inputs, published_scores, related_traits
from dtsright.cli.evaluating import show_accuracy
from dtsright.cli.holdout import open_for_fit
from dtsright.cli.journal import OUTPUTS, Journal
from dtsright.extras import require
from dtsright.files import all_or_none

SHOWN_FEATURES, SHOWN_EFFECTS = 40, 10


def _shrinkage(context: click.Context, parameter: click.Parameter, value: str | None) -> float | str | None:
    try:
        return value if value in (None, "auto") else float(str(value))
    except ValueError:
        raise click.BadParameter('must be a number or "auto".') from None


@click.command(cls=shared.Command, epilog=shared.SOURCES)
@shared.file(
    "--out", default="model.json", show_default=True, help="Where to write the model; with --columns, a directory."
)
@shared.name_list("--columns", metavar="A,B|all", help="Fit many responses, in the passes of one.")
@shared.data
@shared.outcome
@shared.loss
@shared.transform
@option(
    "--sparsity",
    metavar="N",
    callback=shared.count_or_auto,
    help="How many features to select. Default: auto; with --method paper, 10.",
)
@option(
    "--shrinkage",
    metavar="auto|X",
    callback=_shrinkage,
    help="For prediction from many small effects: auto, or a ridge penalty.",
)
@shared.name_list(
    "--related", help="Other traits' columns, from which --shrinkage auto borrows. Write times as EVENT@TIME."
)
@shared.file_list("--scores", help="A published score to borrow from, not trained on these samples. May be repeated.")
@option(
    "--cv",
    type=click.IntRange(2),
    is_flag=False,
    flag_value=5,
    metavar="[FOLDS]",
    help="Choose sparsity and shrinkage by cross-validation.",
)
@shared.pcs
@option(
    "--holdout",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="SHARE",
    help="Keep this share of the samples out of the fit, and measure the predictions on them.",
)
@shared.name(
    "--groups", help="A column whose groups, such as families, stay together in --cv, --holdout and --stability."
)
@shared.name("--weights", help="A column of sample weights.")
@option("--class-weight", type=click.Choice(["balanced"]), help="Give both classes the same total weight.")
@shared.flag("--keep-spoiled", help="Never set aside rows that look like faults, such as a code of -999.")
@option("--refit/--no-refit", default=None, help="--no-refit gives the plain two-phase estimate.")
@option("--intercept/--no-intercept", default=True, help="Default: with an intercept.")
@option(
    "--step-size", type=float, help="Of TS-RIGHT, on scaled columns. Default: from the data; with --method paper, 0.02."
)
@option("--shuffle/--no-shuffle", default=None, help="Default: shuffle if the response varies with row order.")
@option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For shuffling, folds and subsamples.")
@shared.file("--summary", help="Also write the table of coefficients, as TSV or CSV.")
@shared.file("--stability", help="Also run stability selection, and write its frequencies.")
@shared.file("--credible-sets", help="Also write, for each selected feature, those that it may stand for.")
@shared.file("--score-file", help="Also write the variants' weights, for other programs.")
@option(
    "--score-format", type=click.Choice(["plink", "pgs"]), help="For PLINK's --score (default), or the PGS Catalog's."
)
@shared.name(
    "--build", help="The data's genome build, such as GRCh38, for a PGS Catalog score file, or to check --scores."
)
@shared.file("--report", help="Also write a self-contained HTML page, with pictures.")
@shared.checkpoint
@paper.flags
@shared.cluster
@shared.force
def fit(**options: Any) -> None:
    """Fit a model, and list the selected features."""
    _check_combination(options)
    if options["columns"]:
        many.check_flags(options)
    else:
        shared.check_outputs(options, *OUTPUTS)
    from dtsright.cli.shelving import shelved
    from dtsright.execute.process import release_memory
    from dtsright.models.score_export import genome_build, require_alleles
    from dtsright.passes.plan import processes_pay

    genome_build(options["build"])
    shared.tune_memory(options)
    shared.connect_for_filters(options)
    said = Journal(options)
    scores = published_scores(options)
    data, held_out = open_for_fit(options)
    if options["columns"]:
        return many.fit(options, data, held_out, said)
    data = shelved(data)
    if data.y is None:
        raise ValueError("The data have no response. Name one with --column, and its table with --response.")
    if options["score_file"]:
        require_alleles(data.features)
    family = chosen_family(options, data.y)
    shared.connect(options, processes_pay(data.matrix))
    started, inputs = time.perf_counter(), fit_inputs(options, data)
    groups = {"groups": data.annotations[options["groups"]]} if options["groups"] else {}
    if options["method"] == "paper":
        model = paper.fit(options, data, family)
    else:
        more = groups if options["cv"] else {"related": related_traits(options, data), "scores": scores}
        model = chosen_estimator(options, family).fit(data, data.y, **inputs, **more)
    seconds = time.perf_counter() - started
    release_memory()
    with _keeping(model, options["out"]):
        said.sign(model, data, data.response or "y")
        stable = _stability(options, model, data, inputs | groups) if options["stability"] else None
        sets = dtsright.credible_sets(model, data, data.y, **inputs) if options["credible_sets"] else None
        accuracy = None
        if held_out:
            held_out.mark(model, "")
            accuracy = held_out.assess({"": model})[""]
        with all_or_none():
            _write(options, model, data, stable, sets, accuracy, said)
    _show(model)
    if accuracy:
        click.echo(f"On the {len(accuracy.y):,} held-out samples:")
        show_accuracy(accuracy.table())
    if stable is not None:
        click.echo(f"Stability selection took {stable.attrs['passes']:.1f} more passes.")
        click.echo(f"Stable features: {', '.join(stable['feature'][stable['stable']]) or 'none'}.")
        shared_loci = stable[~stable["stable"] & (stable["locus_frequency"] >= stable.attrs["threshold"])]
        if len(in_model := shared_loci[shared_loci.index.isin(model.support_)]):
            click.echo(f"Stable with their close correlates: {', '.join(in_model['feature'])}.")
    click.echo(f"Wrote {options['out']}. The fit took {seconds:.1f} s.")


@contextmanager
def _keeping(model: Any, out: str) -> Iterator[None]:
    """Whatever stops the work that follows a fit, its model is saved: beside ``out``, or else wherever it can be."""
    try:
        yield
    except BaseException:
        for folder in (os.path.dirname(out) or ".", tempfile.gettempdir()):
            with suppress(OSError):
                model.save(spare := os.path.join(folder, f"unsaved-model-{uuid.uuid4().hex[:8]}.json"))
                click.echo(f"The fit itself succeeded, and its model is in {spare}.", err=True)
                break
        raise


def _write(
    options: dict[str, Any], model: Any, data: Any, stable: Any, sets: Any, accuracy: Any, said: Journal
) -> None:
    from dtsright.models.tables import write_table

    shared.check_outputs(options, *OUTPUTS)  # another job may have written there meanwhile
    if options["score_file"]:
        model.save_scores(options["score_file"], options["score_format"] or "plink", build=options["build"])
    if stable is not None:
        selected = stable[stable["frequency"] > 0]
        write_table(selected.sort_values("frequency", ascending=False, kind="stable"), options["stability"])
    if sets is not None:
        write_table(sets, options["credible_sets"])
    if options["summary"]:
        write_table(model.summary(intercept=model.fit_intercept), options["summary"])
    said.sign(model, data, data.response or "y")
    if options["report"]:
        from dtsright.cli.report import write_report

        write_report(options["report"], model, data, stable, sets, accuracy)
    model.save(options["out"])  # last, so that a job that is run again never finds it without the rest


def _check_combination(options: dict[str, Any]) -> None:
    paper.check_flags(options)
    if options["report"]:
        require("matplotlib", "plots", "--report")
    if options["credible_sets"] and (options["cv"] or options["shrinkage"]):
        raise click.UsageError("--credible-sets needs a model without shrinkage. Leave out --cv and --shrinkage.")
    if options["groups"] and not (options["cv"] or options["stability"] or options["holdout"]):
        raise click.UsageError("--groups needs --cv, --stability or --holdout.")
    shared.check_loss(options)
    if options["score_format"] and not options["score_file"]:
        raise click.UsageError("--score-format needs --score-file.")
    if options["related"] or options["scores"]:
        if options["shrinkage"] != "auto" or options["cv"]:
            raise click.UsageError("--related and --scores need --shrinkage auto, without --cv.")
        if options["columns"]:
            raise click.UsageError("--related and --scores are for one response. Name it with --column.")
    if options["build"] and options["score_format"] != "pgs" and not options["scores"]:
        raise click.UsageError("--build goes in the header of a score file, so it needs --score-format pgs.")
    if options["cv"] and (options["refit"] is False or options["step_size"] is not None):
        raise click.UsageError("--cv cannot go with --no-refit or --step-size.")


def _stability(options: dict[str, Any], model: Any, data: Any, inputs: dict[str, Any]) -> Any:
    names = ("fit_intercept", "pcs", "class_weight", "step_size", "drop_spoiled", "shuffle", "random_state")
    given = inputs | {name: value for name, value in model._parameters().items() if name in names}
    given |= {"loss": model.family.name, "checkpoint": options["checkpoint"] and f"{options['checkpoint']}/stability"}
    return dtsright.stability_selection(data, data.y, options["sparsity"] or "auto", **given)


def _show(model: Any) -> None:
    from dtsright.cli.terminal import print_table
    from dtsright.models.view import describe, shortened

    click.echo("\n".join(describe(model)))
    table, note = shortened(model, SHOWN_EFFECTS if hasattr(model, "n_effects_") else SHOWN_FEATURES)
    print_table(list(table.columns), table.to_numpy().tolist())
    click.echo(
        note if len(model.support_) else "No feature is clearly supported. For prediction, try --shrinkage auto."
    )
