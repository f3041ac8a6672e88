"""Timing, and the row that every benchmark reports."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from numpy.typing import NDArray


@dataclass(frozen=True)
class Row:
    """A measured figure, with the bound that it should keep, if any."""

    label: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        low = -np.inf if self.at_least is None else self.at_least
        return low <= self.value <= (np.inf if self.at_most is None else self.at_most)

    def __str__(self) -> str:
        bounds = {">=": self.at_least, "<=": self.at_most}
        target = " ".join(
            f"{sign} {bound:g}" for sign, bound in bounds.items() if bound is not None
        )
        verdict = "" if not target else "met" if self.met else "MISSED"
        return f"{self.label:58} {self.value:8.3g}  {target:8} {verdict:6} {self.detail}"


@contextlib.contextmanager
def cores(count: int) -> Iterator[None]:
    """Confine this thread, and whatever it starts, to so many cores, where the system can."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def race(
    *runners: Callable[[], object], rounds: int = 5, tidy: Callable[[], object] = tuple
) -> list[float]:
    """Return each runner's best time. They take turns, so that a busy spell hits them alike.

    `tidy` is called after each run, and is not timed.
    """
    best = [np.inf] * len(runners)
    for _ in range(rounds + 1):  # The first round also compiles and fills caches.
        for place, runner in enumerate(runners):
            started = time.perf_counter()
            runner()
            best[place] = min(best[place], time.perf_counter() - started)
            tidy()
    return best


def against(
    ours: Mapping[str, Callable[[], object]],
    peers: Mapping[str, Callable[[], object]],
    pixels: int,
    at_least: float | None = None,
    rounds: int = 5,
    tidy: Callable[[], object] = tuple,
) -> Iterator[Row]:
    """Yield the speed of each of ours over that of the fastest peer, all in one race."""
    times = race(*ours.values(), *peers.values(), rounds=rounds, tidy=tidy)
    (peer, name), *others = sorted(zip(times[len(ours) :], peers, strict=True))
    slower = "".join(f"; {other} {rates(pixels, seconds)}" for seconds, other in others)
    for label, seconds in zip(ours, times, strict=False):
        detail = f"{rates(pixels, seconds, peer)} ({seconds:.3g} s, {peer:.3g} s){slower}"
        yield Row(f"{label} over {name}", peer / seconds, at_least, detail=detail)


def rms(error: NDArray[np.floating]) -> float:
    return float(np.sqrt(np.nanmean(np.square(error, dtype=float))))


def rates(pixels: int, *seconds: float) -> str:
    return " against ".join(f"{pixels / each / 1e6:.3g}" for each in seconds) + " Mpx/s"


def terraces(side: int, top: int = 0, left: int = 0) -> NDArray[np.float32]:
    """Return hills with terraces, as a piece of an endless mosaic."""
    y, x = np.ogrid[top : top + side, left : left + side]
    ground = 500 + 60 * np.sin(x / 150) * np.cos(y / 210) + 15 * ((x // 97 + y // 61) % 3)
    return ground.astype(np.float32)


def noisy_terrain(side: int, top: int = 0, left: int = 0) -> NDArray[np.float32]:
    """Return the terraces with unit noise."""
    noise = np.random.default_rng([top, left]).standard_normal((side, side), np.float32)
    return terraces(side, top, left) + noise


def write_geotiff(path: Path, image: NDArray[np.float32], down: int = 1, across: int = 1) -> None:
    """Write an uncompressed file of so many copies of a square image."""
    side, place = len(image), rasterio.Affine(1, 0, 500_000, 0, -1, 5_000_000)
    size = across * side, down * side, 1
    with rasterio.open(
        path, "w", "GTiff", *size, "EPSG:32633", place, "float32", tiled=True
    ) as file:
        for top, left in side * np.array(list(np.ndindex(down, across))):
            file.write(image, 1, window=((top, top + side), (left, left + side)))
    os.sync()
