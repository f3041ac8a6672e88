"""A second thread for each task, which waits for storage while the first goes on computing."""

import contextlib
import contextvars
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

_current: contextvars.ContextVar["Writer"] = contextvars.ContextVar("writer")


class Writer:
    """Does things in the order in which they are given. After an error it does no more."""

    def __init__(self, thread: ThreadPoolExecutor) -> None:
        self._thread, self._pending = thread, deque[Future[None]]()
        self._last_write: Future[None] | None = None

    def later(self, action: Callable[[], object]) -> Future[None]:
        while self._pending and self._pending[0].done():
            self._pending.popleft().result()
        before = self._pending[-1] if self._pending else None

        def act() -> None:
            if before:
                before.result()
            action()

        self._pending.append(self._thread.submit(contextvars.copy_context().run, act))
        return self._pending[-1]

    def wait(self) -> None:
        """Wait until all is done, and raise the first error."""
        while self._pending:
            self._pending.popleft().result()

    def write(self, action: Callable[[], object]) -> None:
        """Wait for the last write first, so that only one object waits in memory."""
        if self._last_write:
            self._last_write.result()
        self._last_write = self.later(action)


@contextlib.contextmanager
def writing_behind() -> Iterator[Writer]:
    """Give this thread a writer, and wait for it at the end."""
    with ThreadPoolExecutor(1) as thread:
        token = _current.set(writer := Writer(thread))
        try:
            yield writer
        finally:
            _current.reset(token)
        writer.wait()


def write_behind(action: Callable[[], object]) -> None:
    """Hand a write to this task's writer; outside a task, do it at once."""
    if writer := _current.get(None):
        writer.write(action)
    else:
        action()
