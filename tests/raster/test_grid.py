"""A result lies where its source did, and keeps its channels, through slices and every format."""

import json
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
import yaozarrs
from numpy.testing import assert_allclose
from rasterio.transform import Affine

import facetflow as ff
from facetflow.cli import preview
from tests.support import UTM, same, scene, write_tiff

ROTATED = UTM @ Affine.rotation(30)
DEGREES = Affine(1 / 1200, 0, 32, 0, -1 / 1200, 40)
GRIDS = pytest.mark.parametrize("transform", [UTM, ROTATED], ids=["upright", "rotated"])
TARGETS = pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr", "a.tif"])


def placed(path, **options):
    numbers = ff.open(path, **options).spatial_ref.GeoTransform.split()
    return Affine.from_gdal(*map(float, numbers))


@GRIDS
@TARGETS
def test_a_slice_is_stored_where_it_lies(transform, name, tmp_path):
    image = ff.open(write_tiff(tmp_path / "in.tif", scene(), transform=transform))
    part, target = image[10:40, 20:70:2], tmp_path / name
    expected = transform @ Affine.translation(19.5, 10) @ Affine.scale(2, 1)
    for result, wanted in [
        (part, expected),
        (ff.relax(part), expected),
        (ff.upsample(part).isel(y=slice(4, None)), expected @ Affine(0.5, 0, 0, 0, 0.5, 2)),
    ]:
        ff.save(result, target, overwrite=True)
        assert placed(target).almost_equals(wanted)


def test_a_strided_rotated_grid_keeps_its_gradient(tmp_path):
    x, y = ROTATED @ np.indices((40, 40))[::-1]
    image = ff.open(write_tiff(tmp_path / "in.tif", 0.3 * x + 0.1 * y, transform=ROTATED))
    assert_allclose(ff.smooth(image[::-1, ::3], outputs="dx")["dx"], 0.3, rtol=1e-6)
    with pytest.raises(ff.InputError, match="sliced evenly"):
        ff.smooth(image[[0, 1, 9]])


def test_a_region_of_a_rotated_grid_that_has_axes_too_is_placed(tmp_path):
    image = ff.open(write_tiff(tmp_path / "in.tif", scene(), transform=ROTATED))
    image = image.drop_vars(["y_number", "x_number"])
    ff.save(image.assign_coords(y=np.arange(96.0), x=np.arange(80.0)), tmp_path / "in.zarr")
    ff.run("relax", tmp_path / "in.zarr", tmp_path / "a.zarr", region="10:40,20:70")
    assert placed(tmp_path / "a.zarr").almost_equals(ROTATED @ Affine.translation(20, 10))


def test_a_single_row_keeps_its_height(tmp_path):
    source = write_tiff(tmp_path / "in.tif", scene(), "EPSG:4326", DEGREES)
    ff.run("relax", source, tmp_path / "a.tif", region="50:51,0:30")
    assert placed(tmp_path / "a.tif").almost_equals(DEGREES @ Affine.translation(0, 50), 1e-9)


@pytest.mark.parametrize(("crs", "transform"), [("EPSG:4326", DEGREES), ("EPSG:32633", ROTATED)])
def test_slopes_survive_ome_zarr(crs, transform, tmp_path):
    image = ff.open(write_tiff(tmp_path / "in.tif", scene((300, 80)), crs, transform))
    ff.save(image, target := tmp_path / "a.ome.zarr")
    yaozarrs.validate_zarr_store(str(target))
    assert_allclose(ff.terrain(ff.open(target))["slope"], ff.terrain(image)["slope"], atol=1e-4)
    assert placed(target, level=1).almost_equals(transform @ Affine.scale(2), 1e-6)


