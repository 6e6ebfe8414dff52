"""Traits for the association benchmarks, with effects only on the odd chromosomes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bed_reader import open_bed
from scipy.stats import norm

from benchmarks.cohort import MAGIC, TEST, TRAIN, cohort, packed, write_labels

EFFECTS, CASES = 1000, 0.12
POPULATIONS, SEGMENT = 4, 1000  # the second in variants, which are inherited together
NULL_KINDS = ("0.5% cases", "1% events", "Overdispersed counts", "t(1.5) noise")
KINDS = ("normal noise", "t(2.2) noise", "log-normal", "12% cases")


@dataclass(frozen=True)
class Drawn:
    y: np.ndarray
    genetic: np.ndarray  # of variance 1
    causal: np.ndarray
    effects: np.ndarray  # of those, on the mean or on the log odds
    null: np.ndarray  # which variants are on a chromosome without effects


def drawn(bed: Path, kind: str, seed: int, surroundings: np.ndarray | float = 0.0) -> Drawn:
    """The kinds share a seed's effects, and all but t(2.2) its noise, to which ``surroundings`` are added."""
    rng = np.random.default_rng([EFFECTS, seed])
    with open_bed(bed) as file:
        null = file.chromosome.astype(int) % 2 == 0
        causal = np.sort(rng.choice(np.flatnonzero(~null), EFFECTS, replace=False))
        calls = file.read(np.s_[:, causal], dtype="float32")
    calls = np.nan_to_num(calls - np.nanmean(calls, axis=0))
    effects = rng.standard_normal(EFFECTS) / np.sqrt(calls.std(axis=0) + 0.01)
    effects /= (calls @ effects).std()
    genetic = calls @ effects
    noise = 0.7 * rng.standard_t(2.2, len(genetic)) if kind == "t(2.2) noise" else rng.standard_normal(len(genetic))
    y = genetic + noise + surroundings
    if kind == "log-normal":
        y, effects = np.exp(y / y.std()), effects * np.exp(0.5) / y.std()
    if kind == "12% cases":
        effects *= norm.pdf(norm.isf(CASES)) / y.std() / (CASES * (1 - CASES))
        y = (y > np.quantile(y, 1 - CASES)).astype(float)
    return Drawn(y, genetic, causal, effects, null)


def siblings(scratch: str, family: int = 2) -> tuple[Path, np.ndarray, np.ndarray]:
    """A .bed of sibships, whose parents are couples from four populations; each child's population, and its family."""
    folder, count = cohort(scratch, POPULATIONS), TRAIN // family
    origins = (np.random.default_rng(0).permutation(TRAIN + TEST) // ((TRAIN + TEST) // POPULATIONS))[:TRAIN]
    couples = np.argsort(origins, kind="stable").reshape(-1, 2)[np.linspace(0, TRAIN // 2 - 1, count).astype(int)]
    parents, bed = np.repeat(couples, family, axis=0), folder / f"siblings{family}.bed"
    if not bed.with_suffix(".bim").exists():
        rng = np.random.default_rng(family)
        with open_bed(folder / "gapless.bed") as source, bed.open("wb") as file:
            file.write(MAGIC)
            for start in range(0, source.sid_count, SEGMENT):
                calls = source.read(np.s_[:, start : start + SEGMENT], dtype="int8").T
                first = (calls + rng.integers(2, size=TRAIN, dtype=np.int8)) // 2  # a phase that keeps some LD
                pair = np.array([first, calls - first])
                gametes = (pair[rng.integers(2, size=len(own)), :, own].T for own in parents.T)
                file.write(packed(np.add(*gametes)))
            write_labels(bed, range(len(parents)), source.chromosome, source.bp_position)
    return bed, origins[parents[:, 0]], np.arange(len(parents)) // family


def rare_variants(scratch: str, samples: int, variants: int) -> Path:
    """Unlinked variants, whose minor allele counts are spread evenly on a logarithmic scale, from 5 to ``samples``."""
    bed, rng = Path(scratch) / f"rare{samples}x{variants}.bed", np.random.default_rng(0)
    if not bed.with_suffix(".bim").exists():
        with bed.open("wb") as file:
            file.write(MAGIC)
            for count in np.exp(rng.uniform(np.log(5), np.log(samples), variants)).astype(int):
                carriers = rng.choice(2 * samples, count, replace=False, shuffle=False) // 2
                file.write(packed(np.bincount(carriers, minlength=samples)[None]))
        write_labels(bed, range(samples), np.arange(variants) * 20 // variants + 1, np.arange(variants) * 1000 + 1)
    return bed


def without_effects(kind: str, age: np.ndarray, sex: np.ndarray, rng: np.random.Generator) -> object:
    """A trait that depends on the covariates alone."""
    linear, count = 0.5 * age + 0.5 * sex, len(age)
    risk = np.exp(linear) / np.exp(linear).mean()
    if kind == "0.5% cases":
        return (rng.random(count) < 0.005 * risk).astype(float)
    if kind == "1% events":
        time, end = rng.exponential(1 / risk), rng.uniform(0, 0.02, count)
        return {"time": np.minimum(time, end), "event": time < end}
    if kind == "Overdispersed counts":
        return rng.poisson(2 * risk * np.exp(rng.standard_normal(count) - 0.5)).astype(float)
    return linear + rng.standard_t(1.5, count)
