"""Which chromosome each tested variant is on, and how its males are counted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from dtsright.fitting.association.response import UNKNOWN
from dtsright.fitting.association.scan import Haploid
from dtsright.inputs.variants.chromosomes import may_be_haploid, plain_chromosomes
from dtsright.inputs.variants.ploidy import haploid_rows, is_x, males_of, mean_copies
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.spans import cut_at, cut_every
from dtsright.messages import warn

UNPLACED = ("0", "", ".", "NAN", "NONE", "NA")
MOST_LEFT_OUT = 40  # with more chromosomes, as among scaffolds, neighbours are left out together
MOST_RUNS = 500  # of one chromosome; with more, the variants are in no order
ELSEWHERE = -2  # for a tested variant on a chromosome that the polygenic fit lacks
HAPLOID = {"X": -3, "Y": -4, "MT": -5}


@dataclass(frozen=True)
class Layout:
    fitted: np.ndarray  # the columns of the model's source that the polygenic fit uses: the autosomes'
    of_fitted: np.ndarray  # their chromosomes' numbers, from 0
    of_tested: np.ndarray
    haploid: dict[int, Haploid]  # by chromosome, for all tested columns

    def runs(self, width: int) -> Iterator[tuple[slice, list[int]]]:
        """Runs of at most ``width`` tested columns, each with its chromosomes: only one, if X is sorted."""
        changes = np.flatnonzero(np.diff(self.of_tested)) + 1
        for whole in cut_at(slice(0, len(self.of_tested)), changes if len(changes) <= MOST_RUNS else changes[:0]):
            for run in cut_every(whole, width):
                yield run, np.unique(self.of_tested[run]).tolist()


def has_chromosomes(table: LabelledMatrix) -> bool:
    return table.features is not None and "chromosome" in table.features


def layout_of(tested: LabelledMatrix, model: LabelledMatrix) -> Layout:
    if not (has_chromosomes(tested) and has_chromosomes(model)):
        return Layout(np.zeros(0, int), np.zeros(0, int), np.full(tested.matrix.shape[1], ELSEWHERE, np.int8), {})
    theirs, features = cast(pd.DataFrame, model.features), cast(pd.DataFrame, tested.features)
    names = pd.Index(plain_chromosomes(theirs, features))
    fitted = np.flatnonzero(~may_be_haploid(theirs) & ~names.isin(UNPLACED))
    codes, distinct = pd.factorize(names[fitted])
    numbers = np.arange(len(distinct))
    if len(distinct) > MOST_LEFT_OUT:
        before = np.cumsum(sizes := np.bincount(codes)) - sizes
        numbers = pd.factorize(before * MOST_LEFT_OUT // len(codes))[0]
    codes_tested, ours = pd.factorize(plain_chromosomes(features, theirs))
    known = dict(zip(distinct, numbers.tolist(), strict=True)) | HAPLOID | {"Z": ELSEWHERE, "W": ELSEWHERE}
    if all(name.isdecimal() for name in distinct):  # then another number is surely another chromosome
        known = {name: ELSEWHERE for name in ours if name.isdecimal() and name not in UNPLACED} | known
    of_tested = np.array([known.get(name, UNKNOWN) for name in ours], np.int8)[codes_tested]
    return Layout(fitted, numbers[codes], of_tested, _haploid(tested, of_tested))


def _haploid(table: LabelledMatrix, chromosomes: np.ndarray) -> dict[int, Haploid]:
    x, y, mitochondrial = (chromosomes == number for number in HAPLOID.values())
    halved = np.zeros(len(chromosomes), bool)  # as in a VCF, where such a call counts 0 or 1
    halved[x | y | mitochondrial] = mean_copies(table, np.flatnonzero(x | y | mitochondrial)) < 2
    males = None
    if (single := halved & (x | y)).any():
        if (males := haploid_rows(table, np.flatnonzero(single))) is None:
            warn(
                "This store does not say which samples have one X, so their calls count 0 or 1, and the frequencies "
                "there are too low. To count them as 0 or 2, test the VCF Zarr that it was made from."
            )
    elif (x | y).any():
        males = males_of(table, np.flatnonzero((single := is_x(table.features) | y) & x))
        if males is None:
            warn(
                "The samples' sex is unknown, so the tests of X and Y count everyone as diploid, and may be wrong if "
                "the trait differs by sex. Give the sex in the .fam or .psam file, or as a covariate."
            )
    found = {
        HAPLOID["MT"]: Haploid(np.ones(table.matrix.shape[0], bool), mitochondrial, not halved[mitochondrial].any())
    }
    if males is not None and males.any():
        found |= dict.fromkeys((HAPLOID["X"], HAPLOID["Y"]), Haploid(males, single, not halved[single].any()))
    return found
