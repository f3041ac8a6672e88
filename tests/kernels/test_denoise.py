"""The stages of `denoise` against plain references and identities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from facetflow.kernels.denoise.accumulation import Bounds, Frames
from facetflow.kernels.denoise.holes import interpolate_holes
from facetflow.kernels.denoise.level_map import LevelMap
from facetflow.kernels.denoise.parameters import EFFORTS, MARGIN
from facetflow.kernels.denoise.shrinkage import LONGEST_STRIDE, add_transforms
from facetflow.kernels.denoise.spots import GAIN, RAMP, THRESHOLD, restore_spots
from facetflow.kernels.noise.clumps import without_clumps
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.model import NoiseModel, Plateaus, Spikes
from facetflow.kernels.noise.plateaus import plateau_pixels
from facetflow.kernels.simd.frames import framed
from facetflow.kernels.simd.windows import window_maximum, window_sum
from tests.references import shrinkage
from tests.support import same, scene

SHAPE = 70, 150
CORE = np.s_[MARGIN : MARGIN + SHAPE[0], MARGIN : MARGIN + SHAPE[1]]
PASSES = [
    (each, number > 0)
    for effort in EFFORTS.values()
    for number, one in enumerate(effort.rounds)
    for each in one.transforms
]


def frame(image):
    return framed(image, MARGIN, LONGEST_STRIDE)


def frames(image, guide, level):
    values = frame(image)
    zeros = np.zeros((2, *values.shape))
    guide = values if guide is None else frame(guide)
    wanted = Bounds(*(end for span in CORE for end in (span.start, span.stop)))
    present = 1.0 * np.isfinite(values)
    return Frames(values, present, guide, frame(level), *zeros, wanted, 1.5, SHAPE[1])


@pytest.mark.parametrize(("tuning", "piloted"), PASSES)
def test_shrinkage_equals_the_reference(tuning, piloted):
    random = np.random.default_rng(0)
    image, level = scene(SHAPE, "f8", holes=0.0003), random.uniform(1, 2, SHAPE)
    pilot = image + random.normal(0, 0.3, SHAPE) if piloted else None
    variances = random.uniform(0.5, 2, (tuning.size, tuning.size))
    held = frames(image, pilot, level)
    add_transforms(held, tuning, variances, (3, 13))
    result = (
        image
        + 1.5 * held.corrections[CORE] / np.where(held.weights > 0, held.weights, np.nan)[CORE]
    )
    expected = shrinkage.shrink(image, pilot, level, variances, tuning, (3, 13))
    assert np.nanstd(expected - image) > 0.1
    assert_allclose(result, expected, atol=1e-7)


@pytest.mark.parametrize("radius", [1, 4, 20])
def test_window_sums_and_maxima(radius):
    values, side = frame(scene(SHAPE, "f8")), 2 * radius + 1
    zeroed = np.nan_to_num(values)
    same(window_maximum(values, radius), ndimage.maximum_filter(zeroed, side, mode="constant"))
    expected = side**2 * ndimage.uniform_filter(zeroed, side, mode="constant")
    assert_allclose(window_sum(values, radius, values), expected, atol=1e-7)


def test_a_bridge_continues_a_plane_and_leaves_wide_holes():
    plane = np.add.outer(3.0 * np.arange(SHAPE[0]), -2.0 * np.arange(SHAPE[1]))
    holed = plane.copy()
    holed[10, 10] = holed[20:24, 30:90] = holed[40:60, 40:60] = np.nan
    values = frame(holed)
    interpolate_holes(values, 1.0 * np.isfinite(values), SHAPE[1])
    same(np.argwhere(np.isnan(values[CORE]))[[0, -1]], np.array([[43, 43], [56, 56]]))
    assert_allclose(values[CORE][:30:10, ::10], plane[:30:10, ::10], atol=0.1)


def test_the_level_is_the_curve_at_the_local_mean():
    image = scene(SHAPE, "f8")
    curve = Curve(2.0, 100.0, 50.0, 1.0, 3.0, 0.5, 0.4, -1.0, 0.8, square_root=True)
    values = frame(image)
    levels = LevelMap(values, SHAPE[1], NoiseModel(curve, (90, 120, 150)))
    x = (ndimage.generic_filter(image, np.nanmean, 5, mode="constant", cval=np.nan) - 100) / 50
    x = x.clip(-1, 0.8)
    expected = 2 * np.sqrt(np.maximum(1 + 3 * x + x * x / 2, 0.4))
    assert_allclose(levels.measured(values, 2, np.empty_like(values))[CORE], expected)


def test_a_clump_becomes_the_plane_beneath_it():
    plane = np.add.outer(30.0 * np.arange(SHAPE[0]), -20.0 * np.arange(SHAPE[1]))
    image = plane.copy()
    image[10:15, 10:15] += 50
    image[30, 30] = image[31, 31] = image[32, 30] = -9000
    expected = plane.copy()
    for too_large in (np.s_[50:56, 20:22], np.s_[20, 60:90]):
        image[too_large] = expected[too_large] = plane[too_large] + 50
    values = frame(image)
    assert_allclose(
        without_clumps(values, np.ones_like(values), SHAPE[1], Spikes())[CORE], expected, atol=1e-9
    )


def test_the_blur_of_what_was_removed_comes_back_around_spots():
    random = np.random.default_rng(0)
    smooth = 12 * ndimage.gaussian_filter(random.normal(size=SHAPE), 2)
    cleaned, removed = (np.pad(each[6:-6, 6:-6], 6) for each in (smooth, random.normal(size=SHAPE)))
    result, data = frame(cleaned), frames(cleaned + removed, None, np.ones(SHAPE))
    given = data.values, data.data_weight, data.level
    restore_spots(*given, result, data.width, np.ones((16, 16)), 0.0)

    binomial = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
    peak, lost = (ndimage.correlate(each, binomial) for each in (cleaned + removed, removed))
    y, x = np.ogrid[-4:5, -4:5]
    ring = np.isin(y * y + x * x, [16, 18])
    above = peak - ndimage.maximum_filter(cleaned, footprint=ring)
    below = ndimage.minimum_filter(cleaned, footprint=ring) - peak
    height = np.max([above, below, abs(lost)], 0) / np.linalg.norm(binomial)
    shares = ((height - THRESHOLD) / RAMP).clip(0, 1) ** 2
    shares = ndimage.maximum_filter(shares, footprint=y * y + x * x <= 12)
    assert 0.05 < np.mean(shares > 0) < 0.8
    assert_allclose(result[CORE], cleaned + GAIN * shares * lost, atol=1e-9)


def test_plateaus_are_where_a_window_has_many_equal_values():
    image = np.random.default_rng(0).integers(0, 9, SHAPE).astype(float)

    def count(side):
        def equal(window):
            return np.sum(window == window[side * side // 2])

        return ndimage.generic_filter(image, equal, side, mode="constant", cval=np.nan)

    cores = (count(5) >= 10) & (count(3) >= 4) & (image != 0)
    near = [
        ndimage.maximum_filter(cores & (image == value), 13) & (image == value)
        for value in range(9)
    ]
    assert cores.sum() > 3
    same(plateau_pixels(frame(image), SHAPE[1], Plateaus(10, floor=0.0))[CORE], np.any(near, 0))
