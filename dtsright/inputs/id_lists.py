"""Lists of ids, and the samples that they name."""

import os
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from dtsright.files import StrPath, require_local
from dtsright.inputs.ids import as_text, family_ids, has_families
from dtsright.inputs.text.layout import read_rows
from dtsright.matrix.labelled import LabelledMatrix

IdList = StrPath | Sequence[StrPath] | Sequence[tuple[str, str]] | None


def read_list(ids: IdList, encoding: str | None) -> list[list[str]] | None:
    """The fields of each entry."""
    if isinstance(ids, str | os.PathLike):
        require_local(ids, "list of ids")
        return _by_header([[cell.strip() for cell in cells] for _, cells in read_rows(os.fspath(ids), encoding)])
    if isinstance(ids, list | tuple) and ids and all(isinstance(entry, os.PathLike) for entry in ids):
        return [entry for path in ids for entry in read_list(path, encoding) or ()]
    return (
        None
        if ids is None
        else [list(as_text(list(entry) if isinstance(entry, tuple | list) else cast(list, [entry]))) for entry in ids]
    )


def _by_header(rows: list[list[str]]) -> list[list[str]]:
    """Only FID and IID, in that order, if a header says where they are."""
    header = [cell.lstrip("#").upper() for cell in rows[0]] if rows else []
    if "IID" not in header:
        return rows
    places = [header.index(name) for name in ("FID", "IID") if name in header]
    return [[cells[at] for at in places] if len(cells) > max(places) else cells for cells in rows[1:]]


def spellings(entries: list[list[str]]) -> set[str]:
    """Two fields are PLINK's FID and IID, or one id with a space in it."""
    return {name for cells in entries for name in (cells[:2][-1], "_".join(cells[:2]), " ".join(cells))}


def listed_samples(source: LabelledMatrix, entries: list[list[str]], purpose: str) -> np.ndarray:
    if source.samples is None:
        raise ValueError(f"The data have no sample ids, so a list of samples to {purpose} cannot apply.")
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
