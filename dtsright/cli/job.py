"""``dtsright job``: one try at a fit, for a Kubernetes Job that may stop it at any moment and start another."""

import errno
import os
import shlex
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import IO, Any

import click

from dtsright import ledger
from dtsright.cli.fitting import fit
from dtsright.files import check_output
from dtsright.remote import without_credentials

# Exit statuses, on which the podFailurePolicy of deploy/kubernetes/job/runner.yaml acts. The numbers are sysexits.h's.
BAD_INPUT, INTERRUPTED = 65, 75
STORAGE_FAULTS = (errno.EIO, errno.ESTALE)  # a network volume may recover from these


@click.command(hidden=True, context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.argument("directory", type=click.Path(path_type=Path))
@click.argument("job_id")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def job(directory: Path, job_id: str, arguments: tuple[str, ...]) -> None:
    """Run `dtsright fit ARGUMENTS`, or go on with it. DIRECTORY keeps its progress and its log."""
    try:
        directory.mkdir(exist_ok=True)
        log = check_output(directory / "log", force=True).open("a", encoding="utf-8", buffering=1)
    except OSError as error:
        user = f"user {os.getuid()}" if hasattr(os, "getuid") else "this user"
        click.echo(f"Error: {error}. Let {user} write to {directory.parent}.", err=True)
        sys.exit(BAD_INPUT if _is_final(error) else 1)
    with log, _copying_output(log):
        words = shlex.join(map(without_credentials, arguments))
        click.echo(f"{time.strftime('%Y-%m-%d %H:%M:%S %Z')}: dtsright fit {words}", err=True)
        sys.exit(_try(directory, job_id, list(arguments)))


def _try(directory: Path, job_id: str, arguments: list[str]) -> int:
    """Gives the exit status."""
    from dtsright.kubernetes.job_folder import JobFolder

    folder = JobFolder(directory, arguments)
    saved: set[Path] | None = None
    try:
        if not folder.begin(job_id):
            click.echo("An earlier try of this job has written the model.")
            return 0
        with ledger.kept_in(folder.ledger), fit.make_context("dtsright fit", arguments) as context:
            options = context.params
            options["checkpoint"] = options["checkpoint"] or str(folder.checkpoint)
            options["force"] |= bool(options["columns"]) and _has_finished_directory(options["out"])
            saved = _sweeps(options["checkpoint"])
            fit.invoke(context)
        folder.finish(job_id)
        return 0
    except KeyboardInterrupt:
        click.echo("This try was told to stop.", err=True)  # for the log, which is closed before the usual message
        raise
    except Exception as error:
        message = error.format_message() if isinstance(error, click.ClickException) else str(error)
        click.echo(traceback.format_exc() if os.environ.get("DTSRIGHT_DEBUG") else f"Error: {message}", err=True)
        if _is_final(error):
            return BAD_INPUT
        click.echo(f"Another try may get past this {type(error).__name__}.", err=True)
        # A try that got further is not counted, so that a long fit outlives any number of schedulers.
        return INTERRUPTED if saved is not None and _sweeps(options["checkpoint"]) - saved else 1


def _sweeps(checkpoint: str) -> set[Path]:
    return set(Path(checkpoint).rglob("sweep-*.npz"))


def _has_finished_directory(out: str) -> bool:
    """Whether an earlier try got as far as to close the directory of models, which ``fit`` would then refuse."""
    from dtsright.models.directory import MANIFEST, ModelDirectory

    if not ledger.has(Path(out, MANIFEST)):
        return False
    models = ModelDirectory.read(out)
    return models.finished and all(map(ledger.has, models.model_paths().values()))


def _is_final(error: Exception) -> bool:
    """Whether the fault is in the data or the options, so that every try would meet it."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    from_dask = frame.f_globals.get("__name__", "").startswith(("distributed.", "tornado."))
    if from_dask or isinstance(error, ConnectionError | TimeoutError | ChildProcessError | BlockingIOError):
        return False
    if isinstance(error, OSError):
        return error.errno not in STORAGE_FAULTS
    return isinstance(error, ValueError | ImportError | click.ClickException)


@contextmanager
def _copying_output(log: IO[str]) -> Iterator[None]:
    """A pod's own log goes with the pod."""
    out: Any = _Copying(sys.stdout, log)
    err: Any = _Copying(sys.stderr, log)
    with redirect_stdout(out), redirect_stderr(err):
        yield


class _Copying:
    def __init__(self, stream: IO[str], copy: IO[str]) -> None:
        self.stream, self.copy = stream, copy
        self.encoding, self.errors = "utf-8", "strict"  # without them, click looks for a binary stream to write to

    def write(self, text: str) -> int:
        with suppress(OSError):  # on a full volume, the error must still reach the pod's log
            self.copy.write(text)
        return self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)
