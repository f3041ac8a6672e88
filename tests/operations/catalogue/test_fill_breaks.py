"""`fill` with `breaks`."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

import facetflow as ff
from facetflow.jobs.regions import region_box
from facetflow.operations.catalogue import fill
from facetflow.outofcore.fill import breaks
from tests.references import energy as reference
from tests.support import blobs, hills, same, write_zarr

Y, X = np.indices((150, 160))
VOID = np.hypot(Y - 74, X - 81) < 50
ROWS = np.linspace(-5, 155, 641)
# The column of each cliff at a row.
CLIFFS = {
    "straight": lambda row: 70.3 + 0 * row,
    "diagonal": lambda row: row + 3.4,
    "slanted": lambda row: 50.21 + 0.37 * row,
    "curved": lambda row: 80.13 + 22 * np.sin(row / 19),
}
SQUARE = np.ones((3, 3), bool)


@pytest.fixture(params=["small", "wide", "swept"])
def groups(request):
    """Solve every group directly, each piece by one task, or across small cells."""
    if request.param != "small":
        request.getfixturevalue("no_small_groups")
    if request.param == "swept":
        request.getfixturevalue("small_cells")
    return request.param


def planes(is_high):
    return np.where(is_high, 140 + 0.2 * X - 0.1 * Y, 90 - 0.15 * X + 0.05 * Y).astype("f4")


def holed(truth, void=VOID):
    return np.where(void, np.nan, truth).astype("f4")


def geojson(folder, points):
    path = folder / "breaks.geojson"
    path.write_text(json.dumps({"type": "LineString", "coordinates": np.array(points).tolist()}))
    return path


def report(result):
    return json.loads(result.attrs["facetflow_voids"])


def rasters(is_high):
    top, foot = (side & ndimage.binary_dilation(~side) for side in (is_high, ~is_high))
    return {
        "top": top,
        "foot": foot,
        "both": top | foot,
        "top, through sides": is_high & ndimage.binary_dilation(~is_high, SQUARE),
        "foot, two wide": ~is_high & ndimage.binary_dilation(is_high, iterations=2),
    }


@pytest.mark.parametrize("cliff", CLIFFS)
def test_a_cliff_between_two_planes_is_restored(cliff, groups, tmp_path):
    truth = planes(is_high := CLIFFS[cliff](Y) < X)
    lines = {"GeoJSON": geojson(tmp_path, np.c_[CLIFFS[cliff](ROWS), ROWS])} | rasters(is_high)
    for name in list(lines)[: 2 if groups == "swept" else None]:
        result = ff.fill(holed(truth), breaks=lines[name])
        assert_allclose(result["image"], truth, atol=0.05, err_msg=name)
        same(result["image"].values[~VOID], truth[~VOID])
        assert report(result) == {"filled": VOID.sum(), "left": {}}


def test_the_pixels_of_a_line_that_straddles_the_cliff_take_one_side_and_mostly_their_own():
    distances = X - CLIFFS["slanted"](Y)
    truth, line = planes(distances > 0), abs(distances) < 0.501
    result = ff.fill(holed(truth), breaks=line)["image"].values
    assert np.minimum(abs(result - planes(True)), abs(result - planes(False))).max() < 0.05
    assert (abs(result - truth)[line & VOID] < 0.05).mean() > 0.9


def test_each_of_two_cliffs_follows_its_own_evidence(groups):
    truth = planes((X >= 60) & (X < 100))
    result = ff.fill(holed(truth), breaks=(X == 60) | (X == 100))["image"]
    assert_allclose(result, truth, atol=0.05)


@pytest.mark.parametrize("tension", [0, 0.3])
def test_it_is_the_plate_without_the_line_even_where_that_ends_in_the_void(tension, groups):
    image, line = holed(hills(X.shape) + 30 * (X > 80) * (Y < 40)), (X == 80) & (Y < 85)
    result = ff.fill(image, breaks=line, tension=tension, tolerance=1e-5)["image"].values
    cut = np.where(line, np.nan, image).astype(float)
    expected = reference.minimise(reference.plate(tension), ~line, VOID & ~line, cut)
    assert_allclose(result[~line], expected[~line], atol=0.02)
    assert np.isfinite(result).all()


@pytest.mark.parametrize("variant", ["steered", "guide with the cliff", "guide without it"])
def test_steering_and_guides(variant, groups):
    is_high, detail = CLIFFS["curved"](Y) < X, np.sin(X / 2) * np.cos(Y / 3) / 4
    truth, options = planes(is_high), {"method": "steered"}
    if variant != "steered":
        truth = truth + detail
        options = {"guide": truth + 0.1 * X if "cliff" in variant else detail}
    result = ff.fill(holed(truth), breaks=rasters(is_high)["foot"], **options)
    assert_allclose(result["image"], truth, atol=0.05)


def test_a_break_along_the_rim_keeps_the_cliff_out_of_the_void(groups):
    truth = planes(X > 40)
    void = (abs(Y - 70) < 40) & (X > 41) & (X < 130)
    assert_allclose(ff.fill(holed(truth, void), breaks=X == 41)["image"], truth, atol=0.05)


def test_a_piece_without_data_stays_missing_and_is_reported(groups, tmp_path):
    ring = geojson(tmp_path, [(60.3, 60.3), (99.7, 60.3), (99.7, 79.7), (60.3, 79.7), (60.3, 60.3)])
    inside = (X > 60) & (X < 100) & (Y > 60) & (Y < 80)
    with pytest.warns(ff.AdviceWarning, match=f"{inside.sum()} pixels .* cut them off"):
        result = ff.fill(holed(planes(True)), breaks=ring)
    assert_allclose(result["image"], holed(planes(True), inside), atol=0.05)
    assert report(result)["left"] == {"breaks": inside.sum()}


def test_voids_away_from_the_breaks_keep_their_bits():
    image = holed(hills(X.shape), blobs(X.shape, 2, 0.1) & (X < 120))
    for method in ("plate", "steered"):
        plain = ff.fill(image, method=method)["image"]
        same(ff.fill(image, method=method, breaks=X == 140)["image"], plain)


@pytest.mark.parametrize("as_raster", [True, False])
def test_any_tiles_chunks_and_masks_agree(as_raster, small_cells, tmp_path):
    is_high = CLIFFS["curved"](Y) < X
    void = blobs(X.shape, 1, 0.15) | (np.hypot(Y - 60, X - 81) < 25)
    image = holed(planes(is_high) + hills(X.shape) / 10, void)
    path = geojson(tmp_path, np.c_[CLIFFS["curved"](ROWS), ROWS])
    options = {"breaks": rasters(is_high)["both"] if as_raster else path, "voids": "all"}
    expected = ff.fill(image, **options)
    lazy = ff.fill(xr.DataArray(image).chunk(50), **options)
    source, steps = write_zarr(tmp_path / "in.zarr", image), [{"op": "fill", **options}]
    for result in (lazy, ff.run(steps, source, tmp_path / "out.zarr", tile=32)):
        same(result["image"].values, expected["image"].values)
        assert report(result) == report(expected)
    masked = ff.fill(image, where=X < 83, **options)["image"]
    same(masked, np.where(X < 83, expected["image"], image))


@pytest.mark.parametrize("stage", ["pass 2", "following breaks", "computing tiles"])
def test_a_stopped_job_resumes(stage, small_cells, tmp_path):
    truth = planes(is_high := CLIFFS["slanted"](Y) < X)
    steps = [{"op": "fill", "breaks": rasters(is_high)["foot"]}]
    job = steps, write_zarr(tmp_path / "in.zarr", holed(truth)), tmp_path / "out.zarr"

    def stop(progress):
        if progress.stage == stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ff.run(*job, progress=stop)
    assert_allclose(ff.run(*job)["image"], truth, atol=0.05)


def test_a_cluster_and_a_preview(scheduler, no_small_groups, tmp_path):
    truth, line = planes(X > 70.3), geojson(tmp_path, [(70.3, -5), (70.3, 155)])
    steps, source = [{"op": "fill", "breaks": line}], write_zarr(tmp_path / "in.zarr", holed(truth))
    result = ff.run(steps, source, tmp_path / "out.zarr", tile=64, scheduler=scheduler)
    assert_allclose(result["image"], truth, atol=0.05)
    (crop, *_) = ff.preview(steps, source).crops
    assert crop.before.isnull().any()
    assert_allclose(crop.after, truth[region_box(crop.region, result.sizes)], atol=0.05)


def test_the_declared_halo_covers_the_breaks():
    assert fill.BREAKS_MARGIN == breaks.MARGIN


def test_warns_of_a_break_that_ends_inside_a_swept_void(small_cells, recwarn):
    line = (abs(X - 0.2 * Y - 60) < 1).astype("u1")
    ff.fill(holed(planes(X > 0.2 * Y + 60)), breaks=line)
    assert not recwarn
    with pytest.warns(ff.AdviceWarning, match="a break ends inside a very wide void"):
        ff.fill(holed(planes(X < 0)), breaks=line * (Y < 100))
