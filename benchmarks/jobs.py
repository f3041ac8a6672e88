"""Two threads, under --memory 2GB: a sparse terabyte, and dense mosaics of 2 and 20 GB."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import facetflow as ff
from benchmarks.harness import Row, noisy_terrain
from benchmarks.store import CHUNK, create

LIMITS = ("--memory", "2GB", "--workers", "2")
# Runs the command, and prints its peak of memory and how many stored chunks it read.
METERED = """
import json, resource, sys
from facetflow.cli import main
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
chunks, read = [], ZarrArray.__getitem__
ZarrArray.__getitem__ = lambda t, box: chunks.extend(boxes.split(box, t.chunks)) or read(t, box)
assert main(sys.argv[1:]) == 0
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")]
print(json.dumps({"peak": int(peak[0].split()[1]) * 1024, "chunks": len(chunks)}))
"""


def metered(*arguments: object, limits: tuple[str, ...] = LIMITS) -> dict[str, Any]:
    started = time.perf_counter()
    command = [sys.executable, "-c", METERED, *map(str, arguments), *limits]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return {"seconds": time.perf_counter() - started, **json.loads(output.splitlines()[-1])}


def dense_mosaic(path: Path, down: int, across: int) -> None:
    """Write a mosaic whose chunks are copies of its first row's, which is much faster."""
    array = create(path, (down * CHUNK, across * CHUNK))
    for column in range(across):
        array[:CHUNK, column * CHUNK : (column + 1) * CHUNK] = noisy_terrain(
            CHUNK, 0, column * CHUNK
        )
    for row in range(1, down):
        shutil.copytree(path / "c" / "0", path / "c" / str(row))


def sparse(folder: Path) -> Iterator[Row]:
    source, target = folder / "sparse.zarr", folder / "sparse-result.zarr"
    array, patch = create(source, (500_000, 500_000), 1024), noisy_terrain(3000)
    areas = [
        np.s_[y : y + 3000, x : x + 3000] for y, x in ((0, 0), (123_456, 7890), (497_000, 497_000))
    ]
    for area in areas:
        array[area] = patch
    ff.denoise(patch[:64, :64])  # Compiles, if need be.
    planned, ran = metered("plan", "microscopy", source), metered("relax", source, target)
    yield Row("1 TB, sparse: seconds to plan", planned["seconds"], at_most=10)
    yield Row("1 TB, sparse: MB to plan", planned["peak"] / 1e6, at_most=500)
    yield Row("1 TB, sparse: seconds to relax", ran["seconds"], at_most=300)
    wrong = sum(
        (ff.open(target)[area].values != ff.relax(patch)["image"].values).sum() for area in areas
    )
    yield Row("1 TB, sparse: wrong pixels", wrong, at_most=0)
    ran = metered("run", "elevation", source, target, "--overwrite")
    yield Row("1 TB, sparse: seconds of the elevation recipe", ran["seconds"], at_most=300)
    peak = ff.plan("elevation", source, memory="2GB", workers=2).peak_memory
    yield Row("1 TB, sparse: its peak memory over the plan's", ran["peak"] / peak, at_most=1)


def dense(folder: Path) -> Iterator[Row]:
    if shutil.disk_usage(folder).free < 32e9:
        raise SystemExit(f"the dense mosaic needs 32 GB free in {folder}; set TMPDIR")
    runs = []
    for down, across in ((10, 12), (30, 40)):
        source, target = folder / "dense.zarr", folder / "dense-result.zarr"
        dense_mosaic(source, down, across)
        plan = ff.plan(["relax"], source, target=target, memory="2GB", workers=2)
        runs.append(metered("relax", source, target) | {"tiles": down * across})
        shutil.rmtree(source)
        shutil.rmtree(target)
    small, large = runs
    detail = f"{large['peak'] / 1e6:.0f} against {plan.peak_memory / 1e6:.0f} MB"
    yield Row(
        "20 GB: peak memory over the plan's",
        large["peak"] / plan.peak_memory,
        at_most=1,
        detail=detail,
    )
    yield Row("20 GB: peak memory over that for 2 GB", large["peak"] / small["peak"], at_most=1.2)
    slowdown = large["seconds"] / small["seconds"] / 10
    detail = (
        f"{large['seconds']:.0f} s against {small['seconds']:.1f} s; planned {plan.seconds:.0f} s"
    )
    yield Row("20 GB: time per pixel over that for 2 GB", slowdown, at_most=1.2, detail=detail)
    yield Row("20 GB: decodes per stored chunk", large["chunks"] / large["tiles"], at_most=1.5)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from sparse(Path(folder))
        yield from dense(Path(folder))
