"""What `denoise` must leave alone, and what it says when it cannot tell."""

import json
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import facetflow as ff
from tests.denoising import both_efforts, clean, found, rms
from tests.support import same

Y, X = np.indices((256, 256))
HILLS = 100 + 60 * np.sin(X / 40) * np.cos(Y / 55)


def white(level=1.0, seed=0, shape=X.shape):
    return level * np.random.default_rng(seed).normal(size=shape)


def field(length, seed):
    values = ndimage.gaussian_filter(white(seed=seed), length, mode="wrap")
    return values / values.std()


def photons(truth):
    return np.random.default_rng(0).poisson(truth)


def advice(image, **settings):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        clean(image, **settings)
    return " ".join(str(each.message) for each in seen if each.category is ff.AdviceWarning)


def town():
    random, roofs = np.random.default_rng(4), np.full(X.shape, 60.0)
    for top, left, rows, columns, shade in random.integers(
        [0, 0, 2, 2, 20], [256, 256, 8, 8, 230], (4000, 5)
    ):
        roofs[top : top + rows, left : left + columns] = shade
    return roofs


TEXTURES = {
    "meshwork": lambda: 10 + 250 * np.exp(-((3 * field(1.6, 1)) ** 2) + 0.5 * field(15, 2)),
    "granules": lambda: 8 + 900 * ndimage.gaussian_filter(1.0 * (white(seed=3) > 1.6), 0.8),
    "town": lambda: town(),
    "grating": lambda: HILLS + 25 * np.sin(1.1 * X) + 15 * np.sin(0.9 * X + 1.3 * Y),
    "gravel": lambda: data.gravel()[:256, :256] + 5.0,
    "text": lambda: np.tile(data.text(), (2, 1))[:256, :256] + 5.0,
}


@both_efforts
@pytest.mark.parametrize("law", ["white", "photons"])
@pytest.mark.parametrize("name", TEXTURES)
def test_texture_is_not_taken_for_noise(name, law, effort):
    truth = TEXTURES[name]()
    image = truth + white(6) if law == "white" else photons(truth)
    assert rms(clean(image, effort=effort) - truth) < 1.05 * rms(image - truth)


@pytest.mark.parametrize("level", [2, 5])
def test_a_lawn_is_not_taken_for_an_area_of_stronger_noise(level):
    truth = data.camera()[:, 200:]
    image = truth + white(level, shape=truth.shape)
    assert rms(clean(image) - truth) < 0.8 * level


@pytest.mark.parametrize("name", ["meshwork", "gravel", "town"])
def test_a_named_law_gets_its_size(name):
    truth = ndimage.gaussian_filter(TEXTURES[name](), 1)  # As optics would.
    model = found(3 * photons(truth) + 100, noise="photons")
    assert (model["law"], model["correlation"]) == ("linear variance", [0, 0])
    assert model["gain"] == pytest.approx(3, rel=0.3)
    model = found(truth + white(9), noise="white")
    assert (model["law"], model["correlation"]) == ("constant", [0, 0])
    assert model["levels"][1] == pytest.approx(9, rel=0.2)


def test_a_named_law_overrules_the_evidence():
    assert found(photons(HILLS), noise="white")["law"] == "constant"
    assert found(HILLS + 4 * field(0.8, 0), noise="white")["correlation"] == [0, 0]


def test_a_file_named_like_a_law_is_given_as_a_path(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", photons(HILLS).astype("f4"))
    command("denoise", "in.npy", "out.zarr", "--noise", "photons", "--no-spikes")
    same(ff.open("out.zarr"), clean(photons(HILLS), noise="photons", spikes=False))
    with pytest.raises(ff.InputError, match="photons"):
        ff.denoise(HILLS, noise="./photons")


def test_specks_that_crowd_where_it_is_busy_stay_and_hot_pixels_go():
    busy, random = X > 128, np.random.default_rng(1)
    specks = busy & (random.random(X.shape) < 0.02)
    truth = HILLS + busy * 25 * field(0.6, 1) + 90 * specks
    hot = (abs(X - 60) < 55) & (random.random(X.shape) < 0.003)
    error = clean(truth + white(2) + 90 * hot, noise=2) - truth
    assert rms(error[hot]) < 3
    assert np.mean(abs(error[specks]) < 10) > 0.97


@both_efforts
@pytest.mark.parametrize("settings", [{"spikes": False}, {"strength": 0.01}])
def test_small_features_can_be_kept(settings, effort):
    heights = np.zeros(X.shape)
    heights[40, 40], heights[90:93, 70:74], heights[200:205, 20:25] = 80, -60, 90
    image = HILLS + white() + heights
    assert abs(clean(image, effort=effort) - HILLS).max() < 5
    result = ff.denoise(image, effort=effort, outputs=["change", "weight"], **settings)
    assert abs(result["change"].values[heights != 0]).max() < 4
    assert result["weight"].min() > 0.9


def test_strength_scales_the_search_for_spikes():
    image = HILLS + white()
    image[8::16, 8::16] += np.geomspace(3, 300, 256).reshape(16, 16)
    weights = [ff.denoise(image, strength=s, outputs="weight")["weight"] for s in (0.1, 0.4, 1, 3)]
    assert (np.diff([np.count_nonzero(each < 0.5) for each in weights]) > 0).all()


@both_efforts
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("width", "height"), [(1.0, 5.5), (1.3, 4.2), (1.8, 3.5)])
def test_dim_spots_keep_their_light(width, height, sign, effort):
    radius = np.hypot(Y % 32 - 15.6, X % 32 - 16.3)
    image = 50 + white() + sign * height * np.exp(-0.5 * (radius / width) ** 2)

    def light(values):
        return values[radius < 3 * width].mean() - values[(radius > 7) & (radius < 11)].mean()

    assert light(clean(image, effort=effort)) / light(image) == pytest.approx(1, abs=0.1)


