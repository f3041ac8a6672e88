"""`reconstruct` on what scanners write: projections, angles, counts, and an unknown axis."""

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.api.evaluation import evaluate
from facetflow.jobs.job import resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec
from facetflow.operations.catalogue.reconstruct import Reconstruct
from facetflow.solvers.tomography.flat_field import line_integrals
from facetflow.solvers.tomography.rotation_axis import find_axis
from facetflow.tiling.executors import Threads
from tests.support import same

SIDE, AXIS, QUICK = 40, 21.5, {"sweeps": 4}
ANGLES = np.sort(np.random.default_rng(0).uniform(0, 180, 14))
DISCS = ((0.0, 0.0, 0.3), (0.12, 0.1, 0.08), (-0.1, 0.15, 0.05))  # x, y and radius, by the side.


def sinogram(angles=ANGLES, axis=AXIS, side=SIDE):
    turns, places = np.radians(angles), (np.arange(side)[:, None] - axis) / side
    offsets = [(places - x * np.cos(turns) + y * np.sin(turns), r) for x, y, r in DISCS]
    return sum(2 * np.sqrt(np.maximum(r * r - each**2, 0)) for each, r in offsets)


SINOGRAMS = np.stack([density * sinogram() for density in (1, 2, 3)])
PROJECTIONS = xr.DataArray(SINOGRAMS.transpose(2, 0, 1), {"theta": ANGLES}, ("theta", "y", "x"))
DARK = np.random.default_rng(1).uniform(90, 110, (3, SIDE))
FLAT = np.random.default_rng(2).uniform(2000, 3000, (3, SIDE))
FLATS, COUNTS = np.stack([0.9 * FLAT, 1.1 * FLAT]), np.exp(-PROJECTIONS) * (FLAT - DARK) + DARK


@pytest.fixture(scope="module")
def slices():
    return ff.reconstruct(SINOGRAMS, ANGLES, center=AXIS, **QUICK)["image"].values


@pytest.fixture
def scan_file(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=COUNTS, chunks=(1, 3, SIDE), compression="gzip")
        file["exchange/data_white"], file["exchange/data_dark"] = FLATS, DARK[None]
        file["exchange/theta"] = ANGLES
        for dim, size in (("x", 0.5), ("y", 2.0)):
            file[f"measurement/instrument/detector/actual_pixel_size_{dim}"] = size
    return tmp_path / "scan.h5"


@pytest.mark.parametrize("dims", ["theta y x", "y theta x", "x y theta"])
def test_projections_in_any_order_equal_their_sinograms(dims, slices):
    for scan in (PROJECTIONS.transpose(*dims.split()), PROJECTIONS.chunk(theta=1)):
        result = ff.reconstruct(scan, center=AXIS, **QUICK)
        assert (result["image"].dims, result.center) == (("z", "y", "x"), AXIS)
        same(result["image"], slices)


def test_the_number_of_angles_shows_unnamed_projections(slices):
    same(ff.reconstruct(PROJECTIONS.values, ANGLES, center=AXIS, **QUICK)["image"], slices)
    with pytest.raises(ff.InputError, match="name the axis of the views theta"):
        ff.reconstruct(np.ones((14, 14, SIDE)), ANGLES)


@pytest.mark.parametrize(
    ("dim", "name", "factor", "units"),
    [
        ("angle", "angle", 1, "deg"),
        ("theta", "theta", np.pi / 180, "rad"),
        ("theta", "theta", np.pi / 180, ""),
        ("frame", "rotation_angle", 1, ""),
        ("phi", "phi", 1, "degrees"),
    ],
)
def test_a_sinograms_own_angles_are_used(dim, name, factor, units, slices):
    coords = {name: (dim, factor * ANGLES, {"units": units})}
    scan = xr.DataArray(SINOGRAMS[0].T, coords, (dim, "detector"))
    assert_allclose(ff.reconstruct(scan, center=AXIS, **QUICK)["image"], slices[0], atol=1e-9)


