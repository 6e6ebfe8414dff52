"""How much of a score other data can give, and what to say of the rest."""

import numpy as np
import pandas as pd

from dtsright.inputs.variants.matching import ELSEWHERE, OTHER_ALLELES, SEVERAL, Match
from dtsright.inputs.variants.names import listing
from dtsright.messages import logger, warn

MIN_OVERLAP = 0.75  # as the PGS Catalog's calculator has it
SHOWN_LOSSES = 5
FIT_AGAIN = "Fit again with --extract of this cohort's features (its .bim or .pvar will do)"
HINTS = {
    OTHER_ALLELES: "An indel with its alleles the other way round is another variant: a deletion for an insertion.",
    ELSEWHERE: "Check the genome builds.",
    SEVERAL: "Give features that share a name their own.",
}


def variances(features: pd.DataFrame) -> np.ndarray:
    """Each feature's part in the variance of the score, leaving out the covariances between them."""
    coef = features["coef"].to_numpy()
    if "scale" in features:
        return (coef * features["scale"].to_numpy()) ** 2
    if "effect_allele" in features:
        fill = features["fill"].to_numpy()
        coef = np.hypot(coef, features["dominance"].to_numpy()) if "dominance" in features else coef
        return coef**2 * (np.clip(fill * (1 - fill / 2), 0, None) if np.isfinite(fill).all() else 1)
    z = coef / features["std_error"].to_numpy()  # of a model from before features kept their scale
    return z**2 if np.isfinite(z).all() else np.ones(len(coef))


def require_overlap(features: pd.DataFrame, match: Match, least: float, cure: str = FIT_AGAIN) -> None:
    parts, share = _shares(features, match)
    if share >= least and (len(match.pairs) or not len(features)):
        return
    largest = match.lost.iloc[np.argsort(-parts[match.lost["row"]], kind="stable")[:SHOWN_LOSSES]]
    losses = (
        f"{features['name'].iloc[row]} ({parts[row]:.1%}; {cause}{f', {here}' * bool(here)})"
        for row, cause, here in largest.to_numpy()
    )
    hints = "".join(f" {HINTS[cause]}" for cause in largest["cause"].unique() if cause in HINTS)
    raise ValueError(
        f"{_counts(features, match)} That leaves {share:.1%} of the score's variance, where {least:.0%} is needed. The "
        f"largest losses are {', '.join(losses)}.{hints} {cure}, or lower --min-overlap (min_overlap= in Python)."
    )


def report_overlap(features: pd.DataFrame, match: Match, whose: str) -> None:
    flips = (
        f"{flipped:,} are on the other strand, and were matched." if (flipped := match.pairs["flipped"].sum()) else ""
    )
    if len(match.lost):
        parts, share = _shares(features, match)
        rows = match.lost["row"].to_numpy()
        largest = features["name"].to_numpy()[rows[np.argsort(-parts[rows], kind="stable")[:SHOWN_LOSSES]]]
        stand_in = "They stand at their mean in the fit" if features["fill"].notna().all() else "They count as zero"
        warn(
            f"{whose}{_counts(features, match)} {stand_in}, and {np.floor(1000 * share) / 1000:.1%} of the "
            f"score's variance is matched. The largest losses are {listing(largest)}. {flips}".strip()
        )
    elif flips:
        logger.info("%sOf the model's variants, %s", whose, flips)


def _shares(features: pd.DataFrame, match: Match) -> tuple[np.ndarray, float]:
    if not len(match.lost):
        return np.empty(0), 1.0
    parts = variances(features)
    parts = parts / (parts.sum() or 1)
    return parts, max(1 - float(parts[match.lost["row"]].sum()), 0.0)


def _counts(features: pd.DataFrame, match: Match) -> str:
    causes = ", ".join(f"{count:,} {cause}" for cause, count in match.lost["cause"].value_counts().items())
    return f"The data lack {len(match.lost):,} of the model's {len(features):,} features: {causes}."
