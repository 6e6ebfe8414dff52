"""Matching the rows of a phenotype table to the samples of X."""

import numpy as np
import pandas as pd

from dtsright.inputs.tables.ids import family_ids, has_families, matching_column, require_unique
from dtsright.inputs.tables.phenotypes import BOTH, PhenotypeFile
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import logger

BY_POSITION = "If its rows are in the order of the samples, say so with --by-position (by_position=True in Python)."


def match(source: LabelledMatrix, table: PhenotypeFile, by_position: bool) -> tuple[np.ndarray, str | None]:
    """For each sample of the source, its place in the table, or -1; and the name of the ids that matched."""
    if by_position:
        return _by_position(source, table), None
    if source.samples is None:
        raise ValueError(f"The data have no sample ids to match with {table.path}. {BY_POSITION}")
    samples, ours = pd.Index(source.samples), family_ids(source)
    both = ours and table.pairs and has_families(ours[0]) and has_families(table.pairs[0])
    if both and ours and table.pairs:
        if table.plink and all(map(np.array_equal, ours, table.pairs)) and samples.is_unique:  # as PLINK wrote both
            return np.arange(len(samples)), BOTH
        theirs, wanted = (families + "\t" + individuals for families, individuals in (table.pairs, ours))
        shared = pd.Index(theirs).isin(wanted).sum()
        # Without a header, the first column may be the id and the second a value that matches by accident.
        if shared and (table.plink or 2 * shared >= pd.Index(table.pairs[0]).isin(samples).sum()):
            return _places(table, theirs, wanted), BOTH
    name = matching_column(table.keys, set(samples), table.path)
    if both and ours and table.pairs and (table.plink or name == "2") and set(ours[1]) & set(table.pairs[1]):
        raise ValueError(
            f"No sample has the same FID and IID in the data and in {table.path}, though some IIDs match: the "
            f"families are {list(ours[0][:3])} and {list(table.pairs[0][:3])}. Correct them, or to match on IID "
            "alone, remove the table's FID column."
        )
    if name is None:
        listed = next((str(list(key[:3])) for key in table.keys.values()), "no column of ids")
        raise ValueError(
            f"No sample ids match: the data have {list(samples[:3])}, and {table.path} has {listed}. {BY_POSITION}"
        )
    return _places(table, table.keys[name], samples), name


def _places(table: PhenotypeFile, key: np.ndarray, samples: np.ndarray | pd.Index) -> np.ndarray:
    named = np.flatnonzero(key != "")
    if not (index := pd.Index(key[named])).is_unique:
        require_unique(key[named], table.path, [table.places[at] for at in named.tolist()], table.unit)
    found = index.get_indexer(samples)
    return np.where(found >= 0, named[found], -1)


def _by_position(source: LabelledMatrix, table: PhenotypeFile) -> np.ndarray:
    count = source.matrix.shape[0]
    if len(table.places) != count:
        raise ValueError(
            f"Mismatched lengths: the data have {count} samples, but {table.path} has {len(table.places)}."
        )
    for column, key in table.keys.items() if source.samples is not None else ():
        if (pd.Index(key).isin(source.samples) & (key != source.samples)).sum() > count / 2:
            logger.warning(
                "Pairing by position, though column %r has the sample ids in another order. "
                "To match on those, leave out --by-position.",
                column,
            )
    return np.arange(count)
