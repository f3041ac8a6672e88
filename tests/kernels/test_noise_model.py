"""What `denoise` finds out about the noise, and what it then does with it."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import facetflow as ff
from facetflow.operations import OPERATIONS
from tests.denoising import both_efforts, clean, found, rms
from tests.support import same, write_zarr

Y, X = np.indices((256, 256))
HILLS = 100 + 60 * np.sin(X / 40) * np.cos(Y / 55) + 0.1 * Y


def white(level=1.0, shape=X.shape, seed=0):
    return level * np.random.default_rng(seed).normal(size=shape)


def blurred(level, length):
    noise = ndimage.gaussian_filter(white(), length, mode="wrap")
    return level * noise / noise.std()


def photons(truth, gain=1):
    return gain * np.random.default_rng(0).poisson(truth / gain)


def test_white_noise_is_found_to_be_plain():
    model = found(HILLS + white(3))
    assert model["levels"] == pytest.approx([3] * 3, rel=0.04)
    assert (model["law"], model["correlation"], model["steps"]) == ("constant", [0, 0], None)
    assert model["position_factors"] == [1, 1]


def test_white_noise_under_a_dense_signal_without_fine_detail():
    field = blurred(1, 2.5)
    model = found(60 * np.tanh(field) + white(2, seed=1))
    assert model["levels"] == pytest.approx([2] * 3, rel=0.15)


@pytest.mark.parametrize(("gain", "offset"), [(0.3, 0), (1, 100), (7, -2000)])
def test_photons_of_any_gain_and_offset(gain, offset):
    truth = gain * (HILLS - 35)
    image = photons(truth, gain) + offset + white(0.5 * gain, seed=1)
    model, result = found(image), ff.denoise(image.astype("f4"), outputs=["image", "noise"])
    assert model["gain"] == pytest.approx(gain, rel=0.1)
    assert rms(result["noise"] / np.sqrt(gain * truth + gain**2 / 4) - 1) < 0.06
    assert rms(result["image"] - offset - truth) < 0.13 * rms(image - offset - truth)


def test_depth_error_that_grows_with_the_square_of_distance():
    truth = 800 + 12.0 * X + 200 * (Y > 100)
    level = 1.5e-6 * truth**2
    result = ff.denoise((truth + level * white()).astype("f4"), outputs=["image", "noise"])
    assert rms(result["noise"] / level - 1) < 0.1
    for part in (np.s_[:, :40], np.s_[:, -40:]):
        assert rms(((result["image"] - truth) / level)[part]) < 0.25


@both_efforts
@pytest.mark.parametrize(("looks", "power"), [(1, 1), (1, 0.5), (5, 1)])
def test_speckle_is_cleaned_in_every_field_and_keeps_its_mean(looks, power, effort):
    speckle = np.random.default_rng(0).gamma(looks, 1 / looks, (200, 360)) ** power
    image = speckle * np.repeat([0.03, 3, 0.3], 120)
    result = clean(image, effort=effort)
    assert result.min() >= 0
    for left in (8, 128, 248):
        field = np.s_[:, left : left + 104]
        assert result[field].mean() == pytest.approx(image[field].mean(), rel=0.03)
        assert result[field].std() < 0.25 * image[field].std()


@both_efforts
def test_dim_areas_keep_their_light(effort):
    image = photons(np.repeat([[0.05, 0.3, 2, 40]], 100, axis=1).repeat(200, axis=0))
    result = clean(image, effort=effort)
    for left in range(10, 400, 100):
        field = np.s_[:, left : left + 80]
        assert result[field].mean() == pytest.approx(image[field].mean(), rel=0.03)
        assert result[field].std() < 0.25 * image[field].std()


@pytest.mark.parametrize("length", [(0.7, 0.7), (1.2, 1.2), (0.3, 0.9)])
def test_correlated_noise(length):
    noise = blurred(4, length)
    model = found(HILLS + noise)
    correlation = [np.mean(noise * np.roll(noise, 1, axis)) / 16 for axis in (0, 1)]
    assert model["levels"][1] == pytest.approx(4, rel=0.12)
    assert model["correlation"] == pytest.approx(correlation, abs=0.12)
    best_blur = min(rms(ndimage.gaussian_filter(HILLS + noise, s) - HILLS) for s in (2, 3, 4, 5))
    assert rms(clean(HILLS + noise) - HILLS) < 1.1 * best_blur


def test_rough_ground_is_not_taken_for_correlated_noise():
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2)) + 0.004
    ground = np.fft.ifft2(np.fft.fft2(white()) / frequency**2).real
    assert rms(clean(ground) - ground) < 0.5 * rms(ndimage.gaussian_filter(ground, 0.6) - ground)


def test_surveys_of_different_noise():
    level = np.where(X < 90, 1, np.where(Y < 128, 3, 8))
    result = ff.denoise((HILLS + level * white()).astype("f4"), outputs=["image", "noise"])
    assert json.loads(result.attrs["facetflow_noise"])[0]["position_factors"][0] < 0.2
    for part in (np.s_[:, :75], np.s_[:110, 105:], np.s_[145:, 105:]):
        assert np.median((result["noise"] / level)[part]) == pytest.approx(1, rel=0.15)
        assert rms(((result["image"] - HILLS) / level)[part]) < 0.2


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_scattered_holes_do_not_hide_the_noise(share):
    image = np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, HILLS + white(3))
    assert found(image)["levels"][1] == pytest.approx(3, rel=0.1)
    assert rms(clean(image) - HILLS) < 0.6


@both_efforts
def test_the_rim_of_a_hole_is_not_biased(effort):
    hole = np.hypot(X - 128, Y - 128) < 50
    truth = 5.0 * X - 3 * Y
    error = clean(np.where(hole, np.nan, truth + white()), effort=effort) - truth
    assert rms(error[ndimage.binary_dilation(hole, iterations=2)]) < 0.4


@pytest.mark.parametrize("value", [0, 100, 4095])
@pytest.mark.parametrize("settings", [{}, {"keep_mean": True}, {"noise": 5}, {"effort": "fast"}])
def test_a_constant_area_does_not_move(value, settings):
    lake = np.hypot(X - 100, Y - 120) < 60
    result = clean(np.where(lake, value, np.round(HILLS + white(5))), **settings)
    assert (result[lake] == value).all()
    assert rms((result - HILLS)[~lake]) < 1.3


def test_a_small_island_in_a_wide_sea_is_found():
    image = np.zeros((3000, 3000), "f4")
    image[2100:2170, 700:760] = 50 + white(2, (70, 60))
    result = ff.denoise(da.from_array(image, 500))
    assert json.loads(result.attrs["facetflow_noise"])[0]["levels"][1] == pytest.approx(2, rel=0.1)
    assert result["image"][2100:2170, 700:760].std() < 0.6


@both_efforts
@pytest.mark.parametrize(("step", "slope"), [(1, 0.1), (0.25, 0.3), (5, 0.15)])
def test_terraces_go(step, slope, effort):
    truth = step * (slope * (0.9 * X + 0.4 * Y) + 2 * np.sin(Y / 40))
    image = step * np.round(truth / step)
    result = clean(image, effort=effort)
    assert found(image)["steps"] == [step] * 3
    assert rms(result - truth) < 0.45 * rms(image - truth)
    assert np.quantile(abs(result - image), 0.99) < 0.55 * step


def test_a_plain_of_few_levels_loses_its_terraces_but_keeps_its_lake():
    truth = 20 + 0.07 * X[:, :90] + 0.01 * Y[:, :90]
    image = np.round(truth)
    image[100:140, 30:60] = 10
    result = clean(image)
    assert (result[100:140, 30:60] == 10).all()
    assert rms((result - truth)[:70]) < 0.5 * rms((image - truth)[:70])


def test_a_depth_camera_s_steps_grow_with_distance():
    truth = 1000 + 6.0 * X + 2 * Y
    image = np.round(348_000 / np.round(348_000 / truth))
    model = found(image)
    assert model["steps"] == pytest.approx(np.square(model["values"]) / 348_000, rel=0.15)
    assert rms(clean(image) - truth) < 0.3 * rms(image - truth)


@pytest.mark.parametrize("settings", [{}, {"keep_mean": True}, {"effort": "fast"}])
def test_hot_pixels_and_clumps_go_without_a_trace(settings):
    image = photons(np.full((128, 128), 100))
    image[20, 20], image[90, 90:92], image[60:63, 60:63], image[:2, :2] = 60000, 900, 4095, 1000
    image[30:32, 70:73], image[100:104, 20:24] = [[600, 60000, 3000], [900, 500, 20000]], 700
    result = ff.denoise(image.astype("u2"), outputs=["image", "weight"], **settings)
    assert abs(result["image"] - 100).max() < 15
    same(result["weight"] < 0.5, image > 400)


@pytest.mark.parametrize(
    ("width", "peak", "kept"), [(0.7, 3000, 0.95), (1, 2000, 0.95), (1, 100, 0.75)]
)
def test_points_of_light_stay(width, peak, kept):
    random, light = np.random.default_rng(0), 0
    for y, x in np.mgrid[16:256:32, 16:256:32].reshape(2, -1).T + random.random((64, 2)):
        light = light + peak * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * width**2))
    result = clean(photons(light + 100)) - 100
    fluxes = [(each * (light > 1)).reshape(8, 32, 8, 32).sum((1, 3)) for each in (result, light)]
    assert np.mean(fluxes[0] / fluxes[1]) > kept
    assert np.min(fluxes[0] / fluxes[1]) > kept - 0.25


def test_strength_scales_the_level():
    image = HILLS + 10 * np.sin(X) + white(3)
    assert found(image, strength=1.5)["levels"][1] == pytest.approx(
        1.5 * found(image)["levels"][1], rel=0.01
    )
    moved = [rms(clean(image, strength=each) - image) for each in (0.2, 0.6, 1, 20)]
    assert moved == sorted(moved)
    assert moved[0] < 0.3 * moved[2]


def test_given_noise_is_white_and_of_one_level():
    image = np.round(HILLS + blurred(1, 1) * HILLS / 30)
    model = found(image, noise=0.02)
    assert (model["law"], model["levels"], model["correlation"]) == ("constant", [0.02] * 3, [0, 0])
    assert np.median(abs(clean(image, noise=0.02) - image)) < 0.01


def mosaic():
    """Return rounded ground with all that the model knows of: every stage has work to do."""
    y, x = np.indices((330, 350))
    truth = 60 + 0.15 * x + 0.05 * y + 30 * ((x // 70 + y // 90) % 2)
    image = np.round(truth + white(1, x.shape) * np.where(x < 120, 0.1, truth / 25))
    random = np.random.default_rng(1)
    for r, c in random.integers(0, 325, (150, 2)):
        image[r : r + r % 4 + 1, c : c + c % 4 + 1] += 70
    image[200:260, 150:230], image[40:70, 160:200] = 7, np.nan
    return np.where(random.random(x.shape) < 0.003, np.nan, image)


@pytest.mark.parametrize("settings", [{}, {"effort": "fast", "keep_mean": True}])
@pytest.mark.parametrize("kind", ["mosaic", "photons", "correlated"])
def test_no_seams_under_any_model(kind, settings, monkeypatch):
    images = {"mosaic": mosaic(), "photons": photons(HILLS, 3), "correlated": HILLS + blurred(4, 1)}
    image, settings = (
        images[kind].astype("f4"),
        {**settings, "outputs": ["image", "weight", "noise"]},
    )
    whole = ff.denoise(image, **settings)
    for chunks in ((101, 93), (117, 131)):
        xr.testing.assert_identical(ff.denoise(da.from_array(image, chunks), **settings), whole)
    monkeypatch.setattr(OPERATIONS["denoise"], "halo", 16)
    assert not ff.denoise(da.from_array(image, 101), **settings).equals(whole)


def test_the_mosaic_uses_every_stage():
    model = found(mosaic())
    assert model["position_factors"][0] < 0.5
    assert model["steps"] == [1, 1, 1]


def test_the_plan_shows_the_model_that_the_result_records(tmp_path, command):
    stack = np.array([HILLS + white(2), photons(HILLS, 4)], "f4")
    source = write_zarr(tmp_path / "in.zarr", stack, chunks=100)
    result = ff.run("microscopy", source, tmp_path / "out.zarr", tile=128)
    recorded = json.loads(result.attrs["facetflow_noise"])
    assert [each["law"] == "constant" for each in recorded] == [True, False]
    assert ff.plan("microscopy", source).noise == recorded
    assert json.loads(command("plan", "microscopy", source, "--json").out)["noise"] == recorded
    assert (
        f"plane 0: level {recorded[0]['levels'][1]:g}; white"
        in command("plan", "denoise", source).out
    )
    (later,) = ff.plan(["relax", "denoise"], source, region="0:1,0:256,0:256").noise
    assert 0 < later["levels"][1] < 2


def test_the_record_of_a_long_stack_is_bounded():
    result = ff.denoise(da.from_array(white(1, (130, 12, 12)).astype("f4")), noise=1)
    planes = [each["plane"] for each in json.loads(result.attrs["facetflow_noise"])]
    assert planes == [[each] for each in range(0, 130, 3)]


@pytest.mark.parametrize("fill", [65535, 3e38])
@pytest.mark.parametrize("where", ["collar", "scattered"])
def test_a_huge_undeclared_value_does_not_set_the_level_beside_it(fill, where):
    marked = X + Y < 110 if where == "collar" else np.random.default_rng(2).random(X.shape) < 0.01
    error = clean(np.where(marked, fill, photons(HILLS))) - HILLS
    assert rms(error[~marked]) < 1.5


def test_noise_that_grows_downwards_keeps_its_mean():
    image = -HILLS * np.random.default_rng(0).exponential(size=X.shape)
    assert clean(image).mean() == pytest.approx(image.mean(), rel=0.02)


@pytest.mark.parametrize("missing", [np.random.default_rng(1).random(X.shape) < 0.7, Y % 2 == 0])
def test_the_level_of_an_image_that_is_mostly_holes(missing):
    image = np.where(missing, np.nan, HILLS + white(3))
    assert found(image)["levels"][1] == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("rate", [0.03, 0.1])
def test_lone_photons_are_light_and_a_hot_pixel_among_them_is_not(rate):
    random = np.random.default_rng(0)
    image = random.gamma(random.poisson(rate, X.shape), 1000) + white(100, seed=1)
    light = image.mean()
    image[50, 50] = 3e5
    result = clean(image + 700) - 700
    assert result.mean() == pytest.approx(light, rel=0.06)
    assert result.max() < 3000


def test_salt_is_not_light():
    salted = np.where(np.random.default_rng(1).random(X.shape) < 0.03, 255, HILLS + white(10))
    assert abs(np.mean(clean(salted) - HILLS)) < 0.5
