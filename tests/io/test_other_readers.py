"""Results suit strict readers, and sound sources that lack something are named for what it is."""

import json
import warnings
from pathlib import PureWindowsPath

import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import facetflow as ff
from facetflow.io import addresses
from facetflow.io.locations import Location
from facetflow.raster import provenance

PLANE = np.arange(48, dtype="f4").reshape(6, 8)


def strictly(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"a bare {word}"))


@pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_numbers_that_are_not_finite_are_stored_as_text(name, zarr_format, tmp_path):
    odd = {"height": np.float32("nan"), "limits": np.array([-np.inf, 2]), "in": {"a": [np.inf]}}
    attrs = odd | {"_FillValue": np.nan, "missing_value": np.nan}
    coords = {"tilt": ((), np.nan, odd), "x": ("x", np.arange(8.0), attrs)}
    image = xr.DataArray(PLANE, coords, ("y", "x"), attrs=attrs)
    ff.save(
        xr.Dataset({"a": image, "b": image}, attrs=odd), tmp_path / name, zarr_format=zarr_format
    )
    for file in (*tmp_path.rglob("zarr.json"), *tmp_path.rglob(".z*")):
        strictly(file.read_text())
    found = ff.open(tmp_path / name, "b")
    assert np.isnan([found.attrs["height"], found.tilt.item()]).all()
    assert (found.attrs["limits"], found.attrs["in"]) == ([-np.inf, 2], {"a": [np.inf]})
    assert (found == PLANE).all()


def test_an_infinite_option_is_recorded_strictly():
    attrs = provenance.record({}, steps := [{"op": "fill", "max_size": np.inf}], [1])
    assert strictly(attrs[provenance.STEPS])[0]["max_size"] == "Infinity"
    assert provenance.recorded_steps(attrs) == steps


def test_a_channel_of_one_value_has_a_window_of_some_width(tmp_path):
    values = np.array([0, 7, -2, np.nan], "f4")[:, None, None] * np.ones((6, 8), "f4")
    ff.save(xr.DataArray(values, dims=("c", "y", "x")), target := tmp_path / "a.ome.zarr")
    shown = zarr.open_group(target, mode="r").attrs["ome"]["omero"]["channels"]
    ends = [(each["window"]["start"], each["window"]["end"]) for each in shown]
    assert ends == [(0, 1), (0, 7), (-2, 0), (0, 1)]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("shear", "part", "is_placed"),
    [(0, {}, True), (3, {}, False), (0, {"y": [0]}, False), (0, {"x": [0, 1, 5]}, False)],
)
def test_gdal_places_a_zarr_or_a_warning_says_so(shear, part, is_placed, tmp_path):
    transform = rasterio.Affine(10, shear, 4e5, shear, -10, 5e6)
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 8, 6, 1, "EPSG:32632", transform, "float32"
    ) as file:
        file.write(PLANE, 1)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        ff.save(ff.open(tmp_path / "a.tif").isel(part), tmp_path / "a.zarr", zarr_format=2)
    assert any("GDAL will not place" in str(each.message) for each in seen) != is_placed
    with rasterio.open(f'ZARR:"{tmp_path}/a.zarr":/image') as result:
        assert result.transform.almost_equals(transform) == is_placed


def test_paths_on_windows_have_slashes(monkeypatch):
    monkeypatch.setattr(addresses, "Path", PureWindowsPath)
    result = Location("C:/work/a.zarr")
    assert (result / "dx/0").parent / "1" == result / "dx/1"
    assert result.parent.parent / "work" == result.parent
    assert Location("C:\\work\\a.zarr\\dx/1").path_from(result) == "dx/1"


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_codec_that_blosc_lacks_is_named(zarr_format, tmp_path):
    tensorstore = pytest.importorskip("tensorstore")
    blosc = {"cname": "snappy", "clevel": 5}
    spec = {
        2: {"driver": "zarr", "metadata": {"compressor": {"id": "blosc", "shuffle": 1, **blosc}}},
        3: {"driver": "zarr3", "metadata": {"codecs": [{"name": "blosc", "configuration": blosc}]}},
    }[zarr_format] | {"kvstore": f"file://{tmp_path}/a.zarr"}
    tensorstore.open(spec, create=True, dtype="uint16", shape=(64, 64)).result()[...] = 3
    with pytest.raises(ff.InputError, match="needs the codec snappy"):
        ff.open(tmp_path / "a.zarr").load()


def test_a_plate_of_only_wells_gets_rows_and_columns(tmp_path):
    wells = [{"path": "B/10"}, {"path": "A/2"}]
    plate = zarr.create_group(tmp_path / "p.zarr", attributes={"ome": {"plate": {"wells": wells}}})
    for each in wells:
        plate.create_group(each["path"], attributes={"ome": {"well": {"images": [{"path": "0"}]}}})
        ff.save(xr.DataArray(PLANE, dims=("y", "x")), tmp_path / "field.ome.zarr")
        (tmp_path / "field.ome.zarr").rename(tmp_path / "p.zarr" / each["path"] / "0")
    assert (ff.open(tmp_path / "p.zarr", "A/2/0") == PLANE).all()
    ff.run("smooth", tmp_path / "p.zarr", tmp_path / "out.ome.zarr", workers=1, progress=False)
    layout = zarr.open_group(tmp_path / "out.ome.zarr", mode="r").attrs["ome"]["plate"]
    assert layout["columns"] == [{"name": "2"}, {"name": "10"}]
    assert layout["wells"][0] == {"path": "B/10", "rowIndex": 1, "columnIndex": 1}
