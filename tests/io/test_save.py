import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from distributed import Client
from rasterio.transform import Affine

import facetflow as ff
from facetflow.errors import UnfinishedWarning
from tests.support import UTM, same, scene, snapshot, write_tiff, write_zarr


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("transform", [UTM, UTM @ Affine.rotation(30)], ids=["upright", "rotated"])
def test_crs_and_transform_survive(version, transform, tmp_path):
    source = write_tiff(tmp_path / "a.tif", scene(), transform=transform)
    result = ff.relax(ff.open(source, chunks=32), outputs=["image", "error"])
    ff.save(result, tmp_path / "out.zarr", zarr_format=version)
    stored = xr.open_zarr(tmp_path / "out.zarr")
    xr.testing.assert_equal(stored, result)
    for image in (stored["image"], stored["error"], ff.open(tmp_path / "out.zarr")):
        assert image.rio.crs == "EPSG:32633"
        assert image.rio.transform().almost_equals(transform)


def test_gdal_reads_version_2(tmp_path):
    image = scene()
    ff.save(ff.open(write_tiff(tmp_path / "a.tif", image)), tmp_path / "out.zarr", zarr_format=2)
    with rasterio.open(f'ZARR:"{tmp_path / "out.zarr"}":/image') as stored:
        assert (stored.crs, stored.transform) == ("EPSG:32633", UTM)
        same(stored.read(1), image)


def test_from_version_2_to_3_and_back(tmp_path):
    image = xr.DataArray(scene((2, 96, 80)), {"c": ["a", "b"]}, ("c", "y", "x"), name="image")
    image.to_zarr(tmp_path / "0.zarr", zarr_format=2)
    for number, version in enumerate([3, 2]):
        dataset = xr.open_zarr(tmp_path / f"{number}.zarr").assign(mean=image.mean("x"), n=5)
        ff.save(dataset, tmp_path / f"{number + 1}.zarr", zarr_format=version)
        assert zarr.open(tmp_path / f"{number + 1}.zarr").metadata.zarr_format == version
        xr.testing.assert_equal(xr.open_zarr(tmp_path / f"{number + 1}.zarr"), dataset)


@pytest.mark.parametrize("where", ["threads", "processes"])
def test_small_tiles_into_shards_lose_nothing(where, scheduler, tmp_path):
    image = scene((128, 150))
    lazy = xr.DataArray(da.from_array(image, 16))
    with Client(scheduler) if where == "processes" else dask.config.set(num_workers=4):
        for _ in range(10):
            ff.save(lazy, tmp_path / "out.zarr", shards=64, overwrite=True)
            same(ff.open(tmp_path / "out.zarr"), image)
    stored = zarr.open_array(tmp_path / "out.zarr" / "image")
    assert (stored.chunks, stored.shards) == ((16, 16), (64, 64))


def test_the_stored_grid_is_the_inputs(tmp_path):
    ff.save(ff.relax(da.from_array(scene((30, 29)), 4), window=11), tmp_path / "out.zarr")
    assert zarr.open_array(tmp_path / "out.zarr" / "image").chunks == (4, 4)


@pytest.mark.parametrize("version", [2, 3])
def test_an_unfinished_result_says_so_reads_as_missing_and_can_be_finished(version, tmp_path):
    failing = True

    def tile(block, block_id=None):
        if failing and block_id != (0, 0):
            raise OSError("the disk is full")
        return block

    ones = da.ones((64, 64), chunks=32, dtype="i1").map_blocks(tile, dtype="i1")
    dims, target = ("y", "x"), tmp_path / "out.zarr"
    dataset = xr.Dataset({"a": (dims, ones, {"_FillValue": -1}), "b": (dims, ones * 1.0)})
    with pytest.raises(OSError, match="disk is full"):
        ff.save(dataset, target, zarr_format=version)
    stored = xr.open_zarr(target)
    assert not stored.attrs["facetflow_finished"]
    assert stored.isel(y=slice(32, None)).to_dataarray().isnull().all()
    with pytest.warns(UnfinishedWarning):
        assert ff.open(target, "a")[32:].isnull().all()
    with pytest.raises(FileExistsError, match="other settings"):
        ff.save(dataset[["a"]], target)
    failing = False
    ff.save(dataset, target, zarr_format=version)
    assert xr.open_zarr(target).attrs["facetflow_finished"]
    assert (ff.open(target, "b") == 1).all()


@pytest.mark.parametrize("opener", [ff.open, lambda path: xr.open_zarr(path)["image"]])
def test_a_store_that_is_still_being_read_is_not_replaced(opener, tmp_path):
    ff.save(ff.relax(scene()), path := tmp_path / "a.zarr")
    before = snapshot(tmp_path)
    with pytest.raises(FileExistsError, match="source"):
        ff.save(ff.relax(opener(path) + 1), path, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("attrs", "settings", "message"),
    [
        ({"odd": object()}, {}, "cannot be stored"),
        ({}, {"zarr_format": 4}, "2 or 3"),
        ({}, {"chunks": 0}, "positive"),
        ({}, {"chunks": 24, "shards": 64}, "multiples"),
        ({}, {"shards": 64, "zarr_format": 2}, "no shards"),
    ],
)
def test_a_refused_save_keeps_the_earlier_result(attrs, settings, message, tmp_path):
    ff.save(result := ff.relax(scene()), tmp_path / "a.zarr")
    before = snapshot(tmp_path)
    with pytest.raises(ff.InputError, match=message):
        ff.save(result.assign_attrs(attrs), tmp_path / "a.zarr", overwrite=True, **settings)
    assert snapshot(tmp_path) == before


def test_a_later_format_is_refused(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", np.eye(3))
    zarr.open_group(path).attrs["facetflow_format"] = 99
    with pytest.raises(ff.InputError, match="upgrade"):
        ff.open(path)


def test_an_image_without_pixels_is_saved(tmp_path):
    ff.save(xr.DataArray(da.zeros((0, 5)), dims=("y", "x")), tmp_path / "a.zarr")
    assert xr.open_zarr(tmp_path / "a.zarr")["image"].shape == (0, 5)
