"""The pass that tests a run of columns, for any number of responses."""

from collections.abc import Callable, MutableMapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtsright.fitting.association.basis import Basis
from dtsright.fitting.association.null import Null
from dtsright.fitting.association.refining import Tested, refined
from dtsright.kernels.columns import Columns, Moments, as_columns
from dtsright.kernels.genotypes import Masks
from dtsright.matrix.spans import shifted
from dtsright.passes.engine import Engine, Task
from dtsright.passes.plan import Plan
from dtsright.passes.reader import Arrays, Reader
from dtsright.passes.windows import WindowPass
from dtsright.stats.regression import Scaling

ROUNDING = 1e-9  # a count that is exactly at the limit passes


@dataclass(frozen=True)
class Haploid:
    """The samples with one copy of a chromosome, as males have of X. They are tested as 0 or 2, and count as one."""

    rows: np.ndarray  # marks them among all rows
    columns: np.ndarray  # marks those of the run where they have one copy
    doubled: bool  # whether they are stored as 0 or 2, as by PLINK


@dataclass
class Scan(WindowPass):
    """Gives (responses, columns) arrays: frequency, samples, z, and the standard error, whose product is β."""

    stage: str
    span: slice = field()  # which has no default here
    about: tuple  # what the ``nulls`` were made from, as their own last digits may differ between runs
    nulls: list[Null]
    min_mac: float
    of_variants: bool  # if not, the columns' own values tell whether they are genotypes
    haploid: Haploid | None
    bases: MutableMapping[Basis, Any]  # the handles of those that have been sent to the workers
    rough = False

    def key(self) -> Any:
        return "tests", self.span, self.about, self.haploid

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        """The covariates are most of a null model's bytes, and a number has the same for every chromosome."""
        if not engine.executor.remote:
            return super().tasks(engine, plan)
        for basis in {null.basis for null in self.nulls}.difference(self.bases):
            self.bases[basis] = engine.executor.share(copy(basis))  # the original must be free to go
        handles = [self.bases[null.basis] for null in self.nulls]
        bare = replace(self, nulls=[replace(null, basis=None) for null in self.nulls], bases={})  # type: ignore[arg-type]
        return [
            task._replace(work=partial(_with_bases, task.work), inputs=(*task.inputs, handles))
            for task in WindowPass.tasks(bare, engine, plan)
        ]

    def window(self, columns: slice, values: Columns) -> Arrays:
        single = None if self.haploid is None else self.haploid.columns[shifted(columns, self.span.start)]
        if self.haploid and single is not None and single.any() and not self.haploid.doubled:
            x = values.standardised(Scaling.about(np.zeros(values.width), np.full(values.width, np.nan)), np.float32)
            values = as_columns(x * (1 + np.outer(single, self.haploid.rows)).astype(np.float32), None)
        shared: dict[Any, Any] = {}  # what responses with the same rows, or the same covariates too, have in common
        found = np.zeros((4, len(self.nulls), values.width))
        for number, null in enumerate(self.nulls):
            if (rows := null.basis.rows_key) not in shared:
                shared[rows] = self._counted(null, values, single)
            moments, frequency, samples, is_rare = shared[rows]
            if null.basis not in shared:
                shared[null.basis] = np.where(is_rare, np.nan, null.basis.variances(values, moments))
            found[:, number] = frequency, samples, *score_tests(null, values, moments, shared[null.basis], shared)
        return dict(zip(("frequency", "samples", "z", "error"), found, strict=True))

    def _counted(self, null: Null, values: Columns, single: np.ndarray | None) -> tuple:
        """The moments, the frequencies, the samples with a value, and which variants are too rare."""
        moments = values.moments(null.basis.used)
        samples = np.rint((1 - moments.gaps) * len(null.basis.rows))
        alleles, copies = moments.mean * samples, 2 * samples
        if single is not None and single.any():
            males, doubled, _ = values.counts(self._males[null.basis.rows_key]) * single
            alleles, copies = alleles - doubled / 2, copies - males
        are_calls = self.of_variants | np.isnan(moments.kurtosis)
        is_rare = are_calls & (np.minimum(alleles, copies - alleles) < self.min_mac * (1 - ROUNDING))
        return moments, np.where(are_calls, alleles / copies, np.nan), samples, is_rare

    @cached_property
    def _males(self) -> dict[str, Masks]:
        assert self.haploid
        return {null.basis.rows_key: Masks(null.basis.used.used & self.haploid.rows) for null in self.nulls}


def _with_bases(work: Callable[[Reader, Scan], Arrays], reader: Reader, bare: Scan, bases: list[Basis]) -> Arrays:
    nulls = [replace(null, basis=basis) for null, basis in zip(bare.nulls, bases, strict=True)]
    return work(reader, replace(bare, nulls=nulls))


def score_tests(
    null: Null, values: Columns, moments: Moments, information: np.ndarray, shared: dict[Any, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """z and the standard error. Refining multiplies z by ``sharper`` and β by ``longer``, in the exact model too."""
    (score,) = values.products(null.scores, centred := Scaling.about(moments.mean), exact_fill=True)
    error = np.sqrt(null.dispersion / information)
    rough, (z, beta) = score / information / error, refined(null, Tested(values, moments, score, information))
    sharper, longer = (np.where(score != 0, own / rough, 1) for own in (z, beta / error))
    if null.exact:
        if (key := id(null.exact.rotation)) not in shared:
            shared[key] = values.standardised(centred, np.float32) @ null.exact.rotation.T
        rough, error = (np.where(np.isnan(information), np.nan, own) for own in null.exact.test(shared[key]))
    sharper /= np.sqrt(null.inflation)
    if not null.family.has_events:
        sharper *= _studentising(rough * sharper, null.degrees)
    return rough * sharper, error * null.unit * longer / sharper


def _studentising(z: np.ndarray, degrees: int) -> np.ndarray:
    """The factor that gives z the p of Student's t, since φ was estimated with the variant's effect still in it."""
    explained = np.clip(z**2 / degrees, 1e-12, 1 - 1e-12)
    return np.sqrt(-np.log1p(-explained) / explained * (1 - 1.5 / degrees))
