"""Which variant is which."""

import logging
import re
from collections.abc import Iterable
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dtsright.inputs.ids import as_text

logger = logging.getLogger("dtsright")


SITE = ["chromosome", "position", "effect_allele", "other_allele"]
BOOKKEEPING = [
    "original_id",
    "namesakes",
    "copies",
    "ref_known",
    "scale",
]  # for matching, and of no interest in a summary
SYNONYMS = {"23": "X", "24": "Y", "25": "X", "26": "MT", "M": "MT", "XY": "X", "PAR1": "X", "PAR2": "X"}
SYNONYMS |= {"12920": "MT"}  # NC_012920
HUMAN_ACCESSION = re.compile(r"NC_0(?:000([0-2]\d)|(12920))(\.\d+)?")
PREFIX = re.compile(r"^(CHROMOSOME|CHROM|CHR)?_?(0+(?=\w))?")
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
    logger.info("%d feature names repeat; the later ones get #2, #3 and so on.", repeats.sum())
    turn = features.groupby("name", sort=False).cumcount() + 1
    names = features["name"].where(~repeats, features["name"] + "#" + turn.astype(str))
    return features.assign(original_id=features.get("original_id", features["name"]), name=names)


def original_ids(features: pd.DataFrame) -> pd.Series:
    """As the file has them. Older stores and models did not keep them, but their #2 shows where one was changed."""
    if "original_id" in features:
        return features["original_id"]
    names = features["name"]
    return names.str.replace(r"#\d+$", "", regex=True) if "#" in "".join(names) else names


def namesakes(features: pd.DataFrame) -> np.ndarray:
    """For each feature, how many have its id."""
    codes = pd.factorize(original_ids(features))[0]
    return np.bincount(codes)[codes]


def plain_chromosomes(chromosomes: pd.Series) -> np.ndarray:
    """One spelling for each: without chr or leading zeros, and with names for PLINK's numbers and RefSeq's."""
    codes, distinct = pd.factorize(chromosomes, use_na_sentinel=False)
    plain = (PREFIX.sub("", HUMAN_ACCESSION.sub(r"\1\2", name.upper())) for name in as_text(distinct))
    return np.array([SYNONYMS.get(name, name) for name in plain], dtype=object)[codes]


def may_be_haploid(chromosomes: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(chromosomes, use_na_sentinel=False)
    return np.isin(plain_chromosomes(pd.Series(distinct)), ["X", "Y", "MT", "Z", "W"])[codes]


def autosomal(features: pd.DataFrame | None, count: int) -> np.ndarray:
    """The columns that are not on a sex chromosome or the mitochondrion, where sex would pass for ancestry."""
    if features is None or "chromosome" not in features or (haploid := may_be_haploid(features["chromosome"])).all():
        return np.arange(count)
    return np.flatnonzero(~haploid)


def listing(names: Iterable[str]) -> str:
    shown = list(islice(names, MOST_LISTED + 1))
    return ", ".join(shown[:MOST_LISTED]) + ", ..." * (len(shown) > MOST_LISTED)
