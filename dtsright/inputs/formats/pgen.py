"""PLINK 2 filesets, read in place through pgenlib. Genotypes count the alleles other than the reference."""

import os
import struct
import threading
from typing import Any, cast

import numpy as np

from dtsright.extras import require
from dtsright.inputs.formats.plink_labels import default_phenotype, read_samples, read_variants, sibling
from dtsright.inputs.formats.request import FileRequest
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.packed import Calls, Genotypes, Index, pack
from dtsright.matrix.spans import cut_every
from dtsright.matrix.stored_file import FileMatrix
from dtsright.matrix.values import MISSING_CALL

MAGIC = b"\x6c\x1b"
BED_MODE, FIXED_DOSAGE_MODES, VARIABLE_MODES = 0x01, (0x03, 0x04), (0x10, 0x11, 0x30, 0x31)
INDEXED_MODES = (0x20, 0x21)  # the header is in a .pgen.pgi
BLOCK_VARIANTS = 2**16  # the header lists the variants' record types in blocks of this many
DOSAGE_BITS = 0x60  # of a record type
PGEN_MISSING = -9

_readers = threading.local()  # one for each thread, as opening reads the whole header


class PgenMatrix(FileMatrix):
    def __init__(self, path: str, samples: int, alleles: np.ndarray, dosages: bool) -> None:
        super().__init__(path, samples, len(alleles))
        self.dtype, self.missing = (np.dtype(np.float32), None) if dosages else (np.dtype(np.int8), MISSING_CALL)
        self.only_calls = not dosages
        self.alleles = alleles.astype(np.uint8) if alleles.max() > 2 else None

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        tile = self._decoded(columns)[rows]
        if self.missing is None:
            return np.where(tile < 0, np.float32(np.nan), tile)
        return np.where(tile < 0, np.int8(MISSING_CALL), tile)

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Genotypes | np.ndarray:
        if self.missing:
            return Calls(cast(np.ndarray, pack(self._decoded(columns), PGEN_MISSING)), rows)
        return self._in_cache(self._decoded, rows, columns, PGEN_MISSING, rough)

    @property
    def tells_alleles(self) -> bool:
        return self.only_calls or self.alleles is None

    def _decoded(self, columns: Index) -> np.ndarray:
        variants = np.r_[columns].astype(np.uint32)
        values = np.empty((len(variants), self.shape[0]), self.dtype)
        with self.reading():
            reader = self._reader()
            read = reader.read_list if self.missing else reader.read_dosages_list
            read(variants, values, self.allele or int(self.alleles is None))
        if self.alleles is not None and self.allele is None:  # the reference was counted
            np.subtract(2, values, out=values, where=values >= 0)
        return values.T

    def _reader(self) -> Any:
        if getattr(_readers, "of", None) != (self.path, self.version):
            offsets = None if self.alleles is None else np.r_[0, np.cumsum(self.alleles)].astype(np.uintp)
            _readers.latest = require("pgenlib", "pgen", "PGEN").PgenReader(
                os.fsencode(self.path),
                raw_sample_ct=self.shape[0],
                variant_ct=self.shape[1],
                allele_idx_offsets=offsets,
            )
            _readers.of = self.path, self.version
        return _readers.latest


def read(request: FileRequest) -> LabelledMatrix:
    require("pgenlib", "pgen", "PGEN")
    pgen, psam = sibling(request.path, ".pgen"), sibling(request.path, ".psam", ".fam")
    pvar = sibling(request.path, ".pvar", ".pvar.zst", ".bim")
    ids, annotations = read_samples(psam, request)
    features = read_variants(pvar, request.encoding)
    variant_count, sample_count, dosages = _header(pgen) or (len(features), len(ids), False)
    for file, listed, held, things in (
        (pvar, len(features), variant_count, "variants"),
        (psam, len(ids), sample_count, "samples"),
    ):
        if listed != held:
            raise ValueError(
                f"{file} lists {listed} {things}, but {pgen} holds {held}. One is truncated, or of another set."
            )
    effect = features["effect_allele"]
    alleles = 2 + effect.str.count(",").to_numpy() if "," in "".join(effect) else np.full(len(effect), 2)
    matrix = PgenMatrix(pgen, len(ids), alleles, dosages)
    matrix.read(slice(0, 1), slice(len(features) - 1, len(features)))  # a truncated file fails now, not in the fit
    return LabelledMatrix(matrix, ids, features, annotations, default_phenotype(annotations), plink=True)


def _header(path: str) -> tuple[int, int, bool] | None:
    """The numbers of variants and samples, and whether there are dosages, which pgenlib does not tell."""
    with open(path, "rb") as file:
        start = file.read(12)
        if len(start) < 12 or not start.startswith(MAGIC):
            raise ValueError(
                f"{path} is truncated, or is not a PLINK 2 file. Write it again with `plink2 --make-pgen`."
            )
        mode, variants, samples, layout = struct.unpack("<BIIB", start[2:])
        if mode in INDEXED_MODES and not path.endswith(".pgi"):
            if not os.path.exists(index := f"{path}.pgi"):
                raise FileNotFoundError(
                    f"{index} is missing. It holds the header of {path}, so they must be side by side."
                )
            return _header(index)
        if mode == BED_MODE:
            return None
        if mode not in VARIABLE_MODES or not 4 <= layout & 15 <= 7:  # only record types of a whole byte can mark one
            return variants, samples, mode in FIXED_DOSAGE_MODES or (mode > 0x10 and mode not in VARIABLE_MODES)
        blocks = cut_every(slice(0, variants), BLOCK_VARIANTS)
        file.seek(8 * len(blocks), os.SEEK_CUR)
        for block in blocks:
            count = block.stop - block.start
            if (np.frombuffer(file.read(count), np.uint8) & DOSAGE_BITS).any():
                return variants, samples, True
            # Past the records' lengths, the allele counts and the flags for provisional references.
            file.seek(count * (1 + (layout & 3) + (layout >> 4 & 3)) + (layout >> 6 == 3) * -(-count // 8), os.SEEK_CUR)
    return variants, samples, False
