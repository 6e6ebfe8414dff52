"""What this process may use, within any container or job limit. Dask knows too, but takes half a second to import."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

WORKER_SHARE = 0.4  # of a worker's limit; Dask pauses at 0.8, and the interpreter needs room too
LEAST_MEMORY = 2**26
CGROUP, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _groups(controller: str) -> list[Path]:
    """The folders of this process's control group and of those above it, each of which may set a limit."""
    paths = {"/"}
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= {path} if not controllers or controller in controllers.split(",") else set()
    levels = {level.relative_to("/") for path in map(PurePosixPath, paths) for level in (path, *path.parents)}
    return [root / level for root in (CGROUP, CGROUP / controller) for level in levels]  # of version 2, and of 1


def _numbers(group: Path, *names: str) -> list[int]:
    """The numbers in a group's files. There are none where there is no such file, or no limit."""
    try:
        return [int(word) for name in names for word in (group / name).read_text().split()]
    except (OSError, ValueError):
        return []


@cache
def cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        quota, period = _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us") or (0, 1)
        counts += [math.ceil(quota / period)] * (quota > 0)
    return min(counts)


@cache
def memory_limits() -> tuple[int, ...]:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    return tuple(limit for group in _groups("memory") for name in names for limit in _numbers(group, name))


def free_memory() -> int:
    """Half of what this process could still take."""
    process = psutil.Process()
    limits = list(memory_limits())
    if hasattr(psutil, "RLIMIT_RSS"):  # as Slurm sets it
        limits.append(process.rlimit(psutil.RLIMIT_RSS)[1])
    unused = [limit - process.memory_info().rss for limit in limits if limit > 0]
    return max(min([psutil.virtual_memory().available, *unused]) // 2, LEAST_MEMORY)
