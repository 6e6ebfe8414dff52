"""The notebooks' input files: the real ones if DTSRIGHT_DATA names a folder, and simulated stand-ins if not."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed
from sklearn.decomposition import PCA

SAMPLE_FIELDS = ["fid", "iid", "sex"]
VARIANT_FIELDS = ["chromosome", "sid", "bp_position", "allele_1", "allele_2"]


def gdsc(work: Path) -> Path:
    """The folder that holds methylation.csv and ic50.csv."""
    return _real("gdsc") or _simulate_gdsc(work)


def mouse(work: Path) -> None:
    """Lay the mice out in ``work`` as a cohort usually comes: chr*.bed, traits.tsv and covariates.tsv."""
    folder = _real("mouse") or _simulate_mouse(work)
    with open_bed(folder / "mouse_hs1940.bed") as bed:
        calls = bed.read()
        samples = {name: getattr(bed, name) for name in SAMPLE_FIELDS}
        variants = pd.DataFrame({name: getattr(bed, name) for name in VARIANT_FIELDS})
    variants["bp_position"] = variants.bp_position.clip(lower=0)  # PLINK drops a variant whose position is negative
    for chromosome, part in variants.groupby("chromosome"):
        to_bed(work / f"chr{chromosome}.bed", calls[:, part.index], samples | part.to_dict("list"))

    ids = pd.DataFrame({"FID": samples["fid"], "IID": samples["iid"]})
    cd8 = pd.read_csv(folder / "mouse_hs1940.pheno.txt", sep="\t", header=None)[0]
    ids.assign(cd8=cd8).to_csv(work / "traits.tsv", sep="\t", index=False, na_rep="NA")
    components = PCA(3, random_state=0).fit_transform(np.nan_to_num(calls - np.nanmean(calls, axis=0)))
    covariates = ids.assign(sex=samples["sex"]).join(pd.DataFrame(components, columns=["PC1", "PC2", "PC3"]))
    covariates.to_csv(work / "covariates.tsv", sep="\t", index=False)


def _real(name: str) -> Path | None:
    root = os.environ.get("DTSRIGHT_DATA")
    if not root:
        print("SIMULATED STAND-IN: DTSRIGHT_DATA is not set, so no result below is about the real data.")
        return None
    folder = Path(root) / name
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no {folder}. Put the files there, or unset DTSRIGHT_DATA to simulate them.")
    print("Real data, from DTSRIGHT_DATA.")
    return folder


def _simulate_gdsc(folder: Path, lines: int = 300, sites: int = 100, drugs: int = 8) -> Path:
    """Skewed features. Each drug depends on three of the same eight, and a tenth of the responses are missing."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.beta(0.3, 2, (lines, sites))).add_prefix("site").rename(index="line{}".format)
    effects = np.zeros((sites, drugs))
    for drug in range(drugs):
        effects[rng.choice(8, 3, replace=False), drug] = rng.choice([-3, 3], 3)
    Y = (X @ effects + rng.standard_t(2.5, (lines, drugs))).mask(rng.random((lines, drugs)) < 0.1)
    Y.columns = [f"GDSC:{277 + drug}" for drug in range(drugs)]
    X.to_csv(folder / "methylation.csv")
    Y.sample(frac=1, random_state=0).T.to_csv(folder / "ic50.csv", na_rep="NA")
    return folder


def _simulate_mouse(folder: Path, mice: int = 800, chromosomes: int = 4, each: int = 150) -> Path:
    """Linked variants. The trait has three large effects, many small ones, and a difference between the sexes."""
    rng = np.random.default_rng(0)
    count = chromosomes * each
    haplotypes = rng.random((2, mice, count)) < 0.3
    for variant in range(count):
        if variant % 10:  # in blocks of ten, an allele mostly repeats its neighbour's
            linked = rng.random((2, mice)) < 0.98
            haplotypes[linked, variant] = haplotypes[linked, variant - 1]
    calls, sex = haplotypes.sum(axis=0, dtype=np.int8), rng.integers(1, 3, mice)
    effects = rng.normal(0, 0.03, count)
    effects[[45, 222, 504]] = 0.6, -0.5, 0.8
    properties = {
        "sex": sex,
        "chromosome": np.repeat(np.arange(chromosomes) + 1, each).astype(str),
        "bp_position": np.tile(np.arange(each) + 1, chromosomes) * 100_000,
        "allele_1": ["A"] * count,
        "allele_2": ["G"] * count,
    }
    to_bed(folder / "mouse_hs1940.bed", calls, properties)
    np.savetxt(folder / "mouse_hs1940.pheno.txt", calls @ effects + 0.3 * sex + rng.standard_t(4, mice))
    return folder
