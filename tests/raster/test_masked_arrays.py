"""The mask of a masked array means missing, however the array arrives."""

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from tests.cases import cases
from tests.support import same, scene

IMAGE = np.round(scene((2, 40, 36)))
MASKED = np.ma.masked_equal(np.nan_to_num(IMAGE, nan=-9999), -9999)


def delayed(masked):
    """Return a Dask array whose meta does not show that its chunks are masked."""
    return da.from_delayed(dask.delayed(masked), masked.shape, masked.dtype)


ARRIVALS = {
    "numpy": lambda: MASKED,
    "integers": lambda: MASKED.astype("i2"),
    "list": lambda: list(MASKED),
    "rows": lambda: [list(plane) for plane in MASKED],
    "list of lazy": lambda: [delayed(plane) for plane in MASKED],
    "dask": lambda: da.from_array(MASKED, 17),
    "delayed": lambda: delayed(MASKED),
    "delayed integers": lambda: delayed(MASKED.astype("i2")).rechunk(17),
    "partly masked": lambda: da.concatenate([da.from_array(IMAGE[:1]), delayed(MASKED[1:])]),
    "xarray": lambda: xr.DataArray(MASKED),
    "xarray of delayed": lambda: xr.DataArray(delayed(MASKED), dims=("c", "y", "x")).to_dataset(),
}


@pytest.mark.parametrize("arrival", ARRIVALS)
def test_any_container(arrival):
    same(ff.smooth(ARRIVALS[arrival]())["image"], ff.smooth(IMAGE)["image"])


@pytest.mark.parametrize(("name", "settings"), cases(defaults_only=True))
def test_every_operation_and_its_whole_image_passes(name, settings):
    result = getattr(ff, name)(delayed(MASKED), **settings)
    for output, values in getattr(ff, name)(IMAGE, **settings).items():
        same(result[output], values)


def test_a_variable_of_netcdf4(tmp_path):
    xr.DataArray(IMAGE, name="z").to_netcdf(tmp_path / "a.nc", encoding={"z": {"_FillValue": -9}})
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        same(ff.smooth(file["z"])["image"], ff.smooth(IMAGE)["image"])


@pytest.mark.parametrize(("name", "option"), [("smooth", "weights"), ("denoise", "noise")])
def test_a_raster_option(name, option):
    image = scene(IMAGE.shape, holes=0)
    expected = getattr(ff, name)(image, **{option: IMAGE})["image"]
    for raster in (MASKED, delayed(MASKED)):
        same(getattr(ff, name)(image, **{option: raster})["image"], expected)
        same(getattr(ff, name)(da.from_array(image, 20), **{option: raster})["image"], expected)


@pytest.mark.parametrize("target", ["a.zarr", "a.tif"])
def test_saving(target, tmp_path):
    integers, dims = MASKED.astype("i2"), ("band", "y", "x")
    for data, attrs in [
        (delayed(MASKED), {}),
        (da.from_array(integers, 17), {}),
        (delayed(integers), {"_FillValue": -1}),
    ]:
        ff.save(xr.DataArray(data, dims=dims, attrs=attrs), tmp_path / target, overwrite=True)
        same(ff.open(tmp_path / target), IMAGE)
    with pytest.raises(ff.InputError, match="_FillValue"):
        ff.save(xr.DataArray(delayed(integers), dims=dims), tmp_path / target, overwrite=True)


def test_feasibility_problems():
    system = ff.LinearSystem(np.eye(4), np.ma.masked_equal([1, 2, 3, -9999], -9999))
    same(system.art(np.zeros((2, 2))), [[1.0, 2], [3, 0]])
    with pytest.raises(ff.InputError, match="finite"):
        ff.superiorize(np.ma.masked_equal(np.eye(2), 1), system.art, system.proximity)
