import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

import facetflow as ff
from facetflow.cli import main
from tests.stripes import field, rms
from tests.support import blobs, same, write_zarr

SHAPE = (384, 400)
Y, X = np.indices(SHAPE)
TRUTH = 200 + 20 * field(SHAPE, 70) + 0.1 * X
NOISE = np.random.default_rng(1).normal(size=SHAPE)


def discs(radius=14, share=0.3, shape=SHAPE):
    random, objects, (y, x) = np.random.default_rng(2), np.zeros(shape), np.indices(shape)
    for row, column in random.uniform(size=(1500, 2)) * shape:
        if (objects > 0).mean() < share:
            disc = np.hypot(y - row, x - column) < radius
            objects[disc] += random.uniform(60, 200) * (not objects[disc].any())
    return ndimage.gaussian_filter(objects, 1)


OBJECTS = discs()
IMAGE = (TRUTH + OBJECTS + 5 * NOISE).astype("f4")


def fitted(image, **settings):
    return ff.background(image, outputs="background", **settings)["background"].values


def clean(image, **settings):
    return ff.background(image, **settings)["image"].values


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("radius", "share"), [(3, 0.1), (14, 0.45), (24, 0.3)])
def test_passes_under_bright_objects_and_over_dark_ones(sign, radius, share):
    image = TRUTH + sign * discs(radius, share) + 5 * NOISE
    result = ff.background(image, outputs=["image", "background", "change"])
    assert rms(result["background"] - TRUTH) < 1
    assert_allclose(result["image"], image - result["background"], atol=1e-9)
    assert_allclose(result["change"], -result["background"])
    (report,) = json.loads(result.attrs["facetflow_background"])
    assert report["objects"] == ["bright" if sign > 0 else "dark"]
    assert (report["lowest"], report["highest"]) == pytest.approx((TRUTH.min(), TRUTH.max()), abs=6)


@pytest.mark.parametrize("noise", [20 * NOISE, 10 * field(SHAPE, 1, seed=3)])
def test_noise_does_not_bias_it(noise):
    assert abs(np.mean(fitted(TRUTH + OBJECTS + noise) - TRUTH)) < 0.06 * noise.std()


@pytest.mark.parametrize(("size", "radius"), [(8, 3), (20, 9), (130, 60)])
def test_other_sizes(size, radius):
    truth = 200 + 0.1 * X + 2e-4 * (Y - 100) ** 2
    assert rms(fitted(truth + discs(radius, 0.2) + 3 * NOISE, size=size) - truth) < 1


@pytest.mark.parametrize(("photons", "size"), [(0.1, 48), (0.3, 24), (1, 12), (3, 12)])
def test_few_photons_do_not_bias_it(photons, size):
    counts = np.random.default_rng(0).poisson(photons, SHAPE)
    assert abs(clean(counts, size=size).mean()) < 0.1 * photons


@pytest.mark.parametrize("corner", [(0, 0), (300, 500), (620, 130)])
def test_a_small_specimen_that_the_probes_miss(corner):
    objects = np.zeros((800, 800))
    objects[corner[0] :, corner[1] :][:100, :100] = -discs(4, 0.3, (100, 100))
    image = 300 + objects + np.random.default_rng(0).normal(size=objects.shape)
    assert abs(fitted(image, size=12) - 300).max() < 2


def test_a_collar_is_pointed_out():
    with pytest.warns(ff.AdviceWarning, match="value 0; if that is a collar"):
        clean(np.where(X < 60, 0, IMAGE))


def test_an_exact_background_of_zero():
    image = (200 * (OBJECTS > 30)).astype("f4")
    with pytest.warns(ff.AdviceWarning, match="removes none"):
        same(clean(image), image)
    with pytest.warns(ff.AdviceWarning, match="leaves 2 of the planes undivided"):
        result = clean(np.stack([IMAGE, image, 0 * image]), method="divide")
    same(result, np.stack([clean(IMAGE, method="divide"), image, 0 * image]))


@pytest.mark.parametrize("frames", [{"flat": TRUTH}, {"dark": 5}])
def test_options_of_a_fit_are_refused_without_one(frames):
    with pytest.raises(ff.InputError, match="size is for a fitted background"):
        clean(IMAGE, size=100, **frames)


def test_a_preview_gives_the_size_to_the_operation(tmp_path, capsys):
    source, picture = write_zarr(tmp_path / "in.zarr", IMAGE, 128), tmp_path / "a.png"
    main(["preview", "background", str(source), "--size=100", "--crop-size=64", f"-o={picture}"])
    assert "background(size=100" in capsys.readouterr().out


def test_a_smooth_ring_of_stray_light_goes():
    ring = 300 * np.exp(-0.5 * ((np.hypot(Y - 190, X - 200) - 120) / 26) ** 2)
    assert rms(fitted(TRUTH + ring + discs(8, 0.05) + 2 * NOISE) - TRUTH - ring) < 6


