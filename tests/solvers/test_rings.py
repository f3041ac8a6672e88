"""Stripes of each kind are removed from a sinogram, and the sample's round edges are not."""

import numpy as np
import pytest

from facetflow.solvers.tomography.rings import without_stripes

COLUMNS, CENTER, ANGLES = 256, 129.3, np.arange(240) * 0.75
# Discs, by x, y, radius and attenuation.
RODS = [(9, -6, 100, 0.005), (30, 20, 18, 0.01), (-45, 10, 9, 0.02), (0, -60, 2, 0.03)]
SAMPLES = {
    "rods": RODS,
    "cylinder": [(0, 0, 100, 0.007)],
    "tube": [(0, 0, 100, 0.02), (0, 0, 88, -0.02)],
    "walls": [(0, 0, r - d, 0.03 * (1 - 2 * d)) for r in (30, 60, 100) for d in (0, 1)],
    "roll": [(0, 0, r - 4 * d, 0.01 * (1 - 2 * d)) for r in range(10, 110, 9) for d in (0, 1)],
    "wobbling tube": [(0.5, -2.4, 100, 0.03), (0.5, -2.4, 98, -0.03)],
    "wire": [(1, 2, 1.5, 0.3)],
}


def scan(discs, noise=0.01, angles=ANGLES, center=CENTER):
    turns, edges = np.radians(angles), np.arange(COLUMNS + 1)[:, None] - 0.5 - center
    total = np.random.default_rng(0).normal(0, noise, (COLUMNS, len(angles)))
    for x, y, radius, value in discs:
        u = np.clip((edges - x * np.cos(turns) - y * np.sin(turns)) / radius, -1, 1)
        total += value * radius**2 * np.diff(u * np.sqrt(1 - u**2) + np.arcsin(u), axis=0)
    return total


def ramp_norm(sinogram):
    """Return a norm that is proportional to that of the slice."""
    waves = np.fft.rfft(sinogram, axis=0)
    return np.linalg.norm(waves * np.sqrt(np.arange(len(waves)))[:, None])


def offsets(deviation=0.01):
    return np.random.default_rng(1).normal(0, deviation, (COLUMNS, 1))


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    ("angles", "center"),
    [(ANGLES, CENTER), (ANGLES[::8], 128), (2 * ANGLES, 40.4), ((ANGLES / 3 - 30) % 360, CENTER)],
)
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_scan_without_stripes_is_kept(sample, angles, center, noise):
    clean = scan(SAMPLES[sample], noise, angles, center)
    assert ramp_norm(without_stripes(clean, angles, center) - clean) < 0.01 * ramp_norm(clean)


@pytest.mark.parametrize(("sample", "left"), [("rods", 0.35), ("tube", 0.5), ("walls", 0.7)])
def test_an_offset_in_every_column_is_reduced(sample, left):
    clean = scan(SAMPLES[sample])
    error = without_stripes(clean + offsets(), ANGLES, CENTER) - clean
    assert ramp_norm(error) < left * ramp_norm(offsets() + 0 * clean)


def test_drifting_offsets_are_reduced():
    clean, stripes = scan(RODS), offsets(0.02) * np.linspace(0, 1, len(ANGLES))
    error = without_stripes(clean + stripes, ANGLES, CENTER) - clean
    assert ramp_norm(error) < 0.25 * ramp_norm(stripes)


@pytest.mark.parametrize("width", [1, 3, 20])
@pytest.mark.parametrize("sample", ["rods", "tube"])
def test_a_strong_stripe_is_subtracted(sample, width):
    clean = scan(SAMPLES[sample])
    striped = clean.copy()
    striped[60 : 60 + width] += 0.1
    assert abs(without_stripes(striped, ANGLES, CENTER) - clean).max() < 0.01


def test_unresponsive_fluctuating_and_partial_columns_are_left_out():
    striped = scan(RODS)
    striped[50:53] = 0.7
    striped[100] += np.random.default_rng(2).normal(0, 0.1, len(ANGLES))
    striped[190, 40:140] += 0.15
    is_missing = np.isnan(without_stripes(striped, ANGLES, CENTER))
    assert np.flatnonzero(is_missing.any(axis=1)).tolist() == [50, 51, 52, 100, 190]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_holes_type_and_input_are_kept_in_any_order_of_views(dtype):
    striped = (scan(RODS) + offsets()).astype(dtype)
    striped[70], striped[:, 11], striped[150:155, 30:40] = np.nan, np.nan, np.nan
    striped.flags.writeable = False
    result, order = (
        without_stripes(striped, ANGLES, CENTER),
        np.random.default_rng(3).permutation(240),
    )
    assert result.dtype == dtype
    np.testing.assert_array_equal(np.isnan(result), np.isnan(striped))
    shuffled = without_stripes(striped[:, order], ANGLES[order], CENTER)
    np.testing.assert_array_equal(shuffled, result[:, order])


@pytest.mark.parametrize("center", [-5, 0, 40])
@pytest.mark.parametrize("value", [0, 1, np.nan])
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (130, 2), (130, 40)])
def test_blank_and_tiny_scans_are_kept(shape, value, center):
    blank = np.full(shape, value, np.float32)
    np.testing.assert_array_equal(without_stripes(blank, np.arange(shape[1]) * 4.5, center), blank)
