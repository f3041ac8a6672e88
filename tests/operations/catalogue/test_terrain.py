"""Derivatives and terrain are physical, however the ground is stored."""

import dask.array as da
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.transform import Affine

import facetflow as ff
from facetflow.operations.catalogue.terrain import Terrain
from tests.support import same, write_tiff

both = pytest.mark.parametrize("operation", [ff.smooth, ff.robust])
GRIDS = {
    "north-up": Affine.scale(2, -5),
    "south-up": Affine.scale(2, 5),
    "mirrored": Affine.scale(-2, -5),
    "rotated": Affine.rotation(70) @ Affine.scale(2, -5),
    "quarter-turned": Affine(0, 5, 0, 2, 0, 0),
    "sheared": Affine(2, 1, 0, 0.5, -5, 0),
}


def surface_on(transform, function, path, crs="EPSG:32633", shape=(50, 54)):
    row, column = np.indices(shape) + 0.5
    x, y = transform @ (column, row)
    return ff.open(write_tiff(path / "a.tif", function(x, y), crs, transform)), x, y


@both
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("transposed", [False, True])
def test_one_ground_gives_one_gradient(operation, grid, transposed, tmp_path):
    def quadric(x, y):
        return 0.3 * x + 0.1 * y + 2e-4 * x * x - 3e-4 * x * y + 1e-4 * y * y

    image, x, y = surface_on(GRIDS[grid], quadric, tmp_path)
    expected = {"dx": 0.3 + 4e-4 * x - 3e-4 * y, "dy": 0.1 - 3e-4 * x + 2e-4 * y}
    expected |= {"dxx": 4e-4, "dxy": -3e-4, "dyy": 2e-4}
    image = image.assign_attrs(units="m")
    result = operation(image.T if transposed else image, outputs=list(expected)).transpose("y", "x")
    for name, values in expected.items():
        assert_allclose((result[name] - values)[22:-22, 22:-22], 0, atol=1e-7, err_msg=name)
    assert (result["dx"].units, result["dxx"].units) == ("m/(metre)", "m/(metre)^2")


@both
def test_one_arc_second_at_60_north(operation):
    coords = {"lat": 60 - np.arange(-4, 5) / 3600, "lon": np.arange(9) / 3600}
    image = xr.DataArray(np.tile(np.arange(9.0), (9, 1)), coords)
    assert operation(image, outputs="dx")["dx"].item(4, 4) == pytest.approx(0.0645, abs=5e-5)


@pytest.mark.parametrize("crs", ["EPSG:4326", "+proj=longlat +a=3396190 +b=3376200"])
@pytest.mark.parametrize("turn", [0, 25])
def test_degrees_become_metres_on_the_crs_own_ellipsoid(crs, turn, tmp_path):
    transform = Affine.translation(10, 75) @ Affine.rotation(turn) @ Affine.scale(0.1, -0.3)
    image, lon, lat = surface_on(transform, lambda x, y: 7 * x + 3 * y, tmp_path, crs, (150, 120))
    result = ff.smooth(image.chunk(50), sigma=0.5, outputs=["dx", "dy"])
    geodesic, step = pyproj.CRS(crs).get_geod(), 1e-4
    east = geodesic.inv(lon - step, lat, lon + step, lat)[2] / (2 * step)
    north = geodesic.inv(lon, lat - step, lon, lat + step)[2] / (2 * step)
    assert_allclose(result["dx"], 7 / east, rtol=1e-6)
    assert_allclose(result["dy"], 3 / north, rtol=1e-6)


def test_rounded_uneven_and_disordered_coordinates():
    def slope_along(x):
        image = xr.DataArray(np.tile(np.float64(x), (5, 1)), {"x": x}, ("y", "x"))
        return ff.smooth(image.chunk(x=30), sigma=0, outputs="dx")["dx"].values

    assert_allclose(slope_along(np.arange(90) + np.arange(90) ** 2 / 500)[:, 8:-8], 1, rtol=1e-4)
    rounded = xr.DataArray(np.eye(90), {"x": (5e6 + 0.7 * np.arange(90)).astype("f4")}, ("y", "x"))
    even = rounded.assign_coords(x=0.7 * np.arange(90))
    assert_allclose(*(ff.smooth(each, outputs="dx")["dx"] for each in (rounded, even)), rtol=0.01)
    with pytest.raises(ff.InputError, match="rise or fall"):
        slope_along(np.array([0.0, 2, 1, 3]))


