"""PLINK 1 filesets, read in place. Genotypes count allele 1."""

import zlib

import numpy as np

from dtsright.inputs.formats.plink_labels import default_phenotype, read_samples, read_variants, sibling
from dtsright.inputs.formats.request import FileRequest
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.packed import Calls, Index, aligned_bytes
from dtsright.matrix.spans import as_run, cut_at, span_of
from dtsright.matrix.stored_file import FileMatrix, replaced, variant_edges
from dtsright.matrix.values import MISSING_CALL
from dtsright.remote import Url

MAGIC = b"\x6c\x1b\x01"
REQUEST_BYTES = 2**22  # a longer range goes in parts, as one connection to a bucket gives only about 80 MB a second
GAP_BYTES = 2**15  # between two ranges, so many are fetched and dropped in less time than another request takes


class BedMatrix(FileMatrix):
    """Plain reads are as quick as a map here, and report a file that was cut where a map would crash."""

    dtype = np.dtype(np.int8)
    missing = MISSING_CALL
    packed = only_calls = seamless = True

    @property
    def call_edges(self) -> np.ndarray:
        """Packed, four chunks take the room of one."""
        return np.append(self.edges[1][:-1:4], self.edges[1][-1])

    def calls(self, rows: Index, columns: Index, rough: bool = False) -> Calls:
        variants = np.arange(columns.start, columns.stop) if isinstance(columns, slice) else columns
        width = -(-self.shape[0] // 4)
        # A copy from the page cache is up to four times as quick if its two ends are aligned alike.
        codes = aligned_bytes(len(variants), width, len(MAGIC) + int(variants[:1].sum()) * width)
        self._fill(codes, variants)
        return Calls(codes, rows)

    def _fill(self, codes: np.ndarray, variants: np.ndarray) -> None:
        with self.reading(), open(self.path, "rb") as file:
            for run in cut_at(slice(0, len(variants)), np.flatnonzero(np.diff(variants) != 1) + 1):
                file.seek(len(MAGIC) + int(variants[run.start]) * codes.shape[1])
                if file.readinto(codes[run].data) != codes[run].nbytes:
                    raise ValueError("it ends early")

    def start_and_size(self) -> tuple[bytes, int | None]:
        with open(self.path, "rb") as file:
            return file.read(len(MAGIC)), self.version[1]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.calls(rows, columns).unpacked()


class RemoteBedMatrix(BedMatrix):
    """A .bed in a bucket or on a web server, read by ranges."""

    is_remote = True

    def __init__(self, url: Url, samples: int, variants: int) -> None:
        self.url, self.opened, self.edges = url, url.version(), variant_edges(samples, variants)

    def _fill(self, codes: np.ndarray, variants: np.ndarray) -> None:
        width, steps = codes.shape[1], np.diff(variants)
        requests = (variants - variants[:1]) // max(REQUEST_BYTES // width, 1)
        is_apart = (steps < 0) | (steps > 1 + GAP_BYTES // width) | (np.diff(requests) != 0)
        runs = cut_at(slice(0, len(variants)), np.flatnonzero(is_apart) + 1)
        spans = [span_of(variants[run]) for run in runs]
        try:
            parts = self.url.read([slice(*(len(MAGIC) + width * at for at in (own.start, own.stop))) for own in spans])
        finally:  # what was read counts only if the file is still the same afterwards
            if self.url.version() != self.opened:
                raise replaced(self.url)
        for run, span, part in zip(runs, spans, parts, strict=True):
            codes[run] = np.frombuffer(part, np.uint8).reshape(-1, width)[as_run(variants[run] - span.start)]

    def start_and_size(self) -> tuple[bytes, int | None]:
        is_short = (size := self.opened.size) is not None and size < len(MAGIC)
        return b"" if is_short else self.url.read([slice(0, len(MAGIC))])[0], size

    def check_source(self) -> None:
        """Each read does, so a task that reads nothing costs no request."""

    def stamp(self, rows: slice, columns: slice) -> int:
        return zlib.crc32(self.identity().encode()) if self.opened.tag else 0

    def tags(self) -> str | None:
        return self.opened.tag

    def identity(self) -> str:
        return f"{self.shape} {self.opened.tag}" if self.opened.tag else super().identity()


def read(request: FileRequest) -> LabelledMatrix:
    bed, bim, fam = (sibling(request.path, suffix) for suffix in (".bed", ".bim", ".fam"))
    ids, annotations = read_samples(fam, request)
    features = read_variants(bim, request.encoding)
    shape = len(ids), len(features)
    matrix = RemoteBedMatrix(bed, *shape) if isinstance(bed, Url) else BedMatrix(bed, *shape)
    start, size = matrix.start_and_size()
    if start != MAGIC:
        raise ValueError(f"{bed} is not a variant-major PLINK 1 file. Write it again with `plink --make-bed`.")
    if size is None:
        raise ValueError(f"The server of {bed} does not tell its size. Download it, and name the local copy.")
    if size != (expected := len(MAGIC) + -(-len(ids) // 4) * len(features)):
        raise ValueError(
            f"{bed} has {size} bytes, but {len(ids)} samples by {len(features)} variants need {expected}. "
            "It is truncated, or does not belong with its .bim and .fam files."
        )
    return LabelledMatrix(matrix, ids, features, annotations, default_phenotype(annotations), plink=True)
