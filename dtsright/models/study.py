"""What a model was fitted on, and how: for a reader who was not there."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass

from dtsright.matrix.labelled import LabelledMatrix

FOLDERS = re.compile(r"(?:\w+://|(?<![\w.)/])~?/)(?:[^\s/]+/)+")  # of an address or an absolute path
MOST_FILES = 4


@dataclass(frozen=True)
class Study:
    """The record of a study. It holds no folder's name, and no sample's id."""

    trait: str
    data: list[str]  # the files
    steps: list[str]  # what each join and filter kept
    covariates: list[str]
    warnings: list[str]
    command: str  # or in Python, the estimator

    @classmethod
    def of(
        cls, data: LabelledMatrix, trait: str, covariates: Iterable[str], warnings: Iterable[str], command: str,
        paths: Iterable[str] = (),
    ) -> "Study":  # fmt: skip
        """The warnings may name further ``paths``, beside the data's."""
        sources, tables = ([*map(file_name, own)] for own in data.files)
        if len(sources) > MOST_FILES:
            sources = [f"{len(sources)} files, from {sources[0]} to {sources[-1]}"]
        paths = sorted({*paths, *data.files[0], *data.files[1]}, key=len, reverse=True)
        rows, columns = data.matrix.shape
        steps, said = ([*dict.fromkeys(_public(text, data, paths) for text in own)] for own in (data.steps, warnings))
        roles = {"with the event": data.event, "the entry": data.entry, "with the offset": data.offset}
        trait = ", ".join([trait_name(trait), *(f"{role} {name}" for role, name in roles.items() if name)])
        steps.append(f"That leaves {rows:,} samples and {columns:,} features.")
        return cls(trait, [*dict.fromkeys(sources + tables)], steps, [*covariates], said, command)


def trait_name(column: str) -> str:
    return f"Column {column}" if column.isdecimal() else column


def file_name(path: str) -> str:
    return os.path.basename((path.partition("?")[0] if "://" in path else path).rstrip("/"))


def _public(text: str, data: LabelledMatrix, paths: list[str]) -> str:
    def word(match: re.Match) -> str:
        is_id = data.samples is not None and match[0] not in data.annotations and match[0] in data.samples
        return "(a sample)" if is_id else match[0]

    text = re.sub(r"(?<=counting from 0); samples? .*?(?=\)\. )", "", text)
    for path in paths:
        text = text.replace(path, file_name(path))
    # A plain number is more likely a count than an id, and a plain word is no id unless it is quoted.
    return re.sub(r"(?<=')[^'\s]+(?=')|\b(?=[\w-]*\d)(?=[\w-]*[^\W\d])[\w-]+", word, FOLDERS.sub("", text))
