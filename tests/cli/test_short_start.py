"""A small job imports only what it needs, and the command's process still works as any other."""

import json

import pytest

from tests.support import finish, scene, start_python, write_tiff, write_zarr

COMMAND = """
import json, sys
from facetflow.cli import script
assert script() == 0
print(json.dumps(list(sys.modules)))
"""
SLOW = {
    "botocore",
    "dask",
    "distributed",
    "h5py",
    "numba.np.arraymath",  # One of the compiler's registries.
    "scipy.constants",
    "scipy.fft",
    "scipy.linalg",
    "scipy.ndimage",
    "scipy.sparse",
    "facetflow.io.formats.mosaic",
    "facetflow.io.formats.ome_tiff.writer",
    "facetflow.io.formats.slices",
}
FOR_TIFF = {"rasterio", "tifffile", "facetflow.io.formats.gdal.cog", "facetflow.io.formats.tiff"}
TUNED = "from facetflow.cli.short_start import shorten_start_and_end\nshorten_start_and_end()\n"


def imported_by(*arguments):
    return set(json.loads(finish(start_python(COMMAND, *arguments))[0].splitlines()[-1]))


@pytest.mark.parametrize(
    ("job", "ending"),
    [
        (["relax"], "zarr"),
        (["relax", "--tile", 32, "--region", "3:50,4:60", "--dtype", "int16"], "tif"),
        (["terrain"], "tif"),
    ],
)
def test_a_small_job_imports_nothing_slow(tmp_path, job, ending):
    write = {"zarr": write_zarr, "tif": write_tiff}[ending]
    source, target = write(tmp_path / f"in.{ending}", scene()), tmp_path / f"out.{ending}"
    imported_by(*job, source, target)  # This may have to compile.
    unneeded = SLOW | FOR_TIFF if ending == "zarr" else SLOW
    assert not unneeded & imported_by(*job, source, target, "--overwrite")
    assert not {*unneeded, "numba"} & imported_by("info", source)
    assert not {*SLOW, "numba"} & imported_by("verify", target)


def test_xarray_knows_dask_once_it_is_imported():
    code = """
import sys, numpy as np, xarray as xr
assert xr.DataArray(np.ones(3)).load().chunks is None and "dask" not in sys.modules
import dask.array as da
masked = xr.DataArray(da.ma.masked_equal(da.arange(3.0, chunks=2), 1))
assert masked.chunks == ((2, 1),)
np.testing.assert_array_equal(masked.compute().data, [0, np.nan, 2], strict=True)
"""
    finish(start_python(TUNED + code))


@pytest.mark.parametrize(
    "use", ["rasterio.session.boto3.Session", "__import__('boto3.session').session.Session"]
)
def test_boto3_is_imported_when_it_is_used(use):
    code = f"""
import sys, rasterio.session
assert "botocore" not in sys.modules
found = {use}
import boto3
assert found is boto3.Session and isinstance(found, type)
"""
    finish(start_python(TUNED + code))


def test_plugins_are_listed_once():
    code = """
from importlib import metadata
searches, search = [], metadata.distributions
metadata.distributions = lambda **given: searches.append(given) or search(**given)
import fsspec, numcodecs, zarr
assert len(searches) == 1
assert "dask" in metadata.entry_points(group="xarray.chunkmanagers").names
"""
    finish(start_python(TUNED + code))


def test_cycles_are_still_collected():
    code = """
import weakref
class Cycle:
    def __init__(self):
        self.itself = self
cycles = [weakref.ref(Cycle()) for _ in range(100_000)]
assert sum(each() is not None for each in cycles) < 10_000
"""
    finish(start_python(TUNED + code))


def test_the_library_leaves_the_process_alone(tmp_path):
    code = """
import gc, sys, facetflow as ff
before = gc.get_freeze_count(), list(gc.callbacks)
ff.run(["relax"], *sys.argv[1:])
assert (gc.get_freeze_count(), gc.callbacks) == before
assert sys.modules["xarray.namedarray.utils"].is_dask_collection.__module__.startswith("xarray")
"""
    finish(start_python(code, write_zarr(tmp_path / "in.zarr", scene()), tmp_path / "out.zarr"))