@GRIDS
def test_a_transposed_image_keeps_its_place_in_ome_zarr(transform, tmp_path):
    image = ff.open(write_tiff(tmp_path / "in.tif", scene(), transform=transform))
    ff.save(image.T, tmp_path / "a.ome.zarr")
    stored = ff.open(tmp_path / "a.ome.zarr")
    assert stored.dims == ("x", "y")
    assert placed(tmp_path / "a.ome.zarr").almost_equals(transform)
    assert_allclose(*(ff.smooth(each, outputs="dx")["dx"] for each in (stored.T, image)), atol=1e-4)


def test_ome_zarr_keeps_dates_and_uneven_levels_and_refuses_uneven_pixels(tmp_path):
    dates = np.array(["2020-01-31", "2020-02-29"], "M8[ns]")
    coords = {"t": dates, "z": [1000.0, 850, 10], "y": [0.0, -1, -2, -3], "x": np.arange(5.0)}
    image = xr.DataArray(scene((2, 3, 4, 5)), coords).assign_coords(run=7, day=dates[0])
    ff.save(image, target := tmp_path / "a.ome.zarr")
    yaozarrs.validate_zarr_store(str(target))
    xr.testing.assert_equal(ff.open(target), image)
    with pytest.raises(ff.InputError, match="evenly spaced"):
        ff.save(image.isel(x=[0, 1, 4]), target, overwrite=True)


def test_bands_are_named_for_their_variable_and_channel(tmp_path):
    source = write_tiff(tmp_path / "in.tif", scene((3, 30, 20), "u1", 0), photometric="rgb")
    result = ff.run("microscopy", source, tmp_path / "a.tif")
    assert list(result.band_name) == ["red", "green", "blue"]
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.descriptions[2:4] == ("image blue", "change red")
        assert [each.name for each in file.colorinterp[:3]] == ["red", "green", "blue"]
    ff.save(ff.terrain(ff.open(source)[0].drop_vars("band_name")), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.descriptions == ("slope",)


def test_channels_keep_their_colours(command, tmp_path):
    colours = {"c": ["dapi", "gfp"], "channel_color": ("c", ["0000FF", "00FF00"])}
    ff.save(xr.DataArray(scene((2, 30, 20)), colours, ("c", "y", "x")), tmp_path / "a.ome.zarr")
    command("relax", tmp_path / "a.ome.zarr", tmp_path / "b.ome.zarr")
    described = json.loads((tmp_path / "b.ome.zarr" / "zarr.json").read_text())["attributes"]
    shown = [(each["label"], each["color"]) for each in described["ome"]["omero"]["channels"]]
    assert shown == [("dapi", "0000FF"), ("gfp", "00FF00")]
    assert "dapi, gfp" in command("info", tmp_path / "b.ome.zarr").out


def test_colours_on_the_last_axis_of_a_bare_array_are_pointed_out():
    with pytest.warns(UserWarning, match="colours"):
        ff.relax(scene((40, 40, 3)))
    with warnings.catch_warnings(action="error"):
        ff.relax(xr.DataArray(scene((40, 40, 3)), dims=("y", "x", "c")))


@TARGETS
@pytest.mark.parametrize("region", [None, "c=0,z=3,y=12:20"])
def test_a_preview_compares_the_same_pixels(name, region, command, tmp_path, monkeypatch):
    stack, source = scene((6, 3, 30, 20)), tmp_path / "in.zarr"
    ff.save(xr.DataArray(stack, dims=("z", "c", "y", "x")), source)
    command("relax", source, tmp_path / name, "--region", "z=3:6,y=10:25")
    drawn, thumbnail = [], preview.thumbnail
    monkeypatch.setattr(preview, "thumbnail", lambda *a: drawn.append(thumbnail(*a)) or drawn[-1])
    options = ["-o", tmp_path / "a.png", *(["--region", region] if region else [])]
    command("preview", source, tmp_path / name, *options)
    part = np.s_[3, 0, 12:20] if region else np.s_[4, 1, 10:25]
    same(drawn, np.array([stack[part], ff.relax(stack)["image"][part]], float))
