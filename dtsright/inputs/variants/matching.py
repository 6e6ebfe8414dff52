"""Finding a model's features in other data. A variant is its chromosome, position and alleles, whatever its id."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd

from dtsright.inputs.variants import alleles
from dtsright.inputs.variants.alleles import OTHER, SAME_IF_KNOWN, SWAPPED, UNKNOWN
from dtsright.inputs.variants.chromosomes import plain_chromosomes
from dtsright.inputs.variants.names import SITE, listing, namesakes, original_ids
from dtsright.inputs.variants.split_sites import without_repeated_rows, without_third_alleles
from dtsright.messages import warn

ABSENT, OTHER_ALLELES, ELSEWHERE = "not in the data", "with other alleles", "at another position"
SEVERAL = "with several candidates"
FEWEST_FLIPS, LEAST_FLIPPED = 5, 0.1  # and a share of the pairs: so many show that strands do differ


@dataclass(frozen=True)
class Match:
    """``pairs`` says that the feature in ``row`` is counted in ``column``, as a whole or by one alternate ``allele``.

    That count may be of the ``swapped`` allele, and on the ``flipped`` strand, which a ``palindromic`` one cannot show.
    A feature that counts several alleles may have a pair for each. So has the shared allele of a site that is split
    into rows: each ``further`` pair takes its row's other allele off the count. ``lost`` has the other features'
    ``row`` and ``cause``, and what is ``here`` in their place.
    """

    pairs: pd.DataFrame
    lost: pd.DataFrame

    @classmethod
    def of_columns(cls, columns: np.ndarray) -> Self:
        pairs = pd.DataFrame({"row": np.arange(len(columns)), "column": columns, "allele": 0})
        return cls(
            pairs.assign(swapped=False, flipped=False, palindromic=False, further=False),
            _lost(np.empty(0, int), ABSENT),
        )

    def without(self, dropped: np.ndarray, cause: str) -> Self:
        """``dropped`` marks pairs."""
        kept = self.pairs[~dropped]
        rows = np.setdiff1d(self.pairs["row"][dropped], kept["row"]) if dropped.any() else np.empty(0, int)
        return type(self)(kept, pd.concat([self.lost, _lost(rows, cause)], ignore_index=True))


def _lost(rows: np.ndarray, cause: str, here: np.ndarray | str = "") -> pd.DataFrame:
    return pd.DataFrame({"row": rows, "cause": cause, "here": here}).astype({"cause": object, "here": object})


def locate(fitted: pd.DataFrame, given: pd.DataFrame, is_score: bool = False) -> Match:
    """Where the ``fitted`` features are among the ``given``.

    A model's feature is a row of some cohort's file. A score's is an allele, which may be the reference.
    """
    columns = fitted["index"].to_numpy(np.int64)
    placed = all(set(SITE) <= set(table) for table in (fitted, given))
    if placed and not is_score and columns.max(initial=-1) < len(given):
        alike = all(np.array_equal(given[name].to_numpy()[columns], fitted[name]) for name in ("name", *SITE))
        if alike and (fitted["position"] > 0).all():
            return Match.of_columns(columns)
    ours, theirs = _described(fitted, given, placed), _described(given, fitted, placed)
    ours["count"] = fitted["namesakes"].to_numpy() if "namesakes" in fitted else np.nan
    theirs["count"] = namesakes(given)
    theirs = pd.concat([theirs, alleles.split(theirs, among_alternates=True)], ignore_index=True).add_suffix("_")
    moved = _moved(ours, theirs)
    if _is_other_build(moved):
        ours.loc[moved["row"], "position"] = moved["position_"].to_numpy()
    pairs = _candidates(ours, theirs)
    best = _best(pairs, is_score)
    if len(parts := alleles.split(ours[~ours["row"].isin(best["row"])], among_alternates=False)):
        best = pd.concat([best, _best(_candidates(parts, theirs), is_score)], ignore_index=True)
    best = without_third_alleles(best, theirs[: len(given)], is_score)
    first = ~best["further"]
    several = best["row"].isin(best["row"][first][best[first].duplicated(["row", "allele"])]).to_numpy()
    swapped = alleles.is_swapped(best["agreement"])
    if not is_score:
        _warn_of_swapped_indels(best[swapped])
    palindromic = alleles.is_palindromic(best["effect"], best["other"])
    found = pd.DataFrame(
        {
            **{
                name: best[own].to_numpy(np.int64)
                for name, own in {"row": "row", "column": "row_", "allele": "allele_"}.items()
            },
            "swapped": swapped,
            "flipped": best["flipped"].to_numpy(bool),
            "further": best["further"].to_numpy(bool),
            "palindromic": palindromic | alleles.is_palindromic(best["effect_"], best["other_"]),
        }
    )
    return Match(found, _causes(ours[~ours["row"].isin(found["row"])], pairs, moved)).without(several, SEVERAL)


def _described(features: pd.DataFrame, others: pd.DataFrame, placed: bool) -> pd.DataFrame:
    table = pd.DataFrame({"name": features["name"].to_numpy(), "id": original_ids(features).to_numpy()}, dtype=object)
    known = {"effect_allele", "other_allele"} <= set(features)
    return table.assign(
        row=np.arange(len(table)),
        allele=0,
        trimmed=False,
        chromosome=plain_chromosomes(features, others) if placed else "",
        position=features["position"].to_numpy(np.int64) if placed else 0,
        listed=alleles.spelled(features["effect_allele"]) if known else UNKNOWN[0],
        effect=lambda table: alleles.as_sets(table["listed"]),
        other=alleles.spelled(features["other_allele"]) if known else UNKNOWN[0],
        ref_known=features["ref_known"].to_numpy(bool) if "ref_known" in features else False,
    ).astype(dict.fromkeys(["chromosome", "listed", "effect", "other"], object))


def _moved(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """The variants that are elsewhere on their chromosome, under an id of their own."""
    ours = ours[~(ours["count"] > 1) & (ours["id"] != ".") & (ours["position"] > 0)]
    sites = theirs.loc[theirs["position_"] > 0, ["id_", "chromosome_", "position_"]].drop_duplicates()
    both = ours[["row", "id", "chromosome", "position"]].merge(
        sites.drop_duplicates("id_", keep=False), left_on=["id", "chromosome"], right_on=["id_", "chromosome_"]
    )
    return both[both["position"] != both["position_"]]


def _is_other_build(moved: pd.DataFrame) -> bool:
    """One that has moved alone may be a namesake, unless its id is dbSNP's."""
    if found := len(moved) > 1 or bool(moved["id"].str.fullmatch(r"rs\d+").any()):
        warn(
            f"{len(moved):,} of the model's variants have another position here, as in another genome build. They are "
            "matched by id, chromosome and alleles instead. "
            "Check that the ids mean the same variants in both."
        )
    return found


