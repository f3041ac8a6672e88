import json

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import facetflow as ff
from facetflow.cli import main
from tests.stripes import across, field, ground, rms, stripes
from tests.support import blobs, same, write_zarr

TRUTH = ground()
SHAPE = TRUTH.shape
Y, X = np.indices(SHAPE)
NOISE = np.random.default_rng(0).normal(size=SHAPE)


def clean(image, **settings):
    return ff.destripe(image, **settings)["image"].values


def found(result):
    return json.loads(result.attrs["facetflow_stripes"])


@pytest.fixture(scope="module")
def mosaic():
    """Two surveys of several patches each, and ground without stripes beside them."""
    truth = ground((720, 3000))
    added = np.hstack([4 * stripes((720, 1200), 20), 2 * stripes((720, 1200), 110, seed=2)])
    return truth, truth + np.pad(added, [(0, 0), (0, 600)])


@pytest.mark.parametrize("angle", [0, 0.7, 30, 45, 88, 90, 135, 163])
def test_finds_the_angle_and_the_size(angle):
    result = ff.destripe(TRUTH + 3 * stripes(SHAPE, angle), outputs=["image", "change"])
    (report,) = found(result)
    assert abs((report["angle"] - angle + 90) % 180 - 90) < 0.3
    assert report["size"] == pytest.approx(3, rel=0.15)
    assert rms(result["image"] - TRUTH) < 0.4 * 3
    assert rms(result["change"]) == pytest.approx(report["size"], rel=0.05)


def test_the_gains_of_a_detectors_lines():
    bright = TRUTH + 150 * blobs(SHAPE, 25, 0.5)
    gains = 1 + 0.02 * stripes(SHAPE, 0, width=0)
    added = (bright - bright.mean()) * (gains - 1) + 2 * stripes(SHAPE, 0, width=0, seed=2)
    offsets_alone = rms(added - added.mean(0))
    assert rms(clean(bright + added) - bright) < 0.7 * offsets_alone


def test_ripples():
    waves = 3 * np.sin(across(SHAPE, 62) / 1.7)
    assert rms(clean(TRUTH + waves) - TRUTH) < 0.1 * rms(waves)


def test_shadows_that_start_and_fade():
    fading = stripes(SHAPE, 90) * np.exp(-np.maximum(np.arange(SHAPE[1]) - 100, 0) / 90)
    shadows = TRUTH * 0.04 * fading * (np.arange(SHAPE[1]) > 100)
    assert rms(clean(TRUTH + shadows) - TRUTH) < 0.6 * rms(shadows)


@pytest.mark.parametrize("light", [0.1 * X, 0.5 * X, 1000 * np.exp(-(((X - 150) / 100) ** 2))])
def test_a_slope_across_the_stripes_stays(light):
    assert rms(clean(NOISE + light + stripes(SHAPE, 0, width=0)) - NOISE - light) < 0.25


@pytest.mark.parametrize(
    "image",
    [
        np.random.default_rng(1).poisson(5 + 1000 * np.exp(-(((Y - 150) / 90) ** 2))),
        1000 * np.exp(-(((Y - 150) / 90) ** 2)),
        1000 - ((X - 180) ** 2 + (Y - 160) ** 2) / 200 + 0.01 * NOISE,
        0.1 * X + 0.3 * Y,
    ],
)
def test_a_smooth_image_has_no_stripes(image):
    same(clean(image.astype("f4")), image.astype("f4"))


