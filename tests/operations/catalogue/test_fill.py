"""`fill`: the plate, steering and guides, for small groups of voids and for wide ones."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import facetflow as ff
from facetflow.kernels.fill import ground, steering, stencils
from facetflow.operations.catalogue import fill
from tests import surfaces
from tests.references import energy as reference
from tests.references import steering as steered_reference
from tests.support import blobs, hills, same, write_tiff

Y, X = np.indices((90, 100))
DISC = np.hypot(Y - 44, X - 51) < 17
GROUND = hills((90, 100)).astype("f4")
TILT = 0.3 * X - 0.7 * Y + 40


@pytest.fixture(params=["small", "wide"])
def groups(request):
    """Solve every group directly, or every group across cells."""
    if request.param == "wide":
        request.getfixturevalue("small_cells")
        request.getfixturevalue("no_small_groups")
    return request.param


def filled(truth, void=DISC, **options):
    return ff.fill(np.where(void, np.nan, truth).astype("f4"), **options)["image"].values


def rms(errors):
    return np.sqrt(np.mean(errors[DISC] ** 2))


@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([0, 1, 4]),
    tension=st.sampled_from([0, 0.35, 1]),
    max_size=st.sampled_from([None, 30]),
    voids=st.sampled_from(["enclosed", "all"]),
)
def test_small_groups_equal_a_sparse_solve(seed, size, tension, max_size, voids):
    image = np.where(blobs((60, 70), size, 0.25, seed), np.nan, hills((60, 70)) + 1e6)
    result = ff.fill(image, tension=tension, max_size=max_size, voids=voids)
    labels, _ = ndimage.label(np.isnan(image))
    chosen = np.bincount(labels.ravel()) <= (max_size or np.inf)
    chosen[np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]] &= voids == "all"
    free = chosen[labels] & (labels > 0)
    expected = reference.minimise(reference.plate(tension), free | (labels == 0), free, image - 1e6)
    assert_allclose(result["image"] - 1e6, expected, atol=1e-6)
    assert result.solver_passes == 0


@pytest.mark.parametrize("slope", [0, 1, -1, np.inf])
def test_a_long_void_in_any_direction(slope):
    across = X - 50 if np.isinf(slope) else Y - 45 - slope * (X - 50)
    void = (abs(across) < 4) & (np.hypot(Y - 45, X - 50) < 42)
    cubic = (X**3 - 2 * X * X * Y + 40 * Y * Y) / 1e4  # A thin plate passes through any cubic.
    assert_allclose(ff.fill(np.where(void, np.nan, cubic))["image"], cubic, atol=1e-8)


def test_steering_equals_a_plain_reference(groups):
    image = (GROUND / 10 + 3 * abs(0.6 * X - Y + 5))[:64, :72].astype("f4")
    image[24:40, 20:50] = image[41:44, 30:33] = np.nan
    expected = steered_reference.fill(image, stencils.TENSOR_SCALE if groups == "wide" else None)
    result = ff.fill(image, method="steered", tolerance=1e-7)["image"]
    assert_allclose(result, expected, atol=1e-3)
    assert abs(result - ff.fill(image)["image"]).max() > 1


@pytest.mark.parametrize("degrees", [0, 30, 135])
def test_ridges_and_valleys_continue_across_a_void(degrees, groups):
    across = (X - 51) * np.cos(np.radians(degrees)) + (Y - 44) * np.sin(np.radians(degrees))
    ridges = TILT + 10 * np.sin(across / 4)
    assert rms(filled(ridges, method="steered") - ridges) < 0.25 * rms(filled(ridges) - ridges)


def test_tension_is_high_among_walls_and_low_on_smooth_hills():
    blocks = 10.0 * np.random.default_rng(0).integers(0, 3, (9, 10)).repeat(10, 0).repeat(10, 1)
    walls, smooth = (
        ground.Steering.of(steered_reference.sums_of_ground(np.where(DISC, np.nan, each))[None])
        for each in (blocks, np.sin(X / 9) * np.cos(Y / 11))
    )
    assert walls.membrane > 1000 * smooth.membrane
    void = (abs(Y - 44.5) < 14) & (abs(X - 49.5) < 19)  # Walls run along its rim.
    steered, plate = (
        abs(filled(blocks, void, method=each) - 10).max() - 10 for each in ("steered", "plate")
    )
    assert steered < 0.6 * plate


def test_steering_follows_units_tilt_and_transposition(groups):
    options = {"method": "steered", "tolerance": 1e-6}
    expected = filled(GROUND, **options)
    assert_allclose(filled(1e-12 * (GROUND + TILT), **options) / 1e-12 - TILT, expected, atol=0.01)
    assert_allclose(filled(GROUND.T, DISC.T, **options).T, expected, atol=0.01)
    for flat in (TILT, 7 + 0 * TILT):
        assert_allclose(filled(flat, **options), flat, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"tension": 0.5}, {"method": "steered"}], ids=str)
def test_a_guide_that_differs_by_a_plane_restores_the_truth(options, groups):
    void = DISC | blobs(DISC.shape, 1, 0.05)
    void[[0, -1]] = void[:, [0, -1]] = False
    result = filled(GROUND, void, guide=GROUND + TILT, tolerance=1e-6, **options)
    assert_allclose(result, GROUND, atol=1e-3)


def test_the_tilt_carries_on_into_a_void_at_the_border(groups):
    void, noise = X + Y < 45, np.random.default_rng(0).normal(0, 0.01, X.shape)
    result = filled(GROUND, void, guide=GROUND + TILT + noise, voids="all", tolerance=1e-6)
    assert_allclose(result, GROUND, atol=0.1)


def test_the_noise_of_a_guide_is_not_amplified(groups):
    guide = GROUND + TILT + np.random.default_rng(1).normal(0, 2, X.shape)
    assert rms(filled(GROUND, guide=guide) - GROUND) < 1.1 * 2


def test_a_guide_that_tells_nothing_does_little_harm(groups):
    smooth = 50 * np.sin(X / 19) * np.cos(Y / 23)
    plain, membrane = (rms(filled(smooth, tension=each) - smooth) for each in (0, 1))
    assert rms(filled(smooth, guide=TILT) - smooth) < 1.2 * plain < 0.3 * membrane


@pytest.mark.parametrize(
    "hole",
    [
        X > 51,
        np.hypot(Y - 44, X - 51) < 6,
        blobs(X.shape, 0, 0.6),
        X >= 0,
        np.hypot(Y - 44, X - 51) > 9,
    ],
    ids=["half", "inside", "speckle", "all", "rim"],
)
def test_the_holes_of_a_guide_are_filled_from_what_it_gave(hole, groups):
    result = filled(GROUND, guide=np.where(hole, np.nan, GROUND + TILT), tolerance=1e-7)
    left = DISC if hole[~DISC].all() else DISC & hole  # With no rim, a guide cannot be placed.
    assert_allclose(result, filled(GROUND, left, tolerance=1e-7), atol=2e-3)


def test_the_holes_of_a_guide_are_steered(groups):
    ridges, hole = TILT + 10 * np.sin((X + Y) / 5), np.hypot(Y - 44, X - 51) < 12
    plate, steered = (
        rms(filled(ridges, guide=np.where(hole, np.nan, ridges + 9), method=each) - ridges)
        for each in ("plate", "steered")
    )
    assert steered < 0.25 * plate


def test_a_void_that_the_guide_misses_does_not_spoil_the_next(groups):
    void = DISC | ((X == 70) & (abs(Y - 44) < 3)) | ((X == 69) & (Y == 42))
    guide = np.where(X < 68, GROUND + TILT, np.nan)
    assert_allclose(filled(GROUND, void, guide=guide)[X < 68], GROUND[X < 68], atol=0.02)


def test_a_guide_with_holes_that_it_does_not_declare_is_warned_of():
    with pytest.warns(ff.AdviceWarning, match="set its nodata"):
        filled(GROUND, guide=np.where((X == 50) & DISC, -9999, GROUND))


@pytest.mark.parametrize(
    "options", [{"method": "steered"}, {"guide": 0 * X + 3.3}], ids=["steered", "guided"]
)
def test_level_ground_stays_level(options, groups):
    same(
        filled(0 * X + 1234.567, abs(Y - 40) < 9, voids="all", **options),
        np.full(X.shape, 1234.567, "f4"),
    )


@pytest.mark.parametrize("shape", [(100, 1), (1, 100)])
def test_a_single_line(shape):
    line = np.arange(100, dtype="f4").reshape(shape)
    assert_allclose(filled(line, blobs(shape, 0, 0.3), voids="all"), line, atol=1e-4)


def test_a_guide_on_another_grid_is_resampled(command, tmp_path):
    truth = surfaces.sampled(surfaces.waves, DISC.shape).astype("f4")
    transform = surfaces.grid(3, degrees=8, corner=(-40, 10))
    guide = surfaces.sampled(
        lambda x, y: surfaces.waves(x, y) + surfaces.plane(x, y), (90, 100), transform
    )
    expected = ff.fill(truth.where(~DISC), guide=guide)["image"]
    assert abs(expected - truth).max() < 0.02 < 1 < abs(filled(truth) - truth).max()

    source = write_tiff(tmp_path / "in.tif", truth.where(~DISC).values)
    other = write_tiff(tmp_path / "guide.tif", guide.values, transform=transform)
    command("fill", source, tmp_path / "out.zarr", "--guide", other, "--tile", 32)
    same(xr.open_zarr(tmp_path / "out.zarr")["image"], expected)


def test_the_declared_halo_covers_steering():
    assert fill.WIDEST_MARGIN == steering.MARGIN >= ground.REACH


def test_a_unit_that_only_the_guide_states_is_warned_of():
    image = surfaces.sampled(surfaces.waves).astype("f4")
    with pytest.warns(ff.AdviceWarning, match="both are taken to be in ft"):
        ff.fill(image, guide=image.assign_attrs(units="ft"))
