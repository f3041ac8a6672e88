"""Where tasks run: on this machine's threads, or on the workers of a Dask scheduler."""

import contextvars
import itertools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import TYPE_CHECKING, Generic, Protocol, TypeAlias, TypeVar

from dask.system import cpu_count

from facetflow import events
from facetflow.errors import JobError
from facetflow.version import __version__

if TYPE_CHECKING:
    from distributed import Client
    from distributed import Future as DaskFuture

Item = TypeVar("Item")
Result = TypeVar("Result")
PixelCounter: TypeAlias = Callable[[int], None]
IN_FLIGHT = 2  # Tasks that are submitted at once, per worker.
_counter: contextvars.ContextVar[PixelCounter] = contextvars.ContextVar("counter")


def report_pixels(count: int) -> None:
    """Report from inside a task that more pixels are done. A cancelled task stops here."""
    _counter.get(events.ignore)(count)


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks run at once."""

    def map(
        self,
        task: Callable[[Item], Result],
        items: Iterable[Item],
        on_pixels: PixelCounter = events.ignore,
    ) -> Iterator[Result]:
        """Yield the task's result for each item, in any order.

        A task may run twice, if its worker dies. What it passes to `report_pixels` goes to
        `on_pixels`, and any `Advice` that it emits is emitted again in the caller's thread.
        """


@dataclass(frozen=True)
class _Outcome(Generic[Result]):
    result: Result
    advice: list[events.Advice]

    def deliver(self) -> Result:
        for each in self.advice:
            events.emit(each)
        return self.result


def _run_task(task: Callable[[], Result], on_pixels: PixelCounter) -> _Outcome[Result]:
    advice: list[events.Advice] = []
    token = _counter.set(on_pixels)
    try:
        with events.redirect(events.Advice, advice.append):
            return _Outcome(task(), advice)
    finally:
        _counter.reset(token)


class Threads:
    """A pool of threads; the kernels and the codecs release the GIL."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers: int = workers or cpu_count()

    def map(
        self,
        task: Callable[[Item], Result],
        items: Iterable[Item],
        on_pixels: PixelCounter = events.ignore,
    ) -> Iterator[Result]:
        cancelled = threading.Event()

        def count_or_cancel(pixels: int) -> None:
            on_pixels(pixels)
            if cancelled.is_set():
                raise CancelledError

        pool, queue = ThreadPoolExecutor(self.workers, "facetflow"), iter(items)
        running: set[Future[_Outcome[Result]]] = set()
        try:
            while True:
                for item in itertools.islice(queue, IN_FLIGHT * self.workers - len(running)):
                    work = partial(_run_task, partial(task, item), count_or_cancel)
                    # In a copy of this context, the task's notices go where the caller's do.
                    running.add(pool.submit(contextvars.copy_context().run, work))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result().deliver() for future in done)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


class Cluster:
    """The workers of a Dask scheduler, which may come and go."""

    def __init__(self, client: "Client") -> None:
        self.client = client

    @property
    def workers(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def map(
        self,
        task: Callable[[Item], Result],
        items: Iterable[Item],
        on_pixels: PixelCounter = events.ignore,
    ) -> Iterator[Result]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        # Dask's threads only post pixel counts and finished futures here. So `on_pixels` runs in
        # this thread, where an exception from it stops the job.
        inbox: SimpleQueue[int | DaskFuture] = SimpleQueue()
        topic, queue = f"facetflow-{uuid.uuid4().hex}", iter(items)
        running: set[DaskFuture] = set()
        self.client.subscribe_topic(topic, lambda event: inbox.put(event[1]))
        try:
            while True:
                for item in itertools.islice(
                    queue, max(0, IN_FLIGHT * self.workers - len(running))
                ):
                    work = _RemoteTask(partial(task, item), topic, __version__)
                    running.add(
                        future := self.client.submit(work, key=f"facetflow-{uuid.uuid4().hex}")
                    )
                    future.add_done_callback(inbox.put)
                if not running:
                    break
                for finished in _next_finished(inbox, on_pixels):
                    running.remove(finished)
                    yield finished.result().deliver()
        except (CancelledError, CommClosedError) as error:
            raise JobError("the scheduler is gone; the same command finishes the job") from error
        except KilledWorker as error:
            raise JobError(
                "one task killed several workers; set a lower memory limit for the job"
            ) from error
        finally:
            for future in running:
                future.release()
        self.client.unsubscribe_topic(topic)


def _next_finished(
    inbox: "SimpleQueue[int | DaskFuture]", on_pixels: PixelCounter
) -> list["DaskFuture"]:
    """Wait until at least one future has finished, and pass on the pixel counts meanwhile."""
    finished: list[DaskFuture] = []
    while not (finished and inbox.empty()):
        if isinstance(message := inbox.get(), int):
            on_pixels(message)
        else:
            finished.append(message)
    return finished


class _RemoteTask(Generic[Result]):
    """A task as a worker runs it.

    It is a plain class, so that Dask does not scan its arguments for keys or print them in logs.
    """

    def __init__(self, task: Callable[[], Result], topic: str, version: str) -> None:
        self.task, self.topic, self.version = task, topic, version

    def __call__(self) -> _Outcome[Result]:
        from distributed import get_worker

        if self.version != __version__:
            raise JobError(f"a worker has facetflow {__version__}, and the job has {self.version}")
        return _run_task(self.task, partial(get_worker().log_event, self.topic))
