"""Traits of many shapes on one genetic value, most of which our model does not assume."""

from dataclasses import dataclass

import numpy as np
from bed_reader import open_bed

from benchmarks.cohort import MAGIC, TEST, TRAIN, cohort

PART = (10_000, 30_000)  # samples and variants, so that hundreds of fits take minutes
LEVELS = (0.3, 0.6, 0.8, 0.93)  # the quantiles at which five ordered levels are cut
ONE_VARIANT, ADDED = "One variant with a third of the variance", "Log-normal, with covariates added to it"


def _liability(g, c, rng):
    """Of variance 1. Half of what the covariates leave is genetic."""
    return (g + c + rng.standard_normal(len(g))) / np.sqrt(2 + c.var())


def _above(values, share):
    return np.maximum(values, np.quantile(values, share))


# Each takes the genetic value, of variance 1; the covariates' part, of variance 0 or 2; and a generator.
SHAPES = {
    "t(2.2) noise": lambda g, c, rng: g + c + 0.7 * rng.standard_t(2.2, len(g)),
    "t(1.5) noise": lambda g, c, rng: g + c + 0.7 * rng.standard_t(1.5, len(g)),
    "Log-normal, sigma 0.5": lambda *parts: np.exp(0.5 * _liability(*parts)),
    "Log-normal, sigma 1": lambda *parts: np.exp(_liability(*parts)),
    "Log-normal, sigma 1.5": lambda *parts: np.exp(1.5 * _liability(*parts)),
    "Log-normal noise, added": lambda g, c, rng: g + c + rng.lognormal(size=len(g)),
    "Log-normal, 30% below detection": lambda *parts: _above(np.exp(_liability(*parts)), 0.3),
    "70% zeros, at random": lambda g, c, rng: np.exp(0.5 * _liability(g, c, rng)) * (rng.random(len(g)) < 0.3),
    "70% zeros, below a threshold": lambda *parts: (top := _above(_liability(*parts), 0.7)) - top.min(),
    "Five ordered levels": lambda *parts: 1.0 + np.digitize(z := _liability(*parts), np.quantile(z, LEVELS)),
    ONE_VARIANT: _liability,
    ADDED: lambda g, c, rng: np.exp(_liability(g, 0 * c, rng)) + 1.5 * c,
}


def part_of_cohort(scratch, dense=False):
    """A folder like the small cohort's, with its first samples and variants."""
    source, (samples, variants) = cohort(scratch, dense=dense), PART
    folder = source / f"part{samples}x{variants}"
    if not (folder / "test.bim").exists():
        folder.mkdir(exist_ok=True)
        for name, had, kept in (("train", TRAIN, samples), ("gapless", TRAIN, samples), ("test", TEST, TEST)):
            codes = np.fromfile(source / f"{name}.bed", np.uint8, variants * had // 4, offset=3).reshape(variants, -1)
            (folder / f"{name}.bed").write_bytes(MAGIC + codes[:, : kept // 4].tobytes())
            for suffix, count in ((".fam", kept), (".bim", variants)):
                lines = (source / name).with_suffix(suffix).read_text().splitlines(keepends=True)
                (folder / name).with_suffix(suffix).write_text("".join(lines[:count]))
    return folder


@dataclass(frozen=True)
class Cell:
    shape: str
    effects: int
    covariates: bool


@dataclass(frozen=True)
class Drawn:
    """The training samples come first, and then the test samples."""

    cell: Cell
    count: int  # of the training samples
    causal: np.ndarray
    genetic: np.ndarray
    known: np.ndarray  # (samples, 2): an age and a sex
    seed: list

    @property
    def covariates(self):
        return self.known[: self.count] if self.cell.covariates else None

    def trait(self, repeat=0):
        """Of all samples. Each repeat has new noise."""
        part = self.known @ [1.2, 1.5] * self.cell.covariates
        return SHAPES[self.cell.shape](self.genetic, part - part.mean(), np.random.default_rng([*self.seed, repeat]))

    @property
    def y(self):
        return self.trait()[: self.count]


def draw(folder, cell, number):
    """Effects as in ``cohort.trait``."""
    seed = [list(SHAPES).index(cell.shape), cell.effects, cell.covariates, number]
    rng = np.random.default_rng([*seed, 2**20])
    with open_bed(folder / "gapless.bed") as train, open_bed(folder / "test.bed") as test:
        causal = np.sort(rng.choice(train.sid_count, cell.effects, replace=False))
        calls = np.vstack([bed.read(np.s_[:, causal], dtype="float32", num_threads=1) for bed in (train, test)])
        count = train.iid_count
    deviations = calls.std(axis=0)
    genetic = _unit(calls @ (rng.standard_normal(cell.effects) / np.sqrt(deviations)).astype(np.float32))
    if cell.shape == ONE_VARIANT:
        genetic = _unit(genetic + np.sqrt(2) * _unit(calls[:, np.argmax(deviations)]))
    known = np.column_stack([rng.standard_normal(len(genetic)), rng.random(len(genetic)) < 0.5])
    return Drawn(cell, count, causal, genetic, known, seed)


def _unit(values):
    return (values - values.mean(dtype=float)).astype(float) / values.std(dtype=float)
