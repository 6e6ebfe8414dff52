"""Paths, and writing outputs whole or not at all."""

import errno
import gzip
import io
import json
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from dtsright import ledger
from dtsright.messages import warn
from dtsright.remote import named, on_disk

StrPath = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
OTHER_COMPRESSION = (".bz2", ".xz", ".zip", ".zst", ".bgz")
DAMAGE = (  # that reading a document may raise
    ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError,
    EOFError, zlib.error, gzip.BadGzipFile,
)  # fmt: skip
GZIP_LEVEL = 6  # as gzip itself; Python's 9 is several times slower

_drafts: ContextVar[dict[Path, Path] | None] = ContextVar("drafts", default=None)  # by target; see all_or_none


def check_output(path: StrPath, force: bool) -> Path:
    path = Path(path)
    if os.path.lexists(path) and not force and not ledger.has(path):
        raise FileExistsError(f"{path} already exists. Choose another name, or pass --force to replace it.")
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no directory {path.parent}. Create it first.")
    target = Path(os.path.realpath(path))
    if not _is_device(target):
        check_writable(_beside(target, "partial"), path)
    return path


def check_writable(probe: Path, meant: StrPath) -> None:
    """Tries to make the file ``probe``, as permissions say nothing of read-only mounts, quotas and long names."""
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise type(error)(
            f"Cannot write {meant}: {error.strerror}, in the directory {probe.parent}. Choose another place."
        ) from None


def _is_device(target: Path) -> bool:
    return target.exists() and not (target.is_file() or target.is_dir())


def _beside(target: Path, kind: str) -> Path:
    return target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.{kind}")


@contextmanager
def all_or_none() -> Iterator[None]:
    """What ``replacing`` makes in here waits for the end, and then all of it takes its place, or none."""
    drafts: dict[Path, Path] = {}
    token = _drafts.set(drafts)
    try:
        yield
        _put_in_place(drafts)
    finally:
        _drafts.reset(token)
        for draft in drafts.values():
            _remove(draft)


def draft_of(path: StrPath) -> Path:
    """Where a file that has been written is, while it waits within ``all_or_none``."""
    target = Path(os.path.realpath(path))
    return (_drafts.get() or {}).get(target, target)


def _put_in_place(drafts: dict[Path, Path]) -> None:
    """A lone file is replaced in one step. Otherwise what was there steps aside, so that it can come back."""
    olds = {target: _beside(target, "old") for target, draft in drafts.items() if len(drafts) > 1 or draft.is_dir()}
    try:
        for target, draft in drafts.items():
            if draft.is_file():
                ledger.note(target, draft)
            if target in olds and target.exists():
                target.rename(olds[target])
            draft.replace(target)
    except BaseException:
        for target, old in olds.items():
            if not drafts[target].exists():
                _remove(target)
            if old.exists():
                old.rename(target)
        raise
    for old in olds.values():
        _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


@contextmanager
def replacing(path: StrPath, at_once: bool = False) -> Iterator[Path]:
    """Yields a temporary name beside ``path``. The file or directory made there takes its place on success.

    What is no output, such as a checkpoint, does so ``at_once``, even within ``all_or_none``.
    """
    target = Path(os.path.realpath(check_output(path, force=True)))
    if _is_device(target):
        yield target  # a pipe or a device cannot be replaced, only written to
        return
    draft, waiting = _beside(target, "partial"), _drafts.get()
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only now
        if waiting is None or at_once:
            _put_in_place({target: draft})
        else:
            waiting[target] = draft
    except BaseException as error:
        _remove(draft)
        if not isinstance(error, OSError) or error.errno not in NO_ROOM:
            raise
        raise OSError(
            f"Could not write {path}: {error.strerror}. Anything that was there is unchanged; make room."
        ) from None


@contextmanager
def writing(path: StrPath) -> Iterator[IO[str]]:
    """A text file that appears whole or not at all, and is gzipped if its name ends in .gz."""
    suffix = Path(path).suffix.lower()
    if suffix in OTHER_COMPRESSION:
        warn(f"{path} is written as plain text. To compress it, end its name in .gz.")
    with replacing(path) as draft, draft.open("wb") as stored:
        content = gzip.GzipFile("", "wb", GZIP_LEVEL, stored, mtime=0) if suffix == ".gz" else stored
        with io.TextIOWrapper(content, "utf-8", newline="") as text:
            yield text


@contextmanager
def versioned(path: StrPath, newest: int, cure: str) -> Iterator[dict[str, Any]]:
    """A JSON document of ours, gzipped or not, without its format version. A fault in the block counts as damage."""
    content = Path(on_disk(path)).read_bytes()
    try:
        document = json.loads(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)
        if (version := document.pop("format_version")) <= newest:
            yield document
            return
    except DAMAGE as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, or was not written by dtsright: {problem}. {cure}.") from None
    raise ValueError(f"{path} has format version {version}, from a newer dtsright. This reads up to {newest}; upgrade.")


def readable(path: StrPath, what: str) -> str:
    """The name of a file that is there, for ``on_disk``. A remote one is fetched now."""
    if not os.path.isfile(on_disk(name := named(path))):
        raise FileNotFoundError(f"There is no {what} at {name}. Check the path.")
    return name


def natural_order(path: StrPath) -> list[str | int]:
    """A key that puts chr2 before chr10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", os.fspath(path)))]
