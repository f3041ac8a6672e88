"""What runs tasks, and the executor for this machine's threads. `cluster` has the other."""

import contextvars
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeAlias, TypeVar

from facetflow import events
from facetflow.blas import one_blas_thread
from facetflow.tiling.machine import usable_cores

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

    def __init__(self, workers: int | None = None) -> None:
        self.workers: int = workers or usable_cores()
        self.expected_workers = self.workers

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
