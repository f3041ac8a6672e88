"""Connect to a Dask cluster, and make sure before any work that its workers can do the job."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from facetflow.errors import InputError, redact
from facetflow.tiling.cluster import Cluster
from facetflow.tiling.executors import Executor, Threads
from facetflow.version import __version__

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster as DaskCluster

ClientLike: TypeAlias = "Client | DaskCluster"
CONNECT_SECONDS = 10


@contextlib.contextmanager
def connect(
    client: ClientLike | Executor | None, scheduler: str | Path | None, workers: int | None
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
    with client_for(scheduler if client is None else client) as active:
        executor = Cluster(active)
        with executor.keeping_a_worker():
            check_versions(executor)
            yield executor


def client_for(given: object) -> contextlib.AbstractContextManager[Client]:
    """Return the client of a cluster or a scheduler. One that was given is left open."""
    from distributed import Client

    if isinstance(given, Client):
        if given.status != "running":
            raise InputError(f"the client is {given.status}; pass one that is connected")
        return contextlib.nullcontext(given)
    if isinstance(given, str | os.PathLike):
        return _client(os.fspath(given))
    if not hasattr(given, "scheduler_address"):
        raise InputError(
            f"client must be a Dask client or cluster, or an address, not {type(given).__name__}"
        )
    try:
        return Client(given, set_as_default=False)
    except (OSError, RuntimeError) as error:
        raise InputError(redact(f"the cluster does not answer ({error})")) from None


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


def check_versions(cluster: Cluster) -> None:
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
