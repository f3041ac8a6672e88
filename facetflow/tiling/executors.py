"""What runs tasks, and the executors of this process. `cluster` has that of a Dask scheduler."""

import contextlib
import contextvars
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

from facetflow import events
from facetflow.blas import one_blas_thread
from facetflow.tiling.machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
PixelCounter: TypeAlias = Callable[[int], None]
IN_FLIGHT = 2  # Tasks that are submitted at once, per worker.
_counter: contextvars.ContextVar[PixelCounter] = contextvars.ContextVar("counter")
_stop_checks = contextvars.ContextVar[tuple[Callable[[], object], ...]]("stop_checks", default=())


@contextlib.contextmanager
def stopping_on(check: Callable[[], object]) -> Iterator[None]:
    """Have executors call a function between tiles, and while they wait. It may raise an error."""
    token = _stop_checks.set((*_stop_checks.get(), check))
    try:
        yield
    finally:
        _stop_checks.reset(token)


def stop_if_asked() -> None:
    for check in _stop_checks.get():
        check()


def report_pixels(count: int) -> None:
    """Report from inside a task that more pixels are done. A cancelled task stops here."""
    pixel_counter()(count)


def pixel_counter() -> PixelCounter:
    """Return the `report_pixels` of this task, for the tasks that it starts in turn."""
    return _counter.get(events.ignore)


class Process(NamedTuple):
    """A process that runs tasks."""

    memory_limit: int | None  # In bytes, if it has one of its own.
    threads: int


@runtime_checkable
class Executor(Protocol):
    is_remote: bool  # Whether tasks run in other processes, and so must be sent all they need.
    dask_scheduler: object  # On which to compute a Dask array; None is the current one.

    @property
    def workers(self) -> int:
        """How many tasks run at once."""

    @property
    def expected_workers(self) -> int:
        """For how many workers to divide the work. A cluster may grow."""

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

    def ask_workers(self, question: Callable[..., Result]) -> dict[str, Result]:
        """Call a function in each other process that runs tasks, and return the answers."""

    def tightest_process(self) -> Process:
        """Return the process with the least memory for each of its tasks."""


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    result: Result
    advice: list[events.Advice]

    def deliver(self) -> Result:
        for each in self.advice:
            events.emit(each)
        return self.result


@one_blas_thread()
def run_task(task: Callable[[], Result], on_pixels: PixelCounter) -> Outcome[Result]:
    advice: list[events.Advice] = []
    token = _counter.set(on_pixels)
    try:
        with events.redirect(events.Advice, advice.append):
            return Outcome(task(), advice)
    finally:
        _counter.reset(token)


class Threads:
    """A pool of threads; the kernels and the codecs release the GIL."""

    is_remote = False
    dask_scheduler: object = None

    def __init__(self, workers: int | None = None) -> None:
        self.workers: int = workers or usable_cores()
        self.expected_workers = self.workers

    def ask_workers(self, question: Callable[..., Result]) -> dict[str, Result]:
        return {}

    def tightest_process(self) -> Process:
        return Process(None, self.workers)

    def map(
        self,
        task: Callable[[Item], Result],
        items: Iterable[Item],
        on_pixels: PixelCounter = events.ignore,
    ) -> Iterator[Result]:
        cancelled = threading.Event()

        def count_or_cancel(pixels: int) -> None:
            on_pixels(pixels)
            stop_if_asked()
            if cancelled.is_set():
                raise CancelledError

        pool, queue = ThreadPoolExecutor(self.workers, "facetflow"), iter(items)
        running: set[Future[Outcome[Result]]] = set()
        try:
            while True:
                for item in itertools.islice(queue, IN_FLIGHT * self.workers - len(running)):
                    work = partial(run_task, partial(task, item), count_or_cancel)
                    # In a copy of this context, the task's notices go where the caller's do.
                    running.add(pool.submit(contextvars.copy_context().run, work))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result().deliver() for future in done)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


class CallingThread(Threads):
    """Runs each task at once. Inside a Dask task, only that thread may wait for other tasks."""

    def __init__(self) -> None:
        super().__init__(1)

    def map(
        self,
        task: Callable[[Item], Result],
        items: Iterable[Item],
        on_pixels: PixelCounter = events.ignore,
    ) -> Iterator[Result]:
        return (run_task(partial(task, item), on_pixels).deliver() for item in items)
