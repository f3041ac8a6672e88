"""`fill`: the plate, steering and guides, for small groups of voids and for wide ones."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import facetflow as ff
from facetflow.kernels.fill import steering, stencils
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
        steering.Ground.of(steered_reference.sums_of_ground(np.where(DISC, np.nan, each))[None])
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


def test_a_guide_lends_its_detail_and_the_rim_does_the_rest(groups):
    guide = np.random.default_rng(1).normal(0, 5, GROUND.shape)
    expected = guide + filled(GROUND - guide, tolerance=1e-7)
    assert_allclose(filled(GROUND, guide=guide, tolerance=1e-7), expected, atol=1e-3)


@pytest.mark.parametrize(
    "hole", [X > 51, np.hypot(Y - 44, X - 51) < 6, X >= 0], ids=["half", "inside", "all"]
)
def test_where_the_guide_has_a_hole_the_fill_is_plain(hole, groups):
    result = filled(GROUND, guide=np.where(hole, np.nan, GROUND + TILT), tolerance=1e-7)
    assert_allclose(result, filled(GROUND, DISC & hole, tolerance=1e-7), atol=0.02)


def test_a_piece_of_the_guide_that_reaches_no_rim_is_placed_by_the_plate(groups):
    island = np.hypot(Y - 44, X - 51) < 9
    truth = TILT + 5 * (np.hypot(Y - 44, X - 51) < 3)
    assert_allclose(
        filled(truth, guide=np.where(island, truth - 2 * TILT, np.nan)), truth, atol=0.05
    )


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
    assert fill.WIDEST_MARGIN == steering.MARGIN >= steering.RAY_LENGTH + max(steering.LAGS)
