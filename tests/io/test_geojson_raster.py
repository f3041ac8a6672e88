"""GeoJSON files as masks and lines."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from pyproj import Transformer
from rasterio import Affine, features
from scipy import ndimage

import facetflow as ff
from facetflow.io.formats.geojson_raster import GeoJsonRaster
from facetflow.io.locations import Location
from facetflow.raster import boxes, shapes
from facetflow.raster.grid.grid import Grid
from facetflow.raster.images import as_image
from tests.support import hills, same, write_tiff

SHAPE = (90, 120)
WHOLE = boxes.whole(SHAPE)
CENTRED = Affine.translation(-0.5, -0.5)


def polygon(*rings):
    return {"type": "Polygon", "coordinates": [np.array([*r, r[0]]).tolist() for r in rings]}


def rectangle(west, south, east, north):
    return polygon([(west, south), (east, south), (east, north), (west, north)])


def star(seed, x, y, radius):
    angles = np.linspace(0, 2 * np.pi, 150, endpoint=False)
    lengths = radius * np.random.default_rng(seed).uniform(0.6, 1, len(angles))
    return np.column_stack([x + lengths * np.cos(angles), y + lengths * np.sin(angles)])


def write(path, *geometries, crs=None):
    listed = [{"type": "Feature", "properties": {}, "geometry": each} for each in geometries]
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": listed, **named}))
    return path


def opened(path, image=None, as_lines=False):
    image = as_image(np.zeros(SHAPE) if image is None else image)
    return GeoJsonRaster.open(Location.of(path), Grid.of(image), as_lines)


def on_map(crs, x, y, step):
    coords = {"y": y - step * np.arange(SHAPE[0]), "x": x + step * np.arange(SHAPE[1])}
    return xr.DataArray(hills(SHAPE), coords, ("y", "x"), attrs={"crs": crs})


def test_polygons_with_holes_equal_those_of_gdal_in_any_boxes(tmp_path):
    drawn = [
        polygon(star(0, 40, 40, 50), star(1, 40, 40, 20)),
        polygon(star(2, 50, 45, 12)[::-1]),
        polygon(star(3, 115, 80, 30)),
    ]
    raster = opened(write(tmp_path / "a.geojson", *drawn, None))
    expected = features.rasterize(drawn, SHAPE, transform=CENTRED) > 0
    same(raster[WHOLE], expected)
    met = 0
    for box in boxes.split(WHOLE, (7, 11)):
        same(raster[box], expected[box])
        assert raster.shapes.meets(box) or not expected[box].any()
        met += raster.shapes.meets(box) and not expected[box].any()
    assert met < 20


def test_bounds_hold_the_pixels(tmp_path):
    raster = opened(write(tmp_path / "a.geojson", rectangle(9.8, -50, 30.2, 20.3)))
    assert raster.shapes.bounds == (slice(0, 21), slice(10, 31))


def test_a_line_is_burnt_without_gaps_and_its_cuts_follow_the_centres(tmp_path):
    line = {"type": "LineString", "coordinates": [[-10, 3.2, 7], [130, 80.2, 7]]}
    path = write(tmp_path / "a.geojson", line)
    bits, (y, x) = opened(path, as_lines=True)[WHOLE], np.indices(SHAPE)
    is_below = y > 3.2 + 0.55 * (x + 10) + 1e-6
    same(bits[:, :-1] & shapes.CUT_RIGHT > 0, np.diff(is_below, axis=1))
    same(bits[:-1] & shapes.CUT_BELOW > 0, np.diff(is_below, axis=0))
    same(mask := opened(path)[WHOLE], bits & shapes.ON_LINE > 0)
    assert ndimage.label(~mask)[1] == 2
    assert abs(y - 3.2 - 0.55 * (x + 10))[mask].max() <= 0.51


def test_long_edges_in_degrees_bend_on_a_projected_grid(tmp_path):
    image = on_map("EPSG:32633", 200_000, 6_900_000, 5000)
    raster = opened(write(tmp_path / "a.geojson", rectangle(-170, -80, 17, 60)), image)
    to_degrees = Transformer.from_crs(32633, 4326, always_xy=True)
    longitude, latitude = to_degrees.transform(*np.meshgrid(image.x, image.y))
    is_clear = (abs(longitude - 17) > 5e-4) & (abs(latitude - 60) > 2e-4)
    same(raster[WHOLE][is_clear], ((longitude < 17) & (latitude < 60))[is_clear])
    assert 0.2 < raster[WHOLE].mean() < 0.8


def test_a_named_crs_either_order_of_axes_and_longitudes_beyond_180(tmp_path):
    image = on_map("EPSG:32633", 500_000, 6_000_000, 10)
    drawn = rectangle(500_095, 5_999_795, 500_305, 6_000_100)
    path = write(tmp_path / "a.geojson", drawn, crs="urn:ogc:def:crs:EPSG::32633")
    expected = np.zeros(SHAPE, bool)
    expected[:21, 10:31] = True
    same(opened(path, image)[WHOLE], expected)
    changed = ff.relax(image.T, where=path)["image"] != image.T
    assert changed.values[expected.T].any()
    assert not changed.values[~expected.T].any()
    path = write(tmp_path / "b.geojson", rectangle(-170.5, 19.5, -149.5, 80))
    same(opened(path, on_map("EPSG:4326", 180, 40, 1))[WHOLE], expected)


def test_it_pickles_as_a_path(tmp_path):
    raster = opened(
        write(tmp_path / "a.geojson", *(polygon(star(k, 50, 50, 9)) for k in range(99)))
    )
    sent = pickle.dumps(raster)
    assert len(sent) < 2000
    same(pickle.loads(sent)[WHOLE], raster[WHOLE])


def test_where_in_functions_and_jobs_whose_identity_has_the_file(tmp_path):
    source = write_tiff(tmp_path / "in.tif", hills(SHAPE).astype("f4"))
    image = ff.open(source)
    x, y = image.x.values, image.y.values
    crs = Grid.of(image).crs.to_wkt()
    path = write(
        tmp_path / "a.geojson",
        rectangle(x[10] - 0.1, y[60] - 0.1, x[70] + 0.1, y[5] + 0.1),
        crs=crs,
    )
    mask = np.zeros(SHAPE, bool)
    mask[5:61, 10:71] = True
    expected, steps = ff.relax(image.values, where=mask)["image"], [{"op": "relax", "where": path}]
    same(ff.relax(image.chunk(32), where=path)["image"], expected)
    same(ff.run(steps, source, tmp_path / "out.zarr", tile=32)["image"], expected)
    write(path, rectangle(x[0], y[9], x[9], y[0]), crs=crs)
    with pytest.raises(ff.errors.TargetExistsError):
        ff.run(steps, source, tmp_path / "out.zarr", tile=32)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid GeoJSON"),
        ("[1]", "not valid GeoJSON"),
        ('{"type": "Circle"}', "type 'Circle' is unknown"),
        ('{"type": "Polygon"}', "'coordinates' is missing"),
        ('{"type": "LineString", "coordinates": [[1, NaN], [2, 3]]}', "finite numbers"),
        ('{"type": "Point", "coordinates": [500000, 6000000]}', "names no CRS"),
        (None, "does not exist"),
    ],
)
def test_bad_files_are_refused(text, message, tmp_path):
    if text:
        (tmp_path / "a.geojson").write_text(text)
    with pytest.raises(ff.InputError, match=f"cannot use where: .*{message}"):
        ff.relax(on_map("EPSG:32633", 500_000, 6_000_000, 10), where=tmp_path / "a.geojson")


def test_shapes_that_miss_the_image_are_warned_of_and_give_no_values(tmp_path):
    path = write(tmp_path / "a.geojson", rectangle(500, 500, 600, 600))
    with pytest.warns(ff.AdviceWarning, match="nothing in .* lies on the image"):
        same(ff.relax(hills(SHAPE), where=path)["image"], hills(SHAPE))
    with pytest.raises(ff.InputError, match="only a mask or lines"):
        ff.fill(hills(SHAPE), guide=path)
