"""Checkpoints. The format is described in docs/formats.md.

A fit is deterministic given what its sweeps return, so a checkpoint is just those results, filed by request. Resuming
runs the fit from its start, and finds the answers to its first requests on disk.
"""

import dataclasses
import hashlib
import json
import os
import sys
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from dtsright.files import StrPath, check_output, replacing, versioned
from dtsright.messages import logger
from dtsright.passes.reader import Arrays

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"
SHAPE = "the shape of X"
GAPS = "gaps.txt"


def digest(*parts: Any) -> str:
    """A short hash of arrays, and of values with a stable ``repr``."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        total.update(repr((part.shape, part.dtype.str) if is_array else part).encode())
        total.update(_stored(part) if is_array else b"")
    return total.hexdigest()[:24]


def _stored(array: np.ndarray) -> Any:
    """Its bytes, without a copy where that can be."""
    return array.data if array.flags.c_contiguous and array.dtype.kind in "fiu" else array.tobytes()


def request_digest(request: Any) -> str:
    return digest(*_flattened(request))


def _flattened(value: Any) -> Iterator[Any]:
    """The values in a request. Functions are left out: the checkpoint's settings vouch for those.

    A dataclass stands for its name and its fields, unless its ``request_key`` says what it depends on.
    """
    if hasattr(value, "request_key"):
        value = value.request_key()
    elif dataclasses.is_dataclass(value):
        value = (type(value).__name__, *(getattr(value, field.name) for field in dataclasses.fields(value)))
    if isinstance(value, tuple):
        for item in value:
            yield from _flattened(item)
    elif not callable(value):
        yield value


@contextmanager
def locked(directory: StrPath) -> Iterator[None]:
    """Keeps other runs out of a checkpoint. The system ends the lock with the process, however that ends."""
    Path(directory).mkdir(parents=True, exist_ok=True)
    with check_output(Path(directory, MANIFEST), force=True).open("ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                file.seek(2**30)  # a lock there keeps nobody from reading
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise BlockingIOError(
                f"Another run is using the checkpoint {directory}. Wait for it to end, or name another directory."
            ) from None
        except OSError:
            logger.info("The file system of %s has no locks, so see that only one run uses it.", directory)
        yield


class Checkpoint:
    def __init__(self, directory: StrPath, data: dict[str, Any], settings: dict[str, Any]) -> None:
        """``data`` and ``settings`` say which fit this is."""
        self.directory = Path(directory)
        text = json.dumps({"format_version": FORMAT_VERSION, "data": data, "settings": settings}, indent=1, default=str)
        manifest, sweeps = check_output(self.directory / MANIFEST, force=True), [*self.directory.glob("sweep-*.npz")]
        if manifest.exists() and manifest.stat().st_size:
            self._require_same(manifest, json.loads(text))
            if "fit" in settings:
                logger.info("Resuming from %s, which holds %d sweep(s).", directory, len(sweeps))
        else:
            if sweeps:
                raise ValueError(
                    f"The checkpoint {directory} has lost its {MANIFEST}. Remove it, or name another directory."
                )
            with manifest.open("w") as file:  # in place, as it may hold the lock
                file.write(text + "\n")
                file.flush()
                os.fsync(file.fileno())
        for leftover in self.directory.glob(".sweep-*.partial"):  # of a process that was killed
            leftover.unlink(missing_ok=True)

    def _require_same(self, manifest: Path, now: dict[str, Any]) -> None:
        cure = "Remove it, or name another directory"
        with versioned(manifest, FORMAT_VERSION, cure) as then:
            data = [name for name, value in now["data"].items() if then["data"].get(name, value) != value]
            old, new = dict(then["settings"]), now["settings"]
        changed = [name for name in new if old.get(name, new[name]) != new[name]]
        settings = [f"{name} was {old[name]!r} and is {new[name]!r}" for name in changed]
        data = [SHAPE] if SHAPE in data else data  # then all else differs too
        differences = [f"the data differ in {' and '.join(data)}"] * bool(data) + settings
        if differences:
            raise ValueError(f"The checkpoint {self.directory} is of another fit: {'; '.join(differences)}. {cure}.")

    def gaps(self) -> set[str]:
        """The missing chunks behind the saved sweeps, so that a resumed fit warns of them too."""
        path = self.directory / GAPS
        return set(path.read_text("utf-8", "replace").splitlines()) if path.exists() else set()

    def save_gaps(self, gaps: set[str]) -> None:
        with replacing(self.directory / GAPS, at_once=True) as draft:
            draft.write_text("\n".join(sorted(gaps)), "utf-8")

    def saved(self, request: str) -> Iterator[Arrays] | None:
        """The pieces of a pass's result, one at a time; or None, if it is not here."""
        return _pieces(path) if _is_whole(path := self._path(request)) else None

    def _path(self, request: str) -> Path:
        return self.directory / f"sweep-{request}.npz"

    def saving(self, request: str, pieces: Iterable[Arrays]) -> Iterator[Arrays]:
        """Passes the pieces on, and writes each. They count as saved once the last has been taken."""
        with replacing(self._path(request), at_once=True) as draft, zipfile.ZipFile(draft, "w") as archive:
            for number, piece in enumerate(pieces):
                for name, array in piece.items():
                    with archive.open(f"{number}/{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
                yield piece


def _pieces(path: Path) -> Iterator[Arrays]:
    with np.load(path, allow_pickle=False) as saved:
        for _, members in groupby(saved.files, lambda member: member.partition("/")[0]):
            yield {member.partition("/")[2]: saved[member] for member in members}


def _is_whole(path: Path) -> bool:
    if not path.exists():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.namelist() and archive.testzip() is None:
                return True
    except (zipfile.BadZipFile, EOFError, NotImplementedError, ValueError):
        pass
    logger.warning("%s is damaged, so its sweep is repeated.", path)
    return False
