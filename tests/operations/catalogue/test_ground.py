import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from rasterio.transform import Affine
from scipy import ndimage

import facetflow as ff
from facetflow.cli import main
from tests.support import same, write_tiff, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore:ground finds no objects")
EVERYTHING = ["image", "height", "objects"]


class Site:
    """Gentle ground, with coordinates in metres from its middle."""

    def __init__(self, side=240, step=1.0, noise=0.02):
        self.step, self.noise = step, np.random.default_rng(0).normal(0, noise, (side, side))
        self.y, self.x = step * (np.indices((side, side)) - side / 2)
        self.radius = np.hypot(self.x, self.y)
        self.ground = 200 + 0.03 * self.x + 0.01 * self.y + self.noise

    def box(self, width, length, x=0, y=0):
        return (abs(self.x - x) < width / 2) & (abs(self.y - y) < length / 2)

    def built(self, where, height, ground=None):
        ground = self.ground if ground is None else ground
        return np.where(where, ground[where].max() + height + self.noise, ground)

    def filtered(self, surface, **settings):
        return ff.ground(surface, pixel_size=self.step, outputs=EVERYTHING, **settings)


SITE = Site()
X, Y, RADIUS = SITE.x, SITE.y, SITE.radius
VALLEY = -((50 - abs(Y)) / 3).clip(0, 10)


@pytest.mark.parametrize(
    ("width", "step", "side"),
    [(12, 1, 240), (12, 0.1, 400), (70, 0.25, 600), (100, 0.5, 480), (200, 1, 480), (250, 2, 300)],
)
def test_a_roof_goes_and_leaves_no_crater(width, step, side):
    site = Site(side, step)
    roof = site.box(width, width)
    result = site.filtered(surface := site.built(roof, 6))
    same(result["objects"], roof.view("u1"))
    same(result["image"].values[~roof], surface[~roof])
    assert abs(result["image"] - site.ground).max() < 0.25
    same(result["height"], surface - result["image"].values)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(
    "form",
    [
        pytest.param(25 * (X + 0.3 * Y > 0), id="cliff"),
        pytest.param(30 * (X + 20 * np.sin(Y / 20) > 0), id="winding cliff"),
        pytest.param(20 * ((X > 20) | (RADIUS < 50)), id="headland"),
        pytest.param(np.maximum(VALLEY, -((abs(X) - 4) / 1.2).clip(0)), id="dam"),
        pytest.param(3 * (X > 0), id="retaining wall"),
        pytest.param(np.clip((12 - abs(X)) / 1.5, 0, 5), id="embankment"),
        pytest.param(15 * np.exp(-((RADIUS / 25) ** 2)), id="knoll"),
        pytest.param(8 * np.floor(RADIUS.clip(0, 90) / 22), id="quarry"),
        pytest.param(-4 * (abs(X) < 1), id="trench"),
        pytest.param(0.9 * X, id="steep"),
    ],
)
def test_bare_ground_keeps_its_bits(form, noise):
    surface = (Site(noise=noise).ground + form).astype("f4")
    with pytest.warns(ff.AdviceWarning, match="finds no objects"):
        same(SITE.filtered(surface)["image"], surface)


@pytest.mark.parametrize("form", [0.6 * X, 20 * (X > -14)], ids=["slope", "cliff top"])
def test_a_house_on_difficult_ground(form):
    truth, roof = SITE.ground + form, SITE.box(12, 18)
    assert abs(SITE.filtered(SITE.built(roof, 4, truth))["image"] - truth).max() < 0.3


@pytest.mark.parametrize("turn", [0, 0.5])
@pytest.mark.parametrize("width", [4, 12])
def test_a_bridge_goes(width, turn):
    truth = SITE.ground + VALLEY
    surface = np.where(abs(X + turn * Y) < width / 2, SITE.ground, truth)
    ground = SITE.filtered(surface)["image"].values
    assert abs(ground - truth)[abs(Y) < 15].max() < 0.3
    same(ground[surface == truth], truth[surface == truth])


def test_a_ramp_does_not_make_a_roof_ground():
    ramp = SITE.box(100, 10, x=-50) * (X + 100) / 10
    surface = SITE.ground + np.where(SITE.box(100, 100, x=49.9), 10, ramp)
    assert abs(SITE.filtered(surface)["image"] - SITE.ground).values[X > -60].max() < 0.3


def test_a_forest_is_crossed_from_gap_to_gap():
    random, truth = np.random.default_rng(1), SITE.ground + 0.2 * X
    crowns = 18 + 25 * ndimage.gaussian_filter(random.normal(size=X.shape), 1.5)
    surface = truth + crowns * ((RADIUS < 90) & (random.random(X.shape) > 0.03))
    result = SITE.filtered(surface)
    assert (result["image"] <= surface).all()
    assert np.sqrt(np.mean((result["image"] - truth) ** 2)) < 0.25


