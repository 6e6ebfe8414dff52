"""BGEN, read in place through the bgen package. Dosages count the first allele, which is ALT as plink2 writes it."""

import logging
import os
import tempfile
import threading
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dtsright.extras import require
from dtsright.files import StrPath, readable
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.ids import as_text, sample_ids
from dtsright.inputs.tables.plink_codes import as_in_plink_table, without_minus_nine
from dtsright.inputs.text.cells import parse_column
from dtsright.inputs.text.layout import checked_rows, read_rows
from dtsright.inputs.variants.names import listing, variants
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.packed import Genotypes, Index
from dtsright.matrix.stored_file import FileMatrix
from dtsright.messages import logger

_lock = threading.RLock()  # a reader has one position in its file


class BgenMatrix(FileMatrix):
    dtype = np.dtype(np.float32)
    holds_gil = True
    offsets: np.ndarray | None = None  # of the variants, as opening found them

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self._each(columns)[rows]

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        with _lock:
            return self._in_cache(self._each, rows, columns, None, rough)

    def _each(self, columns: Index) -> np.ndarray:
        variants = np.r_[columns].tolist()
        values: np.ndarray = np.empty((len(variants), self.shape[0]), self.dtype)
        with _lock, self.reading():
            reader, at_offset = _reader(self.path, self.version)
            for number, out in zip(variants, values, strict=True):
                known = at_offset and self.offsets is not None
                _first_allele(at_offset(int(self.offsets[number])) if known else reader[number], out)  # type: ignore[index]
        return values.T


def _first_allele(variant: Any, out: np.ndarray) -> None:
    np.subtract(ploidy := variant.ploidy, variant.alt_dosage, out=out)
    if ploidy.min() < 2:
        out[ploidy == 1] *= 2  # as PLINK counts a male's X


@lru_cache(maxsize=32)  # enough for a genome
def _reader(path: str, version: tuple[int, int]) -> tuple[Any, Any]:
    """A reader, which scans the whole file before it gives a variant by number; and a way to one by its offset.

    The library has no call for that, but a variant pickles as its class and its arguments, of which the offset is one.
    """
    variant = next(iter(reader := _unindexed(path)))
    with warnings.catch_warnings(action="ignore"):
        kind, (handle, offset, *others) = variant.__reduce__()
    return reader, (lambda at: kind(handle, at, *others)) if offset == variant.fileoffset else None


def _unindexed(path: str) -> Any:
    index = Path(f"{path}.bgi")
    if not index.exists():
        return _opened(path)
    # An index is in the order of the positions, not of the file, and belongs to one thread. A link has none beside it.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        link = Path(folder, "unindexed.bgen")
        try:
            link.symlink_to(path)
        except OSError:  # Windows asks for a privilege
            try:
                link.hardlink_to(path)
            except OSError as error:
                raise OSError(
                    f"{path} cannot be read beside its index, as no link to it can be made ({error.strerror}). Move "
                    f"{index.name} away, or set TMPDIR to a folder on the same drive."
                ) from None
        return _opened(link)


def _opened(path: StrPath) -> Any:
    # The library logs to the root logger, which would then give itself a handler, and print all that Dask logs.
    logging.root.addHandler(quiet := logging.NullHandler())
    try:
        return require("bgen", "bgen", "BGEN").BgenReader(path)
    finally:
        logging.root.removeHandler(quiet)


def read(request: FileRequest) -> LabelledMatrix:
    try:
        with _opened(request.path) as reader:
            count, inside = reader.header.nsamples, as_text(reader.samples) if reader.header.has_sample_ids else None
            records = [
                (
                    v.rsid if v.rsid not in ("", ".") else v.varid,
                    v.chrom,
                    v.pos,
                    v.alleles,
                    v.fileoffset,
                    v.next_variant_offset,
                )
                for v in reader
            ]
        if not records or records[-1][-1] > os.path.getsize(request.path):
            raise ValueError("it ends early")
    except (ValueError, IndexError, RuntimeError, MemoryError) as error:
        raise ValueError(f"{request.path} is truncated, or is not BGEN ({error}). Copy it again.") from None
    names, chromosomes, positions, alleles, offsets, _ = map(list, zip(*records, strict=True))
    if several := [name for name, own in zip(names, alleles, strict=True) if len(own) != 2]:
        raise ValueError(
            f"{request.path} has variants without exactly two alleles: {listing(several)}. Split them, or remove them."
        )
    features = variants(names, chromosomes, positions, *map(list, zip(*alleles, strict=True)))
    ids, annotations = _samples(request, count, inside)
    matrix = BgenMatrix(request.path, count, len(features))
    matrix.offsets = np.array(offsets)
    return LabelledMatrix(matrix, ids, features, annotations, plink=True)


def _samples(
    request: FileRequest, count: int, inside: np.ndarray | None
) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
    """Takes ids from the .sample file that was named or has the same name; or the BGEN; or the only .sample there."""
    path: StrPath = Path(request.path).with_suffix(".sample")
    if request.sample_file:
        path = readable(request.sample_file, "sample file")
    elif not os.path.exists(path):
        others = sorted(Path(path).parent.glob("*.sample"))
        if inside is None and len(others) != 1:
            beside = f" Beside it are {listing(other.name for other in others)}." * bool(others)
            logger.warning("%s has no sample ids. Name its .sample file with --sample-file.%s", request.path, beside)
        if inside is not None or len(others) != 1:
            return inside, {}
        logger.warning(
            "%s has no sample ids, so they are taken from %s. If that is wrong, pass --sample-file.",
            request.path,
            path := others[0],
        )
    rows = list(read_rows(os.fspath(path), request.encoding, " "))
    rows = rows and list(checked_rows(rows, len(rows[0][1]), str(path)))  # without comments, before they are counted
    if len(rows) != count + 2:
        raise ValueError(
            f"{path} lists {max(len(rows) - 2, 0)} samples under its header, but {request.path} holds {count}. "
            "It is truncated, or they do not belong together."
        )
    lines, cells = zip(*rows, strict=True)
    names, kinds, columns = cells[0], cells[1], [as_text(list(column)) for column in zip(*cells[2:], strict=True)]
    paired = len(names) > 1 and kinds[1] == "0" and names[1].lower() != "missing"
    ids = sample_ids(*columns[:2]) if paired else columns[0]
    annotations = {"FID": columns[0], "IID": columns[1]} if paired else {}
    forms = [columns[0], *([columns[1], columns[0] + "_" + columns[1]] if paired else [])]
    if inside is not None and not any(np.array_equal(form, inside) for form in forms):
        if any(set(form) == set(inside) for form in forms):
            raise ValueError(f"{path} has the samples of {request.path} in another order. Restore it, or remove it.")
        logger.warning(
            "The ids in %s are not those inside %s, and replace them. Check that it is the right file.",
            path,
            request.path,
        )
    for name, kind, column in zip(names, kinds, columns, strict=True):
        if kind != "0":
            values = parse_column(list(column), ".", f"{path}, column {name!r}, line", lines[2:], kind == "D")
            annotations[name] = as_in_plink_table(name, without_minus_nine(values))
    return ids, annotations
