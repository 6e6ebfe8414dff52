"""Knowing which outputs an earlier try at the same work wrote, so that a later try may replace those and no others.

An entry is an empty file, named for the place and the bytes of an output. So a file that anything else has since put
in that place has none.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_directory: ContextVar[Path | None] = ContextVar("ledger", default=None)


@contextmanager
def kept_in(directory: Path) -> Iterator[None]:
    """Outside this context nothing is noted, and no output counts as our own."""
    directory.mkdir(parents=True, exist_ok=True)
    token = _directory.set(Path(os.path.realpath(directory)))
    try:
        yield
    finally:
        _directory.reset(token)


def note(target: Path, draft: Path) -> None:
    """Call it before ``draft`` takes the place of ``target``, so that it is never there and not in the ledger."""
    if entry := _entry(target, draft):
        entry.touch()


def has(path: Path) -> bool:
    entry = _entry(path, path) if path.is_file() else None
    return entry is not None and entry.exists()


def _entry(target: Path, content: Path) -> Path | None:
    if (directory := _directory.get()) is None:
        return None
    target = Path(os.path.realpath(target))
    if target.is_relative_to(directory.parent):  # the work's own state, such as a checkpoint, is large and no output
        return None
    place = os.fsencode(os.path.relpath(target, directory))  # relative, as a volume may be mounted elsewhere
    with content.open("rb") as file:
        return directory / hashlib.file_digest(file, lambda: hashlib.sha256(place + b"\0")).hexdigest()
