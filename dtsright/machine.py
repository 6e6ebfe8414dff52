"""What this process may use, within any container or job limit. Dask knows too, but takes half a second to import."""

import math
import os
from functools import cache
from pathlib import Path

import psutil

LEAST_MEMORY = 2**26
CGROUP = Path("/sys/fs/cgroup")


def _numbers(*names: str) -> list[int]:
    """From files of the control group. None where there is no such file, or no limit."""
    try:
        return [int(word) for name in names for word in (CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []


@cache
def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota, period = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us") or (0, 1)
    return min(count, math.ceil(quota / period)) if quota > 0 else count


def free_memory() -> int:
    """Half of what this process could still take."""
    process = psutil.Process()
    limits = _numbers("memory.max") + _numbers("memory.high") + _numbers("memory/memory.limit_in_bytes")
    if hasattr(psutil, "RLIMIT_RSS"):  # as Slurm sets it
        limits.append(process.rlimit(psutil.RLIMIT_RSS)[1])
    unused = [limit - process.memory_info().rss for limit in limits if limit > 0]
    return max(min([psutil.virtual_memory().available, *unused]) // 2, LEAST_MEMORY)
