"""A realistic cohort: coalescent genotypes in the formats that biobanks use, and traits on them. Kept between runs.

20 chromosomes of 12.5 Mb from a population of 10,000, each with 5,000 variants of frequency above 1%. 20,000 samples
to train, with 0.5% of their calls missing, and 4,000 to test. It needs msprime, and plink2 on the PATH.
The dense cohort has as many variants, as close together as imputed ones, and with the long LD of a cold spot.
"""

import hashlib
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed

from benchmarks.report import SCRATCH, arguments, pool
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.passes.engine import Engine
from dtsright.passes.predictions import predict

CHROMOSOMES, VARIANTS, TRAIN, TEST = 20, 5000, 20_000, 4000
MISSING_RATE = 0.005
ARRAY, DENSE = (12.5e6, 1e-8), (3e6, 1e-9)  # a chromosome's length, and its rate of recombination
SPLIT_GENERATIONS = 1500  # between populations: an Fst of about 0.07, as between continents
MAGIC = b"\x6c\x1b\x01"


def packed(calls: np.ndarray) -> bytes:
    """Variants by samples, with -1 for a missing call, as the body of a .bed."""
    codes = np.array([3, 2, 0, 1], np.uint8)[calls]
    codes = np.pad(codes, ((0, 0), (0, -codes.shape[1] % 4)))
    return (codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6).tobytes()


def write_labels(prefix: Path, samples: range, chromosomes: np.ndarray, positions: np.ndarray, first: int = 0) -> None:
    prefix.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in samples))
    lines = (
        f"{c}\trs{j}\t0\t{at}\tA\tG\n" for j, (c, at) in enumerate(zip(chromosomes, positions, strict=True), first)
    )
    prefix.with_suffix(".bim").write_text("".join(lines))


