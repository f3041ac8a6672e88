"""Further threads for each task, which wait for storage while the first goes on computing."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

WAITING_BYTES = 2**25  # The most that waits for a server, unless one object has more.
_current: contextvars.ContextVar["Writer"] = contextvars.ContextVar("writer")


class Writer:
    """Writes to a disk in order, and to a server several at once. It stops after an error."""

    def __init__(self) -> None:
        self._threads, self._at_once = ThreadPoolExecutor(1), 1
        self._pending: list[Future[None]] = []
        self._writes: dict[Future[None], int] = {}  # The last ones, with their bytes.

    def write(self, action: Callable[[], object], size: int = 0, at_once: int = 1) -> None:
        """Wait for earlier writes first, so that little waits in memory."""
        if at_once > self._at_once:
            self.wait()
            self.close()
            self._threads, self._at_once = ThreadPoolExecutor(at_once), at_once
        writes = self._writes
        while writes and (
            len(writes) >= self._at_once or size + sum(writes.values()) > WAITING_BYTES
        ):
            del writes[oldest := next(iter(writes))]
            oldest.result()
        writes[self._start(action, after=())] = size

    def later(self, action: Callable[[], object]) -> Future[None]:
        """Do something once all writes so far have succeeded."""
        return self._start(action, after=list(self._writes))

    def _start(self, action: Callable[[], object], after: Sequence[Future[None]]) -> Future[None]:
        while self._pending and (self._pending[0].done() or len(self._pending) > 8 * self._at_once):
            self._pending.pop(0).result()
        earlier = after if self._at_once > 1 else self._pending[-1:]

        def act() -> None:
            for each in earlier:
                each.result()
            action()

        self._pending.append(self._threads.submit(contextvars.copy_context().run, act))
        return self._pending[-1]

    def wait(self) -> None:
        """Wait until all is done, and raise the first error."""
        while self._pending:
            self._pending.pop(0).result()

    def close(self) -> None:
        self._threads.shutdown()


@contextlib.contextmanager
def writing_behind() -> Iterator[Writer]:
    """Give this thread a writer, and wait for it at the end."""
    with contextlib.closing(Writer()) as writer:
        token = _current.set(writer)
        try:
            yield writer
        finally:
            _current.reset(token)
        writer.wait()


def write_behind(action: Callable[[], object], size: int = 0, at_once: int = 1) -> None:
    """Hand a write of so many bytes to this task's writer; outside a task, do it at once."""
    if writer := _current.get(None):
        writer.write(action, size, at_once)
    else:
        action()
