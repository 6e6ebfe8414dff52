"""PLINK 1 filesets, read in place. Genotypes count allele 1."""

import numpy as np

from dtsright.inputs.formats.plink_labels import default_phenotype, read_samples, read_variants, sibling
from dtsright.inputs.formats.request import FileRequest
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.packed import Calls, Index
from dtsright.matrix.spans import cut_at
from dtsright.matrix.stored_file import FileMatrix
from dtsright.matrix.values import MISSING_CALL

MAGIC = b"\x6c\x1b\x01"


class BedMatrix(FileMatrix):
    """Plain reads are as quick as a map here, and report a file that was cut where a map would crash."""

    dtype = np.dtype(np.int8)
    missing = MISSING_CALL
    packed = only_calls = True

    @property
    def call_edges(self) -> np.ndarray:
        """Packed, four chunks take the room of one."""
        return np.append(self.edges[1][:-1:4], self.edges[1][-1])

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Calls:
        variants = np.arange(columns.start, columns.stop) if isinstance(columns, slice) else columns
        codes = np.empty((len(variants), -(-self.shape[0] // 4)), np.uint8)
        with self.reading(), open(self.path, "rb") as file:
            for run in cut_at(slice(0, len(variants)), np.flatnonzero(np.diff(variants) != 1) + 1):
                file.seek(len(MAGIC) + int(variants[run.start]) * codes.shape[1])
                if file.readinto(codes[run].data) != codes[run].nbytes:
                    raise ValueError("it ends early")
        return Calls(codes, rows)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.calls(rows, columns).unpacked()


def read(request: FileRequest) -> LabelledMatrix:
    bed, bim, fam = (sibling(request.path, suffix) for suffix in (".bed", ".bim", ".fam"))
    ids, annotations = read_samples(str(fam), request)
    features = read_variants(bim, request.encoding)
    matrix = BedMatrix(bed, len(ids), len(features))
    with open(bed, "rb") as file:
        if file.read(3) != MAGIC:
            raise ValueError(f"{bed} is not a variant-major PLINK 1 file. Write it again with `plink --make-bed`.")
    size, expected = bed.stat().st_size, len(MAGIC) + -(-len(ids) // 4) * len(features)
    if size != expected:
        raise ValueError(
            f"{bed} has {size} bytes, but {len(ids)} samples by {len(features)} variants need {expected}. "
            "It is truncated, or does not belong with its .bim and .fam files."
        )
    return LabelledMatrix(matrix, ids, features, annotations, default_phenotype(annotations), plink=True)
