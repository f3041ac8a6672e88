"""`fill`, across many cells."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import facetflow as ff
from facetflow.io.store.scratch_array import ScratchArray
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from tests.references import energy as reference
from tests.support import assert_close, hills, same, write_zarr


@pytest.mark.parametrize("tension", [0, 0.35, 1])
@pytest.mark.parametrize("voids", ["enclosed", "all"])
def test_fill_across_cells_equals_a_direct_solve(tension, voids, small_cells):
    image = hills()
    image[20:150, 30:185] = image[128, 10:20] = np.nan
    image[90, 100] = 70  # An island.
    collar = np.add.outer(np.arange(170), np.arange(200)) < 40
    image[collar] = np.nan
    present = ~collar | (voids == "all")
    free = np.isnan(image) & present
    result = ff.fill(image, tension=tension, voids=voids, outputs=["image", "filled"])
    assert_close(
        result["image"], reference.minimise(reference.plate(tension), present, free, image), 200
    )
    same(result["image"].values[np.isfinite(image)], image[np.isfinite(image)])
    same(result["filled"], np.where(present, free, 255).astype("u1"))
    assert 1 < result.solver_passes < 25
    assert 0 < result.solver_residual <= 1e-4


@pytest.mark.slow
def test_a_void_that_needs_two_coarse_levels(small_cells):
    y, x = np.indices((440, 440)) / 100
    cubic = x**3 - 2 * x * x * y + y * y  # A thin plate passes through any cubic.
    holed = np.pad(np.full((420, 420), np.nan), 10) + cubic
    assert_close(ff.fill(holed)["image"], cubic, np.ptp(cubic))


def test_a_hole_is_the_same_in_any_tiles_and_under_any_random_state(tmp_path):
    image = hills((260, 260)).astype("f4")
    image[80:180, 70:170] = np.nan
    expected = ff.fill(image)["image"]
    source = write_zarr(tmp_path / "in.zarr", image)
    for tile in (32, 64, 256):
        np.random.seed(tile)  # noqa: NPY002
        before = np.random.get_state()[1]  # noqa: NPY002
        same(ff.run(["fill"], source, tmp_path / f"{tile}.zarr", tile=tile)["image"], expected)
        same(np.random.get_state()[1], before)  # noqa: NPY002


@given(seed=st.integers(0, 999), largest=st.sampled_from([None, 3, 60]), everything=st.booleans())
def test_the_voids_chosen_are_those_that_whole_labelling_finds(
    seed, largest, everything, small_cells
):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(100, 140)), 1.5)
    labels, _ = ndimage.label(field > 0.05)
    chosen = np.bincount(labels.ravel()) <= (largest or np.inf)
    chosen[np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]] &= everything
    options = {"max_size": largest, "voids": "all" if everything else "enclosed", "tolerance": 0.01}
    filled = ff.fill(np.where(labels, np.nan, 1.0), outputs="filled", **options)["filled"]
    same(filled == 1, chosen[labels] & (labels > 0))


@pytest.mark.parametrize("valid", [0, 1, 2])
def test_filling_from_next_to_nothing(valid):
    image = np.full((40, 50), np.nan, "f4")
    image[7, 9 : 9 + valid] = 5
    same(ff.fill(image, voids="all")["image"], np.full_like(image, 5 if valid else np.nan))


@pytest.mark.slow
def test_no_step_holds_the_image_and_cells_without_voids_are_not_stored(
    small_cells, tmp_path, monkeypatch
):
    image = hills((400, 400))
    image[20:110, 20:110] = np.nan
    source, touched, written = write_zarr(tmp_path / "in.zarr", image), [], []
    read, write = ScratchArray.__getitem__, ScratchArray.__setitem__
    monkeypatch.setattr(ScratchArray, "__getitem__", lambda *a: touched.append(a[1]) or read(*a))
    monkeypatch.setattr(ScratchArray, "__setitem__", lambda *a: written.append(a[:2]) or write(*a))
    read_source = ZarrArray.__getitem__
    monkeypatch.setattr(
        ZarrArray, "__getitem__", lambda *a: touched.append(a[1]) or read_source(*a)
    )
    ff.run(["fill"], source, tmp_path / "out.zarr", tile=64)
    assert max(size for box in touched for size in boxes.shape_of(box)) <= 128
    assert max(box[0].stop for tiles, box in written if tiles.location.name == "values") <= 256
    assert not (tmp_path / "out.zarr" / ".facetflow").exists()


@pytest.mark.parametrize("scale", [1e-170, 1e160])
def test_values_whose_squares_cannot_be_held(scale, no_small_groups):
    image = hills((60, 70))
    image[10:50, 10:60] = np.nan
    assert_close(ff.fill(image * scale)["image"] / scale, ff.fill(image)["image"], 20)


def test_filling_from_one_row_across_cells(small_cells):
    image = np.full((100, 140), np.nan)
    image[40] = np.sin(np.arange(140) / 20)
    assert abs(ff.fill(image, voids="all")["image"]).max() < 5
