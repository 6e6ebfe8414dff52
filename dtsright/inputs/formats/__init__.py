"""One file per format. To add one, write ``read(request) -> LabelledMatrix`` and list its file here."""

import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from dtsright.extras import finish_imports
from dtsright.inputs.formats.request import FileRequest
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.remote import named

# Each is imported when it is needed, as some bring in large libraries.
BY_SUFFIX = {
    **dict.fromkeys([".bed", ".bim", ".fam"], "plink"),
    **dict.fromkeys([".pgen", ".pvar", ".psam"], "pgen"),
    **dict.fromkeys([".parquet", ".pq", ".parq"], "parquet"),
    **dict.fromkeys([".vcf", ".bcf"], "vcf"),
    ".bgen": "bgen",
    ".gct": "gct",
    ".h5ad": "ann_data",
    ".zip": "zarr_dialects",
}
GENOTYPES = (".bed", ".pgen", ".bgen")
TEXT = (".csv", ".tsv", ".txt", ".raw", ".traw")
COMPRESSED = re.compile(r"\.(b?gz|zst)$", re.IGNORECASE)
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
ELSEWHERE = {
    ".xlsx": "Excel serves only for a phenotype table. Save this one as CSV.",
    **dict.fromkeys([".ped", ".map"], "Convert it first: plink2 --pedmap {stem} --make-pgen --out {stem}"),
    **dict.fromkeys([".tped", ".tfam"], "Convert it first: plink2 --tfile {stem} --make-pgen --out {stem}"),
    ".gen": "Convert it first: plink2 --gen {path} ref-last --sample {stem}.sample --make-pgen --out {stem}",
    ".haps": "Convert it first: plink2 --haps {path} --sample {stem}.sample --make-pgen --out {stem}",
}


def identify(name: str) -> tuple[str, str]:
    """The path that a name stands for, and its format."""
    if "://" in name:
        return (url := named(name)), _remote_format(Path(COMPRESSED.sub("", url)))
    path = _resolved(Path(name).expanduser())
    if path.is_dir():
        is_zarr = any((path / file).exists() for file in ZARR_METADATA)
        has_parquet = not is_zarr and any(BY_SUFFIX.get(file.suffix.lower()) == "parquet" for file in path.rglob("*"))
        return str(path), "parquet" if has_parquet else "zarr_dialects"
    plain = Path(COMPRESSED.sub("", str(path)))
    if cure := ELSEWHERE.get(plain.suffix.lower()):
        raise ValueError(f"{path} cannot be read directly. {cure.format(path=path, stem=plain.with_suffix(''))}")
    return str(path), BY_SUFFIX.get(plain.suffix.lower(), "delimited")


def _remote_format(plain: Path) -> str:
    suffix = plain.suffix.lower()
    if (kind := BY_SUFFIX.get(suffix)) == "plink":
        return kind
    if kind in ("pgen", "bgen"):
        given = f"--pfile {plain.stem}" if kind == "pgen" else f"--bgen {plain.name} ref-first"
        raise ValueError(
            f"{plain.name} is remote, and the library for {kind.upper()} reads only local files. Download it to a "
            f"disk that every worker sees, or mount the bucket there. Or, if hard calls will do, upload a .bed, which "
            f"is read in place: plink2 {given} --make-bed"
        )
    if suffix in (*BY_SUFFIX, *ELSEWHERE, *TEXT):
        raise ValueError(
            f"{plain.name} is remote, and only a Zarr store or a .bed can be read from afar. "
            "Download it, and name the local copy."
        )
    return "zarr_dialects"


def read_file(request: FileRequest) -> LabelledMatrix:
    finish_imports()
    path, kind = identify(request.path)
    if request.sample_file and kind != "bgen":
        raise ValueError(f"A sample file is for BGEN, which {request.path} is not. Leave out --sample-file.")
    return import_module(f"{__name__}.{kind}").read(replace(request, path=path))


def _resolved(path: Path) -> Path:
    """Genotypes may also be named by their prefix, or by a directory that holds only one set."""
    if path.is_dir():
        sets = [file for file in path.iterdir() if file.suffix.lower() in GENOTYPES]
        return sets[0] if len(sets) == 1 else path
    for suffix in ("", *GENOTYPES, *map(str.upper, GENOTYPES)):
        if (found := Path(f"{path}{suffix}")).exists():
            return found
    raise FileNotFoundError(f"There is no file or store at {path}. Check the path.")
