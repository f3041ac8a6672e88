"""What `reconstruct` reads from a scan itself: contradictions, defects and the slices' width."""

import re
import warnings

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.api.evaluation import evaluate
from facetflow.operations.catalogue.reconstruct import Reconstruct
from facetflow.operations.scan_sample import ScanSample, spread_views
from facetflow.tiling.context import ImageContext
from tests.support import same

SIDE, FLAT = 80, 30_000
HALF, WHOLE, TILTS = np.arange(40) * 4.5, np.arange(120) * 3.0, np.arange(-66, 67, 3.0)
DISCS = ((0.01, 30, 1, 0), (0.03, 6, 12, 9), (0.04, 4, -8, -17))  # Density, radius, x and y.


def sinogram(angles=HALF, axis=SIDE // 2, zoom=1.0, discs=DISCS, noise=0.003):
    turns, places = np.radians(angles), (np.arange(SIDE)[:, None] - axis) / zoom
    values = np.random.default_rng(5).normal(0, noise, (SIDE, len(angles)))
    for density, radius, x, y in discs:
        offsets = places - x * np.cos(turns) - y * np.sin(turns)
        values += 2 * zoom * density * np.sqrt(np.maximum(radius**2 - offsets**2, 0))
    return values


def projections(values, rows=5):
    return values.T[:, None] * np.linspace(0.6, 1, rows)[:, None]


def advised(scan, angles=None, **options):
    with warnings.catch_warnings(record=True, action="always") as heard:
        result = ff.reconstruct(scan, angles, **{"sweeps": 12} | options).compute()
    return result, [str(each.message) for each in heard]


def geometry_of(values, angles, **options):
    with warnings.catch_warnings(action="ignore"):
        operation = Reconstruct(angles=angles, **options)
        return operation.prepare(xr.DataArray(values), ImageContext(values))


@pytest.mark.parametrize(
    ("values", "angles"),
    [
        (sinogram(), None),
        (sinogram(noise=0.05), None),
        (sinogram(axis=39.5, noise=0), None),
        (sinogram(WHOLE), WHOLE),
        (sinogram(TILTS), TILTS),
        (sinogram() + 0.15, HALF),  # A flat field that is too bright.
        (sinogram(discs=[(0.1, 30, 0.4, 0), (-0.1, 28.5, 0.4, 0)]), None),  # A tube.
        (sinogram(discs=[DISCS[0], (1, 1, 0.3, 0)]), None),  # A wire on the axis.
        (sinogram(discs=[]), None),
    ],
)
def test_a_good_scan_gets_no_advice_and_loses_no_reading(values, angles):
    assert advised(values, angles, method="fbp")[1] == []
    same(geometry_of(values, angles).line_integrals(values, ()), values)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (sinogram(axis=43), {}, "at 43.0, not at 40; set center"),
        (sinogram(), {"center": 37}, "at 40.0, not at 37; set center"),
        (sinogram(WHOLE, 12), {"angles": WHOLE}, r"at (11.9|12.0|12.1), not at 40; set center"),
        (sinogram(np.arange(37) * 5.0), {}, "angles from 0 to 180 in steps of 5"),
        (sinogram(WHOLE), {}, "angles from 0 to 357 in steps of 3"),
        (sinogram(np.arange(61) * 6.0), {}, "angles from 0 to 360 in steps of 6"),
        (FLAT * np.exp(-sinogram()), {}, "give flat"),
        (-sinogram(), {}, "set nonnegative"),
        (sinogram(zoom=2), {}, "wider than the slice"),
    ],
)
def test_a_mistake_gives_one_warning_for_all_slices(values, options, message):
    (advice,) = advised(np.stack([values, 0.9 * values, 0.8 * values]), **options)[1]
    assert re.search(message, advice)


def test_negative_readings_are_fine_if_the_slice_may_be():
    assert advised(-sinogram(), nonnegative=False)[1] == []


def test_projections_without_names_are_pointed_out():
    values = projections(sinogram())
    for scan, options in ((values, {}), (FLAT * np.exp(-values), {"flat": FLAT})):
        (advice,) = advised(scan, **options)[1]
        assert "axes=theta,y,x" in advice


def test_the_readings_decide_if_the_angles_fit_two_axes(tmp_path):
    angles = np.arange(SIDE) * 180 / SIDE
    views, options = projections(sinogram(angles)), {"angles": angles, "method": "fbp"}
    expected = ff.reconstruct(views.transpose(1, 2, 0), **options)["image"]
    np.save(tmp_path / "views.npy", views)
    job = [{"op": "reconstruct", **options}], tmp_path / "views.npy", tmp_path / "a.zarr"
    same(ff.run(*job)["image"], expected)
    same(ff.reconstruct(da.from_array(views, 9), **options)["image"], expected)
    stack = np.stack([sinogram()] * len(HALF))
    assert ff.reconstruct(stack, HALF, method="fbp")["image"].shape == (len(HALF), SIDE, SIDE)
    with pytest.raises(ff.InputError, match="ambiguous"):
        ff.reconstruct(projections(sinogram(angles, axis=10)), **options)


