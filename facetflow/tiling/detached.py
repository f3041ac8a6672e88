"""Run a function as one Dask task, which outlives its client and starts other tasks."""

import contextlib
import pickle
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from facetflow.errors import JobError

if TYPE_CHECKING:
    from distributed import Client, Future, Scheduler

MOST_LOST_WORKERS = 1000  # Dask would give the task up after a few, though they were pre-empted.
HAND_OVER_SECONDS = 60


def _key(name: str) -> str:
    return f"facetflow_job-{name}"


def detach(client: "Client", pickled_function: bytes, name: str) -> "Future":
    """Return once the scheduler will run the function, again and again until one worker ends it."""
    from distributed import fire_and_forget

    key, allowance = _key(name), MOST_LOST_WORKERS

    def is_kept(dask_scheduler: "Scheduler") -> bool:
        task = dask_scheduler.tasks.get(key)
        if task:
            task.suspicious = -allowance
        return bool(task) and len(task.who_wants or ()) > 1

    future = client.submit(_Detached(pickled_function), key=key)
    fire_and_forget(future)
    deadline = time.monotonic() + HAND_OVER_SECONDS
    while not (client.run_on_scheduler(is_kept) or future.done()):
        if time.monotonic() > deadline:
            raise JobError("the scheduler does not take the job; see its log")
        time.sleep(0.05)
    return future


def is_detached(client: "Client", name: str) -> bool:
    """Return whether a scheduler still has to run, or is running, a function of this name."""
    key = _key(name)

    def is_open(dask_scheduler: "Scheduler") -> bool:
        task = dask_scheduler.tasks.get(key)
        return bool(task) and task.state not in ("memory", "erred", "released")

    return bool(client.run_on_scheduler(is_open))


class _Detached:
    """A plain class, so that neither the scheduler nor a log looks into the function."""

    def __init__(self, function: bytes) -> None:
        self.function = function

    def __call__(self) -> None:
        from distributed import secede

        secede()  # It may be on the cluster's only thread.
        pickle.loads(self.function)()


@contextlib.contextmanager
def own_client() -> Iterator[tuple["Client", Callable[[], bool]]]:
    """Inside such a function, yield a client, and what tells whether its worker is closing.

    `worker_client` may give the client of whoever made the cluster, and that one may leave.
    """
    from distributed import Client, get_worker

    worker = get_worker()
    with Client(worker.scheduler.address, security=worker.security, set_as_default=False) as client:
        yield client, lambda: worker.status.name in ("closing", "closed", "failed")
