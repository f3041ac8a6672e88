"""Seconds from starting the command to its end."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import zarr

import facetflow
from benchmarks.harness import Row, against, noisy_terrain, race, write_geotiff

EARLIER = "FACETFLOW_BENCH_EARLIER"  # In the environment: a checkout of another version.
SIDE = 256


def python(*arguments: object, **environment: str) -> None:
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)


def launch(*arguments: object, **environment: str) -> None:
    python("-P", "-m", "facetflow", *arguments, **environment)


def measure() -> Iterator[Row]:
    for package in (*facetflow.__path__, *filter(None, [os.environ.get(EARLIER)])):
        compileall.compile_dir(package, quiet=1)  # As an installation has it.
    yield Row("--help", *race(lambda: launch("--help")), at_most=0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        zarr.create_array(folder / "in.zarr", data=noisy_terrain(SIDE))
        write_geotiff(folder / "in.tif", noisy_terrain(SIDE))
        for operation, ending in (("relax", "zarr"), ("relax", "tif"), ("terrain", "tif")):
            label, job = f"a small {operation}, {ending}", (operation, folder / f"in.{ending}")
            ours = partial(launch, *job, folder / f"ours.{ending}", "--overwrite")
            if EARLIER not in os.environ:
                yield Row(label, *race(ours))
                continue
            theirs = partial(launch, *job, folder / f"theirs.{ending}", "--overwrite")
            earlier = {"the earlier version": partial(theirs, PYTHONPATH=os.environ[EARLIER])}
            yield from against({label: ours}, earlier, SIDE**2, 2)
        if shutil.which("gdaldem"):
            slope = ["gdaldem", "slope", "-q", "-of", "COG", folder / "in.tif", folder / "gdal.tif"]
            peer = {"gdaldem": partial(subprocess.run, slope, check=True)}
            yield from against({label: ours}, peer, SIDE**2)
