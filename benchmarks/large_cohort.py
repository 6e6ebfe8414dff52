"""The large cohort: 160,000 samples by 80,000 variants (3.2 GB), resampled in segments from the realistic cohort.

Its traits have covariates, and 5% of their responses are missing. Files are kept between runs.
"""

import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dtsright
from benchmarks.cohort import cohort, mosaic, write_traits
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.passes.engine import Engine
from dtsright.passes.predictions import predict

SAMPLES, VARIANTS, COVARIATES = 160_000, 80_000, 20
MISSING_RESPONSES = 0.05
COVARIATE_EFFECT = 0.1  # the standard deviation of each one's
IMPUTATION_ERROR = 0.15  # the most by which a dosage is off its call


@dataclass(frozen=True)
class Study:
    source: Path
    traits: Path
    covariates: Path
    causal: np.ndarray
    test: Path  # other samples, with the source's variants first
    genetic: np.ndarray  # of those

    def open(self) -> object:
        return dtsright.open_data(self.source, self.traits, covariate_file=self.covariates)

    def r2(self, model: object) -> float:
        """Of the features' part with the genetic value, in the other samples."""
        return float(
            np.corrcoef(_scores(self.test, model.support_, model.coef_[model.support_]), self.genetic)[0, 1] ** 2
        )


def _scores(source: Path, columns: np.ndarray, effects: np.ndarray) -> np.ndarray:
    with Engine(as_labelled(dtsright.open_data(source).X).matrix) as engine:
        return predict(engine, columns, effects[None], np.zeros((1, len(columns))))[0][0]


def large_cohort(scratch: str, samples: int = SAMPLES, variants: int = VARIANTS) -> Path:
    """A folder with train.bed, and the same without missing calls as gapless.bed."""
    folder = Path(scratch) / f"large{samples}x{variants}"
    if not (folder / "gapless.bim").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("train", "gapless"):
            mosaic(cohort(scratch) / f"{name}.bed", folder / name, samples, range(variants))
    return folder


def study(folder: Path, effects: int, noise: str = "normal", covariates: int = COVARIATES, seed: int = 0) -> Study:
    """Effects as in ``cohort.trait``. ``noise`` is "normal", "t" for 0.7 times t(1.5), or the share of cases."""
    rng, test = np.random.default_rng([effects, seed]), cohort(str(folder.parent)) / "test.bed"
    samples, variants = dtsright.open_data(folder / "gapless.bed").X.shape
    causal = np.sort(rng.choice(variants, effects, replace=False))
    deviations = dtsright.open_data(test, extract=[f"rs{j}" for j in causal]).X.values.std(axis=0)
    sizes = rng.standard_normal(effects) / np.sqrt(deviations)
    known = np.random.default_rng(covariates).standard_normal((covariates, samples)).round(5)
    table, traits = folder / f"covariates{covariates}.tsv", folder / f"trait{effects}-{noise}-{covariates}-{seed}.tsv"
    if not table.exists():
        write_traits(table, **{f"c{number}": values for number, values in enumerate(known)})
    if not traits.exists():
        genetic = _scores(folder / "gapless.bed", causal, sizes)
        errors = 0.7 * rng.standard_t(1.5, samples) if noise == "t" else rng.standard_normal(samples)
        y = np.sqrt(0.5) * ((genetic - genetic.mean()) / genetic.std() + errors)
        y += COVARIATE_EFFECT * rng.standard_normal(covariates) @ known
        if noise not in ("normal", "t"):
            y = (y > np.quantile(y, 1 - float(noise))).astype(float)
        write_traits(traits, y=np.where(rng.random(samples) < MISSING_RESPONSES, np.nan, y.round(6)))
    return Study(folder / "train.bed", traits, table, causal, test, _scores(test, causal, sizes))


def imputed(folder: Path) -> Path:
    """A PGEN in which every call of gapless.bed has become a dosage near it."""
    import pgenlib

    path, X = folder / "imputed.pgen", dtsright.open_data(folder / "gapless.bed").X
    if not path.with_suffix(".psam").exists():
        matrix, rng = as_labelled(X).matrix, np.random.default_rng(0)
        errors = IMPUTATION_ERROR * rng.random(2 * X.shape[0], np.float32) ** 4  # mostly small, as imputation's are
        with pgenlib.PgenWriter(bytes(path), *X.shape, nonref_flags=False, dosage_present=True) as writer:
            for column in range(X.shape[1]):
                calls = matrix.read(slice(0, X.shape[0]), slice(column, column + 1))[:, 0]
                error = errors[rng.integers(X.shape[0]) :][: X.shape[0]]
                writer.append_dosages(np.abs(calls - error))
        labels = ["--bfile", folder / "gapless", "--make-just-pvar", "--make-just-psam", "--out", path.with_suffix("")]
        subprocess.run(["plink2", "--silent", *labels], check=True)
    return path
