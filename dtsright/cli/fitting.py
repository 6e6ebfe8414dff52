"""The command that fits."""

import os
import tempfile
import time
from contextlib import ExitStack
from typing import Any

import click

import dtsright
from dtsright.arguments import MatrixLike, VectorLike
from dtsright.cli import options as shared
from dtsright.cli import paper
from dtsright.extras import require

SHOWN_FEATURES = 40
OUTPUTS = ("out", "summary", "stability", "credible_sets", "score_file", "report")


def _sparsity(context: click.Context, parameter: click.Parameter, value: str | None) -> int | str | None:
    if value is None or value == "auto":
        return value
    if not value.isdigit():
        raise click.BadParameter('must be a whole number or "auto".')
    return int(value)


@click.command(epilog=shared.SOURCES)
@click.option("--out", metavar="FILE", default="model.json", show_default=True, help="Where to write the model.")
@shared.data
@click.option(
    "--loss",
    type=click.Choice(["auto", "squared", "logistic"]),
    default="auto",
    help="Default: logistic for text labels or two values.",
)
@click.option(
    "--sparsity",
    metavar="N",
    callback=_sparsity,
    help="How many features to select. Default: auto; with --method paper, 10.",
)
@click.option("--shrinkage", type=float, help="Ridge penalty, for prediction from many small effects.")
@click.option(
    "--cv",
    type=click.IntRange(2),
    is_flag=False,
    flag_value=5,
    metavar="[FOLDS]",
    help="Choose sparsity and shrinkage by cross-validation.",
)
@click.option(
    "--groups", metavar="NAME", help="With --cv: a column whose groups, such as families, stay within one fold."
)
@click.option("--weights", metavar="NAME", help="A column of sample weights.")
@click.option("--class-weight", type=click.Choice(["balanced"]), help="Give both classes the same total weight.")
@click.option(
    "--keep-spoiled", is_flag=True, help="Never set aside rows that look like faults, such as a code of -999."
)
@click.option("--refit/--no-refit", default=None, help="--no-refit gives the plain two-phase estimate.")
@click.option("--intercept/--no-intercept", default=True, help="Default: with an intercept.")
@click.option(
    "--step-size", type=float, help="Of TS-RIGHT, on scaled columns. Default: from the data; with --method paper, 0.02."
)
@click.option("--shuffle/--no-shuffle", default=None, help="Default: shuffle if the response varies with row order.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="For shuffling, folds and subsamples."
)
@click.option("--summary", metavar="FILE", help="Also write the table of coefficients, as TSV or CSV.")
@click.option("--stability", metavar="FILE", help="Also run stability selection, and write its frequencies.")
@click.option(
    "--credible-sets", metavar="FILE", help="Also write, for each selected feature, those that it may stand for."
)
@click.option("--score-file", metavar="FILE", help="Also write the weights for `plink --score`.")
@click.option("--report", metavar="FILE", help="Also write a self-contained HTML page, with pictures.")
@click.option("--checkpoint", metavar="DIR", help="Keep progress here; the same command then resumes.")
@paper.flags
@shared.cluster
@shared.force
def fit(**options: Any) -> None:
    """Fit a model, and list the selected features."""
    shared.check_outputs(options, *OUTPUTS)
    _check_combination(options)
    from dtsright.engine.plan import processes_pay
    from dtsright.estimators.exports import require_alleles

    columns = list(filter(None, [options["weights"], options["groups"]]))
    with ExitStack() as stack:
        # Filters read all of X, so a cluster that was asked for starts first. Otherwise bad input fails sooner.
        filters = options["min_maf"] is not None or options["max_missing"] is not None
        client = stack.enter_context(shared.connected(options, local=False)) if filters else None
        data = shared.opened(options, columns)
        if data.y is None:
            raise ValueError("The data have no response. Name one with --column, and its table with --response.")
        if options["score_file"]:
            require_alleles(data.features)
        classify = _classifies(options, data.y)
        client = client or stack.enter_context(shared.connected(options, local=processes_pay(data.matrix)))
        started = time.perf_counter()
        weights = data.annotations[options["weights"]] if options["weights"] else None
        inputs: dict[str, Any] = {"sample_weight": weights, "covariates": data.covariate_frame()}
        if options["method"] == "paper":
            model = paper.fit(options, data, classify, client)
        else:
            model = (
                _estimator(options, classify)
                .set_params(client=client)
                .fit(
                    data,
                    data.y,
                    **inputs,
                    **{"groups": data.annotations[options["groups"]]} if options["groups"] else {},
                )
            )
        seconds = time.perf_counter() - started
        try:
            stable = _stability(options, model, data, data.y, inputs) if options["stability"] else None
            sets = dtsright.credible_sets(model, data, data.y, **inputs) if options["credible_sets"] else None
            _write(options, model, data, stable, sets)
        except (ValueError, FileExistsError) as error:
            handle, spare = tempfile.mkstemp(".json", "unsaved-model-", os.path.dirname(options["out"]) or ".")
            os.close(handle)
            model.save(spare)
            raise ValueError(f"{error} The fit itself succeeded, and its model is in {spare}.") from error
    _show(model)
    if stable is not None:
        click.echo(f"Stable features: {', '.join(stable['feature'][stable['stable']]) or 'none'}.")
        shared_loci = stable[~stable["stable"] & (stable["locus_frequency"] >= stable.attrs["threshold"])]
        if len(in_model := shared_loci[shared_loci.index.isin(model.support_)]):
            click.echo(f"Stable with their close correlates: {', '.join(in_model['feature'])}.")
    click.echo(f"Wrote {options['out']}. The fit took {seconds:.1f} s.")