def test_stiffness_follows_map_axes():
    image = xr.DataArray(np.random.default_rng(0).normal(size=(40, 44)), dims=("y", "x"))
    outputs = ["image", "dx", "dy", "dxx", "dxy", "dyy"]
    results = [ff.smooth(each, stiffness=(9, 1, 0.1), outputs=outputs) for each in (image, image.T)]
    for name in outputs:
        assert_allclose(results[0][name], results[1][name].T, atol=1e-9)


@pytest.mark.parametrize("grid", ["north-up", "south-up", "rotated"])
def test_a_sphere_has_its_known_measures(grid, tmp_path):
    radius = 2000
    image, x, y = surface_on(GRIDS[grid], lambda x, y: np.sqrt(radius**2 - x * x - y * y), tmp_path)
    out = np.hypot(x, y)
    tilt, bearing = np.arcsin(out / radius), np.arctan2(x, y)
    expected = {
        "slope": np.degrees(tilt),
        "aspect": np.degrees(bearing) % 360,
        "hillshade": np.sin(1) * np.cos(tilt) + np.cos(1) * np.sin(tilt) * np.cos(bearing - 2),
        "profile_curvature": 0 * x + 1 / radius,
        "plan_curvature": 1 / out,
        "mean_curvature": 0 * x + 1 / radius,
    }
    sun = {"azimuth": np.degrees(2), "altitude": np.degrees(1)}
    result = ff.terrain(image, outputs=list(expected), **sun)
    for name, values in expected.items():
        assert_allclose(
            result[name][12:-12, 12:-12], values[12:-12, 12:-12], rtol=1e-4, err_msg=name
        )


def test_level_ground_has_no_aspect_and_no_curvature():
    result = ff.terrain(np.full((30, 30), 812.3, "f4"), outputs=list(Terrain.variables))
    assert result["aspect"].isnull().all()
    assert all((result[name] == 0).all() for name in ("slope", "plan_curvature"))


def test_without_coordinates_north_is_up():
    rising_down = da.from_array(np.add.outer(np.arange(9.0), np.zeros(9)))
    same(ff.terrain(rising_down, outputs="aspect")["aspect"].round(6) % 360, np.zeros((9, 9)))


@pytest.mark.parametrize(
    ("crs", "units", "z_factor", "rise"),
    [
        ("EPSG:2227", "m", None, 3937 / 1200),
        ("EPSG:32633", "feet", None, 0.3048),
        ("EPSG:32633", "ft", 2, 2),
    ],
)
def test_heights_are_converted_to_ground_units(crs, units, z_factor, rise, tmp_path):
    image, _, _ = surface_on(GRIDS["north-up"], lambda x, y: x, tmp_path, crs)
    slope = ff.terrain(image.assign_attrs(units=units), z_factor=z_factor)["slope"]
    assert_allclose(slope, np.degrees(np.arctan(rise)), rtol=1e-6)


@pytest.mark.parametrize("outputs", [["order", "dx"], ["dx", "order"]])
def test_an_integer_output_does_not_round_the_pixel_size(outputs, tmp_path):
    image, *_ = surface_on(GRIDS["north-up"], lambda x, y: 0.3 * x, tmp_path)
    assert_allclose(ff.robust(image, outputs=outputs)["dx"], 0.3)


@pytest.mark.parametrize(("sigma", "clear"), [(0, 1), (0.5, 3), (1.5, 9)])
def test_a_level_lake_has_no_aspect(sigma, clear):
    heights = np.tile(372.4 + 5 * np.maximum(np.arange(60, dtype="f4") - 40, 0), (30, 1))
    heights[10, 20] = np.nan
    aspect = ff.terrain(heights, sigma=sigma, outputs="aspect")["aspect"].values
    assert np.isnan(aspect[:, : 41 - clear]).all()
    assert np.isfinite(aspect[:, 41 - clear :]).all()
