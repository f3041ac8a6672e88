"""Show how far a job is: a bar on a terminal, and an occasional plain line in a log."""

import contextlib
import io
import math
import sys
import threading
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Self, TextIO

BAR_WIDTH = 24
SECONDS_BETWEEN = {True: 0.1, False: 30.0}  # By whether the stream is a terminal.


class Progress:
    """Reports on a job of so many pixels."""

    def __init__(
        self, pixels: int, visible: bool = True, stream: TextIO | None = None, label: str = ""
    ) -> None:
        self._pixels, self._done, self._lock = pixels, 0, threading.Lock()
        self._stream = stream or (sys.stderr if visible else io.StringIO())
        self._label = label
        self._terminal = self._stream.isatty()
        self._started = self._shown = monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        with self._lock:
            if failure is None:
                self._show(1)
            elif self._terminal and self._done:
                print(file=self._stream)
            self._shown = math.inf  # A cluster's reports may still be on their way.

    def say(self, message: str) -> None:
        print(message, file=self._stream, flush=True)

    def advance(self, pixels: int) -> None:
        """Note, from any thread, that so many more pixels are done."""
        with self._lock:
            self._done += pixels
            due = monotonic() - self._shown >= SECONDS_BETWEEN[self._terminal]
            if due and 0 < self._done < self._pixels:
                self._show(self._done / self._pixels)

    def _show(self, fraction: float) -> None:
        self._shown = now = monotonic()
        elapsed = max(now - self._started, 1e-9)
        rate = fraction * self._pixels / elapsed / 1e6
        left = elapsed * (1 - fraction) / fraction
        timing = f"{duration(left)} left" if fraction < 1 else f"took {duration(elapsed)}"
        line = f"{int(fraction * 100):3d}%  {rate:.1f} Mpx/s  {timing}  {self._label}".rstrip()
        if self._terminal:
            bar = ("#" * int(fraction * BAR_WIDTH)).ljust(BAR_WIDTH, "-")
            line = f"\r[{bar}] {line}\x1b[K"
        end = "" if self._terminal and fraction < 1 else "\n"
        print(line, end=end, file=self._stream, flush=True)


@contextlib.contextmanager
def watching(visible: bool, label: str | None, pixels: int) -> Iterator[Callable[[int], None]]:
    """Show the progress of one pass of a solve, if it has a name and any work."""
    with Progress(pixels, visible and bool(label and pixels), label=label or "") as progress:
        yield progress.advance


def duration(seconds: float) -> str:
    """Return a time span in the two units that matter."""
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