def _write(options: dict[str, Any], model: Any, data: Any, stable: Any, sets: Any) -> None:
    from dtsright.estimators.exports import write_table

    shared.check_outputs(options, *OUTPUTS)  # another job may have written there meanwhile
    if options["score_file"]:
        model.save_scores(options["score_file"])
    if stable is not None:
        selected = stable[stable["frequency"] > 0]
        write_table(selected.sort_values("frequency", ascending=False, kind="stable"), options["stability"])
    if sets is not None:
        write_table(sets, options["credible_sets"])
    if options["summary"]:
        write_table(model.summary(intercept=model.fit_intercept), options["summary"])
    if options["report"]:
        from dtsright.cli.report import write_report

        write_report(options["report"], model, data, stable, sets)
    model.save(options["out"])  # last, so that a job that is run again never finds it without the rest


def _check_combination(options: dict[str, Any]) -> None:
    paper.check_flags(options)
    if options["report"]:
        require("matplotlib", "plots", "--report")
    if options["credible_sets"] and (options["cv"] or options["shrinkage"]):
        raise click.UsageError("--credible-sets needs a model without shrinkage. Leave out --cv and --shrinkage.")
    if options["groups"] and not options["cv"]:
        raise click.UsageError("--groups needs --cv.")
    if options["cv"] and (options["refit"] is False or options["step_size"] is not None):
        raise click.UsageError("--cv cannot go with --no-refit or --step-size.")


def _classifies(options: dict[str, Any], y: Any) -> bool:
    from dtsright.estimators.classes import looks_like_classes

    classify = options["loss"] == "logistic" or (options["loss"] == "auto" and looks_like_classes(y))
    if options["class_weight"] and not classify:
        raise click.UsageError("--class-weight needs a response with two classes.")
    return classify


def _estimator(options: dict[str, Any], classify: bool) -> Any:
    settings = {name: options[name] for name in ("shuffle", "class_weight", "memory_budget", "checkpoint", "cv")}
    if options["cv"]:
        grids = {"sparsities": options["sparsity"], "shrinkages": options["shrinkage"]}
        settings |= {name: [value] for name, value in grids.items() if value is not None}
    else:
        settings |= {name: options[name] for name in ("sparsity", "shrinkage", "refit", "step_size")}
    if not classify:
        settings["drop_spoiled"] = not options["keep_spoiled"]
    kind = getattr(dtsright, f"TSRight{'Classifier' if classify else 'Regressor'}{'CV' if options['cv'] else ''}")
    given = {name: value for name, value in settings.items() if value is not None}
    return kind(fit_intercept=options["intercept"], random_state=options["seed"], **given)


def _stability(options: dict[str, Any], model: Any, X: MatrixLike, y: VectorLike, inputs: dict[str, Any]) -> Any:
    from dtsright import stability_selection

    return stability_selection(
        X, y, options["sparsity"] or "auto", loss="logistic" if hasattr(model, "classes_") else "squared", **inputs,
        random_state=options["seed"], client=model.client, memory_budget=options["memory_budget"],
        checkpoint=options["checkpoint"] and f"{options['checkpoint']}/stability",
    )  # fmt: skip


def _show(model: Any) -> None:
    from dtsright.cli.terminal import print_table
    from dtsright.estimators.view import as_cell, describe

    click.echo("\n".join(describe(model)))
    count = len(model.support_)
    summary = model.summary(intercept=model.fit_intercept)
    smaller = summary["coefficient"][:count].abs().sort_values(ascending=False, kind="stable").index[SHOWN_FEATURES:]
    table = summary.drop(index=smaller).dropna(axis=1, how="all")
    print_table(list(table.columns), (list(map(as_cell, row)) for row in table.itertuples(index=False)))
    if len(smaller):
        click.echo(f"{len(smaller)} features with smaller coefficients are not shown; --summary FILE writes them all.")
    click.echo(summary.attrs["note"] if count else "No feature is clearly supported. For prediction, try --cv.")
