"""Haploid calls. A VCF counts one as 0 or 1, and PLINK, which stores it as a homozygote, as 0 or 2."""

import numpy as np
import pandas as pd

from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.variants.chromosomes import plain_chromosomes
from dtsright.matrix.base import EVERY_ALLELE, Matrix
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import part_of
from dtsright.passes.counts import column_counts
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays

SMALL_CELLS = 2**26  # data this small are searched for haploid calls on every chromosome
MALE = 1  # in PLINK's files


def count_columns(matrix: Matrix, stage: str) -> Arrays:
    with Engine(matrix) as engine:
        return column_counts(engine, stage)


def allele_counts(source: LabelledMatrix, counts: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The copies of the counted allele, and of any, with each haploid call as one."""
    alleles, features = counts["sum"].copy(), source.features
    copies = counts["present"] * mean_copies(source, np.arange(len(alleles)))
    sex = next((values for name, values in source.annotations.items() if name.lower() == "sex"), None)
    if features is not None and "chromosome" in features and sex is not None and source.plink:
        named = features["chromosome"].str.upper().isin(["X", "CHRX", "23"])  # not XY, which is diploid
        x = np.flatnonzero(named & (plain_chromosomes(features) == "X"))
        males = np.flatnonzero(np.isin(as_text(sex), (str(MALE), "M", "m")))
        if len(x) and len(males):
            doubled = count_columns(part_of(source.matrix, males, x), "Counting the males' X")
            alleles[x] -= doubled["sum"] / 2
            copies[x] -= doubled["present"]
    return alleles, copies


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
