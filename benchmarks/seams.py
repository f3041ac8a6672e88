"""`deseam` beside `relax`, as jobs on two cores, on mosaics of 10,000 parts of 128 x 128 pixels."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import zarr

import facetflow as ff
from benchmarks.harness import Row, noisy_terrain
from benchmarks.jobs import metered
from benchmarks.store import create

COUNT, SIDE = 100, 128  # Parts along each axis, and pixels along each part.


def write_mosaics(folder: Path) -> None:
    """Write one mosaic as a Zarr array with its labels, and as a folder of files."""
    length, offsets = COUNT * SIDE, np.random.default_rng(0).normal(0, 3, COUNT**2).astype("f4")
    labels = np.arange(COUNT**2, dtype="i2").reshape(COUNT, COUNT).repeat(SIDE, 0).repeat(SIDE, 1)
    image = noisy_terrain(length) + offsets[labels]
    create(folder / "image.zarr", image.shape, 1024)[:] = image
    zarr.create_array(folder / "parts.zarr", data=labels, chunks=(1024, 1024), fill_value=-1)
    (folder / "files").mkdir()
    for top, left in SIDE * np.array(list(np.ndindex(COUNT, COUNT))):
        place = rasterio.Affine(1, 0, 500_000 + left, 0, -1, 5_000_000 - top)
        path = folder / "files" / f"{top}_{left}.tif"
        with rasterio.open(
            path, "w", "GTiff", SIDE, SIDE, 1, "EPSG:32633", place, "float32"
        ) as file:
            file.write(image[top : top + SIDE, left : left + SIDE], 1)
    os.sync()


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        write_mosaics(folder := Path(name))
        ways = {
            "files": ("files", "auto"),
            "labels": ("image.zarr", str(folder / "parts.zarr")),
            "a period": ("image.zarr", SIDE),
        }
        for label, (source, parts) in ways.items():
            job = folder / source, folder / "result.zarr", "--overwrite"
            steps = [{"op": "deseam", "parts": parts}]
            plan = ff.plan(steps, folder / source, memory="2GB", workers=2)
            runs = [
                (metered("deseam", *job, f"--parts={parts}"), metered("relax", *job))
                for _ in range(2)
            ]
            ours, relax = (
                min(each["seconds"] for each in both) for both in zip(*runs, strict=True)
            )
            peak, detail = (
                max(each["peak"] for each, _ in runs),
                f"{ours:.1f} s against {relax:.1f} s",
            )
            yield Row(
                f"deseam by {label}: time over that of relax",
                ours / relax,
                at_most=3,
                detail=detail,
            )
            yield Row("  its time over the plan's", ours / plan.seconds, 0.5, 2)
            detail = f"{peak / 1e6:.0f} MB"
            yield Row(
                "  its peak memory over the plan's",
                peak / plan.peak_memory,
                at_most=1,
                detail=detail,
            )
