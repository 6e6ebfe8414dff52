"""The standard association tools: Debian's bolt-lmm, plink2 and gemma."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cohort import fingerprint, write_traits

ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}


def _bolt(bed: Path, y: np.ndarray, output: str, *flags: str) -> pd.DataFrame:
    """The table that the option ``output`` writes. BOLT-LMM is slow, so that is kept beside the genotypes."""
    stem = bed.with_name(f"bolt-{bed.stem}-{fingerprint(y)}-{output}")
    if not (kept := stem.with_suffix(".kept")).exists():
        traits = write_traits(stem.with_suffix(".tsv"), y=y)
        inputs = ["--bfile", bed.with_suffix(""), "--phenoFile", traits, "--phenoCol", "y", "--LDscoresUseChip"]
        files = {name: stem.with_suffix(f".{name}") for name in ("statsFile", output)}
        with stem.with_suffix(".log").open("w") as log:
            words = ["bolt", *inputs, *flags, *(f"--{name}={path}" for name, path in files.items())]
            subprocess.run(words, env=ONE_THREAD, stdout=log, stderr=log, check=True)
        files[output].rename(kept)
    return pd.read_csv(kept, sep="\t")


def bolt(bed: Path, y: np.ndarray) -> np.ndarray:
    """χ² by BOLT-LMM's mixture model."""
    table = _bolt(bed, y, "statsFile", "--lmm", "--verboseStats")
    return table.get("CHISQ_BOLT_LMM", table["CHISQ_BOLT_LMM_INF"]).to_numpy()


def bolt_weights(bed: Path, y: np.ndarray) -> np.ndarray:
    """That model's posterior means. The tests that it must make on the way are cut to the fewest."""
    fewest = "--numLeaveOutChunks=2", "--numCalibSnps=2"
    return _bolt(bed, y, "predBetasFile", "--lmmForceNonInf", "--h2gGuess=0.5", *fewest)["BETA"].to_numpy()


def plink2(bed: Path, y: np.ndarray, columns: np.ndarray) -> pd.DataFrame:
    """β and z at some of the cohort's columns, by its linear test, or for 0 and 1 its logistic one."""
    with tempfile.TemporaryDirectory() as folder:
        traits, listed = write_traits(Path(folder, "y.tsv"), y=y + np.isin(y, (0, 1)).all()), Path(folder, "ids")
        listed.write_text("".join(f"rs{column}\n" for column in columns))
        inputs = ["--bfile", bed.with_suffix(""), "--pheno", traits, "--extract", listed, "--out", f"{folder}/tests"]
        subprocess.run(
            ["plink2", "--silent", *inputs, "--glm", "allow-no-covars", "omit-ref", "cols=+beta"], check=True
        )
        table = pd.read_csv(next(Path(folder).glob("tests.*.glm.*")), sep="\t")
    return pd.DataFrame({"beta": table["BETA"], "z": table["BETA"] / table["SE"]})


def gemma(bed: Path, y: np.ndarray) -> pd.Series:
    """The exact mixed model, with each chromosome left out of the kinship in turn. It gives χ² by variant's id."""
    labels, found = pd.read_csv(bed.with_suffix(".bim"), sep=r"\s+", header=None), []
    with tempfile.TemporaryDirectory() as folder:
        pd.Series(y).to_csv(Path(folder, "y.txt"), header=False, index=False, na_rep="NA")
        common = ["gemma", "-bfile", bed.absolute().with_suffix(""), "-p", "y.txt", "-snps", "listed.txt"]
        for chromosome in labels[0].unique():
            steps = (
                (~(own := labels[0] == chromosome), ["-gk", "1"]),
                (own, ["-k", "output/result.cXX.txt", "-lmm", "1"]),
            )
            for listed, flags in steps:
                labels[1][listed].to_csv(Path(folder, "listed.txt"), header=False, index=False)
                subprocess.run([*common, *flags], cwd=folder, env=ONE_THREAD, capture_output=True, check=True)
            found.append(pd.read_csv(Path(folder, "output", "result.assoc.txt"), sep="\t", index_col="rs"))
    return (table := pd.concat(found))["beta"] ** 2 / table["se"] ** 2
