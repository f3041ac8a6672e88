"""Which axis `ndim=3` works along, and which operations take it."""

import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from facetflow.operations import OPERATIONS
from tests.support import same, volume, with_spacing

VALUES = volume((2, 7, 12, 14))


def relaxed(values):
    return np.array([ff.relax(each, ndim=3)["image"] for each in values])


@pytest.mark.parametrize("z", ["z", "Z", "depth", "dim_1"])
@pytest.mark.parametrize("other", ["c", "time"])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 1, 0)])
def test_channels_and_times_stay_apart(z, other, order):
    dims = other, z, "y", "x"
    image = xr.DataArray(VALUES, dims=dims).transpose(*(dims[k] for k in order))
    result = ff.relax(image, ndim=3)["image"]
    assert result.dims == image.dims
    same(result.transpose(*dims), relaxed(VALUES))


@pytest.mark.parametrize(
    "image",
    [
        VALUES,
        VALUES[0, 0],
        *(xr.DataArray(VALUES[0], dims=(dim, "y", "x")) for dim in ("t", "band", "section")),
        xr.DataArray(VALUES, dims=("time", "channel", "y", "x")),
        xr.DataArray(VALUES, dims=("z", "depth", "y", "x")),
        xr.DataArray(VALUES[0], {"i": list("abcdefg")}, ("i", "y", "x")),
        xr.DataArray(VALUES[0], {"i": ("i", range(7), {"units": "s"})}, ("i", "y", "x")),
    ],
)
def test_an_image_without_one_z_axis_is_refused(image):
    with pytest.raises(ff.InputError, match="one dimension named z or depth"):
        ff.relax(image, ndim=3)


@pytest.mark.parametrize("target", ["out.zarr", "out.ome.zarr"])
def test_a_job_finds_z_before_the_channels(target, command, tmp_path):
    image = xr.DataArray(VALUES, dims=("c", "z", "y", "x"), name="image").transpose("z", ...)
    image.to_zarr(tmp_path / "in.zarr", consolidated=False)
    options = "--ndim", "3", "--tile", "3,8,8", "--region", "2:6,:,:,:"
    command("relax", tmp_path / "in.zarr", tmp_path / target, *options)
    same(ff.open(tmp_path / target).transpose("c", ...), relaxed(VALUES)[:, 2:6])


@pytest.mark.parametrize(
    "name", [n for n, each in OPERATIONS.items() if "ndim" not in each.defaults()]
)
def test_other_operations_refuse_in_one_line(name, refusal, tmp_path):
    message = f"{name} works plane by plane; ndim=3 is for denoise, relax and smooth"
    with pytest.raises(ff.InputError, match=message):
        getattr(ff, name)(VALUES[0], ndim=3)
    assert message in refusal(name, tmp_path / "in.zarr", tmp_path / "out.zarr", "--ndim", "3")
    named = {n for n, each in OPERATIONS.items() if "ndim" in each.defaults()}
    assert named == {"denoise", "relax", "smooth"}


@pytest.mark.parametrize("last", [2.5, 0, np.nan, np.inf])
@pytest.mark.parametrize("options", [{}, {"anisotropy": 2}])
def test_planes_out_of_order_are_refused(last, options):
    image = with_spacing(VALUES[0]).assign_coords(z=[*range(6), last])
    with pytest.raises(ff.InputError, match="rise or fall"):
        ff.relax(image, ndim=3, **options)


def test_advice():
    with pytest.warns(UserWarning, match="needs 3 planes to work along z, and has 2"):
        ff.relax(VALUES[0, :2], ndim=3)
    with pytest.warns(UserWarning, match="taken for a cube"):
        ff.relax(with_spacing(VALUES[0]).drop_vars("z"), ndim=3)
