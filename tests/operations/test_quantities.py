"""Angles, class codes, global grids and odd units are handled right, or the user is told."""

import sys
import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.transform import Affine

import facetflow as ff
from facetflow.raster.units import metres_in
from tests.support import same, scene, write_tiff


def globe(values, step=5.0):
    rows, columns = values.shape
    coords = {"lat": 60 - step * np.arange(rows), "lon": step * np.arange(columns)}
    return xr.DataArray(values, coords, name="image")


@pytest.mark.parametrize("name", ["smooth", "relax", "terrain", "upsample"])
@pytest.mark.parametrize("repeated", [0, 1])
def test_a_global_grid_has_no_seam(name, repeated):
    values, function = scene((24, 72), holes=0), getattr(ff, name)

    def result(shift, chunks=None, transposed=False):
        image = globe(np.roll(values, shift, 1).take(range(72 + repeated), 1, mode="wrap"))
        image = image.T if transposed else image
        (found,) = function(image.chunk(chunks) if chunks else image).values()
        return found.transpose("lat", "lon").values

    zoom = 1 + (name == "upsample")
    turned = np.roll(result(32)[:, : 72 * zoom], -32 * zoom, 1)
    assert_allclose(result(0)[:, : 72 * zoom], turned, rtol=1e-4, atol=1e-6)
    same(result(0, chunks=25), result(0))
    same(result(0, 25, transposed=True), result(0, transposed=True))


def test_a_pipeline_goes_around_a_global_grid_or_warns(tmp_path):
    ff.save(image := globe(scene((24, 72))), source := tmp_path / "in.zarr")
    result = ff.run(["relax", "terrain"], source, tmp_path / "a.zarr", tile=16)
    same(result["slope"], ff.terrain(ff.relax(image))["slope"])
    with pytest.warns(ff.AdviceWarning, match="fill takes the ends of this global grid"):
        ff.fill(image)


@pytest.mark.parametrize(
    ("attrs", "low", "period"),
    [
        ({"standard_name": "wind_from_direction", "units": "degrees"}, 0, 360),
        ({"long_name": "Aspect"}, 0, 360),
        ({"units": "degrees_from_north"}, 0, 360),
        ({"long_name": "wrapped phase", "units": "rad"}, -np.pi, 2 * np.pi),
    ],
)
def test_angles_are_filtered_on_the_circle(attrs, low, period):
    ramp = np.tile(np.arange(60) / 40 + 0.01, (20, 1)) * period % period + low
    image = xr.DataArray(ramp, attrs=attrs)
    assert_allclose(ff.smooth(image)["image"][:, 9:-9], ramp[:, 9:-9], atol=1e-3 * period)
    for refused in (ff.denoise, ff.fill, lambda each: ff.smooth(each, outputs="dx")):
        with pytest.raises(ff.InputError, match="angles that wrap"):
            refused(image)


def test_what_only_has_the_labels_of_an_angle_keeps_its_values():
    labels = {"name": "aspect", "attrs": {"units": "degree"}}
    sine, turns = np.tile(np.linspace(-1, 1, 20), (9, 1)), np.tile(50.0 * np.arange(20), (9, 1))
    for values in (sine, turns):
        assert_allclose(ff.relax(xr.DataArray(values, **labels))["image"], values, atol=1e-4)
    with pytest.warns(ff.AdviceWarning, match="for plain numbers"):
        same(ff.fill(xr.DataArray(sine, **labels))["image"], sine)


def test_a_lazy_latitude_and_longitude_give_the_same_slopes():
    latitude, longitude = np.indices((96, 80)) / 3600
    coords = {"lat": (("y", "x"), latitude), "lon": (("y", "x"), longitude)}
    swath = xr.DataArray(scene(), coords, ("y", "x"))
    same(ff.terrain(swath.chunk(50))["slope"], ff.terrain(swath)["slope"])


