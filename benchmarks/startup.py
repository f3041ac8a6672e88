"""Seconds from starting the command to its end."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import zarr

from benchmarks.harness import Row, noisy_terrain, race


def python(*arguments: object, **environment: str) -> None:
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)


def launch(*arguments: object) -> None:
    python("-m", "facetflow", *arguments)


def measure() -> Iterator[Row]:
    yield Row("--help", *race(lambda: launch("--help")), at_most=0.5)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "source.zarr"), Path(folder, "target.zarr")
        zarr.create_array(source, data=noisy_terrain(256))
        (small,) = race(lambda: launch("relax", source, target, "--overwrite"), rounds=2)
        yield Row("a small job, with a warm cache", small)
