"""A small study of molecular traits, on genotypes with LD."""

import numpy as np
import pandas as pd
from genotypes import small_cohort

PEOPLE, VARIANTS, SPACING = 300, 600, 1000


def study(traits=24, seed=0):
    """Gives the cohort, the traits, their places and the covariates. Every third has an effect at its place."""
    rng, cohort = np.random.default_rng(seed), small_cohort(PEOPLE, VARIANTS, seed)
    chance = rng.random((2, PEOPLE, VARIANTS))
    for at in range(1, VARIANTS):
        chance[..., at] = np.where(rng.random((2, PEOPLE)) < 0.1, chance[..., at], chance[..., at - 1])
    calls = (chance < np.repeat(rng.uniform(0.1, 0.5, VARIANTS // 5), 5)).sum(axis=0).astype(float)
    variants = cohort.variants.assign(position=SPACING * (1 + np.arange(VARIANTS) % (VARIANTS // 2)))
    at, names = np.linspace(10, VARIANTS - 10, traits).astype(int), [f"gene{number}" for number in range(traits)]
    covariates = pd.DataFrame(rng.standard_normal((PEOPLE, 3)), columns=["a", "b", "c"])
    Y = 5 + covariates.to_numpy() @ rng.standard_normal((3, traits)) + rng.standard_normal((PEOPLE, traits))
    Y += calls[:, at] * (np.arange(traits) % 3 == 0)
    calls[rng.random(calls.shape) < 0.01] = np.nan
    places = variants.iloc[at].set_axis(names)[["chromosome", "position", "id"]].rename(columns={"id": "causal"})
    return type(cohort)(calls, cohort.samples, variants, cohort.y), pd.DataFrame(Y, columns=names), places, covariates


def write_bed(path, Y, places, ids, strands=None, length=0):
    """As tensorQTL has it or, with ``strands``, as QTLtools has."""
    is_minus = np.array(strands or ["+"] * len(places)) == "-"
    start = places.position - 1 - length * is_minus
    labels = {"#chr": "chr" + places.chromosome, "start": start, "end": start + 1 + length, "gene": places.index}
    labels |= {"group": ".", "strand": strands} if strands else {}
    pd.concat([pd.DataFrame(labels), Y.set_axis(ids).T], axis=1).to_csv(path, sep="\t", index=False, na_rep="NA")
    return path
