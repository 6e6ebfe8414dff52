"""VCF Zarr, as bio2zarr writes it, read in place. Genotypes count the alleles other than the reference."""

import numpy as np
import zarr

from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.variants.names import variants
from dtsright.matrix.base import EVERY_ALLELE, Matrix
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import MISSING_CALL
from dtsright.matrix.views import Transposed
from dtsright.matrix.zarr_array import ZarrMatrix, read_whole

CALLS = ("call_genotype", "call_DS", "call_dosage")
OFTEN_EMPTY = ("variant_contig", "variant_id", "variant_allele")  # so their writer may leave chunks out
MISSING, PADDING = -1, -2
SUMMED = ("call_DS", "call_dosage", "call_HDS")  # over alternate alleles, or over haplotypes
PROBABILITIES = "call_GP"
ROUNDED_TOTAL = 0.1  # by which a call's probabilities may miss 1


class AlleleCounts(ZarrMatrix):
    """Variants by samples, from allele indices of shape (variants, samples, ploidy)."""

    missing = MISSING_CALL
    packs = tells_alleles = True

    def __init__(self, array: zarr.Array) -> None:
        super().__init__(array)
        self.dtype, self.ploidy = np.dtype(np.int8), array.shape[2]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        calls = self._stored(rows, columns)
        alleles = list(np.moveaxis(calls, 2, 0))  # NumPy reduces a short last axis very slowly
        if calls.shape[2] == 2 and calls.itemsize == 1:  # and this is several times quicker than a stride
            pairs = np.ascontiguousarray(calls).view("<i2")[:, :, 0]
            alleles = [pairs.astype(np.int8), (pairs >> 8).astype(np.int8)]
        counts, unknown = np.zeros(calls.shape[:2], np.int8), alleles[0] == PADDING
        for index in alleles:
            counted = index > 0 if self.allele is None else index == self.allele
            counts += (index != PADDING if self.allele == EVERY_ALLELE else counted).view(np.int8)
            unknown |= index == MISSING
        counts *= (~unknown).view(np.int8)
        counts += unknown.view(np.int8) * np.int8(MISSING_CALL)
        return counts


class Dosages(ZarrMatrix):
    """Variants by samples, from one dosage per call or per alternate allele. NaN is both padding and missing."""

    def __init__(self, array: zarr.Array, calls: AlleleCounts | None) -> None:
        super().__init__(array)
        self.dtype, self.genotypes, self.ploidy = np.dtype(np.float32), calls, calls.ploidy if calls else None

    @property
    def tells_alleles(self) -> bool:
        return self.array.path.endswith(("call_DS", PROBABILITIES)) and self.array.ndim >= 3

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = np.atleast_3d(self._stored(rows, columns))
        known = values >= 0
        if self.allele == EVERY_ALLELE and self.genotypes:
            found = (self.genotypes._stored(rows, columns) != PADDING).sum(axis=2, dtype=np.float32)
        else:
            found = self._dosages(np.where(known, values, 0), known)
        return np.where(known[:, :, 0], found, np.float32(np.nan))

    def _dosages(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        return values[:, :, slice(None) if self.allele is None else [self.allele - 1]].sum(axis=2, dtype=np.float32)


class ExpectedDosages(Dosages):
    """Dosages from the probability of each genotype, in the VCF's order: 0/0, 0/1, 1/1, 0/2, 1/2, 2/2 and so on."""

    def _dosages(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        total, width = values.sum(axis=2), values.shape[2]
        if ((total > 0) & (np.abs(total - 1) > ROUNDED_TOTAL)).any():
            raise ValueError(
                "The field GP does not sum to 1, so it is not probabilities, and may be Phred-scaled. "
                "Use --variable DS, or leave that out for the calls."
            )
        alleles = np.array(np.tril_indices(width))[:, :width]
        counted = alleles > 0 if self.allele is None else alleles == self.allele
        diploid = values @ counted.sum(axis=0, dtype=np.float32)
        haploid = values[:, :, min(1, width - 1)] * (self.allele in (None, 1))
        dosages = np.where(known.sum(axis=2) == 2, haploid, diploid)
        return (dosages / np.where(total > 0, total, np.nan)).astype(np.float32)


def recognises(group: zarr.Group) -> bool:
    return "variant_position" in group and "sample_id" in group


def calls_of(group: zarr.Group, name: str) -> Matrix:
    """Samples by variants, from the field of this name."""
    calls = AlleleCounts(group["call_genotype"]) if "call_genotype" in group else None
    kind = ExpectedDosages if name == PROBABILITIES else Dosages
    return Transposed(calls if calls and name == "call_genotype" else kind(group[name], calls))


def read_group(group: zarr.Group, request: FileRequest) -> LabelledMatrix:
    fitted = [request.fitted_variable] * str(request.fitted_variable).startswith("call_")
    choices = (*fitted, *CALLS) if request.variable is None else (request.variable, f"call_{request.variable}")
    name = next((name for name in choices if name and name in group), None)
    if name is None:
        found = sorted(name for name in group.array_keys() if name.startswith("call_"))
        raise ValueError(
            f"{request.path} has no {request.variable or ' or '.join(CALLS)}. Name one of {found} with --variable."
        )
    if group[name].shape[2:] > (1,) and name not in ("call_genotype", PROBABILITIES, *SUMMED):
        raise ValueError(
            f"The field {name.removeprefix('call_')} of {request.path} has several values for each call, which are "
            "not dosages. Use --variable DS or GP, or leave that out for the calls."
        )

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
    variable = None if name == "call_genotype" else name
    return LabelledMatrix(
        calls_of(group, name), as_text(labels("sample_id")), features.assign(ref_known=True), variable=variable
    )
