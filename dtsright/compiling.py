"""Compiling a kernel once for each machine.

Numba's own cache fails on a read-only disk, and races on a shared one. Here a kernel is compiled into a private folder,
which is then renamed into place, and never written again. It is used only if its checksum holds. Whatever goes wrong,
the kernel is just compiled anew.

Kernels are serial and release the GIL, as Numba's threads do not survive a fork or two callers.
"""

import hashlib
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

FAST = {"reassoc", "contract", "nsz"}  # not "nnan": NaN marks missing values
LAYOUT = 0x1 | 0x100 | 0x400  # NumPy's flags for C order, alignment and writing
CHECKSUM = "checksum"
_lock = threading.RLock()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that compiles, or loads, a version of ``function`` for each set of argument types that it meets."""
    versions: dict[tuple, Callable[..., Any]] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if (key := _kinds(arguments)) not in versions:
            with _lock:
                versions[key] = versions.get(key) or _compiled(function, tuple(map(_type, arguments)))
        return versions[key](*arguments)

    return call


def inner(function: Any) -> Any:
    """A kernel, for another kernel to call."""
    return numba.njit(fastmath=FAST, error_model="numpy")(function.__wrapped__)


def _kinds(arguments: tuple) -> tuple:
    """Numba's own look at the types takes longer than some kernels do."""
    kinds = [(a.dtype, a.ndim, a.flags.num & LAYOUT) if isinstance(a, np.ndarray) else type(a) for a in arguments]
    return (*kinds, *(_kinds(a) for a in arguments if type(a) is tuple)) if tuple in kinds else tuple(kinds)


def _features() -> str:
    config: Any = numba.config
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES
    return binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else "-avx"


def has_vnni() -> bool:
    """Whether kernels are compiled for AVX-512 with its dot products of bytes."""
    return {"+avx512vnni", "+avx512bw"} <= set(_features().split(","))


@cache
def has_avx2() -> bool:
    """Whether kernels are compiled for it. Numba's settings may name another processor, so LLVM is asked."""
    name, features = numba.config.CPU_NAME or binding.get_host_cpu_name(), _features()  # type: ignore[attr-defined]
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(name, features)
    probe = "define <8 x i32> @sum(<8 x i32> %a, <8 x i32> %b) { %c = add <8 x i32> %a, %b ret <8 x i32> %c }"
    return bool(re.search(r"vpaddd\s.*ymm", machine.emit_assembly(binding.parse_assembly(probe))))  # in any order


def _type(argument: Any) -> Any:
    if type(argument) is tuple:
        return numba.types.BaseTuple.from_types([*map(_type, argument)])
    found = numba.typeof(argument)
    return found.copy(layout="A") if isinstance(argument, np.ndarray) and not argument.flags.c_contiguous else found


def _compiled(function: Callable[..., Any], types: tuple) -> Callable[..., Any]:
    def build(folder: Path | None) -> Callable[..., Any]:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")  # type: ignore[attr-defined]
        try:
            return numba.njit(types, nogil=True, fastmath=FAST, error_model="numpy", cache=folder is not None)(function)
        finally:
            numba.config.CACHE_DIR = usual  # type: ignore[attr-defined]

    with suppress(Exception):  # Numba raises many kinds for a cache that it cannot use
        root = _root()
        folder = root / f"{function.__name__}-{_key(function, types)}"
        with suppress(OSError):
            if (folder / CHECKSUM).read_text() == _checksum(folder):
                return build(folder)
        shutil.rmtree(folder, ignore_errors=True)
        with tempfile.TemporaryDirectory(dir=root, ignore_cleanup_errors=True) as private:
            draft = Path(private, "draft")
            result = build(draft)
            with suppress(OSError):  # another process was quicker, or the disk is full
                (draft / CHECKSUM).write_text(_checksum(draft))
                draft.rename(folder)
            return result
    return build(None)


def _root() -> Path:
    """A folder that only this user can write to, as what it holds is run."""
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, both places are private as they are
    preferred = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (preferred, tempfile.gettempdir()):
        with suppress(OSError):
            root = Path(parent, f"dtsright-kernels-{user}")
            root.mkdir(0o700, parents=True, exist_ok=True)
            status = root.lstat()
            is_private = user is None or (status.st_uid == user and not status.st_mode & 0o022)
            if is_private and os.access(root, os.W_OK):
                return root
    raise OSError("no place for a cache")


def _key(function: Callable[..., Any], types: tuple) -> str:
    """All that the machine code depends on, so that nodes with other processors can share a home directory."""
    source = Path(function.__code__.co_filename)
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    settings = [os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    facts = source, source.stat().st_mtime, types, closure, processor, settings, numba.__version__, sys.version
    return hashlib.sha256(repr(facts).encode() + source.read_bytes()).hexdigest()[:24]


def _checksum(folder: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.glob("*/*.nb[ci]")))).hexdigest()
