"""VCF Zarr, as bio2zarr writes it, read in place. Genotypes count the alleles other than the reference."""

import numpy as np
import zarr

from dtsright.inputs.ids import as_text
from dtsright.inputs.request import Request
from dtsright.inputs.variants import variants
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import MISSING_CALL
from dtsright.matrix.views import Transposed
from dtsright.matrix.zarr_array import ZarrMatrix

CALLS = ("call_genotype", "call_DS", "call_dosage")
MISSING, PADDING = -1, -2


class AlleleCounts(ZarrMatrix):
    """Variants by samples, from allele indices of shape (variants, samples, ploidy)."""

    missing = MISSING_CALL

    def __init__(self, array: zarr.Array) -> None:
        super().__init__(array)
        self.dtype = np.dtype(np.int8)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        calls = self._stored(rows, columns)
        counts, unknown = np.zeros(calls.shape[:2], np.int8), calls[:, :, 0] == PADDING
        for copy in np.moveaxis(calls, 2, 0):  # NumPy reduces a short last axis very slowly
            counts += copy > 0
            unknown |= copy == MISSING
        counts[unknown] = MISSING_CALL
        return counts


class Dosages(ZarrMatrix):
    """Variants by samples, from one dosage per call or per alternate allele. NaN is both padding and missing."""

    def __init__(self, array: zarr.Array) -> None:
        super().__init__(array)
        self.dtype = np.dtype(np.float32)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = np.atleast_3d(self._stored(rows, columns))
        known = values >= 0
        return np.where(known[:, :, 0], np.where(known, values, 0).sum(axis=2, dtype=np.float32), np.float32(np.nan))


def recognises(group: zarr.Group) -> bool:
    return "variant_position" in group and "sample_id" in group


def read(group: zarr.Group, request: Request) -> LabelledMatrix:
    choices = CALLS if request.variable is None else (request.variable, f"call_{request.variable}")
    name = next((name for name in choices if name in group), None)
    if name is None:
        found = sorted(name for name in group.array_keys() if name.startswith("call_"))
        raise ValueError(f"{request.path} has no {' or '.join(choices)}. Name one of {found} with --variable.")
    calls = group[name]
    matrix = Transposed(AlleleCounts(calls) if name == "call_genotype" else Dosages(calls))
    alleles = [[allele for allele in row if allele] or ["."] for row in group["variant_allele"][...].tolist()]
    features = variants(
        group["variant_id"][...] if "variant_id" in group else ["."] * len(alleles),
        group["contig_id"][...][group["variant_contig"][...]] if "variant_contig" in group else ["0"] * len(alleles),
        group["variant_position"][...],
        [",".join(row[1:]) or "." for row in alleles],
        [row[0] for row in alleles],
    )
    return LabelledMatrix(matrix, as_text(group["sample_id"][...]), features)
