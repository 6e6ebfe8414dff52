"""PLINK 1 filesets, read in place. Genotypes count allele 1."""

import io
import os
from pathlib import Path

import numpy as np
import pandas as pd

from dtsright.extras import require
from dtsright.inputs.phenotypes import read_samples
from dtsright.inputs.request import Request
from dtsright.inputs.text.lines import read_lines
from dtsright.inputs.variants import variants
from dtsright.matrix.base import CHUNK_BYTES, Matrix, file_stamp, require_visible
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.spans import regular_edges
from dtsright.matrix.values import MISSING_CALL

MAGIC = b"\x6c\x1b\x01"


class BedMatrix(Matrix):
    dtype = np.dtype(np.int8)
    missing = MISSING_CALL

    def __init__(self, path: str, samples: int, count: int) -> None:
        self.path = os.path.abspath(path)
        self.edges = regular_edges((samples, count), (samples, CHUNK_BYTES // samples))

    def read(self, rows: slice, columns: slice | np.ndarray) -> np.ndarray:
        open_bed = require("bed_reader", "plink", "PLINK").open_bed
        with open_bed(Path(self.path), *self.shape, num_threads=1, skip_format_check=True) as bed:
            return bed.read(np.s_[rows, columns], dtype="int8", order="F")

    take = read

    def stamp(self, rows: slice, columns: slice) -> int:
        return file_stamp(self.path)

    def check_source(self) -> None:
        require_visible(self.path)


def read(request: Request) -> LabelledMatrix:
    require("bed_reader", "plink", "PLINK")
    bed, bim, fam = (_sibling(Path(request.path), suffix) for suffix in (".bed", ".bim", ".fam"))
    ids, annotations = read_samples(str(fam), request)
    features = read_bim(bim, request.encoding)
    with open(bed, "rb") as file:
        if file.read(3) != MAGIC:
            raise ValueError(f"{bed} is not a variant-major PLINK 1 file. Write it again with `plink --make-bed`.")
    size, expected = bed.stat().st_size, len(MAGIC) + -(-len(ids) // 4) * len(features)
    if size != expected:
        raise ValueError(
            f"{bed} has {size} bytes, but {len(ids)} samples by {len(features)} variants need {expected}. "
            "It is truncated, or does not belong with its .bim and .fam files."
        )
    response = "phenotype" if pd.notna(annotations["phenotype"]).any() else None
    return LabelledMatrix(
        BedMatrix(str(bed), len(ids), len(features)), ids, features, annotations, response, plink=True
    )


def read_bim(path: Path, encoding: str | None) -> pd.DataFrame:
    text = io.BytesIO("".join(read_lines(str(path), encoding)).encode())
    try:
        table = pd.read_csv(text, sep=r"\s+", header=None, dtype=str, na_filter=False, quoting=3)
        chromosome, name, *distance, position, effect, other = (table[column] for column in table)
        if len(distance) > 1:
            raise ValueError(f"it has {table.shape[1]}")
        if (other == "").any():
            raise ValueError(f"line {np.argmax(other == '') + 1} is short")
        return variants(name, chromosome, position.astype(np.int64), effect, other)
    except ValueError as error:
        raise ValueError(
            f"{path} should have five or six fields in each line, with a position before the alleles ({error}). "
            "Is it truncated?"
        ) from None


def _sibling(path: Path, suffix: str) -> Path:
    for found in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if found.exists():
            return found
    raise FileNotFoundError(
        f"{path.with_suffix(suffix)} is missing. A PLINK fileset needs .bed, .bim and .fam side by side."
    )
