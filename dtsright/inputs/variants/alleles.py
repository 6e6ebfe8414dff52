"""How the alleles of two variants at one site agree."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np
import pandas as pd

COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
UNKNOWN = ["0", "."]  # PLINK's and VCF's allele that no sample has
PLACEHOLDERS = {"<NON_REF>", "<*>", "<X>"}  # a gVCF's for any further allele
SAME, SWAPPED, SAME_IF_KNOWN, SWAPPED_IF_KNOWN, OTHER = range(5)  # the best first


def spelled(alleles: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(alleles, use_na_sentinel=False)
    names = (UNKNOWN[0] if pd.isna(each) or each in UNKNOWN else str(each).upper() for each in distinct)
    return np.array(list(names), dtype=object)[codes]


def as_sets(alleles: pd.Series) -> np.ndarray:
    """One spelling for each list of alternate alleles: sorted, and without placeholders."""
    codes, distinct = pd.factorize(alleles)
    sets = (",".join(sorted(set(each.split(",")) - PLACEHOLDERS)) or UNKNOWN[0] for each in distinct)
    return np.array(list(sets), dtype=object)[codes]


def split(variants: pd.DataFrame, among_alternates: bool) -> pd.DataFrame:
    """A row for each alternate allele of the multi-allelic ones, with its number as ``allele``.

    ``among_alternates`` adds its pairs with the other alternates, for a variant whose reference has changed. A pair
    that a longer allele of the site has padded comes twice: as it is, and ``trimmed``.
    """

    def pairs(listed: str, reference: str) -> Iterator[tuple[int, str, str]]:
        alternates = [(number, each) for number, each in enumerate(listed.split(","), 1) if each not in PLACEHOLDERS]
        yield from ((number, each, reference) for number, each in alternates)
        for (number, each), (_, other) in permutations(alternates * among_alternates, 2):
            if len(each) == len(other) == len(reference):
                yield number, each, other

    several = variants[variants["effect"].isin([each for each in variants["effect"].unique() if "," in each])]
    found = [
        (at, number, *spelling, spelling != (each, other))
        for at, site in enumerate(several[["listed", "other"]].to_numpy())
        for number, each, other in pairs(*site)
        for spelling in dict.fromkeys([(each, other), _trimmed(each, other)])
    ]
    rows = pd.DataFrame(found, columns=["at", "allele", "effect", "other", "trimmed"]).astype({"trimmed": bool})
    return several.iloc[rows.pop("at").to_numpy(int)].assign(**{name: each.to_numpy() for name, each in rows.items()})


def _trimmed(first: str, second: str) -> tuple[str, str]:
    """Two alleles without the bases that a longer allele of the site has added to both."""
    while min(len(first), len(second)) > 1 and first[-1] == second[-1]:
        first, second = first[:-1], second[:-1]
    return first, second


def agreement(effect: pd.Series, other: pd.Series, their_effect: pd.Series, their_other: pd.Series) -> np.ndarray:
    def agree(first: pd.Series, second: pd.Series) -> tuple[pd.Series, pd.Series]:
        sides = [(effect, first), (other, second)]
        exact = [ours == theirs for ours, theirs in sides]
        possible = [
            same | ours.isin(UNKNOWN) | theirs.isin(UNKNOWN) for same, (ours, theirs) in zip(exact, sides, strict=True)
        ]
        return exact[0] & exact[1], possible[0] & possible[1]

    (same, maybe_same), (swapped, maybe_swapped) = agree(their_effect, their_other), agree(their_other, their_effect)
    return np.select(
        [same, swapped, maybe_same, maybe_swapped], [SAME, SWAPPED, SAME_IF_KNOWN, SWAPPED_IF_KNOWN], OTHER
    )


def is_swapped(agreements: pd.Series) -> np.ndarray:
    return agreements.isin([SWAPPED, SWAPPED_IF_KNOWN]).to_numpy()


def on_other_strand(alleles: pd.Series) -> pd.Series:
    """The complements of single bases. Longer alleles stay, as their position would change too."""
    return alleles.map(COMPLEMENT).fillna(alleles).astype(object)


def is_palindromic(effect: pd.Series, other: pd.Series) -> np.ndarray:
    """A/T and C/G, which read the same on both strands."""
    return (effect.map(COMPLEMENT) == other).to_numpy(bool)


def is_indel(effect: pd.Series, other: pd.Series) -> np.ndarray:
    return np.array([a != b and (a.startswith(b) or b.startswith(a)) for a, b in zip(effect, other, strict=True)], bool)
