import pickle

import dask
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import tifffile
import xarray as xr
import zarr

import facetflow as ff
from facetflow.io.chunking import default_tile
from facetflow.io.formats.gdal import reader
from tests.support import same, scene, write_tiff, write_zarr


@pytest.mark.parametrize(
    "layout",
    [{"zarr_format": 2}, {"zarr_format": 2, "order": "F"}, {}, {"shards": (64, 64)}],
    ids=str,
)
def test_a_bare_array(layout, tmp_path):
    image = scene()
    image[3, 4] = 0  # The default fill value, and a real one.
    zarr.create_array(tmp_path / "a.zarr", data=image, chunks=(32, 32), **layout)
    opened = ff.open(tmp_path / "a.zarr")
    assert opened.dims == ("y", "x")
    same(opened, image)


@pytest.mark.parametrize("version", [2, 3])
def test_a_packed_variable_of_a_group(version, tmp_path):
    image = np.round(scene((3, 20, 24)) * 4) / 4
    coords = {"time": xr.date_range("2020", periods=3), "lat": np.arange(20.0), "lon": range(24)}
    array = xr.DataArray(image, coords, attrs={"units": "K"}).transpose("lat", "lon", "time")
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 50.0, "_FillValue": -1}
    path = tmp_path / "a.zarr"
    dataset = xr.Dataset({"heat": array, "other": array})
    dataset.to_zarr(path, zarr_format=version, encoding={"heat": packing}, consolidated=False)
    for opened in (ff.open(path, "heat"), ff.open(path / "heat"), ff.open(path, "other")):
        xr.testing.assert_equal(opened, array.transpose("time", "lat", "lon"))
        assert (opened.dtype, opened.attrs) == ("f4", {"units": "K"})
    with pytest.raises(ff.InputError, match=r"several images \(heat, other\).*variable"):
        ff.open(path)
    with pytest.raises(ff.InputError, match="did you mean 'heat'"):
        ff.open(path, "haet")


def test_packing_with_a_large_offset_keeps_its_steps(tmp_path):
    attributes = {"scale_factor": 0.01, "add_offset": 1e8}
    zarr.create_array(tmp_path / "a.zarr", data=np.eye(4, dtype="i2"), attributes=attributes)
    np.testing.assert_allclose(ff.open(tmp_path / "a.zarr") - 1e8, np.eye(4) / 100, atol=1e-7)


