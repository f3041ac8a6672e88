"""`fill`: level water, `max_distance`, and what it reports and advises."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import facetflow as ff
from facetflow.api.evaluation import evaluate
from facetflow.operations.catalogue.fill import Fill
from tests.support import blobs, hills, same, write_zarr

Y, X = np.indices((150, 160))
RADIUS = np.hypot(Y - 74, X - 81)
NOISE = np.random.default_rng(0).normal(0, 0.05, X.shape)
LAKE = np.where(RADIUS < 50, np.nan, 100 + 0.2 * (RADIUS - 50) + NOISE).astype("f4")
TILT = (40 + 0.3 * X - 0.2 * Y).astype("f4")


@pytest.fixture(params=["small", "wide"])
def groups(request):
    if request.param == "wide":
        request.getfixturevalue("small_cells")
    return request.param


def report(result):
    return json.loads(result.attrs["facetflow_voids"])


def advice(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(each.message) for each in said if each.category is ff.AdviceWarning]


@pytest.mark.parametrize("shore", ["open", "trees", "cliff", "blunders"])
def test_a_lake_is_level_with_its_shore(shore, groups):
    random = np.random.default_rng(1).random(X.shape)
    added = {
        "trees": 20 * random * (X < 110),
        "cliff": 30.0 * (Y < 100),
        "blunders": -40.0 * (random < 0.08),
    }
    image = LAKE + np.float32(added.get(shore, 0))
    result = ff.fill(image, method="level")["image"].values
    assert np.ptp(result[RADIUS < 50]) == 0
    assert abs(result[74, 81] - 100) < 0.15
    same(result[RADIUS >= 50], image[RADIUS >= 50])


def test_lakes_on_either_side_of_a_thin_dam_have_their_own_levels(groups):
    truth = np.where(X < 80, 10.0, 30.0)
    void = (abs(Y - 70) < 50) & (abs(X - 80) < 70) & (X != 80)
    same(ff.fill(np.where(void, np.nan, truth), method="level")["image"], truth)


@pytest.mark.parametrize("name", ["guide", "breaks", "tension"])
def test_what_a_level_cannot_use_is_refused(name):
    with pytest.raises(ff.InputError, match=f"takes no {name}"):
        ff.fill(LAKE, method="level", **{name: 0.5 if name == "tension" else TILT})


@pytest.mark.parametrize("method", ["plate", "steered", "level"])
@pytest.mark.parametrize("distance", [1, 7.5, 30])
def test_just_the_pixels_near_data_are_filled(distance, method, groups):
    void = (X + Y > 190) | (np.hypot(Y - 50, X - 50) < 20) | blobs(X.shape, 0, 0.02)
    options = {"voids": "all", "max_distance": distance, "method": method}
    result = ff.fill(np.where(void, np.nan, TILT), **options)
    is_far = ndimage.distance_transform_edt(void) > distance
    same(np.isnan(result["image"]), is_far)
    assert report(result) == {
        "filled": (void & ~is_far).sum(),
        "left": {"max_distance": is_far.sum()},
    }
    if method == "plate":
        assert_allclose(result["image"].values[~is_far], TILT[~is_far], atol=0.02)


def test_a_guide_counts_as_data_and_its_pixels_are_marked(groups):
    image, guide = np.where(X < 60, TILT, np.nan), np.where(X < 110, TILT + 3, np.nan)
    options = {"guide": guide, "voids": "all", "max_distance": 10, "outputs": ["image", "filled"]}
    result = ff.fill(image, **options)
    same(result["filled"], np.select([X < 60, X < 110, X < 120], [0, 2, 1], 255).astype("u1"))
    assert_allclose(result["image"], np.where(X < 120, TILT, np.nan), atol=0.02)
    assert evaluate(Fill(**options).at_revision(1), image)["filled"][0, 70] == 1


@pytest.mark.parametrize(
    "options", [{"method": "level"}, {"max_distance": 6, "voids": "all"}], ids=str
)
def test_any_tiles_and_chunks_agree(options, small_cells, tmp_path):
    image = np.where(blobs(X.shape, 1, 0.2) & (RADIUS > 54), np.nan, LAKE)
    expected, source = ff.fill(image, **options), write_zarr(tmp_path / "in.zarr", image)
    job = ff.run([{"op": "fill", **options}], source, tmp_path / "out.zarr", tile=32)
    for result in (job, ff.fill(xr.DataArray(image).chunk(50), **options)):
        same(result["image"].values, expected["image"].values)
        assert report(result) == report(expected)


@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([0, 1.5, 5]),
    largest=st.sampled_from([None, 3, 60]),
    everything=st.booleans(),
    is_masked=st.booleans(),
)
def test_the_counts_are_those_of_whole_labelling(
    seed, size, largest, everything, is_masked, small_cells
):
    void, mask = blobs(X.shape, size, 0.3, seed), (X + Y < 170) | (not is_masked)
    labels, _ = ndimage.label(void)
    outer = np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    at_border = void & np.isin(labels, outer) & (not everything)
    too_large = void & ~at_border & (np.bincount(labels.ravel())[labels] > (largest or np.inf))
    chosen = void & ~at_border & ~too_large
    left = {"border": at_border, "max_size": too_large, "where": chosen & ~mask, "no_data": X >= 0}
    options = {"max_size": largest, "voids": "all" if everything else "enclosed", "tolerance": 0.01}
    image = np.array([np.where(void, np.nan, 1.0), np.full(X.shape, np.nan)])
    result = ff.fill(image, where=mask if is_masked else None, **options)
    expected = {reason: each.sum() for reason, each in left.items() if each.any()}
    assert report(result) == {"filled": (chosen & mask).sum(), "left": expected}


def test_the_command_says_what_it_did_and_counts_absent_chunks(command, small_cells, tmp_path):
    image = np.pad(TILT, ((0, 170), (0, 160)), constant_values=np.nan)
    image[20:30, 20:30] = image[50:52, 50:53] = np.nan
    source = tmp_path / "in.zarr"
    xr.DataArray(image, dims=("y", "x"), name="z").chunk(64).to_zarr(
        source, write_empty_chunks=False
    )
    said = command("fill", source, tmp_path / "out.zarr", "--max-size", 50)
    assert (
        "Found 78,506 missing pixels, filled 6, and left 78,400 in voids that reach the border, "
        "100 in voids larger than max_size"
    ) in said.out
    assert "warning" not in said.err


def test_a_cliff_at_the_rim_is_advised_on_once(groups, tmp_path):
    image = np.tile(100 + np.where(X > 60, 40 + 0.05 * X + NOISE, 0), (2, 1))
    image[40:100, 62:120] = image[190:250, 62:120] = np.nan
    source = write_zarr(tmp_path / "in.zarr", image)
    (said,) = advice(ff.run, "fill", source, tmp_path / "out.zarr", tile=64)
    assert all(remedy in said for remedy in ("tension", "steered", "breaks"))
    assert not advice(ff.fill, image, tension=1)
    assert not advice(ff.fill, image, breaks=np.tile(X == 61, (2, 1)))


def test_a_bowl_is_advised_on_and_a_hilltop_is_not(groups):
    (said,) = advice(ff.fill, LAKE)
    assert "method level" in said
    assert not advice(ff.fill, -LAKE)
    assert not advice(ff.fill, LAKE, method="level")
    assert not advice(ff.fill, np.where(RADIUS < 20, np.nan, hills(X.shape)))


def test_gaps_at_the_border_are_advised_on_and_a_collar_is_not(groups):
    scattered = np.random.default_rng(0).random(X.shape) > 0.3
    for gaps in (scattered, (X < 30) & (abs(Y - 70) < 15), Y % 20 == 9):
        (said,) = advice(ff.fill, np.where(gaps, np.nan, TILT))
        assert "reach the border" in said
    for collar in (abs(Y - 74) + abs(X - 81) > 82, RADIUS > 60 + 20 * NOISE):
        assert not advice(ff.fill, np.where(collar, np.nan, TILT))


def test_a_guide_that_leads_into_hills_is_not_suspected(groups):
    truth = 260 + 0.01 * Y + 30.0 * np.maximum(X - 60, 0) / 60
    assert not advice(ff.fill, np.where(X < 50, truth, np.nan), guide=truth + 1, voids="all")
