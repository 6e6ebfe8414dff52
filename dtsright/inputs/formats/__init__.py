"""One file per format. To add one, write ``read(request) -> LabelledMatrix`` and list it here."""

import os
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import zarr

from dtsright.extras import require
from dtsright.inputs.formats import ann_data, delimited, gct, parquet, plink, vcf_zarr, zarr_store
from dtsright.inputs.request import Request
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.zarr_watch import METADATA, described, without_credentials


def _read_zip(request: Request) -> LabelledMatrix:
    """The store may be the whole archive, or one folder in it."""
    try:
        with zipfile.ZipFile(request.path) as archive:
            roots = [name.rpartition("/")[0] for name in archive.namelist() if name.rpartition("/")[2] in METADATA]
    except zipfile.BadZipFile:
        raise ValueError(f"{request.path} is truncated, or is not a zip archive. Copy it again.") from None
    if not roots:
        raise ValueError(f"{request.path} holds no Zarr store. Unzip it, and name the file within.")
    store = zarr.storage.ZipStore(os.path.abspath(request.path), mode="r")
    return _read_node(zarr.open(store=store, path=min(roots, key=len), mode="r", use_consolidated=False), request)


BY_SUFFIX: dict[str, Callable[[Request], LabelledMatrix]] = {
    ".bed": plink.read,
    ".bim": plink.read,
    ".fam": plink.read,
    ".gct": gct.read,
    ".h5ad": ann_data.read_h5ad,
    ".zip": _read_zip,
    **dict.fromkeys(parquet.SUFFIXES, parquet.read),
}
ZARR_DIALECTS = (vcf_zarr, ann_data)
ELSEWHERE = {
    ".vcf": "Convert it to VCF Zarr with bio2zarr first: vcf2zarr convert {path} {stem}.vcz",
    ".bcf": "Convert it to VCF Zarr with bio2zarr first: vcf2zarr convert {path} {stem}.vcz",
    ".pgen": "Convert it first: plink2 --pfile {stem} --make-bed --out {stem}",
    ".xlsx": "Excel serves only for a phenotype table. Save this one as CSV.",
}


def read_source(request: Request) -> LabelledMatrix:
    if "://" in request.path:
        return _read_zarr(request)
    path = _resolved(Path(request.path).expanduser())
    request = replace(request, path=str(path))
    if path.is_dir():
        if not any((path / name).exists() for name in METADATA) and parquet.parts(path):
            return parquet.read(request)
        return _read_zarr(replace(request, path=os.path.abspath(path)))
    plain = Path(re.sub(r"\.b?gz$", "", str(path), flags=re.IGNORECASE))
    if cure := ELSEWHERE.get(plain.suffix.lower()):
        raise ValueError(f"{path} cannot be read directly. {cure.format(path=path, stem=plain.with_suffix(''))}")
    return BY_SUFFIX.get(plain.suffix.lower(), delimited.read)(request)


def _resolved(path: Path) -> Path:
    """A PLINK fileset may also be named by its prefix, or by a directory that holds only one."""
    if path.is_dir():
        beds = [file for file in path.iterdir() if file.suffix.lower() == ".bed"]
        return beds[0] if len(beds) == 1 else path
    for found in (path, Path(f"{path}.bed"), Path(f"{path}.BED")):
        if found.exists():
            return found
    raise FileNotFoundError(f"There is no file or store at {path}. Check the path.")


def _read_zarr(request: Request) -> LabelledMatrix:
    location = request.path
    request = replace(request, path=without_credentials(location))  # for messages
    if location.startswith("s3://"):
        require("s3fs", "s3", "S3")
    try:
        # Consolidated metadata can be stale after a resize.
        node = zarr.open(store=location, mode="r", storage_options=request.storage_options, use_consolidated=False)
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no Zarr store at {request.path}. Check the path.") from None
    except Exception as error:  # object stores raise their own kinds
        raise OSError(f"Cannot open {request.path} as a Zarr store ({described(error)}).") from None
    return _read_node(node, request)


def _read_node(node: zarr.Group | zarr.Array, request: Request) -> LabelledMatrix:
    for dialect in ZARR_DIALECTS:
        if isinstance(node, zarr.Group) and dialect.recognises(node):
            return dialect.read(node, request)
    return zarr_store.read(node, request)
