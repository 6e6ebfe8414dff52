"""Splitting samples into those to fit and those to hold out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dtsright.inputs.filters import Filters, passing_columns, subset
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.passes.context import current, note_step

FEWEST_HELD_OUT = 10
MOST_STRATA = 10  # values of a response, such as case and control, that each side gets its share of


def split(
    data: LabelledMatrix, share: float, groups: str | None, seed: int, filters: Filters
) -> tuple[LabelledMatrix, LabelledMatrix]:
    """``groups`` names a column. The filters that count values see only the first part."""
    units = np.arange(data.matrix.shape[0]) if groups is None else pd.factorize(data.annotations[groups])[0]
    if (units < 0).any():
        raise ValueError(f"The column {groups!r} has missing labels. Give every sample a group, if only its own.")
    rng, sizes, strata = np.random.default_rng(seed), np.bincount(units), np.zeros(units.max() + 1, np.int64)
    if (name := data.event or data.response) and (
        codes := pd.factorize(data.annotations[name], sort=True)[0]
    ).max() < MOST_STRATA:
        np.maximum.at(strata, units, codes + 1)
    # Within each stratum, the groups that start inside its first share of samples, in a random order.
    order, held = np.lexsort((rng.random(len(sizes)), strata)), np.zeros(len(sizes), bool)
    for own in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        held[own] = np.cumsum(sizes[own]) - sizes[own] / 2 < share * sizes[own].sum()
    known = np.ones(len(units), bool)  # the others have only related traits
    for name in filter(None, (data.response, data.event)):
        known &= pd.notna(data.annotations[name])
    for name in data.covariates:  # a level that only held-out samples have could not be predicted
        if (values := data.annotations[name]).dtype == object:
            unseen = known & ~pd.Index(values).isin(pd.unique(values[known & ~held[units]]))
            if unseen.sum() <= held[units].sum() / 2:
                held[units[unseen]] = False
            elif groups and (name == groups or len(pd.unique(values)) <= len(sizes)):  # otherwise they are dates
                raise ValueError(
                    f"The held-out groups have levels of the covariate {name!r} that the fit would never see. "
                    "Leave that covariate out, or use other groups."
                )
    train, test = np.flatnonzero(~held[units]), np.flatnonzero(known & held[units])
    if min(len(train), len(test)) < FEWEST_HELD_OUT:
        raise ValueError(
            f"A holdout of {share:g} leaves {len(train)} samples to fit and {len(test)} to test, where each side needs "
            f"{FEWEST_HELD_OUT}. Change the share{', or use smaller groups' * bool(groups)}."
        )
    note_step(f"{len(test)} of {len(units)} samples are held out.")
    columns = passing_columns(subset(data, train, None), filters)
    return replace(subset(data, train, columns), steps=tuple(current().steps)), subset(data, test, columns)
