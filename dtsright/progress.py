"""Progress: the engine reports it, and a bar shows it, in a terminal or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

PATIENCE = 0.3  # seconds before a notebook shows a bar, so that a loop of quick fits leaves no trail
REFRESH = 0.1


@dataclass(frozen=True)
class Progress:
    stage: str
    sweep: int  # counts a fit's reads of X, however small, from 1; 0 for other work
    done: int
    total: int
    passes: int = 0  # which pass over X this is, since listening began; 0 for work that reads little of X

    @property
    def label(self) -> str:
        return f"Pass {self.passes}: {self.stage}" if self.passes else self.stage


Listener = Callable[[Progress], None]


@dataclass
class _Audience:
    listener: Listener
    passes: float = 0.0
    place: str = ""
    part: float = 1.0  # of X, that is being read as if it were all


_audience: ContextVar[_Audience | None] = ContextVar("audience", default=None)


def count_pass(share: float) -> int:
    """Note that this share of X is about to be read. Gives the number of the pass, or 0 if it is too little for one."""
    if not (audience := _audience.get()):
        return 0
    before, audience.passes = round(audience.passes), audience.passes + share * audience.part
    return round(audience.passes) if round(audience.passes) > before else 0


@contextmanager
def reading_part(share: float) -> Iterator[None]:
    """For work whose passes are over only this share of X."""
    audience = _audience.get() or _Audience(lambda progress: None)
    before, audience.part = audience.part, share
    try:
        yield
    finally:
        audience.part = before


def note_place(place: str) -> bool:
    """Note where a fit runs. Gives False if the listener has heard that already, as a command may make several fits."""
    if not (audience := _audience.get()):
        return True
    before, audience.place = audience.place, place
    return place != before


def report(progress: Progress) -> None:
    if audience := _audience.get():
        audience.listener(progress)


@contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    token = _audience.set(_Audience(listener))
    try:
        yield
    finally:
        _audience.reset(token)


def unreported() -> AbstractContextManager[None]:
    """For work on a copy of X, which reads none of it."""
    return reporting_to(lambda progress: None)


@contextmanager
def progress_bar() -> Iterator[None]:
    """On standard error: a live bar in a terminal, and a line for each stage in a log."""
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
    if _audience.get() or not hasattr(shell, "kernel"):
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
        if (audience := _audience.get()) and audience.place:
            text += f", on {audience.place}"
        view = {
            "text/plain": text,
            "text/html": f'<progress value="{progress.done}" max="{progress.total}"></progress> {text}',
        }
        if self.handle:
            self.handle.update(view, raw=True)
        else:
            self.handle = sys.modules["IPython.display"].display(view, raw=True, display_id=True)


@contextmanager
def unnumbered() -> Iterator[None]:
    """For reads of X before or after a fit, so that the numbers of the passes are those that the fit reports."""
    if not (audience := _audience.get()):
        yield
        return
    with reporting_to(lambda progress: audience.listener(replace(progress, passes=0))):
        yield
