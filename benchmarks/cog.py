"""Two cores, 10240 x 10240 float32, from a tiled GeoTIFF to a COG, as whole commands."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rio_cogeo import cog_validate

from benchmarks.harness import Row, against, cores, write_geotiff
from benchmarks.jobs import metered
from benchmarks.startup import launch, python
from benchmarks.store import SIDE, ground

# The fastest deflate, with the predictor for floats, in tiles like ours.
LIBVIPS = """
import sys, pyvips
pyvips.Image.new_from_file(sys.argv[1], access="sequential").median(3).tiffsave(
    sys.argv[2], tile=True, tile_width=512, tile_height=512, pyramid=True,
    compression="deflate", level=1, predictor="float")
"""
GDAL_OPTIONS = "COMPRESS=DEFLATE", "LEVEL=1", "PREDICTOR=YES", "NUM_THREADS=2", "RESAMPLING=AVERAGE"


def gdaldem_slope(source: Path, target: Path) -> None:
    options = [word for each in GDAL_OPTIONS for word in ("-co", each)]
    command = ["gdaldem", "slope", "-q", "-of", "COG", *options, source, target]
    subprocess.run(command, check=True, env=os.environ | {"GDAL_NUM_THREADS": "2"})


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, cores(2):
        source, target, theirs = (Path(folder, f"{name}.tif") for name in ("in", "ours", "theirs"))
        write_geotiff(source, image := ground())
        job = source, target, "--overwrite"

        libvips = partial(python, "-c", LIBVIPS, source, theirs, VIPS_CONCURRENCY="2")
        ours = {"relax": partial(launch, "relax", *job)}
        yield from against(ours, {"libvips' 3x3 median": libvips}, SIDE**2, 1.2, rounds=2)
        yield Row(
            "  size over libvips'", target.stat().st_size / theirs.stat().st_size, at_most=1.1
        )
        yield Row("  faults that rio-cogeo finds", _faults(target), at_most=0)

        if shutil.which("gdaldem"):
            slope = partial(launch, "terrain", *job, "--outputs", "slope")
            ours = {"slope by horn": partial(slope, "--method", "horn"), "slope": slope}
            peers = {"gdaldem": partial(gdaldem_slope, source, theirs)}
            yield from against(ours, peers, SIDE**2, 1, rounds=2)
            yield Row("  faults that rio-cogeo finds", _faults(target), at_most=0)
        else:
            print("  (gdaldem is not installed, so slope is left out)")

        small = metered("relax", *job)
        write_geotiff(source, image, 2, 5)
        large = metered("relax", *job)
    for label, key, unit in (("peak memory", "peak", 1), ("time per pixel", "seconds", 10)):
        detail = f"{large[key]:.3g} against {small[key]:.3g}"
        ratio = large[key] / small[key] / unit
        yield Row(f"ten times the size: {label}", ratio, at_most=1.2, detail=detail)


def _faults(path: Path) -> int:
    return sum(map(len, cog_validate(path, strict=True, quiet=True)[1:]))
