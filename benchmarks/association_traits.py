"""Traits for the association benchmarks, with effects only on the odd chromosomes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bed_reader import open_bed

EFFECTS, CASES = 1000, 0.12
KINDS = ("normal noise", "t(2.2) noise", "log-normal", "12% cases")


@dataclass(frozen=True)
class Drawn:
    y: np.ndarray
    genetic: np.ndarray  # of variance 1
    causal: np.ndarray
    null: np.ndarray  # which variants are on a chromosome without effects


def drawn(bed: Path, kind: str, seed: int, surroundings: np.ndarray | float = 0.0) -> Drawn:
    """The kinds share a seed's effects, and all but t(2.2) its noise, to which ``surroundings`` are added."""
    rng = np.random.default_rng([EFFECTS, seed])
    with open_bed(bed) as file:
        null = file.chromosome.astype(int) % 2 == 0
        causal = np.sort(rng.choice(np.flatnonzero(~null), EFFECTS, replace=False))
        calls = file.read(np.s_[:, causal], dtype="float32")
    calls = np.nan_to_num(calls - np.nanmean(calls, axis=0))
    genetic = (calls @ (rng.standard_normal(EFFECTS) / np.sqrt(calls.std(axis=0) + 0.01))).astype(float)
    genetic /= genetic.std()
    noise = 0.7 * rng.standard_t(2.2, len(genetic)) if kind == "t(2.2) noise" else rng.standard_normal(len(genetic))
    y = genetic + noise + surroundings
    if kind == "log-normal":
        y = np.exp(y / y.std())
    return Drawn((y > np.quantile(y, 1 - CASES)).astype(float) if kind == "12% cases" else y, genetic, causal, null)
