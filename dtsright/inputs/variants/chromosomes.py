"""Which chromosome is which. In people's data PLINK's 23 to 26 are X, Y, XY and MT; in cattle's they are autosomes."""

import re

import numpy as np
import pandas as pd

from dtsright.inputs.tables.ids import as_text

OWN_NUMBERS = "own_numbers"  # a column that marks such other species, as a few of their variants could not show it
SYNONYMS = {"M": "MT", "XY": "X", "PAR1": "X", "PAR2": "X", "12920": "MT"}  # the last is NC_012920
HUMAN_NUMBERS = {"23": "X", "24": "Y", "25": "X", "26": "MT"}
NOT_HUMAN = {"25": (3e6, 85e6), "26": (17_000, np.inf)}  # positions outside the pseudoautosomal regions, and past MT
MOST_AUTOSOMES = 95  # in PLINK; it writes an unknown chromosome as 0, and some arrays as 99
LONGEST_REGION = 30e6  # bases; the shortest human chromosome spans a little more
HUMAN_ACCESSION = re.compile(r"NC_0(?:000([0-2]\d)|(12920))(\.\d+)?")
PREFIX = re.compile(r"^(CHROMOSOME|CHROM|CHR)?_?(0+(?=\w))?")


def _spellings(features: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    codes, distinct = pd.factorize(features["chromosome"], use_na_sentinel=False)
    plain = (
        PREFIX.sub("", HUMAN_ACCESSION.sub(r"\1\2", name.upper().removesuffix(".0"))) for name in as_text(distinct)
    )
    return codes, [SYNONYMS.get(name, name) for name in plain]


def has_own_numbers(features: pd.DataFrame) -> bool:
    """Whether its numbers above 22 cannot be PLINK's for people."""
    if OWN_NUMBERS in features and features[OWN_NUMBERS].eq(True).any():
        return True
    codes, names = _spellings(features)
    if any(name.isdecimal() and 26 < int(name) <= MOST_AUTOSOMES for name in names) or {"22", "23", "X"} <= set(names):
        return True
    return "position" in features and any(
        features["position"][codes == code].between(*NOT_HUMAN[name]).any()
        for code, name in enumerate(names)
        if name in NOT_HUMAN
    )


def with_species_mark(features: pd.DataFrame | None) -> pd.DataFrame | None:
    if features is None or "chromosome" not in features or not has_own_numbers(features):
        return features
    return features.assign(**{OWN_NUMBERS: True})


def plain_chromosomes(features: pd.DataFrame, *others: pd.DataFrame) -> np.ndarray:
    """One spelling for each: without chr or leading zeros, and with names for PLINK's numbers and RefSeq's.

    ``others`` are tables of the same species, with which these will be compared.
    """
    codes, names = _spellings(features)
    if HUMAN_NUMBERS.keys() & names and not any(map(has_own_numbers, (features, *others))):
        names = [HUMAN_NUMBERS.get(name, name) for name in names]
    return np.array(names, dtype=object)[codes]


def may_be_haploid(features: pd.DataFrame) -> np.ndarray:
    return pd.Index(plain_chromosomes(features)).isin(["X", "Y", "MT", "Z", "W"])


def is_one_region(features: pd.DataFrame | None) -> bool:
    if features is None or not {"chromosome", "position"} <= set(features):
        return False
    positions = features["position"].to_numpy()
    return 0 < np.ptp(positions) < LONGEST_REGION and features["chromosome"].nunique() == 1


def autosomal(features: pd.DataFrame | None, count: int) -> np.ndarray:
    """The columns that are not on a sex chromosome or the mitochondrion, where sex would pass for ancestry."""
    if features is None or "chromosome" not in features or (haploid := may_be_haploid(features)).all():
        return np.arange(count)
    return np.flatnonzero(~haploid)
