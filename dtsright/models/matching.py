"""Finding a model's features in other data. A variant is its chromosome, position and alleles, whatever its id."""

import warnings

import numpy as np
import pandas as pd

from dtsright.inputs.variants import SITE, listing, namesakes, original_ids, plain_chromosomes

COMPLEMENT = str.maketrans("ACGT", "TGCA")
UNKNOWN = ["0", "."]  # PLINK's and VCF's allele that no sample has
SAME, SWAPPED, SAME_IF_KNOWN, SWAPPED_IF_KNOWN, OTHER = range(5)  # how two pairs of alleles agree, the best first


def locate(fitted: pd.DataFrame, given: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Where the ``fitted`` features are among the ``given``, and which of them count the other allele there."""
    columns = fitted["index"].to_numpy(np.int64)
    placed = all(set(SITE) <= set(table) for table in (fitted, given))
    if placed and columns.max(initial=-1) < len(given):
        alike = all(np.array_equal(given[name].to_numpy()[columns], fitted[name]) for name in ("name", *SITE))
        if alike and (fitted["position"] > 0).all():
            return columns, np.zeros(len(columns), bool)
    ours, theirs = _described(fitted, placed), _described(given, placed)
    ours["count"] = fitted["namesakes"].to_numpy() if "namesakes" in fitted else np.nan
    theirs["count"] = namesakes(given)
    if _is_other_build(ours, theirs):
        warnings.warn(
            "Every variant of the model has another position here, as in another genome build. They are matched by "
            "id, chromosome and alleles instead.",
            stacklevel=2,
        )
        ours["position"] = 0
    pairs = _candidates(ours, theirs)
    pairs["agreement"] = _agreement(pairs)
    pairs["rank"] = 4 * pairs["agreement"] + 2 * (pairs["id"] != pairs["id_"]) + (pairs["name"] != pairs["name_"])
    usable = pairs[(pairs["agreement"] != OTHER) & ~_is_other_indel(pairs)]
    best = usable[usable["rank"] == usable.groupby("row")["rank"].transform("min")].sort_values("row")
    if len(absent := ours[~ours["row"].isin(best["row"])]):
        raise _absent(absent, len(ours), pairs, theirs)
    if len(twice := best[best.duplicated("row") | best.duplicated("row_")]):
        raise ValueError(
            f"Several features could be {twice['name'].iloc[0]!r}, so it cannot be matched. Remove all but one."
        )
    swapped = best["agreement"].isin([SWAPPED, SWAPPED_IF_KNOWN]).to_numpy()
    if len(indels := best[swapped & _is_indel(best)]):
        warnings.warn(
            f"The indels {listing(indels['name'])} have their alleles the other way round here. Their ids match, so "
            "they are taken for the same variants; check that none is a deletion where the model has an insertion.",
            stacklevel=2,
        )
    return best["row_"].to_numpy(np.int64), swapped


def _described(features: pd.DataFrame, placed: bool) -> pd.DataFrame:
    table = pd.DataFrame({"name": features["name"].to_numpy(), "id": original_ids(features).to_numpy()})
    alleles = {"effect_allele", "other_allele"} <= set(features)
    return table.assign(
        row=np.arange(len(table)),
        chromosome=plain_chromosomes(features["chromosome"]) if placed else "",
        position=features["position"].to_numpy(np.int64) if placed else 0,
        effect=features["effect_allele"].astype(str).str.upper().to_numpy() if alleles else UNKNOWN[0],
        other=features["other_allele"].astype(str).str.upper().to_numpy() if alleles else UNKNOWN[0],
        ref_known=features["ref_known"].to_numpy(bool) if "ref_known" in features else False,
    ).astype({"chromosome": object, "effect": object, "other": object})


def _is_other_build(ours: pd.DataFrame, theirs: pd.DataFrame) -> bool:
    """Whether all of several variants have moved along their chromosomes, under ids of their own. One is a namesake."""
    both = ours[~(ours["count"] > 1) & (ours["id"] != ".")].merge(theirs[theirs["count"] == 1], on=["id", "chromosome"])
    moved = (both["position_x"] != both["position_y"]) & (both["position_x"] > 0) & (both["position_y"] > 0)
    return bool(len(both) == len(ours) > 1 and moved.all())


def _candidates(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Pairs at one site, and pairs of one name where either has no position. Their columns end in an underscore."""
    theirs = theirs.add_suffix("_")
    by_site = ours[ours["position"] > 0].merge(
        theirs, left_on=["chromosome", "position"], right_on=["chromosome_", "position_"]
    )
    by_name = ours.merge(theirs, left_on="name", right_on="name_")
    by_name = by_name[(by_name["position"] <= 0) | (by_name["position_"] <= 0)]
    # Features of one name are told apart by their order alone, which holds only if all of them are there.
    if len(doubtful := by_name[by_name["count"].notna() & (by_name["count"] != by_name["count_"])]):
        first = doubtful.iloc[0]
        raise ValueError(
            f"{first['count']:.0f} feature(s) were called {first['id']!r} in the fit and {first['count_']} are here, "
            "so it cannot be matched by name. Rename them."
        )
    return pd.concat([by_site, by_name], ignore_index=True)


def _agreement(pairs: pd.DataFrame) -> np.ndarray:
    def agree(first: str, second: str) -> tuple[pd.Series, pd.Series]:
        sides = [(pairs["effect"], pairs[first]), (pairs["other"], pairs[second])]
        exact = [ours == theirs for ours, theirs in sides]
        possible = [
            same | ours.isin(UNKNOWN) | theirs.isin(UNKNOWN) for same, (ours, theirs) in zip(exact, sides, strict=True)
        ]
        return exact[0] & exact[1], possible[0] & possible[1]

    (same, maybe_same), (swapped, maybe_swapped) = agree("effect_", "other_"), agree("other_", "effect_")
    return np.select(
        [same, swapped, maybe_same, maybe_swapped], [SAME, SWAPPED, SAME_IF_KNOWN, SWAPPED_IF_KNOWN], OTHER
    )


def _is_indel(pairs: pd.DataFrame) -> np.ndarray:
    both = zip(pairs["effect"], pairs["other"], strict=True)
    return np.array([a != b and (a.startswith(b) or b.startswith(a)) for a, b in both], bool)


def _is_other_indel(pairs: pd.DataFrame) -> pd.Series:
    """A/AT and AT/A are two variants. Only PLINK reorders alleles, and then only a shared id shows that it did."""
    vouched = (pairs["id"] == pairs["id_"]) & (pairs["id"] != ".") & ~(pairs["count"] > 1) & (pairs["count_"] == 1)
    vouched &= ~(pairs["ref_known"] & pairs["ref_known_"])
    return pairs["agreement"].isin([SWAPPED, SWAPPED_IF_KNOWN]) & _is_indel(pairs) & ~vouched


def _absent(absent: pd.DataFrame, total: int, pairs: pd.DataFrame, theirs: pd.DataFrame) -> ValueError:
    first = absent.iloc[0]
    cure = "Add them; a column of missing values stands for the average."
    if len(near := pairs[pairs["row"] == first["row"]]):
        ours, here = [first["effect"], first["other"]], near.iloc[0][["effect_", "other_"]].tolist()
        cure = f"The variant {first['name']} has the alleles {'/'.join(here)} here, but {'/'.join(ours)} in the model. "
        if here == ours[::-1]:
            cure += (
                "One may be an insertion and the other a deletion. If they are the same, put the alleles in one order."
            )
        elif sorted(allele.translate(COMPLEMENT) for allele in here) == sorted(ours):
            cure += "It looks to be on the other strand: flip it first."
        else:
            cure += "Check that it is the same variant."
    elif first["id"] != "." and len(moved := theirs[(theirs["id"] == first["id"]) & (theirs["position"] > 0)]):
        places = (f"{row['chromosome']}:{row['position']}" for row in (moved.iloc[0], first))
        cure = f"The id {first['id']} is at {' here, but at '.join(places)} in the model. Check the genome builds."
    return ValueError(f"The data lack {len(absent)} of the model's {total} features: {listing(absent['name'])}. {cure}")


def check_ploidy(fitted: pd.DataFrame, copies: np.ndarray, swapped: np.ndarray) -> None:
    """``copies`` is the most that each variant counts in the given data, on average."""
    ours = fitted["copies"].to_numpy() if "copies" in fitted else np.full(len(fitted), 2.0)
    if (mixed := swapped & (copies % 1 != 0)).any():
        raise ValueError(
            f"The variants {listing(fitted['name'][mixed])} count the other allele here, and some of their calls are "
            "haploid, so they cannot be converted. Write the data with the model's reference alleles."
        )
    if (differ := (ours < 2) != (copies < 2)).any():
        warnings.warn(
            f"The variants {listing(fitted['name'][differ])} have haploid calls that count 0 or 1 in only one of "
            "the fit and these data. A male's X counts 0 or 1 in a VCF, but 0 or 2 in PLINK's files, so its "
            "score differs twofold. Use one kind of file for both, or write haploid calls as homozygotes.",
            stacklevel=2,
        )
