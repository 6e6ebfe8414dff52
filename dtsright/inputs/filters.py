"""Keeping some of the samples and features, without a copy."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dtsright.inputs.tables.id_lists import IdList
from dtsright.inputs.variants.ploidy import allele_counts, count_columns
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import part_of
from dtsright.passes.context import note_step
from dtsright.stats.checks import fraction, positive_number

ROUNDING = 1e-12  # a frequency that is exactly at a limit passes


@dataclass(frozen=True)
class Filters:
    """See ``open_data``."""

    keep: IdList = None
    extract: IdList = None
    remove: IdList = None
    exclude: IdList = None
    min_maf: float | None = None
    max_missing: float | None = None
    min_mac: float | None = None


def passing_columns(source: LabelledMatrix, filters: Filters) -> np.ndarray | None:
    """The columns that pass the filters that count values, which read all of X. None if there are no such filters."""
    if filters.min_maf is None and filters.max_missing is None and filters.min_mac is None:
        return None
    least = fraction("min_maf", filters.min_maf or 0)
    fewest = positive_number("min_mac", filters.min_mac) if filters.min_mac else 0
    most = fraction("max_missing", 1 if filters.max_missing is None else filters.max_missing)
    counts = count_columns(source.matrix, "Filtering the features")
    passing = 1 - counts["present"] / source.matrix.shape[0] <= most + ROUNDING
    if least or fewest:
        if counts["outside"].any():
            name = "min_maf" if least else "min_mac"
            raise ValueError(f"{name} needs genotypes or dosages from 0 to 2, but X has other values.")
        alleles, copies = allele_counts(source, counts)
        minor = np.minimum(alleles, copies - alleles)
        passing &= (minor / np.maximum(copies, 1) >= least - ROUNDING) & (minor >= fewest * (1 - ROUNDING))
    note_step(f"The filters keep {passing.sum()} of {len(passing)} features.")
    if not passing.any():
        raise ValueError("No feature passes the filters. Lower min_maf or min_mac, or raise max_missing.")
    return np.flatnonzero(passing)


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
        matrix=part_of(source.matrix, rows if len(rows) < height else None, columns),
        samples=None if source.samples is None else source.samples[rows],
        features=features,
        annotations={name: values[rows] for name, values in source.annotations.items()},
        dropped=source.dropped + height - len(rows),
    )
