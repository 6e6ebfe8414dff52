"""Lists of ids, and the samples that they name."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dtsright.files import StrPath, readable
from dtsright.inputs.tables.ids import as_text, family_ids, has_families, is_row_numbers
from dtsright.inputs.text.cells import is_text
from dtsright.inputs.text.layout import is_id_name, read_rows
from dtsright.matrix.labelled import LabelledMatrix

IdList = StrPath | Sequence[StrPath] | Sequence[tuple[str, str]] | None
Entries = list[list[str]]  # the fields of each
ID_COLUMNS = 10  # how far to the right ids are looked for
FAMILY = re.compile(r"fid|fam", re.IGNORECASE)
# An empty cell, or a date:
NO_ID = re.compile(r"|(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[A-Za-z]{3})[-/.](19|20)?\d\d)([ T].*)?")


def read_lists(ids: IdList, encoding: str | None) -> list[Entries] | None:
    """The entries of each file apart, as each has its own layout."""
    if ids is None:
        return None
    if isinstance(ids, list | tuple) and ids and all(isinstance(entry, os.PathLike) for entry in ids):
        return [read_list(path, encoding) for path in ids]
    return [read_list(ids, encoding)]


def read_list(ids: Any, encoding: str | None) -> Entries:
    if not isinstance(ids, str | os.PathLike):
        return [list(as_text(list(entry) if isinstance(entry, tuple | list) else [entry])) for entry in ids]
    rows = read_rows(readable(ids, "list of ids"), encoding)
    return _by_header([[cell.strip() for cell in cells] for _, cells in rows])


def _by_header(rows: list[list[str]]) -> list[list[str]]:
    """Keeps only FID and IID, in that order, if a header says where they are."""
    header = [cell.lstrip("#").upper() for cell in rows[0]] if rows else []
    if len(rows) > 1 and len(rows[1]) == len(header) + 1 and all(map(is_text, header)) and rows[1][0].isdigit():
        header = ["", *header]  # R leaves out the name of its row names
    if "IID" not in header:
        return rows
    places = [header.index(name) for name in ("FID", "IID") if name in header]
    return [[cells[at] for at in places] if len(cells) > max(places) else cells for cells in rows[1:]]


def spellings(entries: Entries) -> set[str]:
    """Two fields are PLINK's FID and IID, or one id with a space in it."""
    return {name for cells in entries for name in (cells[:2][-1], "_".join(cells[:2]), " ".join(cells))}


def listed_samples(source: LabelledMatrix, lists: list[Entries], purpose: str) -> np.ndarray:
    return np.any([_listed(source, entries, purpose) for entries in lists], axis=0)


def _listed(source: LabelledMatrix, entries: Entries, purpose: str) -> np.ndarray:
    """Fields are FID and IID, as in PLINK. But a list may have a date or a reason beside each id, or row numbers."""
    if source.samples is None:
        raise ValueError(f"The data have no sample ids, so a list of samples to {purpose} cannot apply.")
    samples = pd.Index(source.samples)
    entries = [cells[:1] if _has_date(cells) and cells[1] not in samples else cells for cells in entries]
    listed = _as_in_plink(source, entries, purpose)
    width = min(max(map(len, entries), default=0), ID_COLUMNS)
    for at in range(width if width > 1 else 0):
        own = samples.isin(column := [cells[at] if at < len(cells) else "" for cells in entries])
        if own.sum() >= max(listed.sum(), 1) and _is_id_column(entries, at):
            return own
        if own.sum() > 2 * listed.sum() and not _are_row_numbers(column):
            raise ValueError(
                f"The list to {purpose} is read as FID and IID, and so has {listed.sum()} of the samples. But its "
                f"column {at + 1} alone has {own.sum()}. Keep only the column of ids, or head it IID."
            )
    return listed


def _has_date(cells: list[str]) -> bool:
    return len(cells) > 1 and NO_ID.fullmatch(cells[1]) is not None


def _is_id_column(entries: Entries, at: int) -> bool:
    """Whether the header says so, or row numbers come before it."""
    if at < len(entries[0]) and (name := entries[0][at]) and is_id_name(name) and not FAMILY.search(name):
        return True
    return at == 1 and (not entries[0][0] or _are_row_numbers([cells[0] for cells in entries]))


def _are_row_numbers(column: list[str]) -> bool:
    """Whether a column only counts the rows, perhaps under a header."""
    return len(column) > 2 and (is_row_numbers("", column) or is_row_numbers("", column[1:]))


def _as_in_plink(source: LabelledMatrix, entries: Entries, purpose: str) -> np.ndarray:
    assert source.samples is not None
    ours, pairs = family_ids(source), [cells for cells in entries if len(cells) > 1]
    if ours and has_families(ours[0]) and has_families(as_text([cells[0] for cells in pairs])):
        listed = pd.Index(ours[0] + "\t" + ours[1]).isin(["\t".join(cells[:2]) for cells in pairs])
        entries = [cells for cells in entries if len(cells) == 1]
    else:
        listed = np.zeros(len(source.samples), bool)
    names = list(spellings(entries))
    listed |= pd.Index(source.samples).isin(names)
    if ours and (by_iid := pd.Index(ours[1]).isin(names) & ~listed).any():
        if (repeated := by_iid & pd.Index(ours[1]).duplicated(keep=False)).any():
            raise ValueError(
                f"The list to {purpose} has the IID {ours[1][repeated][0]!r}, which several families have. "
                "Give FID and IID."
            )
        listed |= by_iid
    return listed
