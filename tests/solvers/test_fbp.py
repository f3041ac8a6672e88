"""FBP, the sweeps of several slices at once, full scans, and objects wider than the detector."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage.transform import iradon

import facetflow as ff
from facetflow.solvers.tomography import parallel_beam
from facetflow.solvers.tomography.fbp import WINDOWS, filtered_back_projection
from facetflow.tiling.executors import run_task

DISCS = (1, 24, 0, 0), (-0.5, 6, 8, -9), (1, 3, -12, 4)  # Density, radius, x and y.
HALF_TURN, WHOLE_TURN = np.arange(120) * 1.5, np.arange(240) * 1.5


def scan(angles, detectors=64, center=32, discs=DISCS):
    places, turns = np.arange(detectors)[:, None] - center, np.radians(angles)
    offsets = ((v, r, places - x * np.cos(turns) - y * np.sin(turns)) for v, r, x, y in discs)
    return sum(2 * v * np.sqrt(np.maximum(r**2 - t**2, 0)) for v, r, t in offsets)


def error(image, discs=DISCS, within=np.inf):
    """Return the RMS error away from the discs' rims."""
    y, x = np.indices(image.shape) - len(image) // 2
    distances = [(v, np.hypot(x - a, -y - b) - r) for v, r, a, b in discs]
    counts = np.all([abs(d) > 2 for _, d in distances], 0) & (np.hypot(x, y) < within)
    return np.sqrt(np.mean((image - sum(v * (d < 0) for v, d in distances))[counts] ** 2))


