"""A small cohort, written in each genotype format by that format's own tool."""

import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from helpers import command


@dataclass(frozen=True)
class Cohort:
    calls: np.ndarray  # (samples, variants) counts of ALT, NaN where missing
    samples: pd.DataFrame  # FID, IID
    variants: pd.DataFrame  # chromosome, position, id, ref, alt
    y: np.ndarray

    def take(self, rows=slice(None), columns=slice(None)):
        samples, variants = (
            t.iloc[at].reset_index(drop=True) for t, at in ((self.samples, rows), (self.variants, columns))
        )
        return Cohort(self.calls[rows][:, columns], samples, variants, self.y[rows])

    def changed(self, at, **fields):
        variants = self.variants.copy()
        for name, value in fields.items():
            variants.loc[at, name] = value
        return replace(self, variants=variants)

    def swapped(self, mask):
        v = self.variants
        variants = v.assign(ref=v.ref.mask(mask, v.alt), alt=v.alt.mask(mask, v.ref))
        return replace(self, calls=np.where(mask, 2 - self.calls, self.calls), variants=variants)

    def write(self, path, haploid=None):
        """``haploid`` marks calls that a VCF holds as one allele."""
        path, v = Path(path), self.variants
        if path.suffix == ".vcz":
            return self._vcf_zarr(path, haploid)
        fields = {
            "sid": v.id,
            "chromosome": v.chromosome,
            "bp_position": v.position,
            "allele_1": v.alt,
            "allele_2": v.ref,
        }
        fields |= {name.lower(): values for name, values in self.samples.items()}
        to_bed(path.with_suffix(".bed"), np.ascontiguousarray(self.calls), fields)
        prefix = path.with_suffix("")
        if output := {".pgen": ["--make-pgen"], ".bgen": ["--export", "bgen-1.2", "bits=8"]}.get(path.suffix):
            plink2("--bfile", prefix, "--out", prefix, *output)
        if path.suffix == ".zarr":
            command("convert", path.with_suffix(".bed"), path)
        return path

    def _vcf_zarr(self, path, haploid):
        import bio2zarr.vcf

        codes = np.nan_to_num(self.calls, nan=3).astype(int)
        calls = np.where(haploid, np.array(["0", "1", "1", "."])[codes], np.array(["0/0", "0/1", "1/1", "./."])[codes])
        lines = ["##fileformat=VCFv4.2", *(f"##contig=<ID={name}>" for name in self.variants.chromosome.unique())]
        lines.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="">')
        lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *self.samples.IID]))
        files = {name: path.with_suffix(f".{name}.vcf") for name in self.variants.chromosome}  # unindexed, so one each
        for name, file in files.items():
            own = (self.variants.chromosome == name).values
            records = zip(self.variants.values[own], calls.T[own], strict=True)
            file.write_text(
                "\n".join(lines + ["\t".join([*map(str, v), ".\t.\t.\tGT", *row]) for v, row in records]) + "\n"
            )
        chunks = {"variants_chunk_size": 40, "samples_chunk_size": 250}
        bio2zarr.vcf.convert(list(files.values()), path, worker_processes=0, **chunks)
        return path


def vcf_zarr(path, ids, records, fields="GT"):
    """Each record is chromosome, position, id, REF, ALT and a cell for each sample."""
    import bio2zarr.vcf

    kinds = {"GT": "1,Type=String", "DS": "A,Type=Float", "GP": "G,Type=Float", "AD": "R,Type=Integer"}
    lines = ["##fileformat=VCFv4.3", *(f"##contig=<ID={name}>" for name in {record[0] for record in records})]
    lines += [f'##FORMAT=<ID={name},Number={kinds[name]},Description="">' for name in fields.split(":")]
    lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids]))
    lines += ["\t".join([*map(str, site), ".\t.\t.", fields, *cells]) for *site, cells in records]
    (text := Path(path).with_suffix(".vcf")).write_text("\n".join(lines) + "\n")
    bio2zarr.vcf.convert([text], path, worker_processes=0)
    return path


def hard_calls(rng, samples, frequencies):
    shape = samples, len(frequencies)
    return sum((rng.random(shape, np.float32) < frequencies).astype(np.int8) for _ in range(2))


def small_cohort(n=401, p=60, seed=0, gaps=0.02):
    """With effects of 1 at variant 3 and -1 at variant 50."""
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0.2, 0.7, p), (n, p)).astype(float)
    y = calls[:, 3] - calls[:, 50] + 0.7 * rng.standard_normal(n)
    calls[rng.random(calls.shape) < gaps] = np.nan
    samples = pd.DataFrame({"FID": [f"f{i // 4}" for i in range(n)], "IID": [f"s{i}" for i in range(n)]})
    at = np.arange(p)
    variants = {"chromosome": (1 + 2 * at // p).astype(str), "position": 100 + 10 * at, "id": [f"v{j}" for j in at]}
    return Cohort(calls, samples, pd.DataFrame(variants).assign(ref="G", alt="A").astype({"chromosome": object}), y)


def table(path, header=True, **columns):
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False, header=header, na_rep="NA")
    return path


def plink2(*arguments):
    subprocess.run(["plink2", "--silent", "--memory", "640", *arguments], check=True)


def populations(n=900, p=1500, count=3, fst=0.05, seed=0, gaps=0.01):
    """Balding and Nichols's model, and each sample's population. The response has that, and an effect at variant 3."""
    rng, cohort = np.random.default_rng(seed), small_cohort(n, p, seed)
    shared = rng.uniform(0.2, 0.8, p)
    frequencies = rng.beta(shared * (1 - fst) / fst, (1 - shared) * (1 - fst) / fst, (count, p))
    calls = rng.binomial(2, frequencies[origin := rng.integers(count, size=n)]).astype(float)
    y = calls[:, 3] + 1.5 * (origin == 1) + rng.standard_normal(n)
    calls[rng.random(calls.shape) < gaps] = np.nan
    return replace(cohort, calls=calls, y=y), origin
