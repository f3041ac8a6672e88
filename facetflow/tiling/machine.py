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
# Each with its controller in version 1 of cgroups, which is "" for version 2.
MEMORY_LIMITS = (("memory", "memory.limit_in_bytes"), ("", "memory.max"), ("", "memory.high"))
# In a container these may be all that is set. Further down they only protect memory.
ROOT_LIMITS = ("memory/memory.soft_limit_in_bytes", "memory.low")


def usable_cores() -> int:
    """Return the cores that the process may run on, or its quota rounded up if that is less."""
    process = psutil.Process()
    allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else None
    return min([len(allowed) if allowed else os.cpu_count() or 1, *_core_quotas()])


def usable_memory() -> int:
    """Return the bytes of the machine, or of the lowest limit that is set for the process."""
    files = [group / name for kind, name in MEMORY_LIMITS for group in _cgroups(kind)]
    files += [CGROUPS / name for name in ROOT_LIMITS]
    limits = [each for file in files for each in _positive_numbers(file)]
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min([psutil.virtual_memory().total, *(each for each in limits if each > 0)])


def _core_quotas() -> Iterator[int]:
    """Yield the quotas of cgroups of version 1 and 2, each a time to run in every period."""
    found = [_positive_numbers(group / "cpu.max") for group in _cgroups("")]
    for group in (
        each for kind in ("cpuacct,cpu", "cpu,cpuacct", "cpu") for each in _cgroups(kind)
    ):
        names = "cpu.cfs_quota_us", "cpu.cfs_period_us"
        found.append([each for name in names for each in _positive_numbers(group / name)])
    yield from (math.ceil(each[0] / each[1]) for each in found if len(each) == 2)


def _cgroups(controller: str) -> list[Path]:
    """Return the folder of the process's cgroup and those above it. Their limits all apply."""
    own = Path()
    with contextlib.suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, names, path = line.split(":", 2)
            if set(controller.split(",")) <= set(names.split(",")):
                own = Path(path.lstrip("/"))
    return [CGROUPS / controller / each for each in (own, *own.parents)]


def _positive_numbers(path: Path) -> list[int]:
    """Return the numbers in a file, if it exists. "max", -1 and 0 all stand for no limit."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdecimal() and int(word)]
    except (OSError, ValueError):
        return []
