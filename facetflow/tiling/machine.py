"""The cores and the memory that this process may use, also in a container or under a batch system.

Dask reads the same limits, but takes longer to import than a small job takes to run.
"""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MEMORY_LIMITS = (
    "memory/memory.limit_in_bytes",  # These two are of cgroups version 1.
    "memory/memory.soft_limit_in_bytes",
    "memory.max",
    "memory.high",
    "memory.low",
)


def usable_cores() -> int:
    """Return the cores that the process may run on, or its quota rounded up if that is less."""
    process = psutil.Process()
    allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None
    return min([len(allowed) if allowed else os.cpu_count() or 1, *_core_quotas()])


def usable_memory() -> int:
    """Return the bytes of the machine, or of the lowest limit that is set for the process."""
    limits = [each for name in MEMORY_LIMITS for each in _positive_numbers(CGROUPS / name)]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min([psutil.virtual_memory().total, *(each for each in limits if each > 0)])


def _core_quotas() -> Iterator[int]:
    """Yield the quotas of cgroups of version 1 and 2, each a time to run in every period."""
    places = [
        (CGROUPS / name / "cpu.cfs_quota_us", CGROUPS / name / "cpu.cfs_period_us")
        for name in ("cpuacct,cpu", "cpu,cpuacct")
    ]
    found = [_positive_numbers(quota) + _positive_numbers(period) for quota, period in places]
    with contextlib.suppress(OSError, ValueError):
        own_group = MEMBERSHIP.read_text().strip().rpartition(":")[2].lstrip("/")
        found.append(_positive_numbers(CGROUPS / own_group / "cpu.max"))
    yield from (math.ceil(each[0] / each[1]) for each in found if len(each) == 2)


def _positive_numbers(path: Path) -> list[int]:
    """Return the numbers in a file, if it exists. "max", -1 and 0 all stand for no limit."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdecimal() and int(word)]
    except (OSError, ValueError):
        return []
