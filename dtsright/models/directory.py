"""A directory with a model for each response. The format is described in docs/formats.md."""

import itertools
import json
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from dtsright.files import StrPath, check_output, check_writable, replacing, versioned

FORMAT_VERSION = 1
MANIFEST, FEATURES = "dtsright.manifest", "features.tsv"
LONGEST_NAME = 100
RESERVED_NAME = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # on Windows


def file_names(responses: Iterable[str]) -> dict[str, str]:
    """Safe on any file system, and distinct even where case is not."""
    files: dict[str, str] = {}
    taken: set[str] = set()
    for response in responses:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", response)[:LONGEST_NAME].strip("_-") or "response"
        names = (f"{stem}-{turn}" if turn > 1 else stem for turn in itertools.count(1))
        name = next(name for name in names if name.lower() not in taken and not RESERVED_NAME.fullmatch(name))
        taken.add(name.lower())
        files[response] = f"{name}.json"
    return files


@dataclass
class ModelDirectory:
    path: Path
    files: dict[str, str]  # by response
    run: str  # a digest of the data and settings
    finished: bool = False
    faults: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: StrPath) -> Self:
        manifest = Path(path, MANIFEST)
        if not manifest.is_file():
            raise FileNotFoundError(
                f"{path} has no {MANIFEST}, so `dtsright fit --columns` did not write it. Name a model file."
            )
        with versioned(manifest, FORMAT_VERSION, "Restore it, or fit again into another directory") as document:
            if any(Path(name).name != name for name in document["files"].values()):
                raise ValueError("a model is outside it")
            return cls(Path(path), **document)

    @classmethod
    def resume(cls, path: StrPath, run: str, force: bool) -> Self | None:
        """The directory of the same run, if that was interrupted. Earlier releases wrote the first digest alone."""
        earlier = cls.check(path, force=True)  # since the first check, this run may have put its checkpoint there
        if earlier and earlier.run in (run, run.partition(" ")[0]) and not earlier.finished:
            return earlier
        if earlier and not force:
            raise FileExistsError(
                f"{path} holds an unfinished run with other data or settings. Choose another name, or pass --force."
            )
        return None

    @classmethod
    def begin(cls, path: StrPath, responses: Sequence[str], run: str) -> Self:
        """Removes the models of an earlier run, which would pass for this one's."""
        earlier, directory = cls.check(path, force=True), cls(Path(path), file_names(responses), run)
        directory.path.mkdir(exist_ok=True)
        for name in (*directory.files.values(), *(earlier.files.values() if earlier else ()), FEATURES):
            Path(path, name).unlink(missing_ok=True)
        directory.save()
        return directory

    @classmethod
    def check(cls, path: StrPath, force: bool) -> Self | None:
        """Raises if it may not be written to. Gives what an earlier run left."""
        target = Path(path)
        if target.is_dir():
            check_writable(target / f".{uuid.uuid4().hex}", path)
        else:
            check_output(path, force=True)
        if os.path.lexists(target) and not target.is_dir():
            raise NotADirectoryError(f"{path} is a file, and --columns needs a directory. Choose another name.")
        earlier = cls.read(path) if (target / MANIFEST).exists() else None
        if not force and (earlier.finished if earlier else target.exists() and any(target.iterdir())):
            raise FileExistsError(f"{path} already exists. Choose another name, or pass --force to replace its models.")
        return earlier

    def model_paths(self) -> dict[str, Path]:
        """The file of each response that has a model."""
        return {response: self.path / name for response, name in self.files.items() if (self.path / name).exists()}

    def save(self) -> None:
        document = {"format_version": FORMAT_VERSION} | {
            name: value for name, value in vars(self).items() if name != "path"
        }
        with replacing(self.path / MANIFEST) as draft:
            draft.write_text(json.dumps(document, indent=1) + "\n")
