"""The loops of `destripe` and `background`, against plain references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from facetflow.kernels import background, stripes
from facetflow.outofcore.patches import PatchGrid
from facetflow.raster import boxes
from facetflow.solvers.background.grids import binned, nodes_under, surface
from facetflow.solvers.stripes.shear import Shear, filtered
from tests.stripes import across
from tests.support import same, scene

PLANE = scene((37, 53), holes=0.05)
RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("side", [1, 4, 7])
def test_bins(side):
    padded = np.pad(PLANE, [(0, -n % side) for n in PLANE.shape], constant_values=np.nan)
    blocks = np.ma.masked_invalid(padded.reshape(-1, side, padded.shape[1] // side, side))
    assert_allclose(binned(PLANE, side), blocks.mean((1, 3)).filled(np.nan), 1e-6)


def test_the_spline():
    nodes, box = RANDOM.normal(size=(12, 14)), np.s_[17:50, 21:60]
    places = (np.mgrid[box] + 0.5) / 6 - 0.5
    have = nodes_under(box, 6)
    expected = ndimage.map_coordinates(nodes, places, prefilter=False)
    assert_allclose(surface(nodes[have], have, box, 6), expected, atol=1e-12)


def test_the_spline_keeps_a_slope_up_to_the_border():
    nodes = np.add.outer(np.arange(5.0), 3 * np.arange(4.0))
    y, x = (np.indices((14, 12)) + 0.5) / 3 - 0.5
    assert_allclose(
        surface(nodes, boxes.whole((5, 4)), boxes.whole((14, 12)), 3), y + 3 * x, atol=1e-9
    )


def test_erosion():
    half_widths, out = np.array([1, 2, 2, 2, 1]), np.empty_like(PLANE)
    background.erode()(np.pad(PLANE, 2, constant_values=np.inf), half_widths, out)
    disc = abs(np.arange(-2, 3)) <= half_widths[:, None]
    valid = np.nan_to_num(PLANE, nan=np.inf)
    same(out, ndimage.minimum_filter(valid, footprint=disc, mode="constant", cval=np.inf))


def test_the_weights_of_the_plate():
    heights, weights = RANDOM.normal(0.5, 2, (22, 25)).astype("f4"), np.empty((22, 25), "f4")
    background.weigh_by_height()(heights, 1.0, weights)
    assert_allclose(
        weights, np.exp(-(heights.clip(0) ** 2) / 4) * -6 / heights.clip(max=-6), atol=0.02
    )
    rims, weights = 0.08 * weights[1:-1, 1:-1], np.empty((20, 23), "f4")
    background.weigh_between_objects()(heights, np.zeros_like(heights), weights)
    is_object = (heights > 3) | (ndimage.uniform_filter(heights.clip(max=3), 3) > 1.5)
    is_near = ndimage.binary_dilation(is_object[1:-1, 1:-1])
    assert_allclose(weights, np.where(is_near, rims, -6 / heights[1:-1, 1:-1].clip(max=-6)), 1e-6)


def test_the_row_filter():
    taps = RANDOM.normal(size=5).astype("f4")
    assert_allclose(filtered(PLANE, taps), [np.correlate(row, taps) for row in PLANE], atol=1e-3)


def test_local_variance():
    plane, out = PLANE - 100, np.empty_like(PLANE)
    stripes.local_variance()(plane, 7.0, np.empty(57, "f4"), out)
    squares = np.nan_to_num(plane**2, nan=7)
    window = np.outer([1, 2, 3, 4, 5, 4, 3, 2, 1], [1, 2, 3, 2, 1]) / 225
    assert_allclose(
        out, 0.3 * squares + 0.7 * ndimage.correlate(squares, window, mode="nearest"), 1e-5
    )


def test_the_moments_of_segments():
    residual, variance = PLANE[:, 4:] - 100, RANDOM.random((37, 49), "f4")
    starts, sums = np.arange(37) // 3, np.zeros((5, 5, 70), "f4")
    stripes.sum_moments()(residual, variance, 0.5, PLANE, starts, np.empty((3, 49), "f4"), sums)
    expected, mirrored = np.zeros(sums.shape), np.pad(PLANE, [(1, 1), (0, 0)], "reflect")
    for y, x in np.ndindex(residual.shape):
        error, level = residual[y, x], mirrored[[y, y + 2], x + 3 : x + 5].mean()
        if np.isfinite(error + level):
            terms = np.array([1, level, level**2, error, error * level]) / (variance[y, x] + 0.5)
            expected[:, y // 8, starts[y] + x + 4] += terms
    assert_allclose(sums, expected, 1e-4, 0.01)


@pytest.mark.parametrize("angle", [0, 17, 45, 60, 90, 150])
def test_a_shear_makes_stripes_columns_and_undoes_that(angle):
    waves, shear = np.sin(across((40, 48), angle) / 3).astype("f4"), Shear(angle, (40, 48))
    aligned = shear.aligned(waves)
    canvas = np.ma.masked_all((len(aligned), shear.width))
    for y, start in enumerate(shear.starts):
        canvas[y, start : start + aligned.shape[1]] = np.ma.masked_invalid(aligned[y])
    assert canvas.std(0).max() < 0.01
    profiles = np.tile(canvas.mean(0).filled(np.nan).astype("f4"), (len(aligned) // 8, 1))
    back = shear.field(profiles, *boxes.whole(shear.upright(waves).shape))
    assert np.nanmax(abs(back - shear.upright(waves))) < 0.02


@pytest.mark.parametrize("shape", [(50, 50), (130, 411), (700, 101)])
def test_the_weights_of_patches_add_up_to_one(shape):
    grid, total = PatchGrid.of(shape, 60, 12, 3), np.zeros(shape)
    for cell, part in grid.under(boxes.whole(shape)):
        total[part] += grid.weights(cell, part)
    assert_allclose(total, 1, 1e-6)
