"""The pass that maps traits. A task has a few neighbouring ones, and waits for no other."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dtsright.fitting.association.basis import Basis
from dtsright.fitting.association.null import Null
from dtsright.fitting.association.quantity import Quantity
from dtsright.fitting.association.scan import score_tests
from dtsright.fitting.credible.joint import Signal, joints
from dtsright.fitting.credible.sets import probabilities, smallest_set
from dtsright.fitting.outliers import check_undetermined, coded_rows
from dtsright.fitting.qtl.permutations import Chance, chances
from dtsright.fitting.qtl.region import Region
from dtsright.fitting.qtl.signals import SIGNIFICANT, find_signals
from dtsright.fitting.settings import Settings
from dtsright.matrix.base import Matrix
from dtsright.passes.checkpoint import digest
from dtsright.passes.engine import Engine, Pass, Task
from dtsright.passes.plan import Plan
from dtsright.passes.reader import Arrays, Reader
from dtsright.stats.sample import Sample

FEWEST_DEGREES = 10  # samples beyond the covariates
LEVEL = 0.95
LEAST_SHARE = 1e-3  # of a signal: a less likely variant gets no weight
TIE = 1e-5  # of a correlation, between copies of a variant; the first leads
# What a task gives, in three tables. ``trait`` is a trait's number, and ``column`` one of X.
TRAIT = np.dtype(
    [*((name, "i8") for name in ("trait", "samples", "coded", "variants", "column")),
     *((name, "f8") for name in ("frequency", "z", "error", "adjusted_p")), ("fault", "U120")]
)  # fmt: skip
MEMBER = np.dtype(
    [*((name, "i8") for name in ("trait", "set", "column", "selected")),
     ("probability", "f8"), ("r2", "f8"), ("resolved", "?")]
)  # fmt: skip
WEIGHT = np.dtype([("trait", "i8"), ("column", "i8"), ("weight", "f8")])


@dataclass(frozen=True)
class Study:
    """What all traits share."""

    fixed: np.ndarray  # (terms, all rows)
    settings: Settings
    codes: tuple[float, ...]  # that may stand for a missing value
    min_mac: float
    permutations: int

    def trait(self, y: np.ndarray, bases: dict[str, Basis]) -> tuple[Quantity, float, int]:
        """A trait's null model, its unit, and how many of its values are left out as codes."""
        rows = np.flatnonzero(~np.isnan(y))
        coded = coded_rows(y[rows], self.codes) if len(rows) and np.ptp(y[rows]) else np.zeros(len(rows), bool)
        rows, weight = rows[~coded], np.ones(np.count_nonzero(~coded))
        if len(rows) < len(self.fixed) + FEWEST_DEGREES:
            raise ValueError(f"It has only {len(rows)} values, where {len(self.fixed) + FEWEST_DEGREES} are needed.")
        if not np.ptp(y[rows]):
            raise ValueError("It is the same in every sample.")
        encoded = self.settings.family.encode(y[rows], weight, True, None)
        check_undetermined(sample := Sample(rows, encoded.y, weight, self.fixed[:, rows]))
        return Quantity(sample, len(y), self.settings, None, bases), encoded.scale, int(coded.sum())


@dataclass(frozen=True)
class Neighbourhood:
    """Some traits, whose windows are runs of its ``columns``."""

    traits: np.ndarray
    values: np.ndarray  # (traits, all rows)
    columns: np.ndarray  # of X, in the order of their positions
    windows: np.ndarray  # (traits, 2)


@dataclass
class Mapping(Pass):
    study: Study
    parts: list[Neighbourhood]
    stage = "Mapping the traits"

    def extent(self, matrix: Matrix) -> tuple[slice, np.ndarray]:
        return slice(0, matrix.shape[0]), np.unique(np.concatenate([part.columns for part in self.parts]))

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        rows, shared = slice(0, engine.matrix.shape[0]), engine.executor.share(self.study)
        return [
            Task(partial(_mapped, part, engine.task_room), rows, np.sort(part.columns), (shared,))
            for part in self.parts
        ]


def map_traits(engine: Engine, study: Study, parts: list[Neighbourhood]) -> Iterator[Arrays]:
    """Each part's tables, in any order. A checkpoint files each for itself, as a pass may take hours."""
    about, left = digest(study.fixed, study.min_mac, study.permutations, study.settings.seed), []
    for part in parts:
        if saved := engine.saved((about, part)):
            yield saved
        else:
            left.append(part)
    for part, result in zip(left, engine.run(Mapping(study, left)) if left else (), strict=True):
        engine.save((about, part), result)
        yield result


