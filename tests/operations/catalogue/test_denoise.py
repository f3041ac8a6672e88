import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.raster import phantoms
from tests.denoising import rms
from tests.support import same, scene

TRUTH = phantoms.workpieces()


def noisy(truth=TRUTH, noise=3, **spikes):
    return phantoms.contaminate(truth, noise, np.random.default_rng(0), **spikes)


def clean(image, **settings):
    return ff.denoise(image, **settings)["image"].values


@pytest.mark.parametrize(("noise", "spikes"), [(0.5, 0.5), (3, 20), (3, 80), (10, 20)])
def test_estimates_the_noise_and_beats_the_papers_method(noise, spikes):
    image = noisy(noise=noise, spikes=spikes)
    result = ff.denoise(image, outputs=["image", "noise"])
    assert result["noise"][0, 0] == pytest.approx(noise, rel=0.08)
    assert rms(result["image"] - TRUTH) < 0.7 * rms(ff.robust(image)["image"] - TRUTH)


@pytest.mark.parametrize("slope", [0, 0.5, 1, 3, 100])
def test_keeps_a_line_one_pixel_wide_that_robust_erases(slope):
    y, x = np.indices((80, 80)) - 40
    line = abs(y - slope * x) <= 0.5 * max(1, slope) - 1e-9 * (y > slope * x)
    image = noisy(20.0 * line, 1, rate=0.01)
    assert np.median(clean(image)[line]) == pytest.approx(20, abs=1)
    assert np.median(ff.robust(image)["image"].values[line]) < 10


@pytest.mark.parametrize("spike", [30, -9999, 3e38])
def test_a_spike_of_any_height_goes_and_is_marked(spike):
    image = noisy(np.zeros((60, 60)), 1, rate=0)
    image[20, 20] = image[0, 0] = spike
    result = ff.denoise(image, outputs=["image", "weight"])
    assert abs(result["image"]).max() < 2
    same(np.argwhere(result["weight"].values < 0.5), [[0, 0], [20, 20]])


def test_a_steep_tilt_changes_little():
    noise = noisy(np.zeros((80, 80)), 1, spikes=30, rate=0.01)
    tilt = np.add.outer(40.0 * np.arange(80), 25.0 * np.arange(80))
    assert rms(clean(noise + tilt) - tilt) < 0.35


@pytest.mark.parametrize("value", [0, -5.5, 1e30, np.nan])
@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (40, 40)])
def test_a_constant_image_is_unchanged(value, shape):
    image = np.full(shape, value, "f4")
    same(clean(image), image)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_noise_free_images_are_unchanged(dtype):
    y, x = np.indices((90, 90))
    pyramid = -np.maximum(abs(x - 40.0), abs(y - 40.0)).clip(0, 6)
    for image in (
        *(TRUTH * scale for scale in (0.7, 1.01, 1.1, 3.3)),  # Each is rounded differently.
        pyramid,
        np.sin(x / 7) * np.cos(y / 9),
        1.0 * ((x // 9 + y // 9) % 2),
    ):
        assert_allclose(clean(image.astype(dtype)), image, atol=1e-3 * np.ptp(image))


def test_rounding_steps_are_smoothed():
    y, x = np.indices((150, 150))
    truth = 20 * np.sin(x / 60) + 0.11 * y
    rounded = np.round(truth).astype("i2")
    assert rms(clean(rounded) - truth) < 0.5 * rms(rounded - truth)


def test_a_blank_collar_does_not_hide_the_noise():
    image = np.pad(noisy(), 60)
    assert ff.denoise(image, outputs="noise")["noise"][0, 0] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(("factor", "offset"), [(1e-20, 0), (1e20, 0), (-1, 0), (1, 8000)])
def test_any_scale_and_offset(factor, offset):
    moved = clean(noisy() * np.float32(factor) + np.float32(offset))
    assert rms((moved - offset) / factor - clean(noisy())) < 0.01


def test_turning_the_image_turns_the_result():
    # With the noise given and no spikes in sight, nothing depends on where the sample falls.
    image = noisy(rate=0)[:64, :64].astype("f8")
    for turn in (np.transpose, np.flipud):
        assert_allclose(turn(clean(turn(image), noise=3)), clean(image, noise=3), atol=1e-3)


def test_noise_overrides_the_estimate():
    result = ff.denoise(noisy(rate=0), noise=0.01, outputs=["change", "noise"])
    assert (result["noise"] == np.float32(0.01)).all()
    assert np.median(abs(result["change"])) < 0.01


@pytest.mark.parametrize("limit", [0, 0.1, 2])
def test_max_change_caps_every_pixel(limit):
    image = noisy() + 8000
    moved = abs(clean(image, max_change=limit).astype(float) - image)
    assert limit - 1e-3 <= moved.max() <= limit


def test_the_estimate_is_the_same_for_any_chunking_of_a_sparse_mosaic():
    image = np.full((2600, 2600), np.nan, "f4")
    image[1500:1560, 2000:2080] = scene((60, 80))
    whole = ff.denoise(image, outputs="noise")["noise"][1510:1520, 2010:2020]
    assert np.nanmean(whole) == pytest.approx(1, rel=0.15)
    tiled = ff.denoise(da.from_array(image, (333, 700)), outputs="noise")["noise"]
    same(tiled[1510:1520, 2010:2020], whole)


def test_keep_mean_keeps_the_photons_of_dim_areas():
    random, truth = np.random.default_rng(0), np.repeat([[0.2] * 64 + [6.0] * 64], 128, axis=0)
    counts = np.where(random.random(truth.shape) < 0.05, np.nan, random.poisson(truth))
    kept = ff.denoise(counts, keep_mean=True)["image"].values
    assert np.nansum(kept) == pytest.approx(np.nansum(counts), rel=1e-12)
    assert np.nanmean(kept[:, :48]) == pytest.approx(np.nanmean(counts[:, :48]), rel=0.02)
    assert np.nanstd(kept[:, :48]) < 0.3 * np.nanstd(counts[:, :48])
