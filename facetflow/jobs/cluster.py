"""Where tasks run: on this machine's threads, or on a running Dask scheduler."""

import contextlib
import itertools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Protocol, TypeAlias

from dask.system import CPU_COUNT

from facetflow.errors import InputError

CONNECT_SECONDS = 10
# A task is called with an item and with a function that it tells how many pixels it just finished.
Report: TypeAlias = Callable[[int], None]
Task: TypeAlias = Callable[[Any, Report], Any]


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks run at once."""

    def map(self, task: Task, items: Iterable[Any], report: Report) -> Iterator[Any]:
        """Yield the task's results as they come, with only a few items in flight per worker."""


class Threads:
    """A pool of threads; the kernels and the codecs release the GIL."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or CPU_COUNT

    def map(self, task: Task, items: Iterable[Any], report: Report) -> Iterator[Any]:
        stopped = threading.Event()

        def report_or_stop(pixels: int) -> None:
            report(pixels)
            if stopped.is_set():
                raise CancelledError

        pool, queue = ThreadPoolExecutor(self.workers, "facetflow"), iter(items)
        running: set[Any] = set()
        try:
            while True:
                for item in itertools.islice(queue, 2 * self.workers - len(running)):
                    running.add(pool.submit(task, item, report_or_stop))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)


class Cluster:
    """The workers of a Dask scheduler."""

    def __init__(self, client: Any) -> None:
        self.client = client

    @property
    def workers(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def map(self, task: Task, items: Iterable[Any], report: Report) -> Iterator[Any]:
        from distributed import as_completed

        topic, queue = f"facetflow-{uuid.uuid4().hex}", iter(items)
        self.client.subscribe_topic(topic, lambda event: report(event[1]))
        work = partial(_on_worker, task, topic)
        running = as_completed(loop=self.client.loop)
        try:
            while True:
                for item in itertools.islice(queue, max(0, 2 * self.workers - running.count())):
                    running.add(
                        self.client.submit(work, [item], key=f"facetflow-{uuid.uuid4().hex}")
                    )
                if running.is_empty():
                    return
                yield from (future.result() for future in running.next_batch())
        finally:
            self.client.cancel(list(running.futures))
            self.client.unsubscribe_topic(topic)


def _on_worker(task: Task, topic: str, boxed: list[Any]) -> Any:
    from distributed import get_worker

    return task(boxed[0], partial(get_worker().log_event, topic))


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """Yield threads, or the cluster at an address."""
    if scheduler is None:
        yield Threads(workers)
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}; check its address") from error
    with client:
        yield Cluster(client)
