"""Process-wide settings that tasks need. The first task to enter makes them, and the last to leave undoes them."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # glibc's names
DEFAULT_MMAP_THRESHOLD = 128 * 2**10
REUSED_BYTES = 32 * 2**20

_lock = threading.Lock()
_entered: list[ExitStack] = []


@contextmanager
def tuned_process() -> Iterator[None]:
    with _lock:
        changes = ExitStack()
        if not _entered:
            # Tasks are the parallelism, and only a nanny limits BLAS.
            changes.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            changes.enter_context(_reusing_memory())
        _entered.append(changes)
    try:
        with np.errstate(all="ignore"):  # results are checked for what overflow leaves
            yield
    finally:
        with _lock:
            _entered.pop().close()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Dask's nanny has glibc return each freed buffer to the system, which halves the speed of decoding chunks."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ or not _is_glibc():
        yield
        return
    libc = ctypes.CDLL(None)
    reuse_memory()
    try:
        yield
    finally:
        libc.mallopt(M_MMAP_THRESHOLD, DEFAULT_MMAP_THRESHOLD)
        libc.mallopt(M_TRIM_THRESHOLD, int(trim))


def reuse_memory() -> None:
    """Keep freed buffers for the next tile. It cannot quite be undone, so it is for processes that are ours."""
    if _is_glibc():
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, REUSED_BYTES)
        libc.mallopt(M_TRIM_THRESHOLD, 2 * REUSED_BYTES)


def use_one_heap() -> None:
    """Each thread would otherwise keep freed buffers of its own. It is for a process of ours that reads no tiles."""
    if _is_glibc():
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def release_memory() -> None:
    """Gives the system the gaps that freed arrays have left, which larger ones could not use."""
    if _is_glibc():
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _is_glibc() -> bool:
    return "CS_GNU_LIBC_VERSION" in getattr(os, "confstr_names", ())
