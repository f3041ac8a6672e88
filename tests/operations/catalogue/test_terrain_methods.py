"""The methods `horn` and `facet` of `terrain`."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.kernels.terrain import angles, measures
from facetflow.operations.catalogue import terrain
from facetflow.operations.catalogue.terrain import CURVATURES, Terrain
from studies.walls import slope_errors
from tests.operations.catalogue.test_terrain import GRIDS, surface_on
from tests.references import horn as reference
from tests.support import same, scene

EVERYTHING = list(Terrain.variables)
both = pytest.mark.parametrize("method", ["facet", "horn"])


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-4), ("f8", 1e-11)])
def test_horn_equals_the_reference(dtype, tolerance):
    heights = scene((40, 37), dtype)
    r, c = reference.gradient(heights)
    rr, rc, cc = reference.second_derivatives(heights)
    derivatives = {"dx": c, "dy": -r, "dxx": cc, "dxy": -rc, "dyy": rr}
    whole = np.isfinite(rr)
    outputs = [name for name in EVERYTHING if name not in ("roughness", "topographic_position")]
    for name, values in ff.terrain(heights, method="horn", outputs=outputs).items():
        sun = (315, 45) if name.endswith("hillshade") else ()
        expected = getattr(measures, name)(derivatives, *sun)
        assert_allclose(values.values[whole], expected[whole], atol=tolerance, err_msg=name)


def test_horn_fits_its_plane_to_the_pixels_that_are_present():
    heights = scene((30, 37), "f8", holes=0.55)
    (r, c), _ = reference.weighted_gradient(heights)
    shade = ff.terrain(heights, method="horn", outputs="hillshade")["hillshade"]
    assert_allclose(shade, measures.hillshade({"dx": c, "dy": -r}, 315, 45), atol=1e-11)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_fast_arctangent_is_right_to_rounding(dtype):
    dx = np.array([[0, *np.geomspace(1e-15, 1e15, 999), *np.linspace(0, 3, 999), np.inf]], dtype)
    expected = np.degrees(np.arctan(dx.astype(float)))
    found = angles.slope({"dx": dx, "dy": np.zeros_like(dx)})
    assert_allclose(found, expected, rtol=3 * np.finfo(dtype).eps)


def test_strips_leave_no_seams(monkeypatch):
    image = xr.DataArray(scene((41, 30)), {"lat": 70.0 - np.arange(41), "lon": np.arange(30.0)})
    whole = ff.terrain(image, method="horn", outputs=EVERYTHING)
    monkeypatch.setattr(terrain, "STRIP_PIXELS", 1)
    xr.testing.assert_identical(ff.terrain(image, method="horn", outputs=EVERYTHING), whole)


def test_facets_find_the_slopes_of_roofs_and_of_the_ground_beside_them():
    mean_errors, percent_far_off = slope_errors(21, method="facet")
    assert mean_errors.max() < 0.6
    assert percent_far_off.max() < 0.2


def test_facets_do_not_level_gentle_ground():
    heights = 0.01 * np.arange(80) + np.random.default_rng(0).normal(0, 0.04, (80, 80))
    angles = np.radians(ff.terrain(heights, method="facet", outputs=["slope", "aspect"]))
    rise_to_east = -np.tan(angles["slope"]) * np.sin(angles["aspect"])
    assert rise_to_east.values.mean() == pytest.approx(0.01, rel=0.05)


@both
@pytest.mark.parametrize("holes", [0, 0.3, 0.6, 0.8])
@pytest.mark.parametrize(("east", "north"), [(0.5, 0), (0.25, 0.25), (-0.3, 1.7)])
def test_a_plane_is_exact_wherever_the_neighbours_determine_it(method, holes, east, north):
    row, column = np.indices((24, 30))
    heights = 50 + east * column - north * row
    heights[np.random.default_rng(0).random(row.shape) < holes] = np.nan
    _, determined = reference.weighted_gradient(heights)
    result = ff.terrain(heights, method=method, outputs=EVERYTHING)
    expected = dict.fromkeys(CURVATURES, 0) | {
        "slope": np.degrees(np.arctan(np.hypot(east, north))),
        "aspect": np.degrees(np.arctan2(-east, -north)) % 360,
    }
    for name, value in expected.items():
        assert_allclose(result[name].values[determined], value, atol=1e-8, err_msg=name)


@both
@pytest.mark.parametrize("shape", [(50, 45), (1, 9), (9, 1), (1, 1)])
def test_missing_pixels_stay_missing_and_do_not_spread(method, shape):
    heights = scene(shape, holes=0.4)
    heights.flat[3::31], heights.flat[5::37] = np.inf, -np.inf
    result = ff.terrain(heights, method=method, outputs=EVERYTHING)
    for values in result.drop_vars("aspect").values():
        same(values.isnull(), ~np.isfinite(heights))
    same(result["aspect"].notnull(), result["slope"] > 0)


@pytest.mark.parametrize(("method", "shore"), [("facet", 40), ("horn", 39)])
def test_a_level_lake_has_no_aspect_and_no_curvature(method, shore):
    heights = np.tile(372.4 + 5 * np.maximum(np.arange(60, dtype="f4") - 39, 0), (30, 1))
    heights[:, 40:] += 3
    heights[10, 20] = np.nan
    result = ff.terrain(heights, method=method, outputs=EVERYTHING)
    assert result["aspect"][:, :shore].isnull().all()
    assert result["aspect"][:, shore:].notnull().all()
    assert all(abs(result[name][:, :shore]).max() == 0 for name in ("slope", *CURVATURES))


@both
@pytest.mark.parametrize("grid", ["south-up", "quarter-turned", "sheared"])
def test_one_ground_gives_the_same_measures_however_it_is_stored(method, grid, tmp_path):
    def depths_in_feet(x, y):
        return -(0.3 * x + 0.1 * y + 2e-6 * x * x - 3e-6 * x * y - 4e-6 * y * y) / 0.3048

    image, *_ = surface_on(GRIDS[grid], depths_in_feet, tmp_path)
    image = image.compute().assign_attrs(units="ft", positive="down")
    expected = ff.terrain(image, outputs=EVERYTHING)
    for stored in (image, image.T):
        result = ff.terrain(stored, method=method, outputs=EVERYTHING).transpose("y", "x")
        for name, values in result.items():
            inner = np.s_[20:-20, 20:-20]
            assert_allclose(values[inner], expected[name][inner], rtol=1e-3, err_msg=name)


@both
def test_a_global_grid_has_no_seam(method):
    coords = {"lat": 60 - 5.0 * np.arange(24), "lon": 5.0 * np.arange(72)}
    image = xr.DataArray(scene((24, 72)), coords)
    turned = ff.terrain(image.roll(lon=30).chunk(25), method=method)["slope"]
    same(turned.roll(lon=-30), ff.terrain(image, method=method)["slope"])


@both
def test_an_output_does_not_depend_on_the_others(method):
    together = ff.terrain(scene(), method=method, outputs=EVERYTHING)
    for name in ("slope", "plan_curvature"):
        same(ff.terrain(scene(), method=method, outputs=name)[name], together[name])


@both
def test_a_halo_one_pixel_smaller_leaves_seams(method, monkeypatch):
    monkeypatch.setattr(Terrain, "halo", Terrain(method=method).halo - 1)
    whole, tiled = (ff.terrain(a, method=method) for a in (scene(), da.from_array(scene(), 25)))
    assert not whole.equals(tiled)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "horn", "sigma": 1}, "sigma is an option of the method plate, not horn"),
        ({"method": "facet", "stiffness": (1, 2, 1)}, "stiffness is an option of the method plate"),
        ({"method": "facet", "tolerance": 1e-3}, "tolerance is an option of the method plate"),
        ({"method": "horn", "window": 3}, "window is an option of the method facet, not horn"),
        ({"window": 7}, "window is an option of the method facet, not plate"),
        ({"method": "facets"}, "did you mean 'facet'"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ff.InputError, match=message):
        ff.terrain(scene(), **settings)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 5e-5), ("f8", 1e-12)])
def test_the_simd_aspect_is_numpys(dtype, tolerance):
    parts = np.array([0.0, 1e-30, 1e-3, 0.3, 1, 2.5, 7, 1e6, np.nan], dtype)
    gradient = dict(zip(("dx", "dy"), np.meshgrid(*[np.r_[parts, -parts]] * 2), strict=True))
    found, expected = angles.aspect(gradient), measures.aspect(gradient)
    assert (np.isnan(found) == np.isnan(expected)).all()
    assert np.nanmax(abs((found - expected + 180) % 360 - 180)) < tolerance
    assert 0 <= np.nanmin(found) <= np.nanmax(found) < 360
