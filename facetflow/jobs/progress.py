"""Show the progress of a job: as a bar on a terminal, and as an occasional plain line in a log."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic
from typing import TextIO

from facetflow import events
from facetflow.events import Progress
from facetflow.terminal import say

COMPUTING = "computing tiles"
BAR_WIDTH = 24
SECONDS_BETWEEN_BARS, SECONDS_BETWEEN_LINES = 0.1, 30.0


@contextlib.contextmanager
def reporting(progress: bool | Callable[[Progress], object]) -> Iterator[None]:
    """Send progress to a callback, or to standard error if `progress` is true, or nowhere."""
    if callable(progress) or not progress:
        with events.redirect(Progress, progress or events.ignore):
            yield
    else:
        with (
            contextlib.closing(ProgressPrinter(sys.stderr)) as printer,
            events.redirect(Progress, printer),
        ):
            yield


@dataclass
class PartOfProgress:
    """Passes on the progress of a plate's field, or of a batch's file, as a part of the whole."""

    pixels: int
    count: Callable[[int], None]
    counted: int = 0

    def __call__(self, progress: Progress) -> None:
        is_computing = progress.stage == COMPUTING and progress.total
        self.reach(progress.done / progress.total if is_computing else 0)

    def reach(self, share: float) -> None:
        more = max(0, int(share * self.pixels) - self.counted)
        self.counted += more
        self.count(more)  # Even a count of none lets a cancelled job stop.


class ProgressPrinter:
    """A callback that prints each pass's share done, its speed and the time left."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._is_terminal = stream, bool(stream and stream.isatty())
        self._in_pass = self._line_is_open = False
        self._started = self._printed = 0.0

    def __call__(self, progress: Progress) -> None:
        now, finished = monotonic(), progress.done == progress.total
        if not self._in_pass:
            self._started = self._printed = now
            if progress.reused_tiles:
                self._print(f"Resuming: {progress.reused_tiles} tiles are already done")
        self._in_pass = not finished
        interval = SECONDS_BETWEEN_BARS if self._is_terminal else SECONDS_BETWEEN_LINES
        if finished or (progress.done and now - self._printed >= interval):
            self._printed = now
            self._print_status(progress, elapsed=max(now - self._started, 1e-9))

    def _print_status(self, progress: Progress, elapsed: float) -> None:
        share = progress.done / progress.total if progress.total else 1.0
        left = elapsed * (1 - share) / share
        timing = f"{duration(left)} left" if share < 1 else f"took {duration(elapsed)}"
        speed = progress.done / elapsed / 1e6
        line = f"{int(share * 100):3d}%  {speed:.1f} Mpx/s  {timing}  {progress.stage}"
        if self._is_terminal:
            bar = ("#" * int(share * BAR_WIDTH)).ljust(BAR_WIDTH, "-")
            line = f"\r[{bar}] {line}\x1b[K"
        self._print(line, keep_open=self._is_terminal and share < 1)

    def _print(self, text: str, keep_open: bool = False) -> None:
        say(text, self._stream, end="" if keep_open else "\n")
        self._line_is_open = keep_open

    def close(self) -> None:
        """End the line of a bar that a failure has left unfinished."""
        if self._line_is_open:
            self._print("")


def duration(seconds: float) -> str:
    """Return a time span in its two largest units."""
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
