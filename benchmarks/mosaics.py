"""Two threads, under --memory 2GB: solves on 8192 x 8192, and on a tenth of that area."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import facetflow as ff
from benchmarks.harness import Row, noisy_terrain
from benchmarks.jobs import metered
from benchmarks.store import create

SIDES = (2590, 8192)


def scene(side: int) -> NDArray[np.float32]:
    """Return terraces with cliffs, and in every 2590 pixels a void 1000 wide, among small ones."""
    y, x = np.ogrid[:side, :side]
    image = noisy_terrain(side) + np.float32(120) * ((x // 410 + y // 350) % 2 == 0)
    image[(y % 2590 - 1200) ** 2 + (x % 2590 - 1400) ** 2 < 500**2] = np.nan
    image[(y % 370 - 200) ** 2 + (x % 370 - 200) ** 2 < 12**2] = np.nan
    return image


def write_scene(path: Path, side: int) -> None:
    create(path, (side, side), 1024)[:] = scene(side)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        sources, target = [Path(folder, f"{side}.zarr") for side in SIDES], Path(folder, "out.zarr")
        for source, side in zip(sources, SIDES, strict=True):
            write_scene(source, side)
        for name in ("fill", "decompose"):
            plan = ff.plan([name], sources[1], memory="2GB", workers=2)
            small, large = (metered(name, source, target, "--overwrite") for source in sources)
            detail = f"{large['seconds']:.0f} s against {small['seconds']:.0f} s"
            slowdown = large["seconds"] / small["seconds"] / 10
            yield Row(
                f"{name}: time per pixel over that for a tenth",
                slowdown,
                at_most=1.5,
                detail=detail,
            )
            detail = f"planned {plan.seconds:.0f} s"
            yield Row(
                f"{name}: time over the plan's", large["seconds"] / plan.seconds, 0.5, 2, detail
            )
            share, detail = large["peak"] / plan.peak_memory, f"{large['peak'] / 1e6:.0f} MB"
            yield Row(f"{name}: peak memory over the plan's", share, at_most=1, detail=detail)