def test_a_cluster_and_a_large_nucleus_stay_whole():
    cells = (60 + 100 * blobs(SHAPE, 4, 0.6)) * (np.hypot(Y - 120, X - 120) < 60)
    nucleus = 100 * (np.hypot(Y - 270, X - 280) < 50)
    with pytest.warns(ff.AdviceWarning, match="far wider than size"):
        assert abs(fitted(TRUTH + cells + nucleus + 2 * NOISE) - TRUTH).max() < 8


@pytest.mark.parametrize("spike", [-9999, -3e38, 3e38])
def test_holes_dust_and_spikes_do_not_move_it(spike):
    image = np.where(blobs(SHAPE, 12, 0.25), np.nan, IMAGE)
    image[50:56, 50:56], image[100:330:40, 100:300:37] = 100, spike
    assert rms(fitted(image) - TRUTH) < 1.2


@pytest.mark.parametrize(("scale", "offset"), [(1e-60, 0), (1e60, 0), (1, 1e9)])
def test_any_unit(scale, offset):
    assert rms((fitted(scale * IMAGE.astype(float) + offset) - offset) / scale - TRUTH) < 1


@pytest.mark.parametrize("shape", [(1, 1), (1, 90), (5, 3), (14, 200)])
def test_small_and_constant_images(shape):
    assert_allclose(clean(np.full(shape, 7.0)), 0, atol=1e-9)


@pytest.mark.parametrize("dark", [None, 100])
def test_division_evens_out_the_objects_too(dark):
    shading = 1 - 6e-6 * ((Y - 190) ** 2 + (X - 200) ** 2)
    even = 200 + OBJECTS
    result = clean(even * shading + (dark or 0) + NOISE, method="divide", dark=dark)
    assert rms(result - even * shading.mean()) < 1.3


def test_division_needs_a_positive_background():
    with pytest.raises(ff.InputError, match="cannot divide"):
        clean(IMAGE - 400, method="divide")
    with pytest.warns(ff.AdviceWarning, match="falls to 0"):
        result = clean(X - 50.0 + NOISE, method="divide")
    assert (np.isnan(result[:, :45]).all(), np.isnan(result[:, 55:]).any()) == (True, False)


@pytest.mark.parametrize(("level", "method"), [(0, "subtract"), (200, "divide")])
def test_an_image_with_nothing_to_correct_keeps_its_bits(level, method):
    image = (level + discs(share=0.15) + 5 * NOISE).astype("f4")
    with pytest.warns(ff.AdviceWarning, match="removes none"):
        same(clean(image, method=method), image)


def test_measured_frames(tmp_path):
    gains, dark = np.stack([TRUTH, TRUTH[::-1]]) / 200, 90 + NOISE
    raw = xr.DataArray(OBJECTS * gains * [[[[1]]], [[[2]]]] + dark, dims=("t", "c", "y", "x"))
    flat = xr.DataArray(1000 * gains + dark, dims=("c", "y", "x"))
    expected = OBJECTS * gains.mean((1, 2), keepdims=True) * [[[[1]]], [[[2]]]]
    for image in raw, raw.chunk(t=1, y=150):
        assert_allclose(clean(image, flat=flat, dark=dark), expected, atol=1e-9)
    assert_allclose(clean(raw, dark=dark), raw - dark)
    for name, values in ("raw", raw[0, 0]), ("flat", flat[0]), ("dark", dark):
        np.save(tmp_path / f"{name}.npy", values)
    frames = [f"--{name}={tmp_path / name}.npy" for name in ("flat", "dark")]
    main(["background", str(tmp_path / "raw.npy"), str(tmp_path / "out.zarr"), *frames])
    assert_allclose(ff.open(tmp_path / "out.zarr"), expected[0, 0], atol=1e-9)


def test_dead_pixels_of_a_flat_frame_are_missing():
    flat = np.where((Y == 3) & (X < 2), 90, TRUTH)
    with pytest.warns(ff.AdviceWarning, match="2 of the flat"):
        same(np.isnan(clean(IMAGE, flat=flat, dark=90)), flat == 90)
    with pytest.raises(ff.InputError, match="must be above dark"):
        clean(IMAGE, flat=flat, dark=1000)


@pytest.mark.parametrize("method", ["subtract", "divide"])
def test_patches_leave_no_seams_and_every_view_agrees(method, tmp_path, capsys):
    shape = (500, 1500)
    truth = 200 + 20 * field(shape, 60)
    image = truth + 100 * blobs(shape, 2, 0.2) + np.random.default_rng(0).normal(size=shape)
    image[:, 1200:] = np.nan
    image, settings = image.astype("f4"), {"size": 24, "method": method}
    assert abs(np.nan_to_num(fitted(image, **settings) - truth)).max() < 2
    expected, source = clean(image, **settings), write_zarr(tmp_path / "in.zarr", image, 128)
    same(clean(da.from_array(image, (201, 77)), **settings), expected)
    flags = ["--size=24", f"--method={method}", "--tile=256"]
    main(["background", str(source), str(tmp_path / "out.zarr"), *flags])
    assert "with bright objects" in capsys.readouterr().out
    same(ff.open(tmp_path / "out.zarr"), expected)
    preview = ff.preview([{"op": "background", **settings}], source, region="100:200,700:820")
    same(preview.crops[0].after, expected[100:200, 700:820])
    assert "with bright objects" in str(preview)
