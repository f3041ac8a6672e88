"""Print what a job has to say, though its terminal may be closed or its log's disk full."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import TextIO


@contextlib.contextmanager
def outliving_the_terminal() -> Iterator[None]:
    """Ignore the signal that a closed terminal sends, as `nohup` does."""
    if not hasattr(signal, "SIGHUP") or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)


def say(text: str, stream: TextIO | None, end: str = "\n") -> None:
    """Print a text, or drop it if that fails."""
    if stream is None:
        return
    try:
        print(text, end=end, file=stream, flush=True)
    except (OSError, ValueError):
        with contextlib.suppress(OSError, ValueError):
            _drop_buffer(stream)


def _drop_buffer(stream: TextIO) -> None:
    """Python would try again as it exits, and then exit with an error."""
    own = os.dup(number := stream.fileno())
    try:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), number)
            stream.flush()
    finally:
        os.dup2(own, number)
        os.close(own)
