"""One ground gives one slope, aspect, hole and place, however it is written, read and stored."""

import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.raster.description import RasterDescription
from facetflow.raster.dimensions import y_and_x
from facetflow.raster.images import as_image, as_labelled
from tests.conventions import ASPECT, CONVENTIONS, SLOPE

TARGETS = {"out.tif": 3, "v2.zarr": 2, "v3.zarr": 3, "out.ome.zarr": 3}  # With Zarr's version.
# What is expected to be said, on opening or on writing. All else must pass in silence.
WARNINGS = {
    "zipped tiles": "quality layers are left out",
    "CF in km": "overlook that x and y are in km",
    "2-D coordinates": "no place for a 2-D latitude",
    "2-D coordinates of WRF": "no place for a 2-D latitude",
    **dict.fromkeys(["rotated", "GeoZarr", "rotated crop by rioxarray"], "GDAL will not place"),
}


def assert_on_the_ground(site, heights, crs, x, y):
    """Assert that each height is that of the place at which it is said to lie, holes included."""
    assert_allclose(heights, site.truth(crs, x, y), atol=0.1)
    assert np.isnan(heights).sum() > 10


def check_with_facetflow(site, given):
    """Check what facetflow makes of an image, and return the metres in a unit of its values."""
    image = as_image(as_labelled(given))
    image = image.transpose(*y_and_x(image))
    result = ff.terrain(given, outputs=["slope", "aspect"]).transpose(*image.dims).compute()
    for name, expected in {"slope": SLOPE, "aspect": ASPECT}.items():
        assert_allclose(result[name], np.where(image.isnull(), np.nan, expected), atol=0.15)
    grid = RasterDescription.of(image).grid
    if grid.latitude_and_longitude:
        crs, (y, x) = "EPSG:4326", (each.values for each in grid.latitude_and_longitude)
    else:
        indices = np.indices(image.shape).reshape(2, -1)
        crs, (x, y) = grid.stated_crs, grid.positions(*indices).T.reshape(2, *image.shape)
    metres = np.nanmean(site.truth(crs, x, y)) / np.nanmean(image)
    assert np.isclose(abs(metres), [1, 0.001, 0.3048], rtol=1e-3).any()
    assert_on_the_ground(site, image.values * metres, crs, x, y)
    return metres


def check_with_gdal(site, name, metres):
    with rasterio.open(name) as file:
        heights = file.read(1, masked=True).astype(float).filled(np.nan) * file.scales[0]
        x, y = file.transform @ (np.indices(file.shape)[::-1] + 0.5)
        assert_on_the_ground(site, heights * metres, file.crs.to_wkt(), x, y)


def check_with_rioxarray(site, name, metres):
    (image,) = xr.open_zarr(name, decode_coords="all", chunks=None).values()
    image = image.transpose(image.rio.y_dim, image.rio.x_dim)
    x, y = image.rio.transform() @ (np.indices(image.shape)[::-1] + 0.5)
    crs = image.rio.crs.to_wkt() if image.rio.crs else "EPSG:4326"
    assert_on_the_ground(site, image.values * metres, crs, x, y)


@pytest.mark.parametrize("name", CONVENTIONS)
def test_a_tilted_plane_with_a_hole(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site, write = CONVENTIONS[name]
    source, is_regular = write(site), not name.startswith("2-D")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ff.AdviceWarning)
        given = ff.open(source) if isinstance(source, str) else source
        metres = check_with_facetflow(site, given)
        for target, version in TARGETS.items():
            ff.save(given, target, zarr_format=version)
            if is_regular or target.startswith("v"):
                assert check_with_facetflow(site, ff.open(target)) == pytest.approx(metres, 1e-4)
    advice = [str(each.message) for each in said if each.category is ff.AdviceWarning]
    assert bool(advice) == (name in WARNINGS), advice
    assert all(WARNINGS[name] in each for each in advice), advice
    if is_regular:
        check_with_gdal(site, "out.tif", metres)
    if is_regular and name != "CF in km":
        check_with_rioxarray(site, "v2.zarr", metres)
        check_with_rioxarray(site, "v3.zarr", metres)


def cube(coords, attrs):
    axes = {"y": 46 - 1e-3 * np.arange(8), "x": 10 + 1e-3 * np.arange(9)}
    return xr.DataArray(np.zeros((8, 9)), axes | coords, ("y", "x"), attrs=attrs)


def code_of(image):
    return RasterDescription.of(as_image(as_labelled(image))).grid.stated_crs.to_epsg()


@pytest.mark.parametrize("items", [{"proj:epsg": 32632}, {"proj:code": "EPSG:32632"}])
@pytest.mark.parametrize(("own", "attrs"), [({"epsg": 4326}, {}), ({}, {"crs": "epsg:4326"})])
def test_a_cube_is_in_its_own_crs_and_not_in_that_of_its_items(items, own, attrs):
    with warnings.catch_warnings(action="error"):
        assert code_of(cube(items | own, attrs)) == 4326


def test_attributes_that_disagree_on_the_crs_are_named():
    with pytest.warns(ff.AdviceWarning, match="EPSG:4258, which is used, and crs says EPSG:4326"):
        assert code_of(cube({}, {"proj:code": "EPSG:4258", "crs": "epsg:4326"})) == 4258


@pytest.mark.parametrize("pole", [90, -90])
@pytest.mark.parametrize("method", ["plate", "horn"])
def test_a_row_at_a_pole_has_no_slope(pole, method):
    degrees, longitude = 0.5 * np.arange(30), np.arange(0, 360, 0.5)
    heights = 0.01 * 111_694 * degrees[:, None] * np.cos(np.radians(longitude))
    image = xr.DataArray(heights, {"lat": pole - np.sign(pole) * degrees, "lon": longitude})
    slope = ff.terrain(image, method=method)["slope"].values
    assert np.isnan(slope[0]).all()
    assert_allclose(slope[1:], np.degrees(np.arctan(0.01)), atol=0.05)
