"""A batch of 200 images of 256 x 256 pixels through the recipe `microscopy`, on two cores."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.denoise import microscope_frame
from benchmarks.harness import Row, cores

COUNT, SIDE, ROUNDS = 200, 256, 2
BATCH = "-m", "facetflow", "run", "microscopy", "in/*.tif", "out/{name}.ome.tif"
LOOP = """
import pathlib, facetflow as ff
for path in sorted(pathlib.Path("in").glob("*.tif")):
    ff.run("microscopy", path, f"out/{path.stem}.ome.tif", progress=False)
"""


def seconds(folder: str, *arguments: str, afresh: bool = True) -> float:
    if afresh:
        shutil.rmtree(Path(folder, "out"), ignore_errors=True)
    os.sync()
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def measure() -> Iterator[Row]:
    frame = microscope_frame(15 * SIDE).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder, cores(2):
        Path(folder, "in").mkdir()
        for number in range(COUNT):
            top, left = SIDE * np.array(divmod(number, 15))
            tifffile.imwrite(f"{folder}/in/{number}.tif", frame[top:, left:][:SIDE, :SIDE])
        runs = [(seconds(folder, "-c", LOOP), seconds(folder, *BATCH)) for _ in range(ROUNDS)]
        again = min(seconds(folder, *BATCH, afresh=False) for _ in range(ROUNDS))
    loop, batch = np.min(runs, axis=0)
    detail = f"{batch:.1f} s against {loop:.1f} s"
    yield Row("time over that of a loop over ff.run", batch / loop, at_most=0.7, detail=detail)
    yield Row("a second run: seconds", again, at_most=3)