def test_given_angles_win_and_a_count_of_views_is_no_angle(slices):
    wrong = PROJECTIONS.assign_coords(theta=2 * ANGLES)
    stack = xr.DataArray(SINOGRAMS, dims=("view", "y", "x"))
    for scan in (wrong, stack):
        same(ff.reconstruct(scan, ANGLES, center=AXIS, **QUICK)["image"], slices)
    counted = xr.DataArray(SINOGRAMS[0], {"view": np.arange(14)}, ("detector", "view"))
    same(ff.reconstruct(counted, **QUICK)["image"], ff.reconstruct(SINOGRAMS[0], **QUICK)["image"])


@pytest.mark.parametrize(
    "flat",
    [FLAT, FLATS, da.from_array(FLATS, 2), xr.DataArray(FLATS.T, dims=("x", "y", "theta"))],
)
def test_counts_with_their_fields_give_the_same_slices(flat, slices):
    result = ff.reconstruct(COUNTS, flat=flat, dark=DARK, center=AXIS, **QUICK)
    assert_allclose(result["image"], slices, atol=1e-9)


def test_one_sinogram_takes_rows_or_numbers_as_fields(slices):
    fields = {"flat": FLATS[:, 0], "dark": DARK[0]}
    for counts, given in (
        (COUNTS[:, 0], fields),
        (900 * np.exp(-PROJECTIONS[:, 0]), {"flat": 900}),
    ):
        result = ff.reconstruct(counts, center=AXIS, **given, **QUICK)
        assert_allclose(result["image"], slices[0], atol=1e-9)


def test_dead_stuck_and_dark_readings_are_left_out():
    counts, flat = COUNTS.values[:, 0].T.copy(), FLAT[0].copy()
    flat[5], flat[6], counts[20], counts[25, 3] = DARK[0, 5] + 1, np.nan, 4095, 0
    expected = SINOGRAMS[0].copy()
    expected[[5, 6, 20]] = expected[25, 3] = np.nan
    assert_allclose(line_integrals(counts, flat, DARK[0]), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dark": DARK}, "no flat field"),
        ({"flat": FLAT[:, 1:]}, r"cannot use flat: .* a frame's is \(3, 40\)"),
        ({"flat": DARK, "dark": FLAT}, "no counts between"),
        ({"center": "middle"}, "or auto"),
    ],
)
def test_fields_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.reconstruct(COUNTS, **options)


def test_counts_without_a_flat_field_are_pointed_out():
    with pytest.warns(ff.AdviceWarning) as advice:
        ff.reconstruct(3000 * np.exp(-SINOGRAMS[0]), ANGLES, **QUICK)
    assert "give flat" in str(advice[0].message)


def test_a_scan_is_not_corrected_twice(scan_file):
    scan = ff.open(scan_file)
    corrected = -np.log((scan - scan["dark_field"]) / (scan["flat_field"] - scan["dark_field"]))
    with pytest.raises(ff.InputError, match="corrected already"):
        ff.reconstruct(corrected)


@pytest.mark.parametrize(
    ("angles", "axis"),
    [
        (np.arange(180.0), 70.3),
        (np.arange(0, 180, 9.0), 55.8),
        (np.linspace(-90, 90, 31), 66.0),
        (np.arange(360, 0, -2.5), 15.2),  # The object leaves the detector.
        (np.arange(60) * 137.5, 72.6),
    ],
)
def test_the_axis_is_found_despite_noise_and_holes(angles, axis):
    readings = sinogram(angles, axis, 128) + np.random.default_rng(0).normal(
        0.05, 0.005, (128, len(angles))
    )
    readings[50], readings[:, 4] = np.nan, np.nan
    assert find_axis(readings, angles) == pytest.approx(axis, abs=0.3)


def test_an_axis_that_cannot_be_found_is_pointed_out():
    with pytest.warns(ff.AdviceWarning, match="do not show the axis"):
        assert ff.reconstruct(np.zeros((32, 20)), center="auto").center == 16


def test_a_drifting_beam_is_not_taken_for_noise():
    angles, random = np.arange(0, 180, 9.0), np.random.default_rng(0)
    clean = sinogram(angles, 32, 64)
    drifting = clean * random.normal(1, 0.04, 20) + random.normal(0, 0.001, clean.shape)
    truth = ff.reconstruct(clean, sweeps=40)["image"]
    first, now = (
        np.linalg.norm(evaluate(Reconstruct().at_revision(number), drifting)["image"] - truth)
        for number in (1, 2)
    )
    assert now < 0.7 * first


