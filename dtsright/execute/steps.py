"""Tasks as they are sent to a cluster, and what a worker does with one."""

from dataclasses import dataclass
from typing import Any

from dtsright.execute.process import tuned_process
from dtsright.execute.sealed import Sealed
from dtsright.execute.workers import other_code
from dtsright.version import LOADED_CODE, __version__

RELEASE = f"dtsright {__version__} (code {LOADED_CODE})"


@dataclass(frozen=True)
class Step:
    """A task, ready to be sent."""

    function: Sealed | None  # None if it is the last input
    argument: Sealed | None  # None for the list of its inputs
    inputs: list[Any]  # futures
    worker: str | None = None  # that it should run on


@dataclass(frozen=True)
class Recipe:
    """What makes a future's result: a step, or several that are combined."""

    keys: set[str]
    steps: list[Step]
    combine: Sealed | None


def call(release: str, function: Sealed | None, argument: Sealed | None, inputs: list[Any]) -> Any:
    """Faults in the data come back as values, which keeps tracebacks out of the workers' logs."""
    if release != RELEASE:  # a worker that joined after the start
        return other_code(f"A worker has {RELEASE}", release)
    if faults := [item for item in inputs if isinstance(item, Exception)]:
        return faults[0]
    try:
        work, given = (function or inputs[-1]).opened(), argument.opened(inputs) if argument else inputs
        with tuned_process():
            return work(given)
    except (ValueError, OSError, ImportError) as error:
        return error
