"""VCF Zarr, as bio2zarr writes it, read in place. Genotypes count the alleles other than the reference."""

from functools import reduce

import numpy as np
import zarr

from dtsright.inputs.ids import as_text
from dtsright.inputs.request import Request
from dtsright.inputs.variants import variants
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import MISSING_CALL
from dtsright.matrix.views import Transposed
from dtsright.matrix.zarr_array import ZarrMatrix, read_whole

CALLS = ("call_genotype", "call_DS", "call_dosage")
OFTEN_EMPTY = ("variant_contig", "variant_id", "variant_allele")  # so their writer may leave chunks out
MISSING, PADDING = -1, -2


class AlleleCounts(ZarrMatrix):
    """Variants by samples, from allele indices of shape (variants, samples, ploidy)."""

    missing = MISSING_CALL
    packs = True

    def __init__(self, array: zarr.Array) -> None:
        super().__init__(array)
        self.dtype, self.ploidy = np.dtype(np.int8), array.shape[2]

    def copies(self, rows: slice, columns: slice) -> np.ndarray:
        return reduce(np.add, np.moveaxis((self._stored(rows, columns) != PADDING).view(np.int8), 2, 0))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        calls = self._stored(rows, columns)
        alleles = list(np.moveaxis(calls, 2, 0))  # NumPy reduces a short last axis very slowly
        if calls.shape[2] == 2 and calls.itemsize == 1:  # and this is several times quicker than a stride
            pairs = np.ascontiguousarray(calls).view("<i2")[:, :, 0]
            alleles = [pairs.astype(np.int8), (pairs >> 8).astype(np.int8)]
        counts, unknown = np.zeros(calls.shape[:2], np.int8), alleles[0] == PADDING
        for copy in alleles:
            counts += (copy > 0).view(np.int8)
            unknown |= copy == MISSING
        counts *= (~unknown).view(np.int8)
        counts += unknown.view(np.int8) * np.int8(MISSING_CALL)
        return counts


class Dosages(ZarrMatrix):
    """Variants by samples, from one dosage per call or per alternate allele. NaN is both padding and missing."""

    def __init__(self, array: zarr.Array, calls: AlleleCounts | None) -> None:
        super().__init__(array)
        self.dtype, self.genotypes, self.ploidy = np.dtype(np.float32), calls, calls.ploidy if calls else None

    def copies(self, rows: slice, columns: slice) -> np.ndarray:
        assert self.genotypes
        return self.genotypes.copies(rows, columns)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = np.atleast_3d(self._stored(rows, columns))
        known = values >= 0
        return np.where(known[:, :, 0], np.where(known, values, 0).sum(axis=2, dtype=np.float32), np.float32(np.nan))


def recognises(group: zarr.Group) -> bool:
    return "variant_position" in group and "sample_id" in group


def read_group(group: zarr.Group, request: Request) -> LabelledMatrix:
    choices = CALLS if request.variable is None else (request.variable, f"call_{request.variable}")
    name = next((name for name in choices if name in group), None)
    if name is None:
        found = sorted(name for name in group.array_keys() if name.startswith("call_"))
        raise ValueError(f"{request.path} has no {' or '.join(choices)}. Name one of {found} with --variable.")
    calls = AlleleCounts(group["call_genotype"]) if "call_genotype" in group else None
    matrix = Transposed(calls if calls and name == "call_genotype" else Dosages(group[name], calls))

    def labels(name: str) -> np.ndarray:
        return read_whole(group[name], request.strict, quiet=name in OFTEN_EMPTY)

    alleles = labels("variant_allele")
    if alleles.shape[1] == 2:
        effect = np.where(alleles[:, 1] == "", ".", alleles[:, 1])
    else:
        effect = as_text([",".join(filter(None, as_text(row[1:]))) or "." for row in alleles])
    chromosomes = np.full(len(alleles), "0")
    if "variant_contig" in group:
        contigs = labels("contig_id") if "contig_id" in group else np.array(group.attrs["contigs"])  # version 0.1
        chromosomes = contigs[labels("variant_contig")]
    ids = labels("variant_id") if "variant_id" in group else np.full(len(alleles), ".")
    other = np.where(alleles[:, 0] == "", ".", alleles[:, 0])
    features = variants(ids, chromosomes, labels("variant_position"), effect, other)
    return LabelledMatrix(matrix, as_text(labels("sample_id")), features.assign(ref_known=True))