def test_a_crs_that_cannot_be_read_stops_only_what_needs_it(tmp_path, monkeypatch):
    attrs = {"resolution": "coarse", "transform": "log10"}
    image = globe(scene((24, 72))).assign_coords(crs=((), 0, {"crs_wkt": "unread"}))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    ff.save(image.assign_attrs(attrs), tmp_path / "in.zarr")
    result = ff.run("relax", tmp_path / "in.zarr", tmp_path / "a.ome.zarr")
    assert attrs.items() <= result["image"].attrs.items()
    with pytest.raises(ff.InputError, match=r"needs pyproj.*\[geo\]"):
        ff.terrain(image)


def test_a_phase_that_may_be_unwrapped_is_left_so():
    ramp = xr.DataArray(np.tile(np.arange(20.0), (9, 1)), name="phase", attrs={"units": "radians"})
    with pytest.warns(ff.AdviceWarning, match="taken to be unwrapped"):
        assert_allclose(ff.smooth(ramp)["image"], ramp, atol=1e-6)


def test_class_codes_are_filtered_only_on_request(refusal, command, tmp_path):
    codes = xr.DataArray(np.eye(9, dtype="u1"), name="cover", attrs={"flag_values": [0, 1]})
    codes.to_netcdf(tmp_path / "a.nc")
    job = "relax", tmp_path / "a.nc", tmp_path / "a.zarr"
    assert "class codes" in refusal(*job)
    assert "holds no codes" in command(*job, "--values", "codes").err
    assert "flag_values" not in ff.open(tmp_path / "a.zarr").attrs


@pytest.mark.parametrize(
    ("crs", "place", "units", "message"),
    [
        ("EPSG:3031", Affine(10, 0, 1e6, 0, -10, 300), "m", "90 degrees from true north"),
        ("ESRI:54008", Affine(10, 0, 9e6, 0, -10, 6e6), "m", "differ by up to"),
        (None, Affine(3e-4, 0, 10, 0, -3e-4, 46), "m", "look like degrees"),
        ("EPSG:32633", Affine(10, 0, 5e5, 0, -10, 5e6), "cubit", "'cubit' of the heights"),
    ],
)
def test_what_may_make_terrain_wrong_is_said(crs, place, units, message, tmp_path):
    image = ff.open(write_tiff(tmp_path / "a.tif", scene((9, 9)), crs, place))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ff.terrain(image.assign_attrs(units=units), outputs="aspect")
    assert any(message in str(each.message) for each in said)


def test_a_grid_mapping_that_was_left_behind_is_named():
    mapping = ((), 0, pyproj.CRS(32633).to_cf())
    dataset = xr.Dataset({"z": (("y", "x"), scene(), {"grid_mapping": "utm"}), "utm": mapping})
    assert "utm" in ff.relax(dataset).coords
    with pytest.warns(ff.AdviceWarning, match="'utm' is not there"):
        ff.relax(dataset["z"])


def test_an_uneven_selection_keeps_no_geotransform(tmp_path):
    image = ff.open(write_tiff(tmp_path / "a.tif", scene()))
    assert "GeoTransform" not in ff.relax(image[[0, 1, 9]]).spatial_ref.attrs


@pytest.mark.parametrize(
    ("metres", "spellings"),
    [
        (1200 / 3937, ["US survey foot", "Foot_US", "US Survey Feet", "ftUS", "us-ft"]),
        (
            0.3048,
            [
                "ft",
                "Feet",
                "international foot",
                "0.3048 metre",
                "feet above sea level",
                "ft NAVD88",
            ],
        ),
        (1e-6, ["um", "\u00b5m", "\u03bcm", "microns", "micrometer", "1e-6 m"]),
        (1e-10, ["\u00c5", "\u212b", "angstrom"]),
        (0.1, ["dm", "decimeters"]),
        (1.0, ["m", "Meters", "m a.s.l.", "masl", "meters (MSL)"]),
        (1.8288, ["fathoms"]),
        (None, [None, "", "K", "m s-1", "m2", "degrees", "1", "ms"]),
    ],
)
def test_units_of_length(metres, spellings):
    assert list(map(metres_in, spellings)) == [metres and pytest.approx(metres)] * len(spellings)
