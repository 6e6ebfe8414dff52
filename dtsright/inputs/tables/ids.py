"""Sample ids: as text, unique, and which column holds them."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dtsright.inputs.text.layout import is_id_name
from dtsright.matrix.labelled import LabelledMatrix

UNNAMED = re.compile(r"|x|index|unnamed: 0", re.IGNORECASE)  # as R and pandas head their row numbers


def as_text(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=object if isinstance(values, list) else None)
    cells = array.tolist()
    with suppress(TypeError):
        if (
            array.dtype == object
            and (joined := "".join(cells)).isascii()
            and joined.isprintable()
            and " " not in joined
        ):
            return array
    try:
        texts = list(map(str.strip, cells))
    except TypeError:
        texts = [as_label(cell).strip() for cell in cells]
    return np.array(texts if "".join(texts).isascii() else [normalize("NFC", text) for text in texts], dtype=object)


def as_label(value: object) -> str:
    """A value as text, with 1 and 1.0 alike, as a gap turns a column of integers into floats."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def as_labels(values: ArrayLike) -> np.ndarray:
    """The values as text, with None where missing."""
    return np.where(pd.isna(values), None, as_text(values))  # type: ignore[call-overload]


def sample_ids(families: np.ndarray, individuals: np.ndarray) -> np.ndarray:
    """What PLINK's samples are called: IID, or FID_IID where IID alone repeats."""
    return families + "_" + individuals if pd.Index(individuals).has_duplicates else individuals


def family_ids(source: LabelledMatrix) -> tuple[np.ndarray, np.ndarray] | None:
    """FID and IID, if the source has both: the inverse of ``sample_ids``."""
    if source.samples is None or "FID" not in source.annotations:
        return None
    families, samples = as_text(source.annotations["FID"]), as_text(source.samples)
    if "IID" in source.annotations:
        return families, as_text(source.annotations["IID"])
    if not samples[0].startswith(f"{families[0]}_"):
        return families, samples
    bare = as_text([name.removeprefix(f"{family}_") for family, name in zip(families, samples, strict=True)])
    return families, bare if (bare != samples).all() and pd.Index(bare).has_duplicates else samples


def has_families(families: np.ndarray) -> bool:
    """PLINK writes 0 where there is none."""
    return any(family not in ("0", "") for family in families)


def with_real_ids(source: LabelledMatrix) -> LabelledMatrix:
    """Row numbers, such as AnnData makes up, give way to a column of ids."""
    if source.samples is None or all(name == str(row) for row, name in enumerate(source.samples)):
        for name, values in source.annotations.items():
            if name.upper() not in ("", "FID") and is_id_name(name) and not pd.Index(values).has_duplicates:
                return replace(source, samples=as_text(values))
    return source


def matching_column(columns: dict[str, np.ndarray], known: Collection[str], where: str) -> str | None:
    """The column that holds most of the ``known`` ids; of equals, the first. Numbers easily match by accident."""
    shared = {name: ids for name, values in columns.items() if (ids := set(values).intersection(known))}
    real = {name: ids for name, ids in shared.items() if not is_row_numbers(name, columns[name])} or shared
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


def is_row_numbers(name: str, values: Sequence[str] | np.ndarray) -> bool:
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