@pytest.mark.parametrize("width", [3, 10, 20, 64])
def test_the_terraces_of_a_ramp_move_by_about_a_step_at_most(width):
    assert abs(clean((X // width).astype("u1")) - X // width).max() < 2


@pytest.mark.parametrize("height", [20, -1000])
def test_a_faulty_line(height):
    faults = height * np.isin(X, [40, 200, 201])
    assert abs(clean(NOISE + faults + stripes(SHAPE, 0, width=0)) - NOISE).max() < 1.5
    assert abs(clean(NOISE + faults, angle=0) - NOISE).max() < 0.6


@pytest.mark.parametrize("gaps", [Y % 3 == 0, X % 16 == 0, X % 4 == 0])
def test_missing_lines(gaps):
    assert rms(clean(np.where(gaps, np.nan, NOISE + stripes(SHAPE, 0, width=0))) - NOISE) < 0.25


@pytest.mark.parametrize("end", [120, 180])
def test_stripes_that_cover_only_a_part(end):
    error = clean(NOISE + stripes(SHAPE, 0, width=0) * (end > X)) - NOISE
    assert (rms(error[:, :end]) < 0.25, rms(error[:, end:]) < 0.12) == (True, True)


def test_two_directions_at_once():
    added = 4 * stripes(SHAPE, 0, width=0) + 3 * stripes(SHAPE, 70, seed=2)
    result = ff.destripe(TRUTH + added)
    assert rms(result["image"] - TRUTH) < 0.3 * rms(added)
    assert sorted(round(each["angle"]) for each in found(result)) == [0, 70]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_image_without_stripes_keeps_its_bits(dtype):
    image = ground(seed=3).astype(dtype) / 3
    with pytest.warns(ff.AdviceWarning, match="finds no stripes"):
        result = ff.destripe(image, outputs=["image", "change"])
    same(result["image"], image)
    assert (found(result), result["change"].values.any()) == ([], False)


@pytest.mark.parametrize("angle", [0, 25, 90])
def test_a_road_and_a_border_are_no_stripes(angle):
    places = across(SHAPE, angle)
    image = (TRUTH + 30 * (abs(places - 150) < 2) + 20 * (places > 230)).astype("f4")
    same(clean(image), image)


@pytest.mark.parametrize(("turn", "width"), [(0, 4), (0, 24), (5, 4), (40, 4)])
def test_a_road_stays_among_stripes(turn, width):
    road = abs(across(SHAPE, 20 + turn) - 200) < width / 2
    truth = TRUTH + 40 * road
    error = clean(truth + 2 * stripes(SHAPE, 20)) - truth
    assert abs(error[road].mean()) < 4
    assert rms(error) < 1.2


def test_a_given_angle_and_the_strength_reach_fainter_stripes():
    added = 0.12 * stripes(SHAPE, 0, width=0)
    image = TRUTH + added
    same(clean(image), image)
    assert rms(clean(image, angle=0) - TRUTH) < 0.8 * rms(added)
    assert rms(clean(image, strength=5) - image) > 0
    same(clean(TRUTH + 20 * added, angle=-180), clean(TRUTH + 20 * added, angle=0))


@pytest.mark.parametrize("angle", [0, 33])
@pytest.mark.parametrize("mark", [np.nan, 0, 255])
def test_holes_collars_and_saturation(angle, mark):
    is_marked = blobs(SHAPE, 8, 0.15) | (across(SHAPE, 50) < 110)
    image = np.where(is_marked, np.float32(mark), TRUTH + 3 * stripes(SHAPE, angle))
    result = clean(image)
    assert np.mean((result == image)[is_marked] | np.isnan(result[is_marked])) > 0.995
    same(np.isnan(result), np.isnan(image))
    is_beside = ndimage.binary_dilation(is_marked, iterations=3) & ~is_marked
    assert rms((result - TRUTH)[is_beside]) < 0.45 * 3


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_scattered_holes(share):
    image = TRUTH + 3 * stripes(SHAPE, 33)
    image[np.random.default_rng(0).random(SHAPE) < share] = np.nan
    assert rms(clean(image) - TRUTH) < 0.4 * 3


@pytest.mark.parametrize("spike", [-9999, 3e38])
def test_a_spike_leaves_no_trail(spike):
    image = TRUTH + 3 * stripes(SHAPE, 33)
    image[100, 100] = spike
    error = clean(image) - TRUTH
    assert np.isfinite(error[100, 100])
    error[100, 100] = 0
    assert (rms(error) < 0.35 * 3, abs(error).max() < 6) == (True, True)


@pytest.mark.parametrize(("scale", "offset"), [(1e-60, 0), (1e60, 0), (-1, 0), (1, 1e9)])
def test_any_unit(scale, offset):
    image = (TRUTH + 3 * stripes(SHAPE, 33)).astype(float)
    assert rms((clean(scale * image + offset) - offset) / scale - TRUTH) < 0.35 * 3


def test_stripes_that_change_across_a_mosaic(mosaic):
    truth, image = mosaic
    result = ff.destripe(image)
    assert [(round(each["angle"]), each["share"]) for each in found(result)][:2] == [
        (20, pytest.approx(0.4, abs=0.21)),
        (110, pytest.approx(0.4, abs=0.21)),
    ]
    error = result["image"].values - truth
    assert rms(error[:, :1150]) < 0.3 * 4
    assert rms(error[:, 1250:2350]) < 0.45 * 2
    same(result["image"][:, 2440:], image[:, 2440:])
    steps = np.diff(error[:, :1150]).std(0)
    assert steps[540:660].max() < 1.5 * np.median(steps)  # Two patches meet there.


def test_jobs_tilings_and_previews_agree(mosaic, tmp_path, capsys):
    image = mosaic[1][:, :1500]
    expected, source = clean(image), write_zarr(tmp_path / "in.zarr", image, 256)
    same(clean(da.from_array(image, (301, 77))), expected)
    main(["destripe", str(source), str(tmp_path / "out.zarr"), "--tile", "256"])
    assert "Found stripes at 20.0 degrees" in capsys.readouterr().out
    same(ff.open(tmp_path / "out.zarr"), expected)
    main(["info", str(tmp_path / "out.zarr")])
    assert "stripes at 20.0 degrees" in capsys.readouterr().out
    preview = ff.preview("destripe", source, region="300:420,440:560")
    same(preview.crops[0].after, expected[300:420, 440:560])
    assert "stripes at 20.0 degrees" in str(preview)


def test_each_plane_has_its_own_stripes():
    stack = np.stack([TRUTH + 3 * stripes(SHAPE, 10), TRUTH, TRUTH + 3 * field(SHAPE, (0, 60))])
    same(clean(stack), np.stack([clean(plane) for plane in stack]))
