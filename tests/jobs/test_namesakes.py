"""Two images of one file are two jobs, even if their arrays have one name."""

import h5py
import pytest
import tifffile
import xarray as xr

import facetflow as ff
from tests.support import scene

PLANES = scene((2, 20, 24), holes=0)


def series(path):
    with tifffile.TiffWriter(path) as file:
        file.write(PLANES[0])
        file.write(PLANES[1, 1:])
    return "0", "1"


def hdf5_groups(path):
    with h5py.File(path, "w") as file:
        file["a/height"], file["b/height"] = PLANES
    return "a/height", "b/height"


def netcdf_groups(path):
    for group, mode, plane in zip(("/", "b"), "wa", PLANES, strict=True):
        xr.Dataset({"height": (("y", "x"), plane)}).to_netcdf(path, mode, group=group)
    return "height", "b/height"


@pytest.mark.parametrize("write", [series, hdf5_groups, netcdf_groups])
def test_one_image_s_result_does_not_pass_for_the_other_s(write, tmp_path):
    first, second = write(tmp_path / "source")
    job = ["relax"], tmp_path / "source", tmp_path / "out.zarr"
    ff.run(*job, variable=first)
    with pytest.raises(ff.InputError, match="overwrite"):
        ff.run(*job, variable=second)
