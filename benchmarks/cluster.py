"""denoise on single-threaded worker processes, with a scheduler process of its own."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from distributed import Client

import facetflow as ff
from benchmarks.harness import Row
from benchmarks.jobs import dense_mosaic
from benchmarks.store import CHUNK
from tests.conftest import dask_processes

DOWN, ACROSS = 4, 4


def measure() -> Iterator[Row]:
    seconds = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source, target = folder / "source.zarr", folder / "target.zarr"
        dense_mosaic(source, DOWN, ACROSS)
        for workers in (1, 2):
            with dask_processes(folder, workers) as (address, _), Client(address) as client:

                def run(operation: str, **options: object) -> tuple[float, float]:
                    """Return the seconds taken, and those that the scheduler spent."""
                    scheduler = psutil.Process(client.run_on_scheduler(os.getpid))
                    before, started = sum(scheduler.cpu_times()[:2]), time.perf_counter()
                    ff.run(
                        [operation],
                        source,
                        target,
                        client,
                        overwrite=True,
                        progress=False,
                        **options,
                    )
                    return time.perf_counter() - started, sum(scheduler.cpu_times()[:2]) - before

                run("denoise", region=":1024,:1024", tile=256)  # Loads the kernels on the workers.
                seconds[workers], _ = run("denoise")
                if workers == 2:  # Many small tiles, so that the scheduler's idling counts little.
                    _, busy = run("relax", tile=128, region=":4096")
    per_tile = busy / (4096 // 128 * ACROSS * CHUNK // 128)
    tile_seconds = seconds[1] / (DOWN * ACROSS)
    yield Row("two workers over one", seconds[1] / seconds[2], 1.7)
    yield Row("scheduler's milliseconds per tile", per_tile * 1e3)
    yield Row("cores that would saturate the scheduler", tile_seconds / per_tile, 1000)
    yield Row("core-hours per terabyte of float32", tile_seconds * 1e12 / (4 * CHUNK**2) / 3600)
