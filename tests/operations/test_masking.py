"""`where`: inside the mask the usual result, and outside it the input's own bits."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.operations import OPERATIONS
from tests.cases import MASKABLE
from tests.recording import RecordingExecutor
from tests.support import hills, same, scene, write_tiff, write_zarr

IMAGE = scene((2, 96, 80))
MASK = np.hypot(*np.indices((96, 80)) - 30) < 21
MASK[90, 70] = True


def bits(values):
    return np.asarray(values).view(f"u{values.dtype.itemsize}")


@pytest.mark.parametrize("name", MASKABLE)
def test_every_output_inside_and_outside(name):
    outputs = list(OPERATIONS[name].variables)
    full = xr.decode_cf(getattr(ff, name)(IMAGE, outputs=outputs))
    masked = xr.decode_cf(getattr(ff, name)(IMAGE, outputs=outputs, where=MASK))
    zero_unless_missing = np.where(np.isnan(IMAGE), np.nan, 0)
    zeros = ["change", "filled", "height", "objects", "labels", "residual"]
    outside = dict.fromkeys(zeros, zero_unless_missing)
    outside["image"] = IMAGE
    for output, values in full.items():
        expected = np.where(MASK, values, outside.get(output, np.nan))
        # A solve of fewer voids stops at another point within its tolerance.
        assert_allclose(masked[output], expected, rtol=0, atol=1e-3 if name == "fill" else 0)


@pytest.mark.parametrize("name", MASKABLE)
@pytest.mark.parametrize("lazy", [False, True])
def test_even_odd_values_keep_their_bits(name, lazy):
    image = scene()
    image[60, :3] = -0.0, np.inf, 1e-42
    image.view("u4")[61, 0] = 0x7FC12345  # A NaN with a payload.
    result = getattr(ff, name)(da.from_array(image, 33) if lazy else image, where=MASK)
    same(bits(result["image"].values)[~MASK], bits(image)[~MASK])


@pytest.mark.parametrize("name", MASKABLE)
def test_functions_chunks_and_commands_agree(name, command, tmp_path):
    outputs = list(OPERATIONS[name].variables)
    expected = getattr(ff, name)(IMAGE, where=MASK, outputs=outputs)
    lazy = da.from_array(IMAGE, (1, 37, 29))
    tiled = getattr(ff, name)(lazy, where=da.from_array(MASK, 50), outputs=outputs)
    source, mask = write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "mask.tif"
    write_tiff(mask, MASK.astype("u1"))
    options = "--where", mask, "--tile", 21, "--outputs", ",".join(outputs)
    command(name, source, tmp_path / "out.zarr", *options)
    stored = xr.open_zarr(tmp_path / "out.zarr", mask_and_scale=False)
    for output, values in expected.items():
        same(tiled[output], values)
        same(stored[output], values)


def test_a_filter_that_uses_the_fft_has_its_usual_bits_inside():
    full = ff.smooth(IMAGE, sigma=3)["image"]
    same(ff.smooth(IMAGE, sigma=3, where=MASK)["image"], np.where(MASK, full, IMAGE))


@pytest.mark.parametrize("driver", ["dask", "job"])
def test_only_tiles_that_hold_some_of_the_mask_are_computed(driver, monkeypatch, tmp_path):
    image, mask = scene((96, 96)), np.zeros((96, 96), bool)
    mask[32:64, 32:64] = True  # One whole tile, which the halos of eight others reach into.
    blocks, block = [], OPERATIONS["relax"].block
    monkeypatch.setattr(OPERATIONS["relax"], "block", lambda *a: blocks.append(a[1]) or block(*a))
    if driver == "dask":
        ff.relax(da.from_array(image, 32), where=mask).compute()
    else:
        source, steps = write_zarr(tmp_path / "in.zarr", image), [{"op": "relax", "where": mask}]
        ff.run(steps, source, tmp_path / "out.zarr", tile=32)
    assert [each.shape for each in blocks] == [(36, 36)]


def test_each_step_of_a_pipeline_has_its_own_mask_on_its_own_grid(tmp_path):
    source = write_tiff(tmp_path / "in.tif", IMAGE)
    fine = np.random.default_rng(0).random((192, 160)) < 0.5
    steps = [
        {"op": "relax", "where": MASK},
        {"op": "smooth", "where": ~MASK},
        {"op": "upsample"},
        {"op": "denoise", "where": fine, "effort": "fast"},
    ]
    result = ff.run(steps, source, tmp_path / "out.zarr", tile=25, region="10:70,5:")
    coarse = ff.smooth(ff.relax(IMAGE, where=MASK), where=~MASK)
    expected = ff.denoise(ff.upsample(coarse), where=fine, effort="fast")
    same(result["image"], expected["image"][:, 20:140, 10:])


def test_a_mask_may_follow_a_reconstruction(tmp_path):
    sinogram = np.tile(2 * np.sqrt(np.maximum(100 - (np.arange(32) - 16.0) ** 2, 0))[:, None], 12)
    mask = np.tri(32, dtype=bool)
    steps = ["reconstruct", {"op": "smooth", "where": mask}]
    result = ff.run(steps, write_zarr(tmp_path / "in.zarr", sinogram), tmp_path / "out.zarr")
    same(result["image"], ff.smooth(ff.reconstruct(sinogram), where=mask)["image"])


@pytest.mark.parametrize(
    "mask",
    [
        MASK.astype("u1") * 255,
        np.where(MASK, -0.5, 0),
        np.where(MASK, 1, np.nan),
        np.ma.masked_array(np.ones_like(MASK), ~MASK),
        xr.DataArray(np.where(MASK, 1, 255), attrs={"_FillValue": 255}),
        xr.Dataset({"water": (("y", "x"), MASK)}),
    ],
    ids=["bytes", "floats", "nan", "masked", "nodata", "dataset"],
)
def test_zero_and_missing_are_outside(mask):
    same(ff.relax(IMAGE, where=mask)["image"], ff.relax(IMAGE, where=MASK)["image"])


def test_fill_solves_only_the_voids_that_affect_the_mask(small_cells, tmp_path):
    image, mask = hills((260, 260)), np.zeros((260, 260), bool)
    image[20:40, 20:100] = np.nan  # It runs out of the mask, and into another cell.
    image[41:50, 20:40] = np.nan  # Outside the mask, but one pixel from that void.
    image[170:250, 170:250] = np.nan
    mask[:41, :30] = True
    expected = np.where(mask, ff.fill(image, tolerance=1e-7)["image"], image)
    assert_allclose(ff.fill(image, where=mask, tolerance=1e-7)["image"], expected, atol=1e-4)
    steps, executor = [{"op": "fill", "where": mask, "tolerance": 1e-7}], RecordingExecutor()
    ff.run(steps, image, tmp_path / "a.zarr", executor)
    assert set(executor.cells["preparing voids"]) == {(r, c) for r in (0, 1) for c in (0, 1, 2)}
    assert executor.cells["_solve_boxes"] == [(0, 0)]
    assert not executor.cells["_solve_subdomain"]


@pytest.mark.parametrize("name", sorted(set(OPERATIONS) - set(MASKABLE)))
def test_other_operations_refuse_it(name):
    with pytest.raises(ff.InputError, match="option 'where'"):
        getattr(ff, name)(IMAGE, where=MASK)
