"""Principal components beside plink2's, and what they and the warning do about false loci."""

import os
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import dtsright
from benchmarks import biobank, measure, real_data
from benchmarks.cohort import MAGIC, packed, write_labels
from benchmarks.large_cohort import large_cohort, study
from benchmarks.report import SCRATCH, arguments, pool, publish
from dtsright import TSRightRegressor, principal_components
from dtsright.estimators import training

CHROMOSOMES, VARIANTS, UNRELATED, SIBLING_PAIRS = 20, 2500, 10_000, 1500
SPLIT_GENERATIONS = 600  # an Fst of about 0.03
LEAST_FREQUENCY = 0.001
FOLDS = 5
POPULATION_SHARE = 0.05
NEAR, LINKED = 1_000_000, 0.1  # a selected variant is true within so many bases of a causal one, and at this r²


def chromosome(populations: int, number: int) -> tuple[np.ndarray, bytes]:
    import msprime

    rng, demography = np.random.default_rng([populations, number]), msprime.Demography()
    names = [demography.add_population(initial_size=10_000).name for _ in range(populations + 1)]
    demography.add_population_split(SPLIT_GENERATIONS, derived=names[:-1], ancestral=names[-1])
    founders = (UNRELATED + 2 * SIBLING_PAIRS) // populations
    trees = msprime.sim_ancestry(
        dict.fromkeys(names[:-1], founders),
        demography=demography, sequence_length=4e6, recombination_rate=2e-8, random_seed=number,
    )  # fmt: skip
    trees = msprime.sim_mutations(trees, 1e-8, model="binary", random_seed=number)
    alleles = np.array([variant.genotypes.astype(np.int8) for variant in trees.variants(copy=False)])
    chosen = np.flatnonzero(np.abs(alleles.mean(axis=1) - 0.5) < 0.5 - LEAST_FREQUENCY)
    chosen = np.sort(rng.choice(chosen, VARIANTS, replace=False))
    # The last founders of each population are couples, who give way to two children with a chromosome from each.
    haplotypes = np.arange(2 * founders * populations).reshape(populations, -1)
    couples = haplotypes[:, 2 * UNRELATED // populations :].reshape(-1, 4)
    children = couples[:, [0, 2, 0, 2]] + rng.integers(2, size=couples.shape)
    haplotypes[:, 2 * UNRELATED // populations :] = children.reshape(populations, -1)
    alleles = alleles[chosen][:, haplotypes.ravel()]
    return trees.sites_position[chosen].astype(int) + 1, packed(alleles[:, ::2] + alleles[:, 1::2])


def structured(scratch: str, populations: int) -> tuple[Path, np.ndarray]:
    """A .bed with LD, siblings and rare variants, and each sample's population."""
    path, count = Path(scratch) / f"structured{populations}.bed", UNRELATED + 2 * SIBLING_PAIRS
    if not path.with_suffix(".bim").exists():
        with pool() as workers:
            positions, bodies = zip(
                *workers.map(partial(chromosome, populations), range(1, CHROMOSOMES + 1)), strict=True
            )
        path.write_bytes(b"".join([MAGIC, *bodies]))
        write_labels(path, range(count), np.repeat(np.arange(CHROMOSOMES) + 1, VARIANTS), np.concatenate(positions))
    return path, np.arange(count) * populations // count


def thousand_genomes() -> tuple[str, np.ndarray]:
    folder = real_data.folder() / "humans" / "1000g_phase3"
    people = pd.read_csv(folder / "samples.tsv", sep="\t", index_col="IID")
    return str(folder / "chr*.bed"), people.superpop[dtsright.open_data(folder / "chr1.bed").samples.values].to_numpy()


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def traits(source: object, origin: np.ndarray, effects: int, heritability: float, draws: int) -> list:
    """Over the draws: the selected and the false variants, without components and with; and the warnings."""
    X, codes = dtsright.open_data(source).X, pd.factorize(origin)[0]
    calls = np.nan_to_num(X.values).astype(np.int8)
    places = pd.factorize(X.chromosome.values)[0] * 10**10 + X.position.values
    counts, warned = np.zeros((2, 2), int), 0
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        causal = rng.choice(X.shape[1], effects, replace=False)
        x = calls[:, causal].astype(np.float32)
        genetic = x @ (rng.standard_normal(effects) / np.sqrt(np.maximum(x.std(axis=0), 0.01)))
        y = np.sqrt(heritability) * standardised(genetic)
        y += np.sqrt(POPULATION_SHARE) * standardised(rng.standard_normal(codes.max() + 1)[codes])
        y += np.sqrt(1 - heritability - POPULATION_SHARE) * rng.standard_normal(len(y))
        for row, pcs in enumerate([0, "auto"] if codes.any() else [0]):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = TSRightRegressor(pcs=pcs).fit(X, y).support_
            warned += any("--pcs" in str(each.message) for each in caught)
            for column in found:
                near = causal[np.abs(places[causal] - places[column]) < NEAR]
                is_true = any(np.corrcoef(calls[:, column], calls[:, other])[0, 1] ** 2 > LINKED for other in near)
                counts[row] += [not is_true, 1]
    return [*(f"{false} of {total}" if total else None for false, total in counts), f"{warned} of {draws}"]


def false_loci(scratch: str, draws: int) -> list[list]:
    studies = {
        "Four populations, 30 effects": (*structured(scratch, 4), 30, 0.3),
        "One population, 3,000 effects": (*structured(scratch, 1), 3000, 0.5),
    }
    if "DTSRIGHT_DATA" in os.environ:
        studies["1000 Genomes, 10 effects"] = (*thousand_genomes(), 10, 0.3)
    return [[name, *traits(*settings, draws)] for name, settings in studies.items()]


def plink_command(source: Path, found: object, place: str, *options: str) -> list:
    np.savetxt(used := f"{place}/used", found.loadings.index, "%s")
    return [
        "plink2",
        "--threads",
        "2",
        "--bfile",
        source.with_suffix(""),
        "--extract",
        used,
        "--out",
        f"{place}/p",
        *options,
    ]


def exactness(place: str) -> list[list]:
    source, origin = thousand_genomes()
    data = dtsright.open_data(source)
    whole = Path(place, "whole.bed")
    whole.write_bytes(MAGIC + packed(np.nan_to_num(data.X.values.T, nan=-1).astype(np.int8)))
    write_labels(whole, range(len(origin)), data.chromosome.values, data.position.values)
    found = principal_components(X := dtsright.open_data(whole).X, 10)
    subprocess.run([*plink_command(whole, found, place, "--pca", "4"), "--silent"], check=True)
    theirs = pd.read_csv(f"{place}/p.eigenvec", sep="\t")
    rows = [
        [
            "Correlation with plink2's exact ones",
            *(f"{abs(np.corrcoef(found.scores[n], theirs[n])[0, 1]):.5f}" for n in found.scores.columns[:4]),
        ]
    ]
    folds, ids = np.random.default_rng(0).permutation(len(origin)) % FOLDS, X.samples.values
    cases = {"all variants": None, "a fifth absent": X.features.values[::5].tolist()}
    scales = np.zeros((len(cases), 4))
    for held in (folds == fold for fold in range(FOLDS)):
        found = principal_components(dtsright.open_data(whole, keep=ids[~held].tolist()).X, 10)
        centres = found.scores.groupby(origin[~held]).mean().to_numpy()[:, :4]
        for scale, absent in zip(scales, cases.values(), strict=True):
            scores = found.project(dtsright.open_data(whole, keep=ids[held].tolist(), exclude=absent).X)
            own = scores.groupby(origin[held]).mean().to_numpy()[:, :4]
            scale += (own * centres).sum(axis=0) / (centres**2).sum(axis=0) / FOLDS
    return rows + [[f"Held-out people's scale, {name}", *scale] for name, scale in zip(cases, scales, strict=True)]


def share_of_check(X: object, y: object, **inputs: object) -> tuple[float, float]:
    """Seconds of the check for structure, and of the default fit that has it."""
    seconds, original = [], training.structure_of

    def timed_check(*arguments: object) -> object:
        started = time.perf_counter()
        found = original(*arguments)
        seconds.append(time.perf_counter() - started)
        return found

    with patch.object(training, "structure_of", timed_check):
        whole, _ = measure.timed(partial(TSRightRegressor().fit, X, y, **inputs), 3)
    return float(np.median(seconds[1:])), whole


def speed(scratch: str, place: str) -> list[list]:
    (source, origin), folder = structured(scratch, 4), large_cohort(scratch)
    seconds, found = measure.timed(partial(principal_components, X := dtsright.open_data(source).X), 3)
    peer, _ = measure.command(*plink_command(source, found, place, "--pca", "10", "approx"), repeats=3)
    rows = [["Ten components, four populations", seconds, "`plink2 --pca 10 approx` on our thinned variants", peer]]
    whole, _ = measure.command(*measure.DTSRIGHT, "pca", source, "--out", f"{place}/pcs.tsv", "--force", repeats=3)
    rows.append(["The same by the whole command", whole, "the same", peer])
    check, fit = share_of_check(X, origin + np.random.default_rng(0).normal(0, 5, len(origin)))
    rows.append(["The check for structure, four populations", check, "the default fit", fit])
    unit, data = biobank.scan(folder, 3), study(folder, 15).open()
    measure.cache(folder / "train.bed")
    rows.append(
        [
            "Ten components, large cohort",
            measure.timed(partial(principal_components, data.X), 3, False)[0],
            "a scan",
            unit,
        ]
    )
    check, fit = share_of_check(data.X, data.y, covariates=data.covariates)
    rows.append(["The check for structure, large cohort", check, "the default fit", fit])
    return [[*row, row[1] / row[3]] for row in rows]


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, draws=20, parts="exact,loci,speed")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as place:
        if "exact" in options.parts and "DTSRIGHT_DATA" in os.environ:
            publish("components", ["1000 Genomes", "PC1", "PC2", "PC3", "PC4"], exactness(place), options.record)
        if "loci" in options.parts:
            header = ["Cohort", "False, without components", 'False, with `pcs="auto"`', "Warned"]
            publish("false-loci", header, false_loci(options.scratch, options.draws), options.record)
        if "speed" in options.parts:
            header = ["Work", "Seconds", "Beside", "Its seconds", "Ratio"]
            publish("components-speed", header, speed(options.scratch, place), options.record)


if __name__ == "__main__":
    main()
