"""Which variant is which."""

from collections.abc import Iterable
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.variants.chromosomes import OWN_NUMBERS
from dtsright.passes.context import note_step

SITE = ["chromosome", "position", "effect_allele", "other_allele"]
# For matching, and of no interest in a summary:
BOOKKEEPING = ["original_id", "namesakes", "copies", "ref_known", "scale", OWN_NUMBERS]
MOST_LISTED = 20


def variants(
    ids: ArrayLike, chromosome: ArrayLike, position: ArrayLike, effect: ArrayLike, other: ArrayLike
) -> pd.DataFrame:
    """The feature table for genotypes, which count the effect allele. A variant without an id is named by its place."""
    table = pd.DataFrame(
        {
            "name": as_text(ids),
            "chromosome": as_text(chromosome),
            "position": np.asarray(position, np.int64),
            "effect_allele": as_text(effect),
            "other_allele": as_text(other),
        }
    )
    unnamed = table[table["name"].isin([".", ""])]
    if len(unnamed):
        table["original_id"] = table["name"].replace("", ".")
    # Sorted alleles give a variant the same name whichever of them is counted.
    table.loc[unnamed.index, "name"] = [
        ":".join([row.chromosome, str(row.position), *sorted([row.effect_allele, row.other_allele])])
        for row in unnamed.itertuples()
    ]
    return table


def with_distinct_names(features: pd.DataFrame | None) -> pd.DataFrame | None:
    if features is None or "name" not in features or not (repeats := features["name"].duplicated()).any():
        return features
    note_step(f"{repeats.sum()} feature names repeat; the later ones get #2, #3 and so on.")
    turn = features.groupby("name", sort=False).cumcount() + 1
    names = features["name"].where(~repeats, features["name"] + "#" + turn.astype(str))
    return features.assign(original_id=features.get("original_id", features["name"]), name=names)


def original_ids(features: pd.DataFrame) -> pd.Series:
    """The file's own ids. Older stores and models did not keep them, but their #2 shows where one was changed."""
    if "original_id" in features:
        return features["original_id"]
    names = features["name"]
    return names.str.replace(r"#\d+$", "", regex=True) if "#" in "".join(names) else names


def namesakes(features: pd.DataFrame) -> np.ndarray:
    """For each feature, how many have its id."""
    codes = pd.factorize(original_ids(features))[0]
    return np.bincount(codes)[codes]


def listing(names: Iterable[str]) -> str:
    shown = list(islice(names, MOST_LISTED + 1))
    return ", ".join(shown[:MOST_LISTED]) + ", ..." * (len(shown) > MOST_LISTED)
