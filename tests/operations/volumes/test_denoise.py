import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import facetflow as ff
from facetflow.kernels.denoise import volume_parameters
from facetflow.kernels.denoise.accumulation import Bounds, Frames
from facetflow.kernels.denoise.parameters import MARGIN, Round
from facetflow.kernels.denoise.shrinkage import LONGEST_STRIDE
from facetflow.kernels.denoise.volume import add_run
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.simd.frames import framed
from tests.references import shrinkage as reference
from tests.support import same, volume, with_spacing

SHAPE = (18, 64, 64)
RANDOM = np.random.default_rng(0)
FIELD = ndimage.gaussian_filter(RANDOM.normal(size=SHAPE), 2.5)
TRUTH = (100 + 60 * np.tanh(FIELD / FIELD.std())).astype("f4")
NOISE = 10 * RANDOM.standard_normal(SHAPE, "f4")


def error(values, truth=TRUTH, **options):
    return float(np.sqrt(np.nanmean((ff.denoise(values, **options)["image"].values - truth) ** 2)))


def noise_found(values):
    return json.loads(ff.denoise(values, ndim=3, effort="fast").attrs["facetflow_noise"])


@pytest.mark.parametrize("depth", [3, 8])
def test_a_run_is_a_plain_transform_along_z_around_those_of_a_plane(depth):
    values, pilot = (each[:depth, :26, :30] for each in (TRUTH + NOISE, TRUTH))
    levels, tuning = np.linspace(8, 12, depth), volume_parameters.DETAIL_WIENER
    kind = volume_parameters.Runs(depth, 1, Round((), (tuning,)), (tuning,))
    run = []
    for *planes, level in zip(values, pilot, levels, strict=True):
        data, guide = (framed(each, MARGIN, LONGEST_STRIDE) for each in planes)
        ones, even, *sums = (np.full_like(data, each) for each in (1, level, 0, 0))
        run.append(Frames(data, ones, guide, even, *sums, Bounds(0, 38, 0, 42), level, 30))
    add_run(run, kind, NoiseModel(Curve(10.0)), (0, 0))
    core = np.s_[MARGIN : MARGIN + 26, MARGIN : MARGIN + 30]
    found = values + [f.typical_level * f.corrections[core] / f.weights[core] for f in run]

    matrix, level = reference.basis(depth), np.full((26, 30), np.sqrt(np.mean(levels**2)))
    shrunk = [
        reference.shrink(data, guide, level, np.ones((8, 8)), tuning, (0, 0), keep_plane=k == 0)
        for k, (data, guide) in enumerate(
            zip(*(np.tensordot(matrix, v, 1) for v in (values, pilot)), strict=True)
        )
    ]
    assert_allclose(found, np.tensordot(matrix.T, shrunk, 1), atol=2e-3)


@pytest.mark.parametrize("effort", ["best", "fast"])
def test_it_leaves_less_error_than_planes_do(effort):
    assert error(TRUTH + NOISE, ndim=3, effort=effort) < 0.85 * error(TRUTH + NOISE, effort=effort)


def test_sharp_edges_lose_nothing_to_planes():
    z, y, x = np.indices(SHAPE)
    truth = 150.0 * (4 * (z - 9) ** 2 + (y - 32) ** 2 + (x - 30) ** 2 < 600)
    values = (truth + NOISE).astype("f4")
    assert error(values, truth, ndim=3) < error(values, truth)


def test_unrelated_planes_lose_little():
    truth = np.array([np.roll(plane, 17 * z, (0, 1)) for z, plane in enumerate(TRUTH)])
    far_apart = with_spacing(truth + NOISE, 10)
    assert error(far_apart, truth, ndim=3) < 1.1 * error(far_apart, truth)


def test_noise_that_goes_through_planes_is_found_and_removed():
    noise = ndimage.gaussian_filter1d(NOISE, 1, 0, mode="wrap")
    values = TRUTH + 10 * noise / noise.std()
    assert noise_found(values)[0]["z_correlation"] == pytest.approx(np.exp(-1 / 4), abs=0.05)
    assert "z_correlation" not in noise_found(TRUTH + NOISE)[0]
    # The planes share both their signal and their noise, so there is little to gain across them.
    assert error(values, ndim=3) < min(0.8 * error(values, ndim=3, noise=10), 1.05 * error(values))


def test_slabs_have_their_own_noise():
    values = np.concatenate([TRUTH[:16] + NOISE[:16] / 5, TRUTH[:16] + NOISE[2:]])
    levels = [each["levels"][1] for each in noise_found(values)]
    assert_allclose(levels, np.repeat([2, 10], 16), rtol=0.15)


def test_holes_blank_planes_and_spikes_do_not_spread():
    values = TRUTH + NOISE
    values[5], values[11], values[2, 10:30, 10:30], values[8, 40, 40] = np.nan, 0, np.inf, 1e6
    result = ff.denoise(values, ndim=3, outputs=["image", "weight"])
    same(np.isnan(result["image"]), ~np.isfinite(values))
    same(result["image"][11], values[11])
    assert result["weight"][8, 40, 40] < 0.01
    errors = np.delete(result["image"].values - TRUTH, [5, 11], 0)
    assert np.sqrt(np.nanmean(errors**2, (1, 2))).max() < 1.1 * error(TRUTH + NOISE)


def test_a_clean_ramp_stays():
    z, y, x = np.indices((9, 30, 30))
    ramp = (3000 + 2.5 * z + 0.37 * y - 1.1 * x).astype("f4")
    assert_allclose(ff.denoise(ramp, ndim=3, noise=1.0)["image"], ramp, atol=0.1)


def test_the_options_of_a_plane_hold():
    values, levels = TRUTH + NOISE, np.full(SHAPE, 10, "f4")
    levels[3] = 0
    result = ff.denoise(values, ndim=3, noise=levels, max_change=15, outputs=["change", "noise"])
    same(result["change"][3], np.zeros(SHAPE[1:], "f4"))
    assert 14 < abs(result["change"]).max() <= 15
    same(result["noise"], levels)
    change = ff.denoise(values, ndim=3, keep_mean=True, outputs="change")["change"]
    assert abs(change.mean(("y", "x"))).max() < 1e-4


@pytest.mark.parametrize("shape", [(1, 20, 20), (2, 20, 20), (5, 3, 40), (20, 1, 1)])
@pytest.mark.filterwarnings("ignore:denoise needs 2 planes")
def test_small_volumes(shape):
    values = volume(shape)
    assert abs(ff.denoise(values, ndim=3)["image"] - values).max() < 13
