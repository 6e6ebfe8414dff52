"""Matching the rows of a phenotype table to the samples of X."""

import logging

import numpy as np
import pandas as pd

from dtsright.inputs.ids import matching_column, require_unique
from dtsright.inputs.phenotypes import PhenotypeFile
from dtsright.matrix.labelled import LabelledMatrix

logger = logging.getLogger("dtsright")

BY_POSITION = "If its rows are in the order of the samples, say so with --by-position (by_position=True in Python)."


def match(source: LabelledMatrix, table: PhenotypeFile, by_position: bool) -> tuple[np.ndarray, str | None]:
    """For each sample of the source, its place in the table, or -1; and the name of the ids that matched."""
    count = source.matrix.shape[0]
    if by_position:
        if len(table.places) != count:
            raise ValueError(
                f"Mismatched lengths: the data have {count} samples, but {table.path} has {len(table.places)}."
            )
        for column, key in table.keys.items() if source.samples is not None else ():
            if (pd.Index(key).isin(source.samples) & (key != source.samples)).sum() > count / 2:
                logger.warning("Pairing by position, though column %r has the sample ids in another order.", column)
        return np.arange(count), None
    if source.samples is None:
        raise ValueError(f"The data have no sample ids to match with {table.path}. {BY_POSITION}")
    samples = pd.Index(source.samples)
    name = matching_column(table.keys, set(samples), table.path)
    if name is None:
        theirs = next((str(list(key[:3])) for key in table.keys.values()), "no column of ids")
        raise ValueError(
            f"No sample ids match: the data have {list(samples[:3])}, and {table.path} has {theirs}. {BY_POSITION}"
        )
    key = table.keys[name]
    named = np.flatnonzero(key != "")
    require_unique(key[named], table.path, [table.places[at] for at in named], table.unit)
    found = pd.Index(key[named]).get_indexer(samples)
    return np.where(found >= 0, named[found], -1), name