@both_efforts
@pytest.mark.parametrize("light", [8, 200])
def test_a_blank_field_gets_no_dots(light, effort):
    heights = clean(photons(np.full((400, 400), light)), effort=effort)[8:-8, 8:-8] - light
    assert ndimage.label(heights > 7 * heights.std())[1] <= 1


@both_efforts
def test_saturated_spots_and_a_narrow_river_do_not_move(effort):
    river = abs(Y - 128 - 40 * np.sin(X / 30)) < 1.7
    image = np.where(river, 91.25, HILLS + white(0.5)).astype("f4")
    same(clean(image, effort=effort)[river], image[river])
    spots = 9000 * np.exp(-((Y % 32 - 15.5) ** 2 + (X % 32 - 15.5) ** 2) / 4)
    image = np.minimum(photons(100 + spots), 4095)
    assert (clean(image, effort=effort)[image == 4095] == 4095).all()


def test_noise_that_is_clipped_at_the_top_is_still_removed():
    image = np.minimum(np.round(HILLS + white(30)), 200)
    assert np.mean(clean(image)[image == 200] == 200) < 0.05


@pytest.mark.parametrize("gains", [(0.5, 1, 1, 0.6), (1, 0.7, 0.7, 1), (1, 1.2, 0.8, 1)])
def test_a_bayer_frame_is_named_and_keeps_its_colours(gains):
    image = (HILLS * np.tile(np.reshape(gains, (2, 2)), (128, 128)) + white(4)).astype("f4")
    with pytest.warns(ff.AdviceWarning, match="Bayer"):
        same(clean(image), image)
    assert not advice(image[0::2, 1::2])


@pytest.mark.parametrize("factor", [2, 3, 4, 6])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_an_enlarged_band_is_cleaned_or_named(order, factor):
    small = HILLS[:: 2 * factor, :: 2 * factor], white(8)[:: 2 * factor, :: 2 * factor]
    truth, noise = (ndimage.zoom(a, factor, None, order, "nearest", grid_mode=True) for a in small)
    assert advice(truth + noise) or rms(clean(truth + noise) - truth) < 0.6 * rms(noise)


@pytest.mark.parametrize(("shape", "word"), [((256, 1), "each row"), ((1, 256), "each column")])
def test_offsets_of_lines_are_named(shape, word):
    assert word in advice(HILLS + white(5) + white(3, 1, shape))


@pytest.mark.parametrize("length", [1.8, 2.5, 4])
def test_very_smooth_noise_is_cleaned_or_named(length):
    image = HILLS + 2 * field(length, 0)
    assert advice(image) or rms(clean(image) - HILLS) < 1.4


def test_an_even_grain_is_not_removed_in_silence():
    truth = 100 + 8 * field(1.2, 1)
    image = truth + white(0.5)
    assert advice(image) or rms(clean(image) - truth) < 0.55
    assert rms(clean(image, noise="white") - truth) < 0.55


def test_plain_noise_gets_no_advice():
    stripes = 30 * np.sin(Y / 1.5)
    for image in (HILLS + white(3), photons(HILLS), HILLS + 4 * field(0.7, 0), stripes + white(3)):
        assert not advice(image)


def test_advice_is_given_once_for_a_stack_and_is_recorded():
    stack = np.array(
        [HILLS + white(5, k) + white(4, k, (256, 1)) for k in (0, 1)] + [HILLS + white()]
    )
    with pytest.warns(ff.AdviceWarning, match="in 2 of 3 planes") as seen:
        result = ff.denoise(da.from_array(stack, (1, 128, 128)))
    assert len(seen) == 1
    reports = json.loads(result.attrs["facetflow_noise"])
    assert [each.get("findings") for each in reports] == [["row noise"], ["row noise"], None]
