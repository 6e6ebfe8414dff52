"""Haploid calls. A VCF counts one as 0 or 1, and PLINK, which stores it as a homozygote, as 0 or 2."""

import numpy as np
import pandas as pd

from dtsright.fitting.components.structure import sketch
from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.variants.chromosomes import plain_chromosomes
from dtsright.matrix.base import EVERY_ALLELE, Matrix
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import part_of
from dtsright.passes.counts import column_counts
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays
from dtsright.passes.regions import copy_of
from dtsright.stats.sample import spaced_index

SMALL_CELLS = 2**26  # data this small are searched for haploid calls on every chromosome
PLOIDY_COLUMNS = 16  # so that a sample's missing calls do not hide it
SEX_COLUMNS = 256
FEWEST_HETEROZYGOUS, MALE_HETEROZYGOSITY = 20, 0.2  # calls that a woman is expected to have; and a share of those
MALE = 1  # in PLINK's files


def count_columns(matrix: Matrix, stage: str) -> Arrays:
    with Engine(matrix) as engine:
        return column_counts(engine, stage)


def allele_counts(source: LabelledMatrix, counts: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The copies of the counted allele, and of any, with each haploid call as one."""
    alleles, x, males = counts["sum"].copy(), np.flatnonzero(is_x(source.features)), declared_males(source)
    copies = counts["present"] * mean_copies(source, np.arange(len(alleles)))
    if len(x) and males.any():
        doubled = count_columns(part_of(source.matrix, np.flatnonzero(males), x), "Counting the males' X")
        alleles[x] -= doubled["sum"] / 2
        copies[x] -= doubled["present"]
    return alleles, copies


def is_x(features: pd.DataFrame | None) -> np.ndarray:
    """Marks the variants of X, but not PLINK's XY, which is diploid. Without chromosomes it is empty."""
    if features is None or "chromosome" not in features:
        return np.zeros(0, bool)
    codes, names = pd.factorize(features["chromosome"], use_na_sentinel=False)
    return pd.Index(as_text(names)).str.upper().isin(["X", "CHRX", "23"])[codes] & (plain_chromosomes(features) == "X")


def declared_males(source: LabelledMatrix) -> np.ndarray:
    """Marks the males in PLINK's files, whose X is stored as 0 or 2."""
    sex = next((values for name, values in source.annotations.items() if name.lower() == "sex"), None)
    if sex is None or not source.plink:
        return np.zeros(source.matrix.shape[0], bool)
    return pd.Index(as_text(sex)).str.lower().isin([str(MALE), "m", "male"])


def males_of(source: LabelledMatrix, x: np.ndarray) -> np.ndarray | None:
    """Marks the males, where the columns ``x`` of X have them as 0 or 2; None if that cannot be told.

    A covariate called sex takes the file's place, and may be coded in any way. So the calls have the last word.
    """
    declared = declared_males(source)
    if not len(x):
        return declared if declared.any() else None
    with Engine(source.matrix, once=True) as engine:
        calls = sketch(engine, np.arange(len(declared)), x[spaced_index(len(x), SEX_COLUMNS)])
    ones = np.count_nonzero(calls == 1, axis=0)
    if declared.all() or (declared.any() and ones[declared].mean() <= ones[~declared].mean()):
        return declared
    mean = calls.sum(axis=1, where=calls >= 0) / np.maximum(np.count_nonzero(calls >= 0, axis=1), 1)
    if (expected := mean @ (1 - mean / 2)) >= FEWEST_HETEROZYGOUS:
        return ones < MALE_HETEROZYGOSITY * expected
    return ~declared if declared.any() else None


def haploid_rows(source: LabelledMatrix, columns: np.ndarray) -> np.ndarray | None:
    """Marks the samples with calls of one allele at these columns; None if the source cannot tell."""
    if (ploidies := source.matrix.counting(EVERY_ALLELE)) is None:
        return None
    with Engine(ploidies) as engine:
        some = copy_of(engine, columns[spaced_index(len(columns), PLOIDY_COLUMNS)], "Looking for haploid calls")
    return (some.read_region(slice(0, some.shape[0]), slice(0, some.shape[1])) == 1).any(axis=1)


def mean_copies(source: LabelledMatrix, columns: np.ndarray) -> np.ndarray:
    """For each of these columns, the most that a call can count, on average: 2 unless some count only up to 1."""
    matrix, features, copies = source.matrix, source.features, np.full(len(columns), 2.0)
    if features is not None and "copies" in features:  # a store made from a VCF
        return features["copies"].to_numpy(float)[columns]
    ploidies = matrix.counting(EVERY_ALLELE)
    if features is None or "chromosome" not in features or ploidies is None or not len(columns):
        return copies
    everywhere = matrix.ploidy != 2 or matrix.shape[0] * matrix.shape[1] <= SMALL_CELLS
    suspect = np.flatnonzero(everywhere | ~pd.Index(plain_chromosomes(features.iloc[columns])).str.isdigit())
    if len(suspect):
        distinct, places = np.unique(columns[suspect], return_inverse=True)
        counts = count_columns(part_of(ploidies, None, distinct), "Looking for haploid calls")
        copies[suspect] = np.where(counts["present"], counts["sum"] / np.maximum(counts["present"], 1), 2)[places]
    return copies