def chromosome(
    populations: int, number: int, sizes: tuple[int, ...] = (), dense: bool = False
) -> tuple[np.ndarray, dict[str, bytes]]:
    """The populations are of one size, and mixed; or of these ``sizes``, and in order."""
    import msprime

    rng, demography = np.random.default_rng([populations, number]), msprime.Demography()
    names = [demography.add_population(initial_size=10_000).name for _ in range(populations + (populations > 1))]
    if populations > 1:
        demography.add_population_split(SPLIT_GENERATIONS, derived=names[:-1], ancestral=names[-1])
    length, recombination = DENSE if dense else ARRAY
    trees = msprime.sim_ancestry(
        dict(zip(names, sizes or [(TRAIN + TEST) // populations] * populations, strict=False)),
        demography=demography, sequence_length=length, recombination_rate=recombination, random_seed=number,
    )  # fmt: skip
    trees = msprime.sim_mutations(trees, 1.25e-8, model="binary", random_seed=number)
    share = {
        site.id: tree.num_samples(site.mutations[0].node) / trees.num_samples
        for tree in trees.trees()
        for site in tree.sites()
        if len(site.mutations) == 1
    }
    chosen = np.sort(rng.choice([site for site in share if 0.01 < share[site] < 0.99], VARIANTS, replace=False))
    trees = trees.delete_sites(np.setdiff1d(np.arange(trees.num_sites), chosen))
    calls = np.array([(v.genotypes[::2] + v.genotypes[1::2]).astype(np.int8) for v in trees.variants(copy=False)])
    calls = calls if sizes else calls[:, np.random.default_rng(0).permutation(TRAIN + TEST)]
    gaps = calls[:, :TRAIN].copy()
    gaps.ravel()[rng.integers(gaps.size, size=round(MISSING_RATE * gaps.size))] = -1
    parts = {"train": gaps, "gapless": calls[:, :TRAIN], "test": calls[:, TRAIN:]}
    return trees.sites_position.astype(int) + 1, {name: packed(part) for name, part in parts.items()}


def cohort(scratch: str = SCRATCH, populations: int = 1, dense: bool = False) -> Path:
    """A folder with train.bed, the same without gaps as gapless.bed, and test.bed."""
    folder = Path(scratch) / f"{'dense' if dense else 'cohort'}{populations}"
    if (folder / "test.bim").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    with pool() as workers:
        positions, bodies = zip(
            *workers.map(partial(chromosome, populations, dense=dense), range(1, CHROMOSOMES + 1)), strict=True
        )
    for name, samples in {"train": range(TRAIN), "gapless": range(TRAIN), "test": range(TRAIN, TRAIN + TEST)}.items():
        (folder / f"{name}.bed").write_bytes(b"".join([MAGIC, *(body[name] for body in bodies)]))
        write_labels(folder / name, samples, np.repeat(np.arange(CHROMOSOMES) + 1, VARIANTS), np.concatenate(positions))
    return folder


def converted(folder: Path, name: str) -> Path:
    """train or gapless, as .pgen, .bgen, .vcz or our .zarr, each written by its own tool."""
    path = folder / name
    prefix = path.with_suffix("")
    plink = ["plink2", "--silent", "--bfile", prefix, "--out", prefix]
    commands = {
        ".pgen": [*plink, "--make-pgen"],
        ".bgen": [*plink, "--export", "bgen-1.2", "bits=8"],
        ".vcz": [sys.executable, "-m", "bio2zarr", "plink2zarr", "convert", "-Q", "-p", "2", prefix, path],
        ".zarr": [sys.executable, "-m", "dtsright", "convert", prefix.with_suffix(".bed"), path],
    }
    if not path.exists():
        subprocess.run(commands[path.suffix], check=True)
    return path


@dataclass(frozen=True)
class Trait:
    causal: np.ndarray
    y: np.ndarray  # of the training samples
    genetic: np.ndarray  # of the test samples


def trait(folder: Path, effects: int, noise: str = "normal", seed: int = 0, exponent: float = -0.5) -> Trait:
    """Normal effects times the variant's standard deviation to this power, which explain half of the variance.

    ``noise`` is "normal", "t" for 0.7 times t(2.2), or "cases" for the top tenth of the normal trait.
    """
    rng = np.random.default_rng([effects, seed])
    with open_bed(folder / "gapless.bed") as train, open_bed(folder / "test.bed") as test:
        causal = np.sort(rng.choice(train.sid_count, effects, replace=False))
        calls = np.vstack([bed.read(np.s_[:, causal], dtype="float32") for bed in (train, test)])
        count = train.iid_count
    genetic = calls @ (rng.standard_normal(effects) * calls.std(axis=0) ** exponent).astype(np.float32)
    genetic = (genetic - genetic.mean()).astype(float) / genetic.std() * np.sqrt(0.5)
    y = genetic[:count] + np.sqrt(0.5) * (rng.standard_t(2.2, count) if noise == "t" else rng.standard_normal(count))
    return Trait(causal, (y > np.quantile(y, 0.9)).astype(float) if noise == "cases" else y, genetic[count:])


def mosaic(source: Path, prefix: Path, samples: int, variants: range) -> None:
    """A .bed of any size. Each run of 1,000 variants is the source's, from samples drawn anew, four at a time."""
    width, labels = TRAIN // 4, pd.read_csv(source.with_suffix(".bim"), sep="\t", header=None)
    with open(prefix.with_suffix(".bed"), "wb") as file:
        file.write(MAGIC)
        for start in variants[::1000]:
            codes = np.fromfile(source, np.uint8, 1000 * width, offset=3 + start % len(labels) * width).reshape(
                -1, width
            )
            file.write(codes.take(np.random.default_rng(start).integers(width, size=samples // 4), axis=1).data)
    turn, at = np.divmod(variants, len(labels))
    write_labels(prefix, range(samples), labels[0].values[at], labels[3].values[at] + 13_000_000 * turn, variants.start)


def planted(X: object, effects: int, seed: int = 0) -> np.ndarray:
    """A trait like those of ``trait``, on any lazy matrix from ``open_data``."""
    rng = np.random.default_rng(seed)
    matrix = as_labelled(X).matrix
    columns = np.sort(rng.choice(matrix.shape[1], effects, replace=False))
    with Engine(matrix) as engine:
        (genetic,), _ = predict(engine, columns, rng.standard_normal((1, effects)), np.zeros((1, effects)))
    return (genetic - genetic.mean()) / genetic.std() + rng.standard_normal(len(genetic))


def fingerprint(y: np.ndarray) -> str:
    """Names the file in which a slow peer's result for this trait is kept."""
    return hashlib.sha256(y.round(6).tobytes()).hexdigest()[:12]


def write_traits(path: Path, **traits: np.ndarray) -> Path:
    table = pd.DataFrame(traits).rename(index="s{}".format)
    table.insert(0, "IID", table.index)
    table.to_csv(path, sep="\t", index_label="FID", na_rep="NA")
    return path


if __name__ == "__main__":
    options = arguments(__doc__, scratch=SCRATCH)
    for name in ("train.pgen", "gapless.pgen", "train.bgen", "train.vcz"):
        print(converted(cohort(options.scratch), name))