def test_false_returns_go_but_a_light_well_is_ground():
    roof = SITE.box(30, 30) & ~SITE.box(1, 1)
    surface = SITE.built(roof, 12)
    surface[20, 30] -= 8
    surface[200:203, 50:53] -= 30
    surface[60:66, 180:186] -= 40
    result = SITE.filtered(surface)
    assert abs(result["image"] - SITE.ground).max() < 0.25
    same(result["objects"], roof.view("u1"))
    assert result["image"][120, 120] == surface[120, 120]
    (report,) = json.loads(result.attrs["facetflow_ground"])
    assert report["false_returns"] == 1 + 9 + 36 == (result["height"] < 0).sum()
    assert report["objects"] == pytest.approx(roof.mean(), rel=0.01)


@pytest.mark.parametrize(("size", "wide"), [(25, 40), (90, 130)])
def test_what_is_wider_than_size_stays(size, wide):
    site = Site(320)
    mesa, house = site.box(wide, wide, x=40), site.box(15, 15, x=-100)
    surface = site.built(house, 5, with_mesa := site.built(mesa, 8))
    assert abs(site.filtered(surface, size=size)["image"] - with_mesa).max() < 0.25
    assert site.filtered(surface)["objects"].values[mesa].all()


def test_what_is_lower_than_min_height_stays():
    car, house = SITE.box(2, 4, x=-40), SITE.box(12, 12)
    surface = SITE.built(house, 6) + 1.5 * car
    same(SITE.filtered(surface)["objects"], (car | house).view("u1"))
    same(SITE.filtered(surface, min_height=2)["objects"], house.view("u1"))


def test_units_depths_and_degrees(tmp_path):
    surface = SITE.built(SITE.box(14, 14), 5) + 1.5 * SITE.box(2, 4, x=-40)
    expected, foot = SITE.filtered(surface, min_height=2)["image"].values, 1200 / 3937
    in_feet = Affine(1 / foot, 0, 6e6, 0, -1 / foot, 2e6)
    write_tiff(tmp_path / "feet.tif", surface / foot, "EPSG:2227", in_feet)
    result = ff.ground(ff.open(tmp_path / "feet.tif"), min_height=2)["image"]
    np.testing.assert_allclose(result * foot, expected, atol=0.01)
    in_degrees = Affine(1 / 111_320, 0, 10, 0, -1 / 110_574, 0.001)
    write_tiff(tmp_path / "degrees.tif", surface, "EPSG:4326", in_degrees)
    result = ff.ground(ff.open(tmp_path / "degrees.tif"), min_height=2)["image"]
    np.testing.assert_allclose(result, expected, atol=0.01)
    depths = SITE.filtered(xr.DataArray(-surface, attrs={"positive": "down"}), min_height=2)
    same(depths["image"], -expected)
    assert depths["height"].max() > 5


def test_says_what_it_assumes_of_the_pixels():
    with pytest.warns(ff.AdviceWarning, match="takes the pixels to be 1 m wide"):
        ff.ground(SITE.ground)
    with pytest.warns(ff.AdviceWarning, match="in pixels of 30 m"):
        ff.ground(SITE.ground, pixel_size=30)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (200, 2), (5, 7)])
def test_slivers_and_empty_images(shape):
    same(ff.ground(np.full(shape, 7.0), pixel_size=0.5)["image"], np.full(shape, 7.0))
    assert ff.ground(np.full(shape, np.nan), pixel_size=0.5)["image"].isnull().all()


def test_an_undeclared_nodata_value_is_left_alone():
    surface = SITE.built(roof := SITE.box(14, 14), 5).astype("f4")
    surface[:30] = np.finfo("f4").min
    result = SITE.filtered(surface)
    same(result["objects"], roof.view("u1"))
    same(result["image"].values[~roof], surface[~roof])


def test_a_building_across_four_patches_for_any_tiles(tmp_path, capsys):
    site = Site(800)
    roof = site.box(150, 110)
    surface = site.built(roof, 9).astype("f4")
    surface[:256, :512] = np.nan
    expected = site.filtered(surface)["image"].values
    assert np.nanmax(abs(expected - site.ground)) < 0.25
    same(site.filtered(da.from_array(surface, (301, 177)))["image"], expected)

    source = write_zarr(tmp_path / "in.zarr", surface, 256)
    main(["ground", str(source), str(tmp_path / "out.zarr"), "--tile", "256", "--pixel-size", "1"])
    assert "Found objects up to 14" in capsys.readouterr().out
    same(ff.open(tmp_path / "out.zarr"), expected)
    preview = ff.preview([{"op": "ground", "pixel_size": 1}], source, region="300:420,440:560")
    same(preview.crops[0].after, expected[300:420, 440:560])
    assert "m high on" in str(preview)
