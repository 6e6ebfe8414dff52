"""What the tries at one fit share. The format is described in docs/deployment.md."""

import hashlib
import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from dtsright.files import replacing, versioned
from dtsright.remote import without_credentials

FORMAT_VERSION = 1
MANIFEST = "job.json"


class JobFolder:
    """It is named for the arguments of the fit, so that a new job with the same ones resumes."""

    def __init__(self, directory: Path, arguments: Sequence[str]) -> None:
        self.arguments = [*map(without_credentials, arguments)]
        self.path = directory / hashlib.sha256("\0".join(arguments).encode()).hexdigest()[:12]
        self.checkpoint, self.ledger = self.path / "checkpoint", self.path / "written"

    def begin(self, job_id: str) -> bool:
        """Gives False if this very job has succeeded already."""
        if (finisher := self._finisher()) is not None:
            self._clear()  # if that was cut short, the ledger must not let a later job replace the model
        if finisher == job_id:
            return False
        self.path.mkdir(exist_ok=True)
        self._save(None)
        return True

    def finish(self, job_id: str) -> None:
        self._save(job_id)
        self._clear()

    def _clear(self) -> None:
        if self.ledger.exists():
            shutil.rmtree(self.ledger)
        shutil.rmtree(self.checkpoint, ignore_errors=True)

    def _finisher(self) -> str | None:
        if not (manifest := self.path / MANIFEST).exists():
            return None
        with versioned(manifest, FORMAT_VERSION, "Remove it, and run the job again") as document:
            return document["succeeded"]

    def _save(self, finisher: str | None) -> None:
        document = {"format_version": FORMAT_VERSION, "arguments": self.arguments, "succeeded": finisher}
        with replacing(self.path / MANIFEST) as draft:
            draft.write_text(json.dumps(document, indent=1) + "\n")
