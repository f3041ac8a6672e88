"""Where tasks run: on this machine's threads, or on a running Dask scheduler."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import dask
from dask.callbacks import Callback

from facetflow.errors import InputError

CONNECT_SECONDS = 10
Report = Callable[[float], None]


@contextlib.contextmanager
def executor(workers: int | None, scheduler: str | None, report: Report) -> Iterator[Any]:
    """Yield a function that computes Dask arrays and reports the share that is done."""
    if scheduler is None:
        yield functools.partial(_on_threads, workers, report)
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}; check its address") from error
    with client:
        yield functools.partial(_on_cluster, client, report)


def _on_threads(workers: int | None, report: Report, *arrays: Any) -> None:
    def count(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        report(len(state["finished"]) / (len(state["finished"]) + left))

    with Callback(posttask=count):
        dask.compute(*arrays, scheduler="threads", num_workers=workers)


def _on_cluster(client: Any, report: Report, *arrays: Any) -> None:
    from distributed import as_completed, futures_of

    futures = futures_of(client.persist(list(arrays)))
    for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
        future.result()
        report(done / len(futures))