@pytest.mark.parametrize(("attributes", "missing"), [({}, 0), ({"grid_mapping": "crs"}, 12)])
def test_a_v2_fill_value_of_zero_is_missing_only_on_a_map(attributes, missing, tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    attributes = attributes | {"_ARRAY_DIMENSIONS": ["y", "x"]}
    group.create_array("a", data=np.eye(4, dtype="u2"), attributes=attributes)
    assert ff.open(tmp_path / "a.zarr").isnull().sum() == missing


@pytest.mark.parametrize("mark", [-9999, -3.4028235e38, np.nan, np.inf])
@pytest.mark.parametrize("declared", ["tiff", "zarr", "argument"])
def test_holes_give_one_result_however_they_are_marked(mark, declared, tmp_path):
    y, x = np.indices((96, 80), dtype="f4")
    plane = np.where(np.isnan(scene()), np.nan, 0.5 * x - 0.25 * y)
    marked = np.nan_to_num(plane, nan=mark)
    if declared == "zarr":
        zarr.create_array(path := tmp_path / "a.zarr", data=marked, fill_value=mark)
    else:
        path = write_tiff(tmp_path / "a.tif", marked, nodata=mark if declared == "tiff" else None)
    image = ff.open(path, nodata=mark if declared == "argument" else None, chunks=32)
    same(image, plane)
    same(ff.relax(image)["image"], plane)


def test_bands_mask_scale_and_overviews_of_a_tiff(tmp_path):
    stored = scene((3, 64, 48), "u2", holes=0)
    valid = np.arange(64 * 48).reshape(64, 48) % 7 > 0
    with rasterio.open(write_tiff(tmp_path / "a.tif", stored), "r+") as file:
        file.write_mask(valid)
        file.scales, file.offsets, file.descriptions = [0.5] * 3, [1] * 3, ["red", "green", "blue"]
        file.build_overviews([2])
    image = ff.open(tmp_path / "a.tif")
    same(image, np.where(valid, stored.astype("f4") / 2 + 1, np.nan))
    assert list(image.band_name) == ["red", "green", "blue"]
    same(image.x[:2], [500_001.0, 500_003.0])
    same(ff.open(tmp_path / "a.tif", level=1).x[:2], [500_002.0, 500_006.0])
    with pytest.raises(ff.InputError, match="no level 2"):
        ff.open(tmp_path / "a.tif", level=2)


def test_only_the_window_asked_for_is_read(tmp_path, monkeypatch):
    image = scene((512, 512))
    path = write_tiff(tmp_path / "a.tif", image, tiled=True, blockxsize=64, blockysize=64)
    windows, read = [], reader.GdalArray.__getitem__
    monkeypatch.setattr(
        reader.GdalArray, "__getitem__", lambda *a: windows.append(a[1]) or read(*a)
    )
    result = ff.relax(ff.open(path, chunks=64))["image"]
    assert windows == []
    same(result[:20, :20], ff.relax(image)["image"][:20, :20])
    assert max(each.stop for window in windows for each in window) == 128


def test_graphs_hold_paths_and_work_on_processes(tmp_path):
    image = scene()
    opened = ff.open(write_tiff(tmp_path / "a.tif", image, compress="deflate"), chunks=32)
    with dask.config.set(scheduler="processes", num_workers=2):
        ff.save(ff.relax(pickle.loads(pickle.dumps(opened))), tmp_path / "out.zarr")
    same(ff.open(tmp_path / "out.zarr"), ff.relax(image)["image"])


@pytest.mark.parametrize("key", [np.s_[1, 5:70:3, ::-1], np.s_[:, 40], np.s_[:, 9:9], np.s_[-1]])
def test_slices(key, tmp_path):
    image = scene((2, 96, 80))
    same(ff.open(write_tiff(tmp_path / "a.tif", image))[key], image[key])


def test_a_rewritten_store_is_a_new_dask_array(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", scene())
    assert ff.open(path).data.name != ff.open(path).data.name


@pytest.mark.parametrize(
    ("shape", "stored", "tile"),
    [
        ((50_000, 50_000), (512, 512), (2048, 2048)),
        ((50_000, 50_000), (1, 8192), (512, 8192)),
        ((50_000, 50_000), (3000, 3000), (3000, 3000)),
        ((4, 9000, 9000), (4, 256, 256), (4, 1024, 1024)),
        ((500, 512, 512), (1, 256, 256), (16, 512, 512)),
        ((100, 90_000), (64, 64), (100, 40_960)),
    ],
)
def test_default_tiles_are_whole_stored_chunks_of_bounded_size(shape, stored, tile):
    assert default_tile(shape, stored) == tile


@pytest.mark.parametrize("chunks", [0, -3, (1, 2, 3), {"z": 4}, "many"])
def test_bad_chunks(chunks, tmp_path):
    with pytest.raises(ff.InputError, match="chunks"):
        ff.open(write_zarr(tmp_path / "a.zarr", scene()), chunks=chunks)


def test_an_overview_has_the_scale_and_the_unit_of_its_file(tmp_path):
    with rasterio.open(write_tiff(tmp_path / "a.tif", np.full((8, 8), 10, "i2")), "r+") as file:
        file.scales, file.offsets, file.units = [0.5], [1], ["ft"]
        file.build_overviews([2])
    coarse = ff.open(tmp_path / "a.tif", level=1)
    assert (float(coarse[0, 0]), coarse.units) == (6, "ft")


def test_the_pages_of_a_geotiff_are_a_stack_if_they_share_its_grid(tmp_path):
    pages, path = np.arange(3 * 8 * 9, dtype="f4").reshape(3, 8, 9), tmp_path / "a.tif"
    keys = (34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633))

    def write(shift):
        with tifffile.TiffWriter(path) as file:
            for number, page in enumerate(pages):
                corner = (33922, "d", 6, (0, 0, 0, 5e5 + shift * number, 4e6, 0))
                tags = [keys, corner, (33550, "d", 3, (2, 2, 0)), (42113, "s", 0, "0")]
                file.write(page, extratags=tags, metadata=None)

    write(shift=0)
    same(stack := ff.open(path), np.where(pages, pages, np.nan))
    assert (stack.rio.crs, float(stack.x[0])) == ("EPSG:32633", 500_001)
    write(shift=18)
    with pytest.raises(ff.InputError, match="different grids"):
        ff.open(path)


def test_times_that_are_no_dates_and_an_array_newer_than_its_groups_summary(tmp_path):
    months = ("time", [0.5, 1.5], {"units": "months since 1960-01-01"})
    xr.Dataset(coords={"time": months}).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    attributes = {"_ARRAY_DIMENSIONS": ["time", "y", "x"]}
    settings = {"attributes": attributes, "zarr_format": 2, "fill_value": None}
    zarr.create_array(tmp_path / "a.zarr/new", data=np.ones((2, 4, 4)), **settings)
    same(ff.open(tmp_path / "a.zarr/new").time, [0.5, 1.5])
