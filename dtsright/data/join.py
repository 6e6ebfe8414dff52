"""Matching the rows of a phenotype table to the samples of X."""

import numpy as np
import pandas as pd

from dtsright.data.phenotypes import Phenotypes
from dtsright.data.source import Source, require_unique

BY_POSITION = "If its rows are in the order of the samples, say so with --by-position (by_position=True in Python)."


def match(source: Source, table: Phenotypes, by_position: bool) -> np.ndarray:
    """For each sample of the source, its place in the table, or -1."""
    count = source.matrix.shape[0]
    if by_position:
        if len(table.places) != count:
            raise ValueError(
                f"Mismatched lengths: the data have {count} samples, but {table.path} has {len(table.places)}."
            )
        return np.arange(count)
    if source.samples is None:
        raise ValueError(f"The data have no sample ids to match with {table.path}. {BY_POSITION}")
    samples = pd.Index(source.samples)
    key = max(table.keys, key=lambda key: samples.isin(key).sum(), default=None)
    if key is None or not samples.isin(key).any():
        theirs = "no column of ids" if key is None else f"{list(key[:3])}"
        raise ValueError(
            f"No sample ids match: the data have {list(samples[:3])}, and {table.path} has {theirs}. {BY_POSITION}"
        )
    named = np.flatnonzero(key != "")
    require_unique(key[named], table.path, [table.places[at] for at in named], table.unit)
    found = pd.Index(key[named]).get_indexer(samples)
    return np.where(found >= 0, named[found], -1)
