"""Reach a Dask cluster, and make sure before any work that its workers can do the job."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from facetflow.errors import InputError
from facetflow.io.locations import redact
from facetflow.io.source import Pixels
from facetflow.io.store.lease import Lease
from facetflow.tiling.executors import Cluster, Executor, Threads
from facetflow.version import __version__

CONNECT_SECONDS = 10
_log = logging.getLogger("facetflow")


@contextlib.contextmanager
def connect(client: Any, scheduler: str | Path | None, workers: int | None) -> Iterator[Executor]:
    """Yield the cluster of a client, of an address or of a scheduler file; or else threads."""
    if sum(each is not None for each in (client, scheduler, workers)) > 1:
        raise InputError("give only one of client, scheduler and workers; a cluster has its own")
    if client is None and scheduler is None:
        yield Threads(workers)
        return
    with (
        contextlib.nullcontext(client) if client is not None else _client(str(scheduler)) as client
    ):
        if not client.nthreads():
            _log.warning("Waiting for the cluster's first worker")
            client.wait_for_workers(1)
        _check_versions(client)
        yield Cluster(client)


def _client(scheduler: str) -> Any:
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(f"{scheduler} is neither a scheduler file nor an address like host:8786")
    try:  # Dask's own configuration supplies any TLS certificates.
        place = {"scheduler_file" if is_file else "address": scheduler}
        return Client(**place, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        message = f"no Dask scheduler answers at {scheduler} ({error}); check its address"
        raise InputError(redact(message)) from None


def _check_versions(client: Any) -> None:
    def version() -> str:  # A local function travels whole, so it runs where facetflow is absent.
        try:
            return str(__import__("facetflow").__version__)
        except ImportError:
            return "none"

    for worker, found in client.run(version).items():
        if found != __version__:
            raise InputError(
                f"worker {worker} has facetflow version {found}; install {__version__}"
            )


def check_reach(executor: Executor, pixels: Pixels, lease: Lease) -> None:
    """Refuse a cluster of which some worker cannot see the source, or write the target."""
    if isinstance(executor, Cluster):
        for worker, trouble in executor.client.run(_probe, pixels.location, lease).items():
            if trouble:
                raise InputError(f"worker {worker} {trouble}; use storage that all workers share")


def _probe(source: Any, lease: Lease) -> str | None:
    import uuid

    from facetflow.io.formats.zarr.reader import is_zarr

    try:
        if not (is_zarr(source) or source.describe()):
            return f"does not find {source}"
        lease.confirm()
        trial = lease.file.parent / f"probe-{uuid.uuid4().hex}"
        trial.write(b"")
        trial.remove()
    except OSError as error:
        return f"cannot reach source and target ({error})"
    return None


def worker_memory(executor: Executor) -> tuple[int | None, int]:
    """Return the tightest worker's memory limit, if any, and how many tasks share it."""
    if not isinstance(executor, Cluster):
        return None, executor.workers
    described = executor.client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [(each["memory_limit"] or None, each["nthreads"]) for each in described]
    return min(limits, key=lambda each: ((each[0] or float("inf")) / each[1], -each[1]))
