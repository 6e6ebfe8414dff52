"""``fit --columns``: many responses into one directory."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dtsright
from dtsright.cli import options as shared
from dtsright.cli.choosing import chosen_estimator, family_of_one, fit_inputs, named_columns
from dtsright.cli.holdout import Holdout
from dtsright.cli.journal import Journal
from dtsright.files import all_or_none
from dtsright.messages import logger

if TYPE_CHECKING:
    import pandas as pd

    from dtsright.matrix.labelled import LabelledMatrix

FOR_ONE_RESPONSE = ("summary", "stability", "credible_sets", "score_file")
NOT_SETTINGS = ("out", "report", *shared.PLACEMENT)
# Unset, these stay out of the digest, so that earlier releases' directories resume.
LATER_SETTINGS = (
    "sample_file",
    "remove",
    "exclude",
    "min_mac",
    "pcs",
    "holdout",
    "score_format",
    "event",
    "entry",
    "offset",
    "transform",
    "build",
    "related",
    "scores",
)
MANY_SMALL_FITS = 60  # their work is in Python, and so many repay the start of processes
SLOW_FIT = 10  # small default fits, for one with shrinkage or folds
SHOWN_RESPONSES = 40


def check_flags(options: dict[str, Any]) -> None:
    from dtsright.models.directory import ModelDirectory

    if strays := [name for name in FOR_ONE_RESPONSE if options[name]]:
        raise click.UsageError(
            f"--{strays[0].replace('_', '-')} is for one response. With --columns the directory has a table of all "
            "features; for the rest, fit that response with --column."
        )
    if click.get_current_context().get_parameter_source("out") is click.core.ParameterSource.DEFAULT:
        raise click.UsageError("--columns needs --out DIRECTORY.")
    if os.path.realpath(options["out"]) in map(os.path.realpath, shared.input_paths(options)):
        raise ValueError(f"{options['out']} is also an input of this command. Choose another name.")
    earlier = ModelDirectory.check(options["out"], options["force"])
    if options["report"] and (earlier or Path(options["report"]).absolute().parent != Path(options["out"]).absolute()):
        shared.check_outputs(options, "report")


def fit(options: dict[str, Any], data: "LabelledMatrix", held_out: Holdout | None, journal: Journal) -> None:
    from dtsright.cli.terminal import print_table
    from dtsright.estimators.many import each_fit
    from dtsright.estimators.response_warnings import ResponseWarnings
    from dtsright.machine import cores
    from dtsright.models.directory import FEATURES, ModelDirectory
    from dtsright.models.tables import features_by_response, write_table
    from dtsright.passes.plan import processes_pay

    work = len(data.responses) * (SLOW_FIT if options["cv"] or options["shrinkage"] else 1)
    are_many_and_small = not data.matrix.is_large and cores() > 1 and work >= MANY_SMALL_FITS
    shared.connect(options, are_many_and_small or processes_pay(data.matrix))
    started = time.perf_counter()
    run, faults, said = _digest(options, data), {}, ResponseWarnings()
    directory = ModelDirectory.resume(options["out"], run, options["force"])
    if done := directory.model_paths() if directory else {}:
        logger.info("Resuming: %d of %d responses have their models.", len(done), len(data.responses))
    left = {name: data.annotations[name] for name in data.responses if name not in done}
    fits = {name: (chosen_estimator(options, family_of_one(options, y)), y) for name, y in left.items()}
    groups = data.annotations[options["groups"]] if options["groups"] and options["cv"] else None
    for name, result in each_fit(fits, data, groups=groups, said=said, **fit_inputs(options, data)) if fits else ():
        if isinstance(result, ValueError):
            faults[name] = str(result)
        else:  # earlier models stay until there is a new one
            directory = directory or ModelDirectory.begin(options["out"], data.responses, run)
            if held_out:
                held_out.mark(result, name)
            journal.sign(result, data, name, said.of(name))
            result.save(directory.path / directory.files[name])
    said.give()
    if directory is None:
        raise _failure(faults)
    directory.faults = faults
    models = {name: dtsright.load(path) for name, path in directory.model_paths().items()}
    overview = _overview(models, directory.files, directory.faults)
    passes = max((model.passes_ for model in models.values()), default=0)
    if held_out and models:
        headlines = {name: each.headline() for name, each in held_out.assess(models).items()}
        overview.insert(4, "held out", overview["response"].map(headlines).fillna(""))
    opening = f"Fitted {len(models):,} of {len(data.responses):,} responses, in {passes:.1f} passes over the data."
    with all_or_none():
        if models:
            write_table(features_by_response(models), directory.path / FEATURES)
        if models and options["report"]:
            from dtsright.cli.report import write_overview

            study = journal.study(data, f"{len(data.responses):,} responses")
            write_overview(options["report"], study, models, overview, opening)
        directory.finished = True
        directory.save()
    print_table(list(overview.columns[:-1]), overview.to_numpy()[:SHOWN_RESPONSES, :-1].tolist())
    click.echo(f"{opening} Wrote {options['out']}. That took {time.perf_counter() - started:.1f} s.")
    if directory.faults:
        raise _failure(faults)


def _failure(faults: dict[str, str]) -> click.ClickException:
    lines = "".join(f"\n  {name!r}: {fault}" for name, fault in faults.items())
    return click.ClickException(f"{len(faults)} response(s) could not be fitted:{lines}")


def _digest(options: dict[str, Any], data: "LabelledMatrix") -> str:
    from dtsright.passes.checkpoint import digest

    left_out = (*NOT_SETTINGS, *(name for name in LATER_SETTINGS if not options[name]))
    settings = sorted((name, value) for name, value in options.items() if name not in left_out)
    names = [*data.responses, *data.covariates, *named_columns(options), *filter(None, [data.offset])]
    columns = (
        values.tolist() if values.dtype == object else values for values in map(data.annotations.__getitem__, names)
    )
    orders = data.matrix.orders()
    return digest(settings, names, data.matrix.identity(), *columns) + (f" {digest(*orders)}" if orders else "")


def _overview(models: dict[str, Any], files: dict[str, str], faults: dict[str, str]) -> "pd.DataFrame":
    import pandas as pd

    def row(name: str) -> list[str]:
        if name not in models:
            return [name, "none", "", "", "", faults[name]]
        model = models[name]
        return [
            name,
            model.family.title,
            f"{model._model.n_samples:,}",
            f"{len(model.support_):,}",
            files[name],
            "" if model.converged_ else "Did not converge",
        ]

    return pd.DataFrame(map(row, files), columns=["response", "model", "samples", "features", "file", "note"])
