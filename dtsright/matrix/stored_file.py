"""Files that are read in place, and must stay as they were."""

import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dtsright.files import StrPath
from dtsright.matrix.base import CHUNK_BYTES, Matrix
from dtsright.matrix.packed import Genotypes, Index, compacted, side_by_side
from dtsright.matrix.spans import cut_every, regular_edges, relative, span_of

CACHED_CELLS = 2**19


def file_stamp(path: str) -> int:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return -1
    return status.st_mtime_ns + status.st_size


def require_visible(path: str) -> None:
    if not os.path.exists(path):
        raise invisible(path)


def invisible(path: str) -> FileNotFoundError:
    return FileNotFoundError(
        f"A worker cannot see {path}, or it has been removed. Put the data where every worker has it under the same "
        "path, such as a shared file system or S3."
    )


def variant_edges(samples: int, variants: int) -> tuple[np.ndarray, np.ndarray]:
    return regular_edges((samples, variants), (samples, CHUNK_BYTES // samples))


def replaced(path: str) -> OSError:
    return OSError(
        f"{path} has changed since it was opened: it was cut, rewritten or replaced. "
        "Let the writer finish, then open it again."
    )


class FileMatrix(Matrix):
    """One file of genotypes, which holds a variant at a time."""

    by_column = packs = True

    def __init__(self, path: StrPath, samples: int, variants: int) -> None:
        self.path = os.path.abspath(path)
        self.edges = variant_edges(samples, variants)
        status = os.stat(self.path)
        self.version = status.st_mtime_ns, status.st_size
        self._inode = {platform.node(): status.st_ino}  # another host may number its files differently

    def take(self, rows: slice, columns: Index) -> np.ndarray:
        return self.read(rows, columns)  # type: ignore[arg-type]

    def _in_cache(
        self, decode: Callable[[np.ndarray], np.ndarray], rows: Index, columns: Index, missing: int | None, rough: bool
    ) -> Genotypes | np.ndarray:
        """``calls``, from a few variants at a time, so that their floats never leave the processor's cache."""
        variants, parts = np.r_[columns], []
        for run in cut_every(slice(0, len(variants)), max(CACHED_CELLS // self.shape[0], 1)):
            if (part := compacted(decode(variants[run]).T, rows, missing, rough)) is None:
                return self.take(span_of(rows), columns)[relative(rows, span_of(rows).start)]
            parts.append(part)
        return side_by_side(parts)

    def stamp(self, rows: slice, columns: slice) -> int:
        return file_stamp(self.path)

    def check_source(self) -> None:
        require_visible(self.path)
        status = os.stat(self.path)
        is_other = self._inode.get(platform.node(), status.st_ino) != status.st_ino
        if is_other or (status.st_mtime_ns, status.st_size) != self.version:
            raise replaced(self.path)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """What was read counts only if the file is still the same afterwards."""
        try:
            yield
        except (RuntimeError, ValueError, IndexError) as error:
            self.check_source()
            raise OSError(f"{self.path} is truncated or damaged ({error}). Copy it again.") from None
        except FileNotFoundError:
            raise invisible(self.path) from None
        self.check_source()
