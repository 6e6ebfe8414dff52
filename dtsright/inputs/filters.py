"""Keeping some of the samples and features, without a copy."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from dtsright.files import StrPath, require_local
from dtsright.inputs.ids import as_text, family_ids, has_families
from dtsright.inputs.ploidy import allele_frequencies, count_columns
from dtsright.inputs.text.layout import read_rows
from dtsright.inputs.variants import original_ids, with_distinct_names
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import Subset
from dtsright.stats.checks import fraction

logger = logging.getLogger("dtsright")

IdList = StrPath | Sequence[StrPath] | Sequence[tuple[str, str]] | None
ROUNDING = 1e-12  # a frequency that is exactly at a limit passes


@dataclass(frozen=True)
class Filters:
    """See ``open_data``."""

    keep: IdList = None
    extract: IdList = None
    min_maf: float | None = None
    max_missing: float | None = None


def read_list(ids: IdList, encoding: str | None) -> list[list[str]] | None:
    """The fields of each entry."""
    if isinstance(ids, str | os.PathLike):
        require_local(ids, "list of ids")
        return [[cell.strip() for cell in cells] for _, cells in read_rows(os.fspath(ids), encoding)]
    if isinstance(ids, list | tuple) and ids and all(isinstance(entry, os.PathLike) for entry in ids):
        return [entry for path in ids for entry in read_list(path, encoding) or ()]
    return (
        None
        if ids is None
        else [list(as_text(list(entry) if isinstance(entry, tuple | list) else cast(list, [entry]))) for entry in ids]
    )


def spellings(entries: list[list[str]]) -> set[str]:
    """Two fields are PLINK's FID and IID, or one id with a space in it."""
    return {name for cells in entries for name in (cells[:2][-1], "_".join(cells[:2]), " ".join(cells))}


def listed_samples(source: LabelledMatrix, entries: list[list[str]]) -> np.ndarray:
    if source.samples is None:
        raise ValueError("The data have no sample ids, so a list of samples to keep cannot apply.")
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
                f"The list to keep has the IID {ours[1][repeated][0]!r}, which several families have. Give FID and IID."
            )
        listed |= by_iid
    return listed


def _listed_features(source: LabelledMatrix, entries: list[list[str]]) -> np.ndarray:
    """As in PLINK, a line may have several ids, and an id picks every variant that has it."""
    if source.features is None or source.names is None:
        raise ValueError("The data have no feature ids, so a list of features to extract cannot apply.")
    wanted = list({name for cells in entries for name in (*cells, " ".join(cells))} - {"."})
    listed = source.features["name"].isin(wanted) | original_ids(source.features).isin(wanted)
    if not listed.any():
        raise ValueError(
            f"None of the features to extract is in the data, whose ids are like {list(source.names[:3])}."
        )
    level = logging.WARNING if listed.sum() < len(entries) else logging.INFO
    logger.log(level, "The list of %d keeps %d of %d features.", len(entries), listed.sum(), len(listed))
    return np.flatnonzero(listed)


def filtered(
    source: LabelledMatrix, rows: np.ndarray, extract: list[list[str]] | None, filters: Filters
) -> LabelledMatrix:
    source = replace(source, features=with_distinct_names(source.features))
    columns = None if extract is None else _listed_features(source, extract)
    kept = subset(source, rows, columns)
    if filters.min_maf is None and filters.max_missing is None:
        return kept
    least = fraction("min_maf", filters.min_maf or 0)
    most = fraction("max_missing", 1 if filters.max_missing is None else filters.max_missing)
    counts = count_columns(kept.matrix, "Filtering the features")
    passing = 1 - counts["present"] / len(rows) <= most + ROUNDING
    if least:
        if counts["outside"].any():
            raise ValueError("min_maf needs genotypes or dosages from 0 to 2, but X has other values.")
        frequency = allele_frequencies(kept, counts)
        passing &= np.minimum(frequency, 1 - frequency) >= least - ROUNDING
    logger.info("The filters keep %d of %d features.", passing.sum(), len(passing))
    if not passing.any():
        raise ValueError("No feature passes the filters. Lower min_maf, or raise max_missing.")
    return subset(source, rows, np.flatnonzero(passing) if columns is None else columns[passing])


def subset(source: LabelledMatrix, rows: np.ndarray, columns: np.ndarray | None) -> LabelledMatrix:
    (height, width), features = source.matrix.shape, source.features
    if len(rows) == height and columns is None:
        return source
    if columns is not None:
        if features is None or "name" not in features:  # names keep the original positions in sight
            features = pd.DataFrame(features).assign(name=[f"x{column}" for column in range(width)])
        features = features.iloc[columns].reset_index(drop=True)
    return replace(
        source,
        matrix=Subset(source.matrix, rows if len(rows) < height else None, columns),
        samples=None if source.samples is None else source.samples[rows],
        features=features,
        annotations={name: values[rows] for name, values in source.annotations.items()},
        dropped=source.dropped + height - len(rows),
    )
