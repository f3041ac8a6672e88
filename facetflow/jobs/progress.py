"""Show how far a job is: a bar on a terminal, and an occasional plain line in a log."""

import sys
import time
from typing import TextIO

BAR_WIDTH = 24
SECONDS_BETWEEN = {True: 0.1, False: 30.0}  # By whether the stream is a terminal.


class Progress:
    """Reports on a job of so many pixels."""

    def __init__(self, pixels: int, stream: TextIO | None = None) -> None:
        self._pixels = pixels
        self._stream = stream or sys.stderr
        self._terminal = self._stream.isatty()
        self._started = self._shown = time.monotonic()

    def update(self, fraction: float) -> None:
        """Note that this share of the job is done."""
        now = time.monotonic()
        if fraction <= 0 or (fraction < 1 and now - self._shown < SECONDS_BETWEEN[self._terminal]):
            return
        self._shown = now
        elapsed = max(now - self._started, 1e-9)
        rate = fraction * self._pixels / elapsed / 1e6
        left = elapsed * (1 - fraction) / fraction
        timing = f"{duration(left)} left" if fraction < 1 else f"took {duration(elapsed)}"
        line = f"{int(fraction * 100):3d}%  {rate:.1f} Mpx/s  {timing}"
        if self._terminal:
            bar = ("#" * int(fraction * BAR_WIDTH)).ljust(BAR_WIDTH, "-")
            line = f"\r[{bar}] {line}\x1b[K"
        end = "" if self._terminal and fraction < 1 else "\n"
        print(line, end=end, file=self._stream, flush=True)


def duration(seconds: float) -> str:
    """Return a time span in the two units that matter."""
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
