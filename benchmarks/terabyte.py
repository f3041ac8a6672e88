"""Fill a dense terabyte under --memory 2GB, interrupt it once, resume it, and check every chunk.

    python -m benchmarks.terabyte [CHUNKS_ACROSS]

It takes about half an hour on two cores, and 10 GB in TMPDIR. The source is one compressed chunk
under many names, but for the chunks around the wide voids.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from numpy.typing import NDArray

import facetflow as ff
from benchmarks.harness import Row
from benchmarks.jobs import LIMITS
from benchmarks.store import CHUNK, create
from facetflow.cli.malloc_tuning import reuse_freed_memory
from facetflow.io.locations import Location
from facetflow.io.zarr_array import ZarrArray

CHUNKS_ACROSS = 245  # Of float32, these make 1.007 TB.
SMALL_VOIDS = (
    (300, 400, 3),
    (767, 1200, 12),
    (1500, 700, 30),
    (1800, 1900, 1),
)  # Row, column, radius.
WIDE_VOIDS = 300, 700, 1000, 1500, 2000, 3000  # Their widths.
MOST_LINKS = 60_000  # Of one file, which some file systems limit.


def ground() -> NDArray[np.float32]:
    """Return a chunk that is a plane, but for a ramp at its top on which it runs back."""
    rows = np.interp(np.arange(CHUNK), [0, 64, CHUNK], [CHUNK - 64, 0, CHUNK - 64])
    return np.repeat(rows.astype(np.float32)[:, None], CHUNK, axis=1)


def wide_voids(across: int) -> Iterator[tuple[int, int, int]]:
    """Yield the row, the column and the width of each. It lies between two ramps."""
    for number, width in enumerate(WIDE_VOIDS):
        row, column = (1 + (number * step) % (across - 2) for step in (41, 97))
        yield CHUNK * row + 1056, CHUNK * column, width


def write_source(path: Path, across: int) -> None:
    array, chunk = create(path, (across * CHUNK,) * 2), ground()
    rows, columns = np.ogrid[:CHUNK, :CHUNK]
    for row, column, radius in SMALL_VOIDS:
        chunk[np.hypot(rows - row, columns - column) < radius] = np.nan
    array[:CHUNK, :CHUNK] = chunk
    original = first = path / "c" / "0" / "0"
    for number, (row, column) in enumerate(np.ndindex(across, across)):
        (name := path / "c" / str(row) / str(column)).parent.mkdir(exist_ok=True)
        if number % MOST_LINKS:
            os.link(original, name)
        elif number:
            original = shutil.copy(first, name)
    for row, column, width in wide_voids(across):  # Zarr replaces a file, and so breaks its link.
        height = min(width, 1900) // 2
        box = np.s_[row - height : row + height, column - width // 2 : column + width // 2]
        rows, columns = np.ogrid[-1 : 1 : 2j * height, -1 : 1 : 1j * width]
        array[box] = np.where(np.hypot(rows, columns) < 1, np.nan, array[box])


def run(source: Path, target: Path, stop_at_files: int | None = None) -> tuple[int, int]:
    """Run the command, perhaps until it has stored some chunks; return its status and its peak."""
    job = subprocess.Popen([sys.executable, "-m", "facetflow", "fill", source, target, *LIMITS])
    peak = 0
    while job.poll() is None:
        with contextlib.suppress(OSError, IndexError):
            status = Path(f"/proc/{job.pid}/status").read_text()
            peak = 1024 * int(status.split("VmHWM:")[1].split()[0])
        if stop_at_files and sum(1 for _ in target.glob("image/c/*/*")) >= stop_at_files:
            job.send_signal(signal.SIGKILL)
        time.sleep(5 if stop_at_files else 1)
    return job.returncode, peak


def largest_error(target: Path) -> float:
    """Decode every chunk. A thin plate passes through a plane, so each should be the ground."""
    array, expected = ZarrArray.open(Location.of(target / "image")), ground()

    def error(index: tuple[int, ...]) -> float:
        values = array[array.object_box(index)]
        values -= expected
        return float(np.nan_to_num(max(values.max(), -values.min()), nan=np.inf))

    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(error, np.ndindex(array.object_counts))) / float(np.ptp(expected))


def measure(across: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "source.zarr"), Path(folder, "filled.zarr")
        write_source(source, across)
        plan = ff.plan("fill", source, target=target, memory="2GB", workers=2)
        yield Row("terabytes", plan.output_bytes / 1e12)
        started = time.perf_counter()
        status, first_peak = run(source, target, stop_at_files=across**2 // 10)
        yield Row("it was killed", status == -signal.SIGKILL, at_least=1)
        status, peak = run(source, target)
        minutes, detail = (time.perf_counter() - started) / 60, f"planned {plan.seconds / 60:.1f}"
        yield Row("the exit status of the resumed command", status, 0, 0)
        yield Row("minutes of both commands", minutes, detail=detail)
        peak, planned = max(first_peak, peak) / 1e6, plan.peak_memory / 1e6
        yield Row("their peak memory in MB", peak, at_most=planned)
        verified = subprocess.run(
            [sys.executable, "-m", "facetflow", "verify", target], check=False
        )
        yield Row("the exit status of verify", verified.returncode, 0, 0)
        yield Row("the largest error in any chunk, over the range", largest_error(target), 0, 1e-4)
        yield Row("solver_residual", zarr.open_group(target).attrs["solver_residual"], 0, 1e-4)
        yield Row("GB as stored", sum(f.stat().st_size for f in target.glob("image/c/*/*")) / 1e9)


if __name__ == "__main__":
    reuse_freed_memory()
    rows = []
    for row in measure(int(sys.argv[1]) if sys.argv[1:] else CHUNKS_ACROSS):
        rows.append(row)
        print(row, flush=True)
    sys.exit(not all(row.met for row in rows))
