"""Which chromosome each tested variant is on, and how its males are counted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from dtsright.fitting.association.scan import Haploid
from dtsright.inputs.variants.chromosomes import may_be_haploid, plain_chromosomes
from dtsright.inputs.variants.ploidy import declared_males, haploid_rows, is_x, mean_copies
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.spans import cut_at, cut_every
from dtsright.messages import warn

UNPLACED = ("0", "", ".", "NAN", "NONE", "NA")
MOST_LEFT_OUT = 40  # with more chromosomes, as among scaffolds, neighbours are left out together
MOST_RUNS = 500  # of one chromosome; with more, the variants are in no order
ELSEWHERE, X = -1, -2  # for a tested variant whose chromosome the polygenic fit lacks


@dataclass(frozen=True)
class Layout:
    fitted: np.ndarray  # the columns of the model's source that the polygenic fit uses: the autosomes'
    of_fitted: np.ndarray  # their chromosomes' numbers, from 0
    of_tested: np.ndarray
    males: Haploid | None  # for all tested columns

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
        return Layout(np.zeros(0, int), np.zeros(0, int), np.full(tested.matrix.shape[1], ELSEWHERE, np.int8), None)
    theirs, features = cast(pd.DataFrame, model.features), cast(pd.DataFrame, tested.features)
    names = pd.Index(plain_chromosomes(theirs, features))
    fitted = np.flatnonzero(~may_be_haploid(theirs) & ~names.isin(UNPLACED))
    codes, distinct = pd.factorize(names[fitted])
    numbers = np.arange(len(distinct))
    if len(distinct) > MOST_LEFT_OUT:
        before = np.cumsum(sizes := np.bincount(codes)) - sizes
        numbers = pd.factorize(before * MOST_LEFT_OUT // len(codes))[0]
    ours = plain_chromosomes(features, theirs)
    of_tested = np.append(numbers, ELSEWHERE).astype(np.int8)[distinct.get_indexer(ours)]
    of_tested[on_x := ours == "X"] = X
    return Layout(fitted, numbers[codes], of_tested, _males(tested, np.flatnonzero(on_x)) if on_x.any() else None)


def _males(table: LabelledMatrix, x: np.ndarray) -> Haploid | None:
    if (declared := declared_males(table)).any():
        return Haploid(declared, is_x(table.features), doubled=True)
    single = np.zeros(table.matrix.shape[1], bool)
    single[x] = mean_copies(table, x) < 2
    if not single.any():
        return None
    if (rows := haploid_rows(table, np.flatnonzero(single))) is None:
        warn(
            "This store does not say which samples have one X, so their calls count 0 or 1, and the frequencies there "
            "are too low. To count them as 0 or 2, test the VCF Zarr that it was made from."
        )
    return None if rows is None else Haploid(rows, single, doubled=False)