def _candidates(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Pairs at one site, and pairs of one id where either has no position. Their columns end in an underscore."""
    placed = ours["position"] > 0
    by_site = ours[placed].merge(theirs, left_on=["chromosome", "position"], right_on=["chromosome_", "position_"])
    sides = [(ours[~placed], theirs), (ours[placed], theirs[theirs["position_"] <= 0])]
    named = [left.merge(right, left_on="name", right_on="name_") for left, right in sides]
    # Alleles tell a variant from its namesakes, so its id will do.
    for left, right in sides:
        known = left[~left["effect"].isin(UNKNOWN) & (left["id"] != ".")]
        by_id = known.merge(right[~right["effect_"].isin(UNKNOWN)], left_on="id", right_on="id_")
        named.append(by_id[by_id["name"] != by_id["name_"]])
    by_name = pd.concat(named, ignore_index=True)
    # Otherwise they are told apart by their order alone, which holds only if all of them are there.
    doubtful = by_name["count"].notna() & (by_name["count"] != by_name["count_"])
    return pd.concat([by_site.assign(doubtful=False), by_name.assign(doubtful=doubtful)], ignore_index=True)


def _best(pairs: pd.DataFrame, is_score: bool) -> pd.DataFrame:
    """For each feature, the pairs that agree best. Of several probes of one variant, only the first."""
    is_lone = pairs["other"].isin(UNKNOWN)  # its allele could be the trimmed form of any
    pairs = pairs[~pairs["doubtful"] & ~(is_lone & pairs["trimmed_"])]
    agreement = alleles.agreement(pairs["effect"], pairs["other"], pairs["effect_"], pairs["other_"])
    flipped = agreement == OTHER
    rest = pairs[flipped]
    agreement[flipped] = alleles.agreement(
        alleles.on_other_strand(rest["effect"]), alleles.on_other_strand(rest["other"]), rest["effect_"], rest["other_"]
    )
    pairs = pairs.assign(agreement=agreement, flipped=flipped)
    pairs = pairs[(agreement != OTHER) & (is_score or ~_is_other_indel(pairs))]
    # An allele that comes alone is either an alternate, or the reference of the whole row.
    pairs = pairs[~(pairs["other"].isin(UNKNOWN) & (pairs["allele_"] > 0) & alleles.is_swapped(pairs["agreement"]))]
    renamed, inner = pairs["id"] != pairs["id_"], pairs["allele_"] > 0
    faults = [pairs["agreement"], pairs["trimmed_"], inner, renamed, pairs["name"] != pairs["name_"]]
    if is_score:  # the order of its alleles only breaks a tie, and says nothing if one comes alone
        order = pairs["agreement"] * ~pairs["other"].isin(UNKNOWN)
        faults = [order >= SAME_IF_KNOWN, pairs["effect_"].isin(UNKNOWN), pairs["trimmed_"], renamed, order, inner]
    rank = reduce(lambda rank, fault: OTHER * rank + fault, faults, pairs["flipped"].astype(np.int64))
    best = pairs[rank == rank.groupby([pairs["row"], pairs["allele"]]).transform("min")]
    best = _without_lone_flips(best.drop_duplicates(["row", "allele", "row_", "allele_"]))
    if is_score:
        _warn_of_twin_indels(pairs, best)
        best = without_repeated_rows(best)
    is_probe = best.duplicated(["row", "allele", "chromosome_", "position_", "effect_", "other_"]) & (
        best["position_"] > 0
    )
    return best[~is_probe].sort_values("row", kind="stable")


def _without_lone_flips(best: pd.DataFrame) -> pd.DataFrame:
    """One allele that a site lacks is the complement of one that it has, as often as not. So that shows no strand."""
    flips = best["flipped"].sum()
    if flips == len(best) > 1 or flips >= max(FEWEST_FLIPS, LEAST_FLIPPED * len(best)):
        return best
    return best[~(best["flipped"] & (best["agreement"] >= SAME_IF_KNOWN))]


def _warn_of_twin_indels(pairs: pd.DataFrame, best: pd.DataFrame) -> None:
    """Unless the score has both of them, in the order of their alleles."""
    exact = pairs[(pairs["agreement"] <= SWAPPED) & ~pairs["trimmed_"] & ~pairs["row_"].isin(best["row_"])]
    unnamed = best[(best["id"] != best["id_"]) | (best["id"] == ".")]
    twins = exact[exact["row"].isin(unnamed["row"]) & (exact["agreement"] == SWAPPED)]
    if len(twins := twins[alleles.is_indel(twins["effect"], twins["other"])]):
        warn(
            f"For {listing(twins['name'])}, the data have both an insertion and a deletion with those alleles. The "
            "effect allele is taken for the alternate one. To choose the other, give it the data's id."
        )


def _is_other_indel(pairs: pd.DataFrame) -> np.ndarray:
    """A/AT and AT/A are two variants. Only PLINK reorders alleles, and then only a shared id shows that it did."""
    vouched = (pairs["id"] == pairs["id_"]) & (pairs["id"] != ".") & ~(pairs["count"] > 1) & (pairs["count_"] == 1)
    vouched &= ~(pairs["ref_known"] & pairs["ref_known_"])
    found = alleles.is_swapped(pairs["agreement"]) & ~vouched.to_numpy()
    found[found] = alleles.is_indel(pairs["effect"][found], pairs["other"][found])
    return found


def _warn_of_swapped_indels(swapped: pd.DataFrame) -> None:
    if len(indels := swapped[alleles.is_indel(swapped["effect"], swapped["other"])]):
        warn(
            f"The indels {listing(indels['name'])} have their alleles the other way round here. Their ids match, so "
            "they are taken for the same variants; check that none is a deletion where the model has an insertion."
        )


def _causes(absent: pd.DataFrame, pairs: pd.DataFrame, moved: pd.DataFrame) -> pd.DataFrame:
    near, moved = (table[table["row"].isin(absent["row"])] for table in (pairs, moved))
    doubtful, near = near[near["doubtful"]], near[~near["doubtful"]]
    causes = [
        _lost(doubtful["row"].to_numpy(), SEVERAL),
        _lost(near["row"].to_numpy(), OTHER_ALLELES, (near["effect_"] + "/" + near["other_"]).to_numpy()),
        _lost(
            moved["row"].to_numpy(),
            ELSEWHERE,
            np.array([f"{c}:{p}" for c, p in moved[["chromosome_", "position_"]].to_numpy()], object),
        ),
        _lost(absent["row"].to_numpy(), ABSENT),
    ]
    return pd.concat(causes, ignore_index=True).drop_duplicates("row")
