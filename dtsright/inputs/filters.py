"""Keeping some of the samples and features, without a copy."""

import logging
import os
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dtsright.engine.engine import Engine
from dtsright.engine.sweeps.counts import ColumnCounts
from dtsright.files import StrPath
from dtsright.inputs.arrays import mark_missing_calls
from dtsright.inputs.ids import as_text
from dtsright.inputs.text.layout import read_rows
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import Subset
from dtsright.stats.checks import fraction

logger = logging.getLogger("dtsright")


def sample_list(keep: StrPath | Sequence[str] | None, encoding: str | None) -> Collection[str] | None:
    if not isinstance(keep, str | os.PathLike):
        return None if keep is None else set(as_text(list(keep)))
    rows = [[cell.strip() for cell in cells] for _, cells in read_rows(os.fspath(keep), encoding)]
    # Two fields are PLINK's FID and IID, or one id with a space in it.
    return {name for cells in rows for name in (cells[:2][-1], "_".join(cells[:2]), " ".join(cells))}


def listed_samples(source: LabelledMatrix, ids: Collection[str]) -> np.ndarray:
    if source.samples is None:
        raise ValueError("The data have no sample ids, so a list of samples to keep cannot apply.")
    listed = pd.Index(source.samples).isin(list(ids))
    logger.info("The list keeps %d of %d samples.", listed.sum(), len(listed))
    return listed


def filtered(
    source: LabelledMatrix, rows: np.ndarray, min_maf: float | None, max_missing: float | None, strict: bool
) -> LabelledMatrix:
    matrix, features = mark_missing_calls(source.matrix), source.features
    matrix.strict |= strict
    some_rows = rows if len(rows) < matrix.shape[0] else None
    columns = None
    if min_maf is not None or max_missing is not None:
        least, most = (
            fraction("min_maf", min_maf or 0),
            fraction("max_missing", 1 if max_missing is None else max_missing),
        )
        with Engine(Subset(matrix, some_rows, None), here=not matrix.portable) as engine:
            counts = engine.sweep(ColumnCounts(slice(0, len(rows))), "Filtering the features")
        if least and counts["outside"].any():
            raise ValueError("min_maf needs genotypes or dosages from 0 to 2, but X has other values.")
        frequency = counts["sum"] / (2 * np.maximum(counts["present"], 1))
        common = np.minimum(frequency, 1 - frequency) >= least - 1e-12 if least else True
        columns = np.flatnonzero(common & (1 - counts["present"] / len(rows) <= most + 1e-12))
        logger.info("The filters keep %d of %d features.", len(columns), matrix.shape[1])
        if not len(columns):
            raise ValueError("No feature passes the filters. Lower min_maf, or raise max_missing.")
        if features is None or "name" not in features:  # names keep the original positions in sight
            features = pd.DataFrame(features).assign(name=[f"x{column}" for column in range(matrix.shape[1])])
    if features is not None:
        features = _with_distinct_names(features).iloc[slice(None) if columns is None else columns]
    if some_rows is not None or columns is not None:
        matrix = Subset(matrix, some_rows, columns)
    return replace(
        source, matrix=matrix, features=features, samples=None if source.samples is None else source.samples[rows]
    )


def _with_distinct_names(features: pd.DataFrame) -> pd.DataFrame:
    if "name" not in features or not (repeats := features["name"].duplicated()).any():
        return features
    logger.info("%d feature names repeat; the later ones get #2, #3 and so on.", repeats.sum())
    turn = features.groupby("name", sort=False).cumcount() + 1
    return features.assign(name=features["name"].where(~repeats, features["name"] + "#" + turn.astype(str)))
