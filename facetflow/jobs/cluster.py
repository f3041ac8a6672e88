"""Connect to a Dask cluster, and make sure before any work that its workers can do the job."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from facetflow.errors import InputError, redact
from facetflow.tiling.cluster import Cluster
from facetflow.tiling.executors import Executor, Threads
from facetflow.version import __version__

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10


@contextlib.contextmanager
def connect(
    client: Client | Executor | None, scheduler: str | Path | None, workers: int | None
) -> Iterator[Executor]:
    """Yield the cluster of a client, of an address or of a scheduler file; or else threads."""
    if sum(each is not None for each in (client, scheduler, workers)) > 1:
        raise InputError(
            "give only one of client, scheduler and workers; a cluster sets its number of workers"
        )
    if client is None and scheduler is None:
        client = Threads(workers)
    if isinstance(client, Executor):
        yield client
        return
    with (
        contextlib.nullcontext(client) if client is not None else _client(str(scheduler)) as active
    ):
        executor = Cluster(active)
        _check_versions(executor)
        yield executor


def _client(scheduler: str) -> Client:
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(
            f"{scheduler} is neither a scheduler file nor an address like host:8786; is the "
            "scheduler running?"
        )
    try:  # Dask's own configuration supplies any TLS certificates.
        address = {"scheduler_file" if is_file else "address": scheduler}
        return Client(**address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        message = f"no Dask scheduler answers at {scheduler} ({error}); check its address"
        raise InputError(redact(message)) from None


def _check_versions(cluster: Cluster) -> None:
    def version() -> str:  # A local function is sent whole, so it runs where facetflow is absent.
        try:
            return str(__import__("facetflow").__version__)
        except ImportError:
            return "none"

    for worker, found in cluster.ask_workers(version).items():
        if found != __version__:
            raise InputError(
                f"worker {worker} has facetflow version {found}; install {__version__}"
            )
