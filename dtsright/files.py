"""Paths, and writing outputs whole or not at all."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: StrPath, force: bool) -> Path:
    path = Path(path)
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{path} already exists. Choose another name, or pass --force to replace it.")
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no directory {path.parent}. Create it first.")
    return path


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yields a temporary name beside ``path``. The file or directory made there takes its place on success."""
    target = Path(os.path.realpath(check_output(path, force=True)))
    if target.exists() and not (target.is_file() or target.is_dir()):
        yield target  # a pipe or a device cannot be replaced, only written to
        return
    draft, old = (target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.{kind}") for kind in ("partial", "old"))
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only now
        elif target.exists():
            target.rename(old)
        draft.replace(target)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise OSError(
            f"Could not write {path}: {error.strerror}. Anything that was there is unchanged; make room."
        ) from None
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (draft, old):
            if leftover.is_dir():
                shutil.rmtree(leftover)
            leftover.unlink(missing_ok=True)


def natural_order(path: StrPath) -> list[str | int]:
    """A key that puts chr2 before chr10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", os.fspath(path)))]
