"""What a format is asked for, and how it tells which axis holds the samples."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from dtsright.passes.context import note_step

FLAG = "--samples-in rows or --samples-in columns (samples_in= in Python)"


@dataclass(frozen=True)
class FileRequest:
    path: str
    variable: str | None = None  # which array or layer is X
    samples_in: str | None = None  # "rows" or "columns"
    columns: tuple[str, ...] = ()  # per-sample values that the source itself should supply
    known_samples: Collection[str] = ()  # these two are evidence for the orientation
    known_features: Collection[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    strict: bool = False
    storage_options: dict[str, Any] | None = None
    responses: tuple[str, ...] = ()  # which of ``columns`` are those
    lenient: tuple[str, ...] = ()  # columns that stay as text if they have a fault, so that it stops no others
    categorical: tuple[str, ...] = ()  # columns that are levels, whatever they look like
    fitted_variable: str | None = None  # that of a model, which is X if the source has it and ``variable`` is not given
    sample_file: str | None = None  # for BGEN


def samples_are_rows(
    request: FileRequest, down: Iterable[str] | None, across: Iterable[str] | None, guess: bool | None
) -> bool:
    """Goes by the flag; or else by where known ids and names match; or else by the format's ``guess``, if any."""
    if request.samples_in is not None:
        return request.samples_in == "rows"
    rows, columns = (set() if labels is None else set(labels) for labels in (down, across))
    samples, others = set(request.known_samples), {*request.known_features, *request.columns}
    as_rows = len(rows & samples) + len(columns & others)
    as_columns = len(columns & samples) + len(rows & others)
    if as_rows and as_columns and max(as_rows, as_columns) < 10 * min(as_rows, as_columns):
        raise ValueError(
            f"Ids match both the rows and the columns of {request.path}. Say which are samples with {FLAG}."
        )
    if as_rows or as_columns:
        return as_rows > as_columns
    if guess is None:
        raise ValueError(
            f"It is unclear whether the rows or the columns of {request.path} are samples. Say so with {FLAG}."
        )
    return guess


def spelled_as(wanted: Collection[str], names: Iterable[str]) -> list[str]:
    """``names``, with one that differs from a wanted name only in case respelled, unless there is a choice."""
    names = list(names)
    for name in set(wanted).difference(names):
        alike = [at for at, other in enumerate(names) if other.casefold() == name.casefold() and other not in wanted]
        if len(alike) == 1:
            note_step(f"The column {names[alike[0]]!r} is taken for {name!r}.")
            names[alike[0]] = name
    return names
