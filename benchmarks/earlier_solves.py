"""Whole commands on one thread, 2590 x 2590, beside those of an earlier version."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race
from benchmarks.mosaics import write_scene
from benchmarks.startup import EARLIER
from benchmarks.store import create

SIDE = 2590


def write_void(path: Path, side: int, width: int) -> None:
    rows, columns = np.ogrid[:side, :side]
    is_void = np.hypot(rows - side / 2, columns - side / 2) < width / 2
    create(path, is_void.shape, 1024)[:] = np.where(is_void, np.nan, noisy_terrain(side))


def command(checkout: Path, operation: str, source: Path, target: Path) -> None:
    arguments = operation, source, target, "--workers", "1", "--overwrite"
    environment = {name: v for name, v in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    call = [sys.executable, "-m", "facetflow", *arguments]
    subprocess.run(call, check=True, capture_output=True, cwd=checkout, env=environment)


def measure() -> Iterator[Row]:
    if EARLIER not in os.environ:
        print(f"  (skipped; set {EARLIER} to a checkout of version 0.2.0)")
        return
    checkouts = Path(__file__).parents[1], Path(os.environ[EARLIER])
    jobs = {
        "decompose": ("decompose", write_scene, 3),
        "fill of a void 1000 wide": ("fill", partial(write_void, width=1000), 3),
        "fill of a void 2000 wide": ("fill", partial(write_void, width=2000), 4),
    }
    for label, (operation, write, target) in jobs.items():
        with tempfile.TemporaryDirectory() as folder, cores(1):
            write(source := Path(folder, "source.zarr"), SIDE)
            results = [Path(folder, f"{name}.zarr") for name in ("ours", "earlier")]
            pairs = zip(checkouts, results, strict=True)
            ours, earlier = race(
                *(partial(command, c, operation, source, r) for c, r in pairs), rounds=1
            )
            now, before = map(xr.open_zarr, results)
            span = np.ptp((values := ff.open(source).values)[np.isfinite(values)])
            difference = max(float(abs(now[name] - before[name]).max()) for name in now) / span
        detail = f"{ours:.1f} s against {earlier:.1f} s"
        yield Row(f"{label}, over the earlier version", earlier / ours, target, detail=detail)
        yield Row("  the largest difference, over the range", difference, at_most=2e-3)
