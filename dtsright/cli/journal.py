"""What the command adds to the record of a study: its own words, and every warning that it gave."""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dtsright.cli import options as shared
from dtsright.messages import logger

if TYPE_CHECKING:
    from dtsright.matrix.labelled import LabelledMatrix
    from dtsright.models.study import Study


OUTPUTS = ("out", "summary", "stability", "credible_sets", "score_file", "report")
FILES = (
    "source",
    "response",
    "covariate_file",
    "sample_file",
    "model_source",
    "scores",
    "places",
    *shared.ID_LISTS,
    *OUTPUTS,
)


class Journal(logging.Handler):
    def __init__(self, options: dict[str, Any]) -> None:
        """It listens from now until the command ends."""
        from dtsright.inputs.tables.choice import as_paths

        super().__init__(logging.WARNING)
        self.options, self.warnings = options, list[str]()
        self.command, self.paths = self._command(), shared.input_paths(options)
        self.paths += [path for name in (*FILES, "checkpoint") for path in as_paths(options.get(name))]
        logger.addHandler(self)
        click.get_current_context().obj.callback(logger.removeHandler, self)

    def emit(self, record: logging.LogRecord) -> None:
        self.warnings.append(record.getMessage().removeprefix("Warning: "))

    def study(self, data: "LabelledMatrix", trait: str, warnings: Sequence[str] = ()) -> "Study":
        """``warnings`` are the trait's own, where there are many."""
        from dtsright.models.study import Study

        said = [text for text in (*self.warnings, *warnings) if text not in data.steps]
        return Study.of(data, trait, data.covariates, said, self.command, self.paths)

    def sign(self, estimator: Any, data: "LabelledMatrix", trait: str, warnings: Sequence[str] = ()) -> None:
        estimator._model = replace(estimator._model, study=self.study(data, trait, warnings), offset=data.offset)

    def _command(self) -> str:
        """The command with the options that decide the model and the outputs, and none that say where it ran."""
        from dtsright.inputs.tables.choice import as_paths
        from dtsright.models.study import file_name

        context = click.get_current_context()
        words = ["dtsright", str(context.command.name)]
        for option in sorted(context.command.params, key=lambda each: isinstance(each, click.Option)):
            name = str(option.name)
            given = context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT
            if not given or name in shared.PLACEMENT or (value := self.options.get(name)) is None:
                continue
            if isinstance(value, bool):
                words.append((option.opts if value else option.secondary_opts)[0])
                continue
            for each in map(file_name, as_paths(value)) if name in FILES else [str(value)]:
                words += [*option.opts[: isinstance(option, click.Option)], each]
        return shlex.join(words)
