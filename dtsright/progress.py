"""Progress: the engine reports it, and a bar shows it, in a terminal or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

PATIENCE = 0.3  # seconds before a notebook shows a bar, so that a loop of quick fits leaves no trail
REFRESH = 0.1


@dataclass(frozen=True)
class Progress:
    stage: str
    sweep: int  # counts a fit's reads of X, however small, from 1; 0 for other work
    done: int
    total: int
    passes: int = 0  # which of a command's or a fit's passes over X this is; 0 for work that reads little of X
    place: str = ""  # where it runs, if it is a fit's

    @property
    def label(self) -> str:
        return f"Pass {self.passes}: {self.stage}" if self.passes else self.stage


Listener = Callable[[Progress], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(progress: Progress) -> None:
    if listener := _listener.get():
        listener(progress)


@contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def unreported() -> AbstractContextManager[None]:
    """Hides the progress of work on a copy of X, which reads none of the source."""
    return reporting_to(lambda progress: None)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Shows progress on standard error: a live bar in a terminal, and a line for each stage in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn
    from rich.progress import Progress as Bars

    console = Console(stderr=True, force_terminal=sys.stderr.isatty())  # Jupyter sets FORCE_COLOR for subprocesses
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bars = Bars(*columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)
    task, label = bars.add_task(""), ""

    def show(progress: Progress) -> None:
        nonlocal label
        if progress.label != label:
            label = progress.label
            bars.reset(task, description=label)
            if not console.is_terminal:
                print(label, file=sys.stderr, flush=True)
        bars.update(task, completed=progress.done, total=progress.total)
        if console.is_terminal:
            (bars.start if progress.done < progress.total else bars.stop)()

    try:
        with reporting_to(show):
            yield
    finally:
        if console.is_terminal:
            bars.stop()


@contextmanager
def notebook_bar() -> Iterator[None]:
    """A bar in the running cell, if there is one and nothing else is listening. It needs no widget extension."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if _listener.get() or not hasattr(shell, "kernel"):
        yield
        return
    bar = _NotebookBar()
    try:
        with reporting_to(bar.show):
            yield
    finally:
        if bar.handle:
            bar.handle.update({"text/html": "", "text/plain": ""}, raw=True)


class _NotebookBar:
    def __init__(self) -> None:
        self.handle: Any = None
        self.label, self.began = "", time.monotonic()
        self.due = self.began + PATIENCE

    def show(self, progress: Progress) -> None:
        now = time.monotonic()
        if progress.label != self.label:
            self.label, self.began = progress.label, now
        if now < self.due:
            return
        self.due = now + REFRESH
        text = self.label
        if progress.done:
            text += f", {(now - self.began) * (progress.total / progress.done - 1):.0f} s left in this pass"
        if progress.place:
            text += f", on {progress.place}"
        view = {
            "text/plain": text,
            "text/html": f'<progress value="{progress.done}" max="{progress.total}"></progress> {text}',
        }
        if self.handle:
            self.handle.update(view, raw=True)
        else:
            self.handle = sys.modules["IPython.display"].display(view, raw=True, display_id=True)
