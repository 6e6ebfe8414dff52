"""A/T and C/G variants, whose alleles do not show their strand."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dtsright.inputs.variants.matching import Match
from dtsright.inputs.variants.ploidy import count_columns
from dtsright.matrix.base import Matrix
from dtsright.matrix.views import part_of

UNSETTLED = "A/T or C/G, of unknown strand"
STRAY_FLIPS = 0.002  # of the other variants: so few are sites with further alleles, and no sign of another strand
CLEAR_OF_HALF = 0.08  # a frequency nearer to 0.5 may lie on its other side in another population
LARGEST_DRIFT = 0.2  # between two cohorts' frequencies of one allele
STANDARD_ERRORS = 2


def with_settled_strands(match: Match, fitted: pd.DataFrame, matrix: Matrix) -> Match:
    """They stay as they are if the other variants show no flip. Otherwise frequency settles each, or it is left out."""
    pairs = match.pairs
    doubtful = pairs["palindromic"].to_numpy()
    if not doubtful.any() or pairs["flipped"].sum() <= STRAY_FLIPS * (~doubtful).sum():
        return match
    own = pairs[doubtful]
    columns, places = np.unique(own["column"], return_inverse=True)
    counts = count_columns(part_of(matrix, None, columns), "Settling the strand of A/T and C/G variants")
    copies = np.maximum(2 * counts["present"][places], 1)
    here, then = counts["sum"][places] / copies - 0.5, fitted["fill"].to_numpy()[own["row"]] / 2 - 0.5
    margin = np.maximum(CLEAR_OF_HALF, STANDARD_ERRORS * 0.5 / np.sqrt(copies))
    settled = (np.abs(here) > margin) & (np.abs(then) > CLEAR_OF_HALF) & (own["allele"].to_numpy() == 0)
    settled &= np.abs(np.abs(here) - np.abs(then)) < LARGEST_DRIFT
    swapped = pairs["swapped"].to_numpy(copy=True)
    flipped = pairs["flipped"].to_numpy(copy=True)
    dropped = doubtful.copy()
    flipped[doubtful] = swapped[doubtful] != (here * then < 0)
    swapped[doubtful], dropped[doubtful] = here * then < 0, ~settled
    return replace(match, pairs=pairs.assign(swapped=swapped, flipped=flipped)).without(dropped, UNSETTLED)
