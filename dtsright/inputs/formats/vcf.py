"""VCF and BCF, through cyvcf2. The calls are copied once to a temporary VCF Zarr, which is then read as any other."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from dtsright.extras import require
from dtsright.inputs.formats import vcf_zarr
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.variants.names import variants
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.zarr_array import FORMAT_KEY
from dtsright.messages import warn
from dtsright.progress import Progress, report

CHUNK_CALLS = 2**20
WIDTHS = {"GT": 2, "DS": 1, "GP": 3}  # the values of a call that are kept
BLOCK_MARK, END_BYTES = b"BC\x02\x00", 28  # bgzip's blocks have the first at byte 12, and it ends with an empty one
WHOLE = "Convert it to VCF Zarr instead, with vcf2zarr convert."


def read(request: FileRequest) -> LabelledMatrix:
    cyvcf2, path = require("cyvcf2", "vcf", "VCF"), request.path
    cyvcf2.cyvcf2.set_htslib_log_level(0)  # it would remark on each line that the header does not foresee
    _require_end(path)
    try:
        reader = cyvcf2.VCF(path)
    except Exception as error:  # the library raises nothing narrower
        raise ValueError(f"{path} is not VCF, or its header is damaged or names a sample twice ({error}).") from None
    folder = tempfile.mkdtemp(prefix="dtsright-")
    try:
        source = _copied(reader, request, folder)
    except BaseException:
        shutil.rmtree(folder)
        raise
    finally:
        reader.close()
    weakref.finalize(source.matrix, shutil.rmtree, folder, ignore_errors=True)
    # A checkpoint knows the chunks by their dates, which must be the same at the next opening.
    status = os.stat(path)
    for chunk in Path(folder).rglob("*"):
        os.utime(chunk, ns=(status.st_atime_ns, status.st_mtime_ns))
    return source


def _require_end(path: str) -> None:
    """The library reads a file that was cut between two blocks as if it were whole."""
    with open(path, "rb") as file:
        is_blocked = file.read(16)[12:] == BLOCK_MARK
        file.seek(max(os.path.getsize(path) - END_BYTES, 0))
        if is_blocked and file.read(16)[12:] != BLOCK_MARK:
            raise ValueError(f"{path} is truncated: it lacks the last block that bgzip writes. Copy it again.")


def _copied(reader: Any, request: FileRequest, folder: str) -> LabelledMatrix:
    if not (samples := len(reader.samples)):
        raise ValueError(f"{request.path} has no samples, only sites. Use a VCF with genotypes.")
    records, height, sites = _records(reader, request.path), max(CHUNK_CALLS // samples, 1), list[tuple]()
    group, arrays, lacking = zarr.open_group(folder, mode="w"), dict[str, zarr.Array](), 0
    while batch := list(islice(records, height)):
        arrays = arrays or {field: _new_array(group, field, height, samples) for field in _fields(batch[0], request)}
        for field, array in arrays.items():
            array.append(np.array([_values(record, field, samples, request.path) for record in batch], array.dtype))
        lacking += sum(next(iter(arrays)) not in each.FORMAT for each in batch)
        sites += [(each.ID or ".", each.CHROM, each.POS, ",".join(each.ALT) or ".", each.REF) for each in batch]
        report(
            Progress(
                f"Reading {os.path.basename(request.path)}", 0, len(sites), len(sites) + height * (len(batch) == height)
            )
        )
    if not sites:
        raise ValueError(f"{request.path} has a header but no variants.")
    if lacking:
        warn(
            f"{lacking:,} of the {len(sites):,} variants in {request.path} lack the field {next(iter(arrays))}, and so "
            "have no values. Name another field with --variable, or give every variant the same one."
        )
    variable = _stored_name(next(iter(arrays)))
    matrix = vcf_zarr.calls_of(zarr.open_group(folder, mode="r"), variable)
    features = variants(*map(list, zip(*sites, strict=True))).assign(ref_known=True)
    return LabelledMatrix(
        matrix, as_text(reader.samples), features, variable=variable if "GT" not in [*arrays][:1] else None
    )


def _records(reader: Any, path: str) -> Iterator[Any]:
    place = "its first variant"
    try:
        for record in reader:
            yield record
            place = f"the line after {record.CHROM}:{record.POS}"
    except Exception:
        raise ValueError(f"{path} is truncated or damaged, at {place}. Copy it again, or correct that.") from None


def _fields(first: Any, request: FileRequest) -> list[str]:
    """The one that is X; and the calls, which tell the ploidy of dosages."""
    fitted = [request.fitted_variable] * str(request.fitted_variable).startswith("call_")
    names = [*fitted, "GT", "DS"] if request.variable is None else [request.variable]
    wanted = [str(name).removeprefix("call_").replace("genotype", "GT") for name in names]
    if not (found := [name for name in wanted if name in first.FORMAT and name in WIDTHS]):
        raise ValueError(
            f"{request.path} has the fields {', '.join(first.FORMAT)}, and {' or '.join(wanted)} is wanted. "
            f"--variable can name one of {', '.join(WIDTHS)}."
        )
    return list(dict.fromkeys([found[0], *["GT"] * ("GT" in first.FORMAT)]))


def _stored_name(field: str) -> str:
    return "call_genotype" if field == "GT" else f"call_{field}"


def _new_array(group: zarr.Group, field: str, height: int, samples: int) -> zarr.Array:
    shape = (samples, WIDTHS[field]) if WIDTHS[field] > 1 else (samples,)
    return group.create_array(
        _stored_name(field), shape=(0, *shape), chunks=(height, *shape), dtype=np.int8 if field == "GT" else np.float32,
        compressors=BloscCodec(cname="lz4", shuffle="bitshuffle"), attributes={FORMAT_KEY: 1},
        config={"write_empty_chunks": True},
    )  # fmt: skip


def _values(record: Any, field: str, samples: int, path: str) -> np.ndarray:
    """As VCF Zarr has them, but with one dosage for all the alternate alleles."""
    width, padding = WIDTHS[field], vcf_zarr.PADDING if field == "GT" else np.nan
    if field not in record.FORMAT:
        values = np.full((samples, width), vcf_zarr.MISSING if field == "GT" else np.nan)
    else:
        values = record.genotype.array()[:, :-1] if field == "GT" else record.format(field)
    if field != "GT" and values.dtype.kind != "f":
        raise ValueError(f"The header of {path} does not declare {field} as a Float. Add its ##FORMAT line.")
    if field == "DS":
        return np.where(np.isnan(values[:, 0]), np.nan, np.nansum(values, axis=1))
    if values.shape[1] > width or (field == "GT" and len(record.ALT) > np.iinfo(np.int8).max):
        raise ValueError(f"{path} has more alleles in {field} than fit, at {record.CHROM}:{record.POS}. {WHOLE}")
    return (
        values
        if values.shape[1] == width
        else np.pad(values, [(0, 0), (0, width - values.shape[1])], constant_values=padding)
    )
