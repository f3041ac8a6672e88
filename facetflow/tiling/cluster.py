"""Run tasks on the workers of a Dask scheduler, which may come and go."""

import contextlib
import functools
import inspect
import itertools
import math
import pickle
import re
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Generic, NamedTuple, cast

from facetflow import events
from facetflow.errors import JobError
from facetflow.raster.boxes import round_up
from facetflow.tiling.executors import (
    IN_FLIGHT,
    CallingThread,
    Executor,
    Item,
    Outcome,
    PixelCounter,
    Process,
    Result,
    Threads,
    run_task,
    stop_if_asked,
)
from facetflow.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Worker
    from distributed import Future as DaskFuture

LEAST_EXPECTED_WORKERS = 8  # An adaptive cluster grows only while tasks wait.
ATTEMPTS_TO_ASK = 10
COUNT_SECONDS = 0.2  # The workers are counted no more often than this,
LOOK_SECONDS = 1.0  # and at least so often while tasks run.
SECONDS_WITHOUT_WORKERS, SECONDS_BETWEEN_NOTICES = 5, 600
METADATA = "facetflow"  # The key under which a scheduler holds what tasks have in common.
MOST_RESENT_BYTES = 2**14  # What tasks have in common is sent only once if it is larger.
REPORTS_PER_SECOND = 50  # Of progress, from all of a large cluster. They pass the scheduler.
FAILURES_WITHOUT_PROGRESS = 2  # Each is several lost workers: Dask's `allowed-failures` plus one.


def current_executor() -> Executor:
    """Return the executor that stands for the scheduler on which Dask would compute now.

    A task must not wait for other tasks, as it may hold the only thread that could run them.
    """
    import dask

    scheduler = dask.base.get_scheduler()
    client = getattr(scheduler, "__self__", None)
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        is_synchronous = scheduler is dask.local.get_sync
        return CallingThread() if is_synchronous else Threads(dask.config.get("num_workers", None))
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return Cluster(client)
    return CallingThread()


class Cluster:
    """An `Executor` that submits to a scheduler."""

    is_remote = True

    def __init__(self, client: "Client") -> None:
        self.client = self.dask_scheduler = client
        self._threads, self._counted = 0, -math.inf
        self._had_workers = time.monotonic()  # Or when their absence was last announced.

    @property
    def threads(self) -> int:
        """Those of all workers, which may be none."""
        if time.monotonic() - self._counted > COUNT_SECONDS:
            with _scheduler_errors(OSError):
                self._threads = sum(self.client.nthreads().values())
            self._counted = time.monotonic()
        return self._threads

    @property
    def workers(self) -> int:
        return max(1, self.threads)

    @property
    def expected_workers(self) -> int:
        return round_up(LEAST_EXPECTED_WORKERS, self.workers)

    @contextlib.contextmanager
    def keeping_a_worker(self) -> Iterator[None]:
        """Keep an adaptive cluster from giving its last worker back, while no task is running."""

        def hold() -> None:  # A local function is sent whole, so it runs where facetflow is absent.
            import time

            from distributed import get_worker, secede

            worker = get_worker()
            task = worker.state.tasks[worker.get_current_task()]
            secede()
            while task.state in ("executing", "long-running") and "clos" not in worker.status.name:
                time.sleep(0.2)

        future = self.client.submit(hold, key=f"facetflow_hold-{uuid.uuid4().hex}")
        try:
            yield
        finally:
            future.release()

    def ask_workers(self, question: Callable[..., Result]) -> dict[str, Result]:
        """Call a function on every worker that is there, and return at least one answer.

        A worker that is lost meanwhile is left out. The function may take `dask_worker`.
        """
        for _ in range(ATTEMPTS_TO_ASK):
            self._counted = -math.inf
            with _scheduler_errors():
                if not self.threads:
                    self._wait_for_a_worker()
                answers = self.client.run(_in_a_thread(question), on_error="return")
            for failure in answers.values():
                if isinstance(failure, BaseException) and not isinstance(failure, OSError):
                    raise failure
            if found := {k: v for k, v in answers.items() if not isinstance(v, OSError)}:
                return found
        raise JobError("no worker of the cluster answers; see the scheduler's log")

    def tightest_process(self) -> Process:
        processes = self.ask_workers(_this_worker).values()
        return min(processes, key=lambda p: ((p.memory_limit or math.inf) / p.threads, -p.threads))

    def _wait_for_a_worker(self) -> None:
        """An adaptive cluster starts a worker only for a task that waits."""
        events.emit(events.Notice("Waiting for the cluster's first worker"))
        waiting = self.client.submit(int, pure=False)
        while not (self.threads or waiting.done()):
            stop_if_asked()
            time.sleep(COUNT_SECONDS)

    def map(
        self,
        task: Callable[[Item], Result],
        items: Iterable[Item],
        on_pixels: PixelCounter = events.ignore,
    ) -> Iterator[Result]:
        """Items are taken only as there is room, so their source may cut them for the cluster."""
        submitted, queue = _Submitted(self.client, task), iter(items)
        with _scheduler_errors(), contextlib.closing(submitted):
            while True:
                submitted.workers = self.expected_workers
                room = max(IN_FLIGHT * self.workers, LEAST_EXPECTED_WORKERS) - len(submitted)
                for item in itertools.islice(queue, max(0, room)):
                    submitted.add(item)
                if not submitted:
                    return
                yield from (outcome.deliver() for outcome in submitted.wait(on_pixels))
                stop_if_asked()
                self._announce_if_empty()

    def _announce_if_empty(self) -> None:
        if self.threads:
            self._had_workers = time.monotonic()
        elif time.monotonic() - self._had_workers > SECONDS_WITHOUT_WORKERS:
            events.emit(
                events.Notice("The cluster has no workers; the job goes on once it has one")
            )
            self._had_workers = time.monotonic() + SECONDS_BETWEEN_NOTICES


