"""Make sure, before any work, that a cluster's workers see the same storage as its client."""

import functools
import uuid
from collections.abc import Sequence

from facetflow.errors import InputError
from facetflow.io.formats.zarr.hierarchy import is_zarr
from facetflow.io.locations import Location
from facetflow.io.store.lease import Lease
from facetflow.io.store.targets import holds_only_zarr_keys
from facetflow.tiling.executors import Executor


def check_shared_storage(
    executor: Executor,
    sources: Sequence[Location],
    lease: Lease | None = None,
    remedy: str = "use storage that all workers share",
) -> None:
    """Refuse a cluster of which some worker cannot find a source, or cannot write under a lease.

    A worker that joins later is not asked. Its reads and writes fail instead, and name the cause.
    """
    if not executor.is_remote:
        return
    if lease and holds_only_zarr_keys(lease.target):
        raise InputError("an Icechunk session is written on threads only; leave out the cluster")
    probe = lease.file.parent / f"probe-{uuid.uuid4().hex}" if lease else None
    problems = executor.ask_workers(functools.partial(_storage_problem, sources, lease, probe))
    if lease and probe:
        # Of a store in memory, for instance, each process has a copy of its own.
        if probe.read() is None and not any(problems.values()):
            problems = dict.fromkeys(problems, f"writes to a copy of {lease.target}")
        lease.remove(probe)
    for worker, problem in problems.items():
        if problem:
            raise InputError(f"worker {worker} {problem}; {remedy}")


def _storage_problem(
    sources: Sequence[Location], lease: Lease | None, probe: Location | None
) -> str | None:
    try:
        for source in sources:
            if not (is_zarr(source) or source.exists()):
                return f"does not find {source}"
        if lease and probe:
            lease.write(probe, b"")
    except OSError as error:
        return f"cannot use its storage ({error})"
    return None
