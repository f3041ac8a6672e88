"""The coarser pixels of a pyramid, against a plain version of their definition."""

import math

import numpy as np
import pytest

from facetflow.raster import boxes
from facetflow.raster.downsampling import downsampler, squares
from facetflow.raster.packing import Packing
from facetflow.raster.quantity import Quantity

SHAPES = [(1, 1), (2, 7), (9, 1), (40, 64), (41, 63), (2, 3, 35, 18)]


def corners(values, beyond):
    padding = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
    padded = np.pad(values, padding, constant_values=beyond)
    return [padded[..., row::2, column::2] for row, column in np.ndindex(2, 2)]


def mean(values):
    count = sum(np.isfinite(each).astype(each.dtype) for each in values)
    return sum(np.nan_to_num(each) / 4 for each in values) * (4 / np.where(count, count, np.nan))


def plain_halving(stored, packing, period=None):
    values = corners(packing.unpack(stored), np.nan)
    if period:
        radians = [each * (math.tau / period) for each in values]
        sine, cosine = (mean(list(map(part, radians))) for part in (np.sin, np.cos))
        halved = np.arctan2(sine, cosine) * (period / math.tau)
        is_signed = np.any([each < 0 for each in values], axis=0)
        halved = np.where(is_signed, halved, halved % period % period)
    else:
        halved = mean(values)
    if stored.dtype.kind == "f":
        return halved
    numbers = np.floor((halved - packing.offset) / packing.scale + 0.5)
    return np.nan_to_num(numbers, nan=next(iter(packing.nodata), 0))


def halve(stored, packing, quantity):
    """Return the means before they get the stored type. In strips they must be the same."""
    means, half = (
        squares.halved(stored, packing, quantity),
        boxes.coarsened(boxes.whole(stored.shape), 2),
    )
    with np.errstate(invalid="ignore"):
        in_strips = downsampler.Downsampler(packing, quantity)(stored, half, stored.shape)
        assert_same_bits(in_strips, np.asarray(means).astype(stored.dtype))
    return means


def assert_same_bits(actual, expected):
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    assert actual.tobytes() == expected.tobytes()


@pytest.fixture(autouse=True)
def short_strips(monkeypatch):
    monkeypatch.setattr(downsampler, "STRIP_PIXELS", 400)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f4", "f8"])
@pytest.mark.parametrize("missing", [0, 0.003, 0.6, 1])
@pytest.mark.parametrize("packing", [Packing(), Packing((7.0,))])
def test_means_of_floats_match_to_the_bit(dtype, missing, packing):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    extremes = [limits.max, limits.min, 3 * limits.smallest_subnormal, -0.0, 7]
    for shape in SHAPES:
        noise = rng.normal(size=shape)
        for values in (noise, rng.choice(extremes, shape), np.full(shape, -0.0)):
            gaps = rng.choice([np.nan, -np.nan, np.inf, -np.inf], shape)
            stored = np.where(rng.random(shape) < missing, gaps, values).astype(dtype)
            stored.flags.writeable = False
            with np.errstate(over="ignore"):
                halved = halve(stored, packing, Quantity())
                assert_same_bits(halved, plain_halving(stored, packing))


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", ">i2", "u4", "i4", "i8", "u8"])
@pytest.mark.parametrize(
    "packing", [Packing(), Packing((1,)), Packing((1,), 0.1, -20), Packing(unsigned=True)]
)
def test_means_of_integers_match_to_the_bit(dtype, packing):
    rng, limits = np.random.default_rng(0), np.iinfo(dtype)
    numbers = np.array([limits.min, limits.min + 1, 0, 1, 2, limits.max - 1, limits.max], dtype)
    for shape in SHAPES:
        stored = rng.choice(numbers, shape)
        for each in (stored, np.ma.masked_equal(stored, 2)):
            halved = halve(each, packing, Quantity())
            assert_same_bits(halved, plain_halving(each, packing))


@pytest.mark.parametrize("lowest", [0, -180])
def test_means_of_angles_match_to_the_bit(lowest):
    rng, angles = np.random.default_rng(0), Quantity(period=360)
    for shape in SHAPES:
        stored = rng.uniform(lowest, lowest + 360, shape).astype("f4")
        stored[rng.random(shape) < 0.2] = np.nan
        halved = halve(stored, Packing(), angles)
        assert_same_bits(halved, plain_halving(stored, Packing(), 360))