def test_the_recipe_goes_from_counts_to_slices_with_their_voxel_size(scan_file, command, tmp_path):
    command(
        "run", "tomography", scan_file, tmp_path / "a.ome.zarr", "--region", "y=1", "--workers", 1
    )
    image = ff.open(tmp_path / "a.ome.zarr")
    assert (image.dims, image["z"].item(), image["x"][21], image["y"].units) == (
        ("z", "y", "x"),
        2,
        0.5,
        "micrometer",
    )
    assert float(image[0, 12:18, 17:23].mean()) == pytest.approx(2 / SIDE, rel=0.05)


def test_a_job_on_a_cluster_equals_the_function(scan_file, command, scheduler, tmp_path):
    expected = ff.reconstruct(ff.open(scan_file), center="auto", **QUICK)
    options = "--center", "auto", "--sweeps", 4, "--scheduler", scheduler
    command("reconstruct", scan_file, tmp_path / "a.zarr", *options)
    stored = xr.open_zarr(tmp_path / "a.zarr")
    same(stored["image"], expected["image"])
    assert stored.center == expected.center == pytest.approx(AXIS, abs=0.2)


def test_tiff_projections_take_fields_from_other_files(scan_file, slices, tmp_path):
    tifffile.imwrite(tmp_path / "views.tif", COUNTS.values, photometric="minisblack")
    np.save(tmp_path / "dark.npy", DARK)
    fields = {"flat": scan_file / "exchange/data_white", "dark": tmp_path / "dark.npy"}
    steps = [{"op": "reconstruct", "angles": ANGLES, "center": AXIS, **fields, **QUICK}, "smooth"]
    result = ff.run(steps, tmp_path / "views.tif", tmp_path / "a.zarr", tile=(2, 1, 1))
    assert_allclose(result["image"], ff.smooth(slices)["image"], atol=1e-9)
    assert ff.plan(steps, tmp_path / "views.tif").output_bytes == slices.nbytes


def test_a_series_of_scans_keeps_its_axes_apart_in_ome_zarr(slices, tmp_path):
    xr.concat([PROJECTIONS, 0 * PROJECTIONS], "energy").to_dataset(name="a").to_netcdf(
        tmp_path / "in.nc"
    )
    steps = [{"op": "reconstruct", "center": AXIS, **QUICK}]
    image = ff.run(steps, tmp_path / "in.nc", tmp_path / "a.ome.zarr")["image"]
    assert image.dims == ("c", "z", "y", "x")
    same(image, np.stack([slices, 0 * slices]))


def test_no_step_filters_projections_as_sinograms_by_accident(scan_file):
    with pytest.raises(ff.InputError, match="a job of their own"):
        ff.plan(["denoise", "reconstruct"], scan_file)


@pytest.mark.filterwarnings("ignore:Slice")  # Relaxed counts fit no slice well.
def test_filtered_projections_keep_their_angles_and_fields(scan_file, tmp_path):
    stored = ff.run(["relax"], scan_file, tmp_path / "a.zarr")
    results = (stored, ff.open(tmp_path / "a.zarr"), ff.relax(ff.open(scan_file)))
    first, *others = (ff.reconstruct(each, center=AXIS, **QUICK)["image"] for each in results)
    assert first.max() < 1
    for each in others:
        same(each, first)


def test_a_scan_stored_by_projection_is_planned_by_slice(tmp_path):
    with h5py.File(tmp_path / "big.h5", "w") as file:  # 12 GB, of which nothing is written.
        file.create_dataset("exchange/data", (1500, 4000, 1000), "u2", chunks=(1, 4000, 1000))
        file["exchange/theta"] = np.arange(1500) * 0.12
    spec = JobSpec.of(
        Pipeline.of("tomography"), tmp_path / "big.h5", None, JobOptions(memory="2GB")
    )
    assert resolve(spec, spec.open(), Threads(2)).tiles()[0].tile == (1, 1000, 1500)
