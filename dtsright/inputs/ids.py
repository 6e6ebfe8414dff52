"""Sample ids: as text, unique, and which column holds them."""

import re
from collections.abc import Collection, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

UNNAMED = re.compile(r"|x|index|unnamed: 0", re.IGNORECASE)  # as R and pandas head their row numbers


def as_text(values: Any) -> np.ndarray:
    return np.array([normalize("NFC", str(value).strip()) for value in np.asarray(values).tolist()], dtype=object)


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
