"""Keeps what ``fit`` says as it runs, for the model file and the report."""

import logging
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dtsright.cli import options as shared

if TYPE_CHECKING:
    from dtsright.matrix.labelled import LabelledMatrix
    from dtsright.models.study import Study

logger = logging.getLogger("dtsright")

OUTPUTS = ("out", "summary", "stability", "credible_sets", "score_file", "report")
FILES = ("source", "response", "covariate_file", "sample_file", *shared.ID_LISTS, *OUTPUTS)
FOLDERS = re.compile(r"(?:\w+://|(?<![\w.)/])~?/)(?:[^\s/]+/)+")  # of an address or an absolute path
MOST_FILES = 4


class Journal(logging.Handler):
    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self.options = options
        self.steps: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        is_notice = record.levelno < logging.WARNING
        if not is_notice and not hasattr(record, "is_step"):
            self.warnings.append(record.getMessage().removeprefix("Warning: "))
        elif f"{os.sep}inputs{os.sep}" in record.pathname:
            self.steps.append(record.getMessage())

    def study(self, data: "LabelledMatrix", trait: str, warnings: Sequence[str] = ()) -> "Study":
        """``warnings`` are the trait's own, where there are many."""
        from dtsright.inputs.sources import expand
        from dtsright.models.study import Study

        options = self.options
        sources = [_file_name(path) for path in expand(options["source"])]
        if len(sources) > MOST_FILES:
            sources = [f"{len(sources)} files, from {sources[0]} to {sources[-1]}"]
        tables = [_file_name(path) for name in ("response", "covariate_file") for path in _paths(options[name])]
        rows, columns = data.matrix.shape
        steps = [*self._public(self.steps, data), f"That leaves {rows:,} samples and {columns:,} features."]
        roles = {"with the event": data.event, "the entry": data.entry, "with the offset": data.offset}
        trait = ", ".join(
            [
                f"Column {trait}" if trait.isdecimal() else trait,
                *(f"{role} {name}" for role, name in roles.items() if name),
            ]
        )
        said = self._public([*self.warnings, *warnings], data)
        return Study(trait, list(dict.fromkeys(sources + tables)), steps, list(data.covariates), said, self._command())

    def sign(self, estimator: Any, data: "LabelledMatrix", trait: str, warnings: Sequence[str] = ()) -> None:
        study = self.study(data, trait, warnings)
        estimator._model = replace(estimator._model, study=study, offset=data.offset)

    def _public(self, messages: list[str], data: "LabelledMatrix") -> list[str]:
        given = [path for name in (*FILES, "checkpoint") for path in _paths(self.options[name])]
        paths = sorted({*given, *shared.input_paths(self.options)}, key=len, reverse=True)
        names = {*data.annotations}

        def word(match: re.Match) -> str:
            is_id = data.samples is not None and match[0] not in names and match[0] in data.samples
            return "(a sample)" if is_id else match[0]

        def public(text: str) -> str:
            text = re.sub(r"(?<=counting from 0); samples? .*?(?=\)\. )", "", text)
            for path in paths:
                text = text.replace(path, _file_name(path))
            # A plain number is more likely a count than an id, and a plain word is no id unless it is quoted.
            return re.sub(r"(?<=')[^'\s]+(?=')|\b(?=[\w-]*\d)(?=[\w-]*[^\W\d])[\w-]+", word, FOLDERS.sub("", text))

        return list(dict.fromkeys(map(public, messages)))

    def _command(self) -> str:
        """With the options that decide the model and the outputs, and not those that say where it ran."""
        context, words = click.get_current_context(), ["dtsright", "fit"]
        for option in sorted(context.command.params, key=lambda each: isinstance(each, click.Option)):
            name = str(option.name)
            given = context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT
            if not given or name in shared.PLACEMENT or (value := self.options.get(name)) is None:
                continue
            if isinstance(value, bool):
                words.append((option.opts if value else option.secondary_opts)[0])
                continue
            for each in map(_file_name, _paths(value)) if name in FILES else [str(value)]:
                words += [*option.opts[: isinstance(option, click.Option)], each]
        return shlex.join(words)


def _paths(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value or ())


def _file_name(path: str) -> str:
    return os.path.basename((path.partition("?")[0] if "://" in path else path).rstrip("/"))


@contextmanager
def journal(options: dict[str, Any]) -> Iterator[Journal]:
    logger.addHandler(handler := Journal(options))
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
