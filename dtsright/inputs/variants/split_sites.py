"""Sites with three or more alleles, at which the counted one is the reference. No third allele may pass for it.

These take the pairs of ``matching``, in which the columns of the given data end in an underscore.
"""

import numpy as np
import pandas as pd

from dtsright.inputs.variants.alleles import SAME, SWAPPED, UNKNOWN, is_swapped

PLACE = ["chromosome_", "position_"]


def _may_be_reference(pairs: pd.DataFrame) -> np.ndarray:
    """Whether the counted allele may be. PLINK reorders alleles, but two deletions can share an alternate too."""
    is_snp = (pairs["effect_"].str.len() == 1) & (pairs["other_"].str.len() == 1)
    return is_swapped(pairs["agreement"]) | (is_snp & ~pairs["ref_known_"].astype(bool)).to_numpy()


def without_repeated_rows(pairs: pd.DataFrame) -> pd.DataFrame:
    """An allele that comes alone matches each row of a split site that shares it, and any of those will do."""
    tied = pairs[pairs["other"].isin(UNKNOWN) & (pairs["position_"] > 0) & pairs.duplicated("row", keep=False)]
    shared = tied[~tied["row"].isin(tied["row"][~_may_be_reference(tied)])]
    return pairs.drop(shared.index[shared.duplicated(["row", *PLACE, "id_"])])


def without_third_alleles(pairs: pd.DataFrame, rows: pd.DataFrame, is_score: bool) -> pd.DataFrame:
    """In a row with several alternates, all of them come off the count. For a score, so do those of ``further`` rows.

    Features that are themselves the rows of a split site each leave the others' alleles alone.
    """
    pairs, swapped = pairs.assign(further=False), is_swapped(pairs["agreement"])
    if not ((pairs["allele_"] > 0).any() or (is_score and rows.duplicated(PLACE).any())):
        return pairs
    counted = pairs["other_"].where(swapped, pairs["effect_"])
    alone = pairs["other"].groupby([*(pairs[name] for name in PLACE), counted]).transform("nunique") == 1
    pairs.loc[alone & swapped, "allele_"] = 0
    if not is_score:
        return pairs
    usable = alone & _may_be_reference(pairs) & (pairs["position_"] > 0) & (pairs["allele_"] == 0)
    own = pairs.assign(
        counted=counted,
        first_row=pairs["row_"],
        first_id=pairs["id_"],
        first=pairs["effect_"].where(swapped, pairs["other_"]),
    )
    own = own[usable & ~counted.isin(UNKNOWN) & ~pairs.duplicated("row", keep=False)]
    own, found = own.drop(columns=rows.columns.difference(PLACE)), []
    for agreement, shared, third in ((SAME, "effect_", "other_"), (SWAPPED, "other_", "effect_")):
        beside = own.merge(rows, left_on=[*PLACE, "counted"], right_on=[*PLACE, shared])
        found.append(beside.assign(agreement=agreement, further=True, third=beside[third]))
    more = pd.concat(found, ignore_index=True)
    is_new = (more["row_"] != more["first_row"]) & (more["third"] != more["first"]) & ~more["third"].isin(UNKNOWN)
    # With ids of their own, or as a SNP beside an indel, they may be two variants that one haplotype can both have.
    is_snps = (more["first"].str.len() == 1) & (more["third"].str.len() == 1)
    is_split = (more["id_"] == more["first_id"]) & ((more["id_"] != ".") | is_snps)
    more = more[is_new & is_split & _may_be_reference(more)].drop_duplicates(["row", "third"])
    return pd.concat([pairs, more[pairs.columns]], ignore_index=True)