@pytest.mark.parametrize("are_counts", [False, True])
def test_dead_columns_and_dark_views_are_left_out_and_named(are_counts):
    values, random = sinogram(), np.random.default_rng(1)
    values[:, 7] += 0.7
    values[:, 20:24] = random.normal(7, 0.2, (SIDE, 4))
    values[25], values[52] = 2, random.normal(7, 0.2, len(HALF))
    expected = values.copy()
    expected[[25, 52]] = expected[:, [7, 20, 21, 22, 23]] = np.nan
    scan, options = (FLAT * np.exp(-values), {"flat": FLAT}) if are_counts else (values, {})
    result, (advice,) = advised(scan, HALF, **options)
    assert "columns (25, 52)" in advice
    assert "dimmed (7, 20 to 23)" in advice
    assert_allclose(result["image"], advised(expected, HALF)[0]["image"], atol=1e-6)


def test_a_slab_is_truncated_and_has_no_dark_views():
    values = sinogram(TILTS, discs=DISCS[1:]) + 0.8 / np.cos(np.radians(TILTS))
    geometry = geometry_of(values, TILTS)
    assert geometry.is_truncated
    assert geometry.has_advice
    same(geometry.line_integrals(values, ()), values)


@pytest.mark.parametrize(("axis", "side"), [(14, 130), (62.5, 126), (43, SIDE)])
@pytest.mark.parametrize("discs", [DISCS, [(0.01, 30, 0, 0)]])
def test_a_whole_turn_about_an_axis_near_the_edge_gives_the_wide_slice(axis, side, discs):
    values = sinogram(WHOLE, axis, side / SIDE, discs)
    for center in (axis, "auto"):
        result, advice = advised(values, WHOLE, center=center, method="fbp")
        assert (result["image"].shape, advice) == ((side, side), [])
        assert result.center == pytest.approx(axis, abs=0.25)
        far = result["image"][side // 2 - 3 : side // 2 + 3, round(0.2 * side)]
        assert float(far.mean()) == pytest.approx(0.01, rel=0.15)


@pytest.fixture
def wide_scan(tmp_path):
    values = projections(sinogram(WHOLE, 14, 1.6))
    values[50] += 3
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=FLAT * np.exp(-values), chunks=(1, 5, SIDE))
        file["exchange/data_white"], file["exchange/theta"] = np.full((1, 5, SIDE), FLAT), WHOLE
        for dim in "xy":
            file[f"measurement/instrument/detector/actual_pixel_size_{dim}"] = 0.5
    return tmp_path / "scan.h5"


def test_jobs_plans_and_previews_have_the_wide_slice(wide_scan, tmp_path):
    steps = [{"op": "reconstruct", "center": "auto", "method": "fbp"}, "relax"]
    with pytest.warns(ff.AdviceWarning, match=r"dimmed \(50\)") as heard:
        image = ff.run(steps, wide_scan, tmp_path / "a.zarr")["image"]
    assert (len(heard), image.shape, image["x"][65], image["y"][0]) == (1, (5, 130, 130), 0, -32.5)
    slices = advised(ff.open(wide_scan), center="auto", method="fbp")[0]
    same(image, ff.relax(slices)["image"])
    with warnings.catch_warnings(action="ignore"):
        assert ff.plan(steps, wide_scan).output_bytes == image.nbytes
        assert ff.preview(steps, wide_scan).crops[0].result["image"].shape[-2:] == (130, 130)


def test_an_earlier_revision_keeps_its_shape_and_its_readings():
    earlier = Reconstruct(angles=WHOLE, center=14, sweeps=1).at_revision(2)
    values = sinogram(WHOLE, 14)
    values[:, 3] += 5
    with warnings.catch_warnings(action="ignore"):
        assert evaluate(earlier, values)["image"].shape == (SIDE, SIDE)
        geometry = earlier.prepare(xr.DataArray(values), ImageContext(values))
    same(geometry.line_integrals(values, ()), values)


def test_a_sample_reads_each_of_a_few_projections_once():
    values, read = np.random.default_rng(0).random((20, 8, 600)), []

    class Projections:
        shape, dtype = values.shape, values.dtype

        def __getitem__(self, box):
            read.extend(range(600)[box[-1]])
            return values[box]

    views = spread_views(np.arange(600) * 0.6)
    context = ImageContext(Projections(), chunks=(20, 8, 1), is_source=True)
    sample = ScanSample.read(context, views)
    assert sorted(read) == list(views)
    assert len(views) < 40
    same(sample.readings, np.concatenate([values[box][..., views] for box in sample.boxes]))
