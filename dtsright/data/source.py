"""What a format is asked for, and what it gives back."""

import logging
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from dtsright.data.matrix import Matrix

logger = logging.getLogger("dtsright")

FLAG = "--samples-in rows or --samples-in columns (samples_in= in Python)"
UNNAMED = re.compile(r"|x|index|unnamed: 0", re.IGNORECASE)  # as R and pandas head their row numbers


@dataclass(frozen=True)
class Request:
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


@dataclass(frozen=True)
class Source:
    matrix: Matrix
    samples: np.ndarray | None = None  # ids, as text
    features: pd.DataFrame | None = None  # "name" if they have names, and whatever else is known of each
    annotations: dict[str, np.ndarray] = field(default_factory=dict)  # per sample
    response: str | None = None  # the annotation to use when none is named
    covariates: tuple[str, ...] = ()  # likewise
    plink: bool = False


def as_text(values: Any) -> np.ndarray:
    return np.array([normalize("NFC", str(value).strip()) for value in np.asarray(values).tolist()], dtype=object)


def samples_are_rows(
    request: Request, down: Iterable[str] | None, across: Iterable[str] | None, guess: bool | None
) -> bool:
    """From the flag; or else from where known ids and names match; or else the format's ``guess``, if it has one."""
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


def matching_column(columns: dict[str, np.ndarray], known: Collection[str], where: str) -> str | None:
    """The column that holds most of the ``known`` ids; of equals, the first. Numbers easily match by accident."""
    shared = {name: ids for name, values in columns.items() if (ids := set(values).intersection(known))}
    real = {name: ids for name, ids in shared.items() if not _is_row_numbers(name, columns[name])} or shared
    best = max(real, key=lambda name: len(real[name]), default=None)
    if best is None:
        return None
    matched = real.pop(best)
    for name, ids in real.items():
        values, both = columns[name], pd.Index(columns[name]).isin(ids & matched)
        rival = 2 * len(ids) >= len(matched) and len(set(values)) == len(values)
        if rival and (values != columns[best])[both].any():
            raise ValueError(
                f"The columns {best!r} and {name!r} of {where} both match the ids, and disagree. "
                "Remove the one that does not hold them."
            )
    return best


def _is_row_numbers(name: str, values: np.ndarray) -> bool:
    counts = (all(value == str(row) for row, value in enumerate(values, first)) for first in (0, 1))
    return bool(UNNAMED.fullmatch(name)) and any(counts)


def require_unique(
    ids: Sequence[str] | np.ndarray, where: str, places: Sequence[int] | None = None, unit: str = "positions"
) -> None:
    repeated = pd.Index(ids).duplicated()
    if repeated.any():
        second = int(np.argmax(repeated))
        first = list(ids).index(ids[second])
        a, b = (at + 1 if places is None else places[at] for at in (first, second))
        raise ValueError(
            f"Duplicate sample id {ids[second]!r} in {where}, at {unit} {a} and {b}. Remove or rename one."
        )


def variants(ids: Any, chromosome: Any, position: Any, effect: Any, other: Any) -> pd.DataFrame:
    """The feature table for genotypes, which count the effect allele. A variant without an id is named by its place."""
    table = pd.DataFrame(
        {
            "name": as_text(ids),
            "chromosome": as_text(chromosome),
            "position": np.asarray(position, np.int64),
            "effect_allele": as_text(effect),
            "other_allele": as_text(other),
        }
    )
    unnamed = table[table["name"].isin([".", ""])]
    # Sorted alleles give a variant the same name whichever of them is counted.
    table.loc[unnamed.index, "name"] = [
        ":".join([row.chromosome, str(row.position), *sorted([row.effect_allele, row.other_allele])])
        for row in unnamed.itertuples()
    ]
    return table
