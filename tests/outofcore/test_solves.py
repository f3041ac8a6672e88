"""fill, decompose and weighted smoothing: solves that span the image."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import facetflow as ff
from facetflow.errors import JobError
from facetflow.io.zarr_array import ZarrArray
from facetflow.kernels.contours import Tracing, brim_points, trace
from facetflow.outofcore import schwarz
from facetflow.raster import boxes, phantoms
from tests.references import energy as reference
from tests.references import plate as elements
from tests.support import UTM, same, scene, write_tiff, write_zarr

PARTS = ["primary", "smooth", "texture", "stressed", "brims", "contours"]


@pytest.fixture
def small_cells(monkeypatch):
    """Cells of 64 pixels, so that a small image has many, and more than one coarse level."""
    monkeypatch.setattr(schwarz, "CHUNK", 16)
    monkeypatch.setattr(schwarz, "FINE_CHUNKS", 4)
    monkeypatch.setattr(schwarz, "COARSE_CHUNKS", 2)


def hills(shape=(170, 200)):
    y, x = np.indices(shape)
    return 100 * np.sin(x / 31) * np.cos(y / 23) + np.random.default_rng(0).normal(size=shape)


def assert_close(actual, expected, span):
    assert_allclose(actual, expected, atol=1e-3 * span, rtol=0)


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


def test_no_step_holds_the_image_and_cells_without_voids_are_not_stored(
    small_cells, tmp_path, monkeypatch
):
    image = hills((400, 400))
    image[20:110, 20:110] = np.nan
    source, touched, written = write_zarr(tmp_path / "in.zarr", image), [], []
    read, write = ZarrArray.__getitem__, ZarrArray.__setitem__
    monkeypatch.setattr(
        ZarrArray, "__getitem__", lambda t, box: touched.append(box) or read(t, box)
    )
    monkeypatch.setattr(ZarrArray, "__setitem__", lambda *a: written.append(a[:2]) or write(*a))
    ff.run(["fill"], source, tmp_path / "out.zarr", tile=64)
    assert max(size for box in touched for size in boxes.shape_of(box)) <= 128
    assert max(box[0].stop for tiles, box in written if tiles.location.name == "values") <= 256
    assert not (tmp_path / "out.zarr" / ".facetflow").exists()


def test_a_broken_solve_resumes_without_repeating_its_passes(
    small_cells, tmp_path, monkeypatch, capsys
):
    image = phantoms.disc_among_rings(160)
    job, relax = (
        (["decompose"], write_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"),
        schwarz._relax,
    )
    allowed = iter(range(12))
    with monkeypatch.context() as patch:
        patch.setattr(
            schwarz, "_relax", lambda *a: relax(*a) if next(allowed, None) is not None else 1 / 0
        )
        with pytest.raises(ZeroDivisionError):
            ff.run(*job)
    with pytest.raises(ff.InputError, match="unfinished"):
        ff.open(job[2])
    expected = ff.decompose(image)
    monkeypatch.setattr("facetflow.outofcore.decompose.stress", None)
    result = ff.run(*job)
    assert_close(result["primary"], expected["primary"], 255)
    assert "pass 2" in capsys.readouterr().err
    assert result.solver_passes > 1


def test_a_solve_that_does_not_converge_says_so(small_cells, monkeypatch):
    monkeypatch.setattr(schwarz, "MOST_PASSES", 2)
    with pytest.raises(JobError, match="did not converge"):
        ff.fill(np.pad(np.full((150, 180), np.nan), 10) + hills())


@pytest.mark.parametrize("rule", ["bars", "springs"])
def test_the_stressed_image_equals_direct_solves_whole_and_in_cells(rule, monkeypatch):
    image = phantoms.disc_among_rings(128)[:, 20:110] + hills((128, 90)) / 5
    image[50:60, 10:14] = np.nan
    expected = reference.stress(image, rule=rule, rounds=5)
    for chunks in (9, 2):
        monkeypatch.setattr(schwarz, "CHUNK", 16)
        monkeypatch.setattr(schwarz, "FINE_CHUNKS", chunks)
        result = ff.decompose(image, contrast=255, rule=rule, rounds=5, outputs="stressed")
        assert_close(result["stressed"], expected, 255)


@pytest.mark.parametrize("fidelity", [0, 0.01])
def test_the_primary_image_equals_a_direct_solve_with_cells_that_hold_no_brim(
    fidelity, small_cells
):
    image = hills((200, 200)) / 10 + 150 * (np.hypot(*np.indices((200, 200)) - 50) < 30)
    image[150:170, 20:60] = np.nan
    result = ff.decompose(image, fidelity=fidelity, outputs=PARTS)
    brims, trust = result["brims"].values == 1, fidelity * np.isfinite(image)
    assert brims.sum() > 300
    assert not brims[128:].any()
    weights, pull = {(0, 0): trust, (0, 1): 1, (1, 0): 1}, trust * np.nan_to_num(image)
    start = np.nan_to_num(result["stressed"].values)
    expected = reference.minimise(weights, np.ones_like(brims), ~brims, start, pull)
    assert_close(result["primary"], expected + 0 * image, 170)
    assert_allclose(result["primary"] + result["smooth"] + result["texture"], image, atol=1e-12)


def test_without_brims_the_primary_image_is_the_mean(small_cells, caplog):
    result = ff.decompose(hills(), outputs=["primary", "brims"])
    assert not result["brims"].any()
    assert_allclose(result["primary"], hills().mean())
    assert "set contrast" in caplog.text


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e7, 1e10)])
def test_any_scale_of_values(factor, offset):
    image = phantoms.disc_among_rings(128) + hills((128, 128)) / 9
    moved = ff.decompose(image * factor + offset)["primary"]
    assert_close((moved - offset) / factor, ff.decompose(image)["primary"], 255)


@pytest.mark.parametrize("cells", ["one", "many"])
def test_a_disc_among_rings_has_two_contours_on_its_two_brims(cells, request, tmp_path):
    if cells == "many":
        request.getfixturevalue("small_cells")
    source = write_tiff(tmp_path / "in.tif", phantoms.disc_among_rings())
    result = ff.decompose(ff.open(source).compute(), contrast=255, outputs=PARTS)
    assert ff.contours(result, tmp_path / "lines.geojson") == 2
    collection = json.loads((tmp_path / "lines.geojson").read_text())
    assert collection["crs"]["properties"]["name"].endswith("32633")
    lines = [np.array(each["geometry"]["coordinates"]) for each in collection["features"]]
    upper, lower = sorted(
        (np.hypot(*(line - UTM @ (128, 128)).T) / 2 for line in lines), key=np.mean
    )
    assert_allclose(upper, 39, atol=1.1)  # The edge falls between radii 39.5 and 41.
    assert_allclose(lower, 41.5, atol=1.1)
    assert all((line[0] == line[-1]).all() for line in lines)
    assert sum(len(line) - 1 for line in lines) == result["brims"].sum()
    in_texture = np.hypot(*np.indices((256, 256)) - 127.5) > 45
    assert ff.edges(ff.open(source), sigma=1, threshold=5)["edges"].values[in_texture].sum() > 1000


def test_the_contours_command(command, refusal, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", phantoms.disc_among_rings())
    command("decompose", source, tmp_path / "out.zarr", "--contrast", 255, "--outputs", "contours")
    arguments = "contours", tmp_path / "out.zarr", tmp_path / "a.geojson"
    assert "2 lines" in command(*arguments).out
    assert "exists" in refusal(*arguments)
    assert ff.contours(*arguments[1:], overwrite=True) == 2


def test_brim_points_top_their_neighbours_of_like_sign():
    bends = np.array([[0, 30, 40, 30, -25, 0, 20, 0, -50, -50, 60.0]]).T
    same(np.flatnonzero(brim_points(bends, 512)), [2, 4, 8, 10])


def traced(values, brims):
    return trace(values, brims, Tracing(32.0, 16, 3)) > 0


@pytest.fixture
def edge():
    """Values and brim points of an edge between rows 4 and 5, 40 pixels long."""
    brims = np.zeros((12, 40), bool)
    brims[4:6] = True
    return np.where(np.arange(12) < 5, 0.0, 100)[:, None].repeat(40, 1), brims


@pytest.mark.parametrize(("gap", "bridged"), [(1, True), (2, True), (3, False)])
def test_prediction_bridges_short_gaps(gap, bridged, edge):
    values, brims = edge
    brims[:, 18 : 18 + gap] = False
    assert traced(values, brims)[4:6].all() == bridged


def test_short_lone_and_uneven_contours_are_dropped(edge):
    values, brims = edge
    assert not traced(values[:, :15], brims[:, :15]).any()
    assert not traced(values, brims & (values == 0)).any()
    assert not traced(values + 10.0 * np.arange(40), brims).any()


def test_back_tracing_finds_both_arms_from_the_middle():
    y, x = np.indices((30, 23))
    above = y - abs(x - 11)  # Each arm is too short by itself.
    brims = (above == 2) | (above == 4)
    same(traced(100.0 * (above > 3), brims), brims)


def test_weighted_smoothing_equals_a_direct_solve(small_cells):
    image, random = hills((120, 150)), np.random.default_rng(0)
    weights = random.uniform(0, 3, image.shape) * (random.random(image.shape) < 0.05)
    image[40:50, 60:70] = np.nan
    trust = weights * np.isfinite(image)
    energy = {(0, 0): trust, (0, 2): 4.0, (2, 0): 4.0, (1, 1): 8.0}
    everywhere = np.ones(image.shape, bool)
    expected = reference.minimise(
        energy, everywhere, everywhere, trust, trust * np.nan_to_num(image)
    )
    result = ff.smooth(da.from_array(image, 50), weights=weights, outputs=["image", "dx"]).compute()
    assert_close(result["image"], expected + 0 * image, 200)
    by_elements = elements.solve(image, (4, 8, 4), weights)
    assert np.nanstd(result["image"] - by_elements["image"]) < 0.1
    assert np.nanstd(result["dx"] - by_elements["dx"]) < 0.03


def test_weights_come_from_a_file_and_are_checked(command, refusal, tmp_path):
    source, weights = write_zarr(tmp_path / "in.zarr", scene()), tmp_path / "weights.zarr"
    ff.save(xr.DataArray(np.full((96, 80), 0.5)), weights)
    command("smooth", source, tmp_path / "out.zarr", "--weights", weights)
    same(
        ff.open(tmp_path / "out.zarr"), ff.smooth(scene(), weights=np.full((96, 80), 0.5))["image"]
    )
    assert "source" in refusal("smooth", source, weights, "--weights", weights, "--overwrite")
    with pytest.raises(FileExistsError, match="the source"):
        ff.save(ff.smooth(scene(), weights=weights), weights, overwrite=True)
    placed = ff.open(write_tiff(tmp_path / "in.tif", scene(holes=0)))
    assert ff.smooth(placed, weights=placed)["image"].notnull().all()
    with pytest.raises(ff.InputError, match="another grid"):
        ff.smooth(placed, weights=placed[::-1])
    for wrong, message in [(np.ones((3, 3)), "shape"), (-np.ones((96, 80)), "negative")]:
        with pytest.raises(ff.InputError, match=message):
            ff.smooth(scene(), weights=wrong)
