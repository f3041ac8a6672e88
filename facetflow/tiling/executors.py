"""Where tasks run: on this machine's threads, or on the workers of a Dask scheduler."""

import itertools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol, TypeAlias

from dask.system import cpu_count

from facetflow.errors import JobError
from facetflow.version import __version__

Task: TypeAlias = Callable[[Any], Any]
Listener: TypeAlias = Callable[[int], None]
IN_FLIGHT = 2  # Tasks per worker.
_listener: ContextVar[Listener] = ContextVar("listener")


def report(pixels: int) -> None:
    """Say, from inside a task, that so many more pixels are done. Here it can be stopped."""
    _listener.get(_ignore)(pixels)


def _ignore(pixels: int) -> None:
    pass


def _run(task: Task, item: Any, listener: Listener) -> Any:
    token = _listener.set(listener)
    try:
        return task(item)
    finally:
        _listener.reset(token)


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks run at once."""

    def map(self, task: Task, items: Iterable[Any], listener: Listener = _ignore) -> Iterator[Any]:
        """Yield the task's results in any order. A task may run twice, if its worker dies."""


class Threads:
    """A pool of threads; the kernels and the codecs release the GIL."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or cpu_count()

    def map(self, task: Task, items: Iterable[Any], listener: Listener = _ignore) -> Iterator[Any]:
        stopped = threading.Event()

        def listen_or_stop(pixels: int) -> None:
            listener(pixels)
            if stopped.is_set():
                raise CancelledError

        pool, queue = ThreadPoolExecutor(self.workers, "facetflow"), iter(items)
        running: set[Any] = set()
        try:
            while True:
                for item in itertools.islice(queue, IN_FLIGHT * self.workers - len(running)):
                    running.add(pool.submit(_run, task, item, listen_or_stop))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)


class Cluster:
    """The workers of a Dask scheduler, which may come and go."""

    def __init__(self, client: Any) -> None:
        self.client = client

    @property
    def workers(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def map(self, task: Task, items: Iterable[Any], listener: Listener = _ignore) -> Iterator[Any]:
        from distributed import KilledWorker, as_completed
        from distributed.comm import CommClosedError

        topic, queue = f"facetflow-{uuid.uuid4().hex}", iter(items)
        self.client.subscribe_topic(topic, lambda event: listener(event[1]))
        running = as_completed(loop=self.client.loop)
        try:
            while True:
                for item in itertools.islice(
                    queue, max(0, IN_FLIGHT * self.workers - running.count())
                ):
                    # Bound like this, Dask neither searches the arguments nor prints them in logs.
                    work = _Remote(partial(_run, task, item), topic, __version__)
                    running.add(self.client.submit(work, key=f"facetflow-{uuid.uuid4().hex}"))
                if running.is_empty():
                    break
                yield from (future.result() for future in running.next_batch())
        except (CancelledError, CommClosedError) as error:
            raise JobError("the scheduler is gone; the same command finishes the job") from error
        except KilledWorker as error:
            raise JobError(
                "one task killed several workers; allow less memory to plan for"
            ) from error
        self.client.unsubscribe_topic(topic)


class _Remote:
    def __init__(self, work: Callable[[Listener], Any], topic: str, version: str) -> None:
        self.work, self.topic, self.version = work, topic, version

    def __call__(self) -> Any:
        from distributed import get_worker

        if self.version != __version__:
            raise JobError(f"a worker has facetflow {__version__}, and the job has {self.version}")
        return self.work(partial(get_worker().log_event, self.topic))