def slices(*arguments, **options):
    return ff.reconstruct(*arguments, **options)["image"].values


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("side", [5, 64, 157])
def test_fbp_is_that_of_scikit_image(side, dtype):
    sinogram = np.random.default_rng(0).normal(size=(side, 40)).astype(dtype)
    sinogram[[0, -1]] = 0
    angles = np.arange(40) * 4.5
    found = filtered_back_projection(sinogram, angles, side // 2, side)
    assert found.dtype == dtype
    assert_allclose(found, iradon(sinogram, angles), atol=1e-5 if dtype == "f4" else 1e-12)


@pytest.mark.parametrize("window", WINDOWS)
def test_the_windows_are_the_usual_ones(window):
    found = slices(scan(HALF_TURN), HALF_TURN, method="fbp", window=window)
    assert_allclose(found, iradon(scan(HALF_TURN), HALF_TURN, filter_name=window), atol=0.02)


@pytest.mark.parametrize(
    ("angles", "center"),
    [
        (np.r_[0:90:0.5, 90:180:2.0], 32),
        (np.random.default_rng(0).permutation(np.r_[-30:220:1.5]), 32),
        (np.linspace(0, 180, 121), 29.6),
        (WHOLE_TURN, 35.3),
    ],
    ids=["uneven", "in part twice", "off centre", "a whole turn"],
)
def test_fbp_weighs_each_view_by_its_share_of_the_angles(angles, center):
    sinogram = scan(angles, center=center)
    even = error(slices(scan(HALF_TURN), method="fbp"), within=28)
    assert error(slices(sinogram, angles, center=center, method="fbp"), within=28) < 1.3 * even


def test_fbp_leaves_out_missing_readings_and_views():
    holed = scan(HALF_TURN)
    holed[:, 7], holed[20, 30:60], holed[41, 3] = np.nan, np.nan, np.inf
    with warnings.catch_warnings(action="ignore", category=ff.AdviceWarning):
        assert error(slices(holed, HALF_TURN, method="fbp")) < 0.02


@pytest.mark.parametrize(("views", "method"), [(20, "iterative"), (120, "fbp")])
def test_auto_chooses_by_the_number_of_views(views, method):
    sinogram = scan(np.arange(views) * 180 / views)
    chosen = slices(sinogram, method="auto", sweeps=3)
    assert_array_equal(chosen, slices(sinogram, method=method, sweeps=3))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_slice_has_the_same_bits_alone_and_among_others(dtype):
    random, angles = np.random.default_rng(0), np.arange(20) * 9.0
    levels = np.geomspace(0.01, 1, 18)[:, None, None]  # They stop after different sweeps.
    stack = (scan(angles) + levels * random.normal(size=(18, 64, 20))).astype(dtype)
    stack[3, 30:33, 4], stack[5] = np.nan, np.nan
    with warnings.catch_warnings(action="ignore", category=ff.AdviceWarning):
        alone = [slices(each, angles, sweeps=25) for each in stack]
        assert_array_equal(slices(stack, angles, sweeps=25), alone)


@pytest.fixture
def sweeps(monkeypatch):
    made, sweep = [], parallel_beam.ParallelBeam.sweep
    monkeypatch.setattr(parallel_beam.ParallelBeam, "sweep", lambda *a: made.append(1) or sweep(*a))
    return made


@pytest.mark.parametrize("level", [0.1, 1.0])
def test_a_full_scan_stops_soon_and_with_less_noise_than_fbp(level, sweeps):
    noisy = scan(HALF_TURN) + np.random.default_rng(0).normal(0, level, (64, 120))
    assert error(slices(noisy, HALF_TURN)) < error(slices(noisy, HALF_TURN, method="fbp"))
    assert len(sweeps) <= 10


def test_fbp_is_a_better_start_than_zeros():
    beam, sinogram = parallel_beam.ParallelBeam(HALF_TURN, 32, 64), scan(HALF_TURN)
    images = (slices(sinogram, sweeps=1, start=each) for each in ("zeros", "fbp"))
    first, second = (np.linalg.norm(beam.project(each, 64) - sinogram) for each in images)
    assert second < 0.7 * first


@pytest.mark.parametrize("method", ["fbp", "iterative"])
@pytest.mark.parametrize("radius", [36, 55, 90])
def test_an_object_wider_than_the_detector_has_no_bright_rim(method, radius):
    discs = (1, radius, 2, -1), *DISCS[1:]
    with pytest.warns(ff.AdviceWarning, match="wider"):
        image = slices(scan(HALF_TURN, discs=discs), HALF_TURN, method=method)
    assert error(image - np.median(image[20:44, 20:44]) + 1, discs, within=31) < 0.03
    assert np.median(image[20:44, 20:44]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["fbp", "iterative"])
@pytest.mark.parametrize("center", [5.4, 33.0])
def test_a_whole_turn_about_an_axis_near_the_edge_gives_the_whole_object(method, center):
    image = slices(scan(WHOLE_TURN, 40, center), WHOLE_TURN, center=center, method=method)
    assert len(image) >= 64
    assert error(image) < 0.02


@pytest.mark.parametrize("method", ["fbp", "iterative"])
def test_a_cancelled_task_stops_within_a_slice(method):
    def cancel(pixels):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_task(lambda: slices(scan(HALF_TURN), method=method, sweeps=1), cancel)


def test_a_wide_scan_may_have_a_gap():
    angles = np.arange(0, 340, 1.5)
    assert error(slices(scan(angles, 40, 5.4), angles, center=5.4, method="fbp")) < 0.15


@pytest.mark.parametrize(
    "angles",
    [np.arange(-60, 61.0), np.r_[0:60:0.25, 60:180:12], np.repeat(np.arange(15) * 12.0, 10)],
    ids=["tilt series", "uneven", "repeated"],
)
def test_many_views_with_wide_gaps_are_no_full_scan(angles):
    chosen = slices(scan(angles), angles, method="auto", sweeps=12)
    assert_array_equal(chosen, slices(scan(angles), angles, sweeps=12))


def test_repeated_views_share_their_weight():
    once, jitter = np.arange(15) * 12.0, np.random.default_rng(0).normal(0, 0.01, 150)
    often = np.repeat(once, 10) + jitter
    found, expected = (slices(scan(each), each, method="fbp") for each in (often, once))
    assert_allclose(found, expected, atol=0.01)


def counts(sinogram):
    return np.random.default_rng(0).poisson(2e4 * np.exp(-0.02 * sinogram)).astype(float)


@pytest.mark.parametrize("columns", [np.s_[20:25], np.s_[62:], np.s_[:3]])
@pytest.mark.parametrize("level", [3, 65_535])
def test_stuck_columns_are_left_out_wherever_they_lie(columns, level):
    readings = counts(scan(HALF_TURN))
    readings[columns] = level
    with pytest.warns(ff.AdviceWarning, match="dead columns"):
        result = ff.reconstruct(readings, HALF_TURN, flat=2e4, center="auto", method="fbp")
    assert result.center == pytest.approx(32, abs=0.3)
    assert error(result["image"].values / 0.02) < 0.1


@pytest.mark.parametrize("as_counts", [False, True])
def test_a_dense_wire_on_the_axis_is_no_dead_column(as_counts):
    sinogram = scan(HALF_TURN, 128, 64, [(80, 1.9, 0, 0), (0.5, 14, 25, 0)])
    noisy = counts(sinogram) if as_counts else np.random.default_rng(0).normal(sinogram, 0.2)
    image = slices(noisy, HALF_TURN, flat=2e4 if as_counts else None, method="fbp")
    assert image[64, 64] / (0.02 if as_counts else 1) > 60


def test_a_round_sample_beside_the_axis_and_a_row_of_air_get_no_warning():
    sinogram = scan(HALF_TURN, discs=[(1, 16, 0, 2)])
    images = slices(counts(np.stack([sinogram, 0 * sinogram])), HALF_TURN, flat=2e4)
    assert error(images[0] / 0.02, [(1, 16, 0, 2)]) < 0.03


def test_a_plate_that_is_wider_than_the_detector_is_named():
    plate = np.zeros((321, 321))
    plate[145:175, 25:295] = 1
    sinogram = parallel_beam.ParallelBeam(HALF_TURN, 32, 321).project(plate, 64)
    with pytest.warns(ff.AdviceWarning, match="wider than the slice"):
        slices(sinogram, HALF_TURN, method="fbp")
