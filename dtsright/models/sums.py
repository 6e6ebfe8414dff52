"""Weighted sums of a model's features, wherever and however other data count them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dtsright.inputs.variants.matching import Match, locate
from dtsright.inputs.variants.names import listing
from dtsright.inputs.variants.ploidy import mean_copies
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models.strand import with_settled_strands
from dtsright.passes.engine import Engine
from dtsright.passes.predictions import predict

NO_CALLS, UNSPLIT = "with only missing values", "merged with further alleles"


@dataclass(frozen=True)
class Weights:
    features: pd.DataFrame  # with the ``fill`` for a missing value or a lost feature; NaN is the mean in X, or else 0
    coefs: np.ndarray  # (sums, features)
    match: Match


def find(
    features: pd.DataFrame, named: bool, width: int, table: LabelledMatrix, owner: str, is_score: bool = False
) -> Match:
    """Matches by name if both have names, and otherwise by position among ``width``. ``owner`` is for an error."""
    if not (named and table.features is not None and table.names is not None):
        if table.matrix.shape[1] != width:
            raise ValueError(
                f"X has {table.matrix.shape[1]} features, but {owner} is expecting {width} features as input."
            )
        match = Match.of_columns(features["index"].to_numpy(np.int64))
    elif not len(features):
        match = Match.of_columns(np.empty(0, np.int64))
    else:
        match = with_settled_strands(locate(features, table.features, is_score), features, table.matrix)
        if (by_allele := match.pairs["allele"].to_numpy() > 0).any() and table.matrix.counting(1) is None:
            match = match.without(by_allele, UNSPLIT)
        if "effect_allele" in features and "effect_allele" in table.features:
            pairs = match.pairs.assign(copies=mean_copies(table, match.pairs["column"].to_numpy()))
            _check_ploidy(features.iloc[pairs["row"]], pairs["copies"].to_numpy(), pairs["swapped"].to_numpy())
            return replace(match, pairs=pairs)
    return replace(match, pairs=match.pairs.assign(copies=2.0))


def _check_ploidy(fitted: pd.DataFrame, copies: np.ndarray, swapped: np.ndarray) -> None:
    """``copies`` is the most that each variant counts in the given data, on average."""
    ours = fitted["copies"].to_numpy() if "copies" in fitted else np.full(len(fitted), 2.0)
    if (mixed := swapped & (copies % 1 != 0)).any():
        raise ValueError(
            f"The variants {listing(fitted['name'][mixed])} count the other allele here, and some of their calls are "
            "haploid, so they cannot be converted. Write the data with the model's reference alleles."
        )
    if (differ := (ours < 2) != (copies < 2)).any():
        warn(
            f"The variants {listing(fitted['name'][differ])} have haploid calls that count 0 or 1 in only one of "
            "the fit and these data. A male's X counts 0 or 1 in a VCF, but 0 or 2 in PLINK's files, so its "
            "score differs twofold. Use one kind of file for both, or write haploid calls as homozygotes."
        )


def weighted_sums(every: Sequence[Weights], table: LabelledMatrix) -> tuple[list[np.ndarray], list[Match]]:
    """For each, a (sums, rows) array; and its match, without the features that turned out to have no values."""
    terms = [_terms(weights) for weights in every]
    edges = np.cumsum([0, *(len(weights.coefs) for weights in every)])
    totals = np.zeros((edges[-1], table.matrix.shape[0]))
    empty = [np.zeros(len(own), bool) for own in terms]
    for allele, turn in sorted(
        {(a, t) for own in terms for a, t in own[["allele", "turn"]].drop_duplicates().to_numpy()}
    ):
        chosen = [np.flatnonzero((own["allele"] == allele) & (own["turn"] == turn)) for own in terms]
        wanted = [own["column"].to_numpy()[at] for own, at in zip(terms, chosen, strict=True)]
        columns = np.unique(np.concatenate(wanted))
        places = [np.searchsorted(columns, own) for own in wanted]
        coefs, fills = np.zeros((2, len(totals), len(columns)))
        for number, (weights, own, at, place) in enumerate(zip(every, terms, chosen, places, strict=True)):
            sums, own = slice(edges[number], edges[number + 1]), own.iloc[at]
            coefs[sums, place] = weights.coefs[:, own["row"]] * np.where(own["swapped"], -1, 1)
            fills[sums, place] = own["fill"]
        matrix = (table.matrix.counting(int(allele)) if allele else None) or table.matrix
        with Engine(matrix) as engine:
            found, has_values = predict(engine, columns, coefs, fills)
        totals += found
        for marks, at, place in zip(empty, chosen, places, strict=True):
            marks[at] = ~has_values[place]
    parts = np.split(totals, edges[1:-1])
    for weights, own, part, marks in zip(every, terms, parts, empty, strict=True):
        used, lost = own[~(marks & own["fill"].isna())], weights.match.lost["row"].to_numpy()
        constant = weights.coefs[:, used["row"]] @ (used["copies"] * (1 * used["swapped"] - used["further"])).to_numpy()
        part += (constant + weights.coefs[:, lost] @ np.nan_to_num(weights.features["fill"].to_numpy()[lost]))[:, None]
    return parts, [weights.match.without(marks, NO_CALLS) for weights, marks in zip(every, empty, strict=True)]


def _terms(weights: Weights) -> pd.DataFrame:
    """The pairs, with each one's ``fill`` in the data's own counts, and its ``turn`` among those of one column."""
    pairs = weights.match.pairs
    rows = pairs["row"].to_numpy()
    fill = weights.features["fill"].to_numpy()[rows] / np.bincount(rows, ~pairs["further"]).clip(1)[rows]
    fill = np.where(pairs["further"] & ~np.isnan(fill), pairs["copies"], fill)  # the first pair has the whole fill
    # Where the data count the other allele, x there is copies - x here.
    return pairs.assign(
        fill=np.where(pairs["swapped"], pairs["copies"] - fill, fill),
        turn=pairs.groupby(["column", "allele"]).cumcount(),
    )
