"""The command. Heavy imports wait inside each subcommand, so that help is quick and workers start light."""

import gc
import os
import signal
import sys
from types import FrameType
from typing import Any

import click

from dtsright.cli.associating import associate
from dtsright.cli.components import pca
from dtsright.cli.demo import demo
from dtsright.cli.evaluating import evaluate
from dtsright.cli.fitting import fit
from dtsright.cli.inspecting import inspect
from dtsright.cli.job import job
from dtsright.cli.predicting import predict
from dtsright.cli.qtl import qtl
from dtsright.cli.stores import convert, simulate
from dtsright.version import __version__

YOUNG_OBJECTS = 20_000  # between two searches for garbage; Python has 700


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


class _Commands(click.Group):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """As a program. Python would spend a second searching the libraries for garbage, half of it on leaving."""
        gc.set_threshold(YOUNG_OBJECTS)
        try:
            return super().__call__(*arguments, **options)
        finally:
            gc.freeze()

    def invoke(self, context: click.Context) -> Any:
        from dtsright.cli.terminal import messages

        previous = signal.signal(signal.SIGTERM, _terminate)
        try:
            with messages():
                return super().invoke(context)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt as stop:
            needed = "The" if context.invoked_subcommand == "qtl" else "With --checkpoint, the"
            click.echo(f"Stopped. {needed} same command resumes.", err=True)
            sys.exit(128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT))
        except Exception as error:
            if os.environ.get("DTSRIGHT_DEBUG"):
                raise
            if isinstance(error, ValueError | OSError | ImportError):
                raise click.ClickException(str(error)) from None
            raise click.ClickException(f"{type(error).__name__}: {error} (set DTSRIGHT_DEBUG=1 for details)") from None
        finally:
            signal.signal(signal.SIGTERM, previous)


@click.group(
    cls=_Commands,
    commands=[demo, simulate, convert, inspect, pca, associate, qtl, fit, predict, evaluate, job],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def main() -> None:
    """Sparse models of numbers, classes, times and counts, for heavy-tailed data larger than memory."""