def _mapped(part: Neighbourhood, room: int, reader: Reader, study: Study) -> Arrays:
    region, traits = Region(reader, part.columns, study.min_mac, room), np.zeros(len(part.traits), TRAIT)
    traits["trait"], traits["column"], members, weights = part.traits, -1, list[tuple](), list[tuple]()
    for name in ("frequency", "z", "error", "adjusted_p"):
        traits[name] = np.nan
    for alike in _by_rows(study, part, traits):
        region.use(next(iter(alike.values()))[0].basis)
        windows = {at: slice(*part.windows[at].tolist()) for at in alike}
        for at in [*alike]:
            traits["variants"][at] = np.count_nonzero(region.lengths(windows[at]))
            if not traits["variants"][at]:
                traits["fault"][at] = "No variant in its window has enough copies."
                del alike[at], windows[at]
        nulls = [trait.null(None) for trait, _ in alike.values()]
        found = chances(
            region, [*windows.values()], [null.score for null in nulls], study.permutations, study.settings.seed
        )
        for (at, (trait, unit)), null, chance in zip(alike.items(), nulls, found, strict=True):
            lead = _test_lead(region, windows[at], null, chance, unit, traits[at])
            if traits["adjusted_p"][at] < SIGNIFICANT:
                signals, noise = find_signals(region, windows[at], trait, lead, chance)
                its_members, its_weights = _described(region, windows[at], signals, unit * noise, part.traits[at])
                members += its_members
                weights += its_weights
    return {
        "traits": traits,
        "members": np.array(members, MEMBER),
        "weights": np.array(weights, WEIGHT),
    }


def _by_rows(study: Study, part: Neighbourhood, traits: np.ndarray) -> Iterator[dict[int, tuple[Quantity, float]]]:
    """The traits that can be mapped, with their units, in groups that have the same samples."""
    patterns = np.unique(np.isnan(part.values), axis=0, return_inverse=True)[1].ravel()
    for pattern in range(patterns.max() + 1):
        bases, groups = dict[str, Basis](), dict[Basis, dict[int, tuple[Quantity, float]]]()
        for at in np.flatnonzero(patterns == pattern).tolist():
            try:
                trait, unit, traits["coded"][at] = study.trait(part.values[at], bases)
                groups.setdefault(trait.basis, {})[at], traits["samples"][at] = (trait, unit), len(trait.basis.rows)
            except ValueError as error:
                traits["fault"][at] = str(error)
        yield from groups.values()


def _test_lead(region: Region, window: slice, null: Null, chance: Chance, unit: float, row: np.void) -> int:
    """Fills in the trait's ``row``, and gives its lead's place in the window."""
    sizes = np.abs(region.products(window, null.score / np.linalg.norm(null.score)))
    lead = int(np.argmax(sizes >= sizes.max() * (1 - TIE)))
    values = region.values(np.array([window.start + lead]))
    moments = values.moments(null.basis.used)
    (z,), (error,) = score_tests(null, values, moments, null.basis.variances(values, moments), {})
    if not np.isfinite(z * error * unit):
        row["fault"] = "Its test overflows. Rescale it."
        return lead
    row["column"], row["frequency"] = region.columns[window.start + lead], moments.mean[0] / 2
    row["z"], row["error"], row["adjusted_p"] = z, unit * error, chance.p_value(float(sizes[lead]) ** 2)
    return lead


def _described(region: Region, window: slice, signals: list[Signal], unit: float, trait: int) -> tuple[list, list]:
    """The members of the credible sets; and the weights, which share each signal's effect among its candidates."""
    members, weights, columns = [], np.zeros(window.stop - window.start), region.columns[window]
    for number, joint in enumerate(joints(signals)):
        directions = region.directions(joint.columns)
        signal, evidence = joint.own, joint.evidence((directions @ directions.T).astype(float))
        own = smallest_set(columns, evidence, signal.r2, signal.columns == signal.lead, LEVEL)
        members += [
            (trait, number, column, region.columns[signal.lead], chance, r2, own.resolved)
            for column, chance, r2 in zip(own.columns, own.probability, own.r2, strict=True)
        ]
        likely = np.flatnonzero((chances_of := probabilities(evidence)) >= min(LEAST_SHARE, chances_of.max()))
        along = region.directions(window.start + likely) @ region.directions(np.array([signal.lead]))[0]
        weights[likely] += chances_of[likely] * (signal.residual[likely] + along * signal.effect)
    used = np.flatnonzero(weights)
    slopes = unit * weights[used] / region.lengths(window)[used]
    return members, [(trait, column, weight) for column, weight in zip(columns[used], slopes, strict=True)]
