"""The shift between two surfaces is found, with an honest error."""

import numpy as np
import pytest
from scipy import ndimage

from facetflow.raster.resampling.shifting import shifted
from facetflow.solvers.shift import Shift, measure_shift


def relief(rows=0.0, columns=0.0, seed=0, side=256):
    """Return fractal ground, with its features moved on by so many pixels."""
    spectrum = np.fft.fft2(np.random.default_rng(seed).normal(size=(side, side)))
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    spectrum *= np.exp(-((4 * frequency) ** 2)) / (frequency + 0.01) ** 2 / 20
    return np.fft.ifft2(ndimage.fourier_shift(spectrum, (rows, columns))).real


def patches(plane):
    return plane.reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(16, 64, 64)


@pytest.mark.parametrize("shift", [(0, 0), (0.2, -0.35), (-1.5, 3.0), (7.3, -9.6)])
def test_the_shift_is_found_despite_noise_holes_spikes_and_tilt(shift):
    random = np.random.default_rng(1)
    first = relief() + random.normal(0, 0.3, (256, 256))
    second = relief(*shift) + random.normal(0, 0.3, (256, 256)) + 40 + 0.05 * np.arange(256)
    first[random.random(first.shape) < 0.03] = np.nan
    second[random.random(first.shape) < 0.002] += 100
    second[30:90, 100:170], second[200:215, 20:40] = np.nan, 500
    found = measure_shift(patches(first), patches(second))
    np.testing.assert_allclose(found[:2], shift, atol=0.04)
    assert max(found.row_error, found.column_error) < 0.05
    assert found.is_significant() == any(shift)


def test_the_errors_match_the_scatter():
    scores = []
    for seed in range(12):
        noise = np.random.default_rng(100 + seed).normal(0, 4, (2, 256, 256))
        noise = ndimage.gaussian_filter(noise, (0, 0.7, 0.7))
        pair = relief(seed=seed) + noise[0], relief(0.3, 1.2, seed) + noise[1]
        found = measure_shift(*(patches(each)[:8] for each in pair))
        scores += [(found.rows - 0.3) / found.row_error, (found.columns - 1.2) / found.column_error]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_what_shows_no_shift_gives_none():
    noise = np.random.default_rng(0).normal(size=(2, 256, 256))
    ramp = np.add.outer(0.3 * np.arange(256), 0.7 * np.arange(256))
    pairs = [noise, noise + ramp, (ramp, ramp + 1), 0 * noise, np.nan * noise]
    for first, second in [*pairs, (relief(), relief(seed=1))]:
        assert not measure_shift(patches(first), patches(second)).is_significant()
    assert measure_shift(noise[:1, :2], noise[1:, :2]) == Shift()
    assert measure_shift(patches(relief()), patches(relief()))[:4] == (0, 0, 0.01, 0.01)


def test_shifting_takes_the_second_to_the_first():
    moved = shifted(relief(2.3, -0.6), 2.3, -0.6)
    np.testing.assert_allclose(moved[:-4, 3:], relief()[:-4, 3:], atol=0.15)
    assert np.isnan(moved[-2:]).all()