def _in_a_thread(question: Callable[..., Result]) -> Callable[["Worker"], Awaitable[Result]]:
    """Keep a question, and the imports that it needs, out of the worker's event loop."""
    from distributed.protocol.pickle import dumps

    content, takes_worker = dumps(question), "dask_worker" in inspect.signature(question).parameters

    async def ask(dask_worker: "Worker") -> Result:
        import asyncio
        import pickle

        arguments = [dask_worker] if takes_worker else []
        return await asyncio.to_thread(lambda: pickle.loads(content)(*arguments))

    return ask


def _this_worker(dask_worker: "Worker") -> Process:
    return Process(dask_worker.memory_manager.memory_limit or None, dask_worker.state.nthreads)


@contextlib.contextmanager
def _scheduler_errors(*others: type[Exception]) -> Iterator[None]:
    from distributed.comm import CommClosedError

    try:
        yield
    except (CancelledError, CommClosedError, *others) as error:
        raise JobError("the scheduler is gone; the same command finishes the job") from error


class _Attempt(NamedTuple):
    item: object
    progress: int  # The count of all the tasks' reports when it was submitted.
    failures: int  # How often in a row Dask has given the item up, with no progress in between.


class _Submitted(Generic[Result]):
    """The tasks of one `map` that a scheduler has, or has just finished."""

    def __init__(self, client: "Client", task: Callable[..., Result]) -> None:
        self._client, self._task, self._topic = client, task, f"facetflow-{uuid.uuid4().hex}"
        self._running: dict[DaskFuture, _Attempt] = {}
        self._progress = 0
        # Dask's threads only post pixel counts and finished futures here. So `on_pixels` runs in
        # the caller's thread, where an exception from it stops the job.
        self._inbox: SimpleQueue[int | DaskFuture] = SimpleQueue()
        self._sent: bytes | None = None  # The task, pickled; empty if the scheduler holds it.
        self.workers = 1

    def __len__(self) -> int:
        return len(self._running)

    def add(self, item: object, failures: int = 0) -> None:
        if self._sent is None:
            self._client.subscribe_topic(self._topic, lambda event: self._inbox.put(event[1]))
            self._sent = self._shared()
        interval = (self.workers - LEAST_EXPECTED_WORKERS) / REPORTS_PER_SECOND
        work = _RemoteTask(self._sent, item, self._topic, interval, __version__)
        # Dask learns how long tasks take, and so how many workers to ask for, by their keys' start.
        name = re.sub(r"[^a-zA-Z]", "", _name_of(self._task))
        future = self._client.submit(work, key=f"facetflow_{name}-{uuid.uuid4().hex}")
        self._running[future] = _Attempt(item, self._progress, failures)
        future.add_done_callback(self._inbox.put)

    def _shared(self) -> bytes:
        from distributed.protocol.pickle import dumps

        if len(content := dumps(self._task)) <= MOST_RESENT_BYTES:
            return bytes(content)
        self._client.set_metadata([METADATA, self._topic], content)
        return b""

    def wait(self, on_pixels: PixelCounter) -> Iterator[Outcome[Result]]:
        """Wait for a task to end, but not long, and pass on the pixel counts meanwhile."""
        from distributed import KilledWorker

        ended: list[DaskFuture] = []
        deadline = time.monotonic() + LOOK_SECONDS
        while not (ended and self._inbox.empty()) and (left := deadline - time.monotonic()) > 0:
            try:
                message = self._inbox.get(timeout=left)
            except Empty:
                break
            if isinstance(message, int):
                self._progress += 1
                on_pixels(message)
            else:
                ended.append(message)
        for future in ended:
            attempt = self._running.pop(future)
            try:
                outcome, unreported = future.result()
            except KilledWorker as error:
                self._try_again(attempt, error)
            else:
                self._progress += 1
                if unreported:
                    on_pixels(unreported)
                yield outcome

    def _try_again(self, attempt: _Attempt, error: Exception) -> None:
        """Dask gives up a task that has lost a few workers, even if they were only pre-empted."""
        failures = 0 if self._progress > attempt.progress else attempt.failures + 1
        if failures >= FAILURES_WITHOUT_PROGRESS:
            raise JobError(
                "worker after worker was lost, and nothing got done; their logs say why, and once "
                "that is mended the same command finishes the job"
            ) from error
        self.add(attempt.item, failures)

    def close(self) -> None:
        for future in self._running:
            future.release()
        if self._sent is not None and self._client.status == "running":
            with contextlib.suppress(Exception):  # The scheduler may be gone.
                self._client.unsubscribe_topic(self._topic)
                if not self._sent:
                    self._client.set_metadata([METADATA, self._topic], None)


def _name_of(task: Callable[..., object]) -> str:
    if isinstance(task, partial):
        return "".join(map(_name_of, filter(callable, (task.func, *task.args[:1]))))
    of_pass = getattr(getattr(task, "__self__", None), "name", "")
    own = getattr(task, "__name__", type(task).__name__)
    return f"BatchTask{of_pass.title()}{own.title()}" if of_pass else own


class _RemoteTask:
    """A task as a worker runs it. It returns its outcome, and the pixels that it has not reported.

    It is a plain class, so that Dask does not scan its arguments for keys or print them in logs.
    """

    def __init__(
        self, task: bytes, item: object, topic: str, interval: float, version: str
    ) -> None:
        self.task, self.item, self.topic = task, item, topic
        self.interval, self.version = interval, version

    def __call__(self) -> tuple[Outcome[object], int]:
        from distributed import get_worker

        if self.version != __version__:
            raise JobError(f"a worker has facetflow {__version__}, and the job has {self.version}")
        worker, unreported, due = get_worker(), 0, time.monotonic() + self.interval
        own = worker.state.tasks[worker.get_current_task()]

        def report(pixels: int) -> None:
            nonlocal unreported, due
            if own.state == "cancelled":  # Whatever drives the job next may need this thread.
                raise CancelledError
            unreported += pixels
            if unreported and time.monotonic() >= due:
                worker.log_event(self.topic, unreported)
                unreported, due = 0, time.monotonic() + self.interval

        task = pickle.loads(self.task) if self.task else _held_by_scheduler(self.topic)
        return run_task(partial(task, self.item), report), unreported


@functools.lru_cache(maxsize=2)
def _held_by_scheduler(topic: str) -> Callable[[object], object]:
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    content = sync(worker.loop, worker.scheduler.get_metadata, keys=[METADATA, topic], default=None)
    if content is None:
        raise CancelledError  # Its job has ended.
    return cast(Callable[[object], object], pickle.loads(content))
