"""`smooth` with weights."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from tests.references import energy as reference
from tests.references import plate as elements
from tests.support import assert_close, hills, same, scene, write_tiff, write_zarr


def test_weighted_smoothing_equals_a_direct_solve(small_cells):
    image, random = hills((120, 150)), np.random.default_rng(0)
    weights = random.uniform(0, 3, image.shape) * (random.random(image.shape) < 0.05)
    image[40:50, 60:70] = np.nan
    data_weight = weights * np.isfinite(image)
    energy = {(0, 0): data_weight, (0, 2): 4.0, (2, 0): 4.0, (1, 1): 8.0}
    everywhere = np.ones(image.shape, bool)
    expected = reference.minimise(
        energy, everywhere, everywhere, data_weight, data_weight * np.nan_to_num(image)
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


@pytest.mark.parametrize("shape", [(60, 300), (60, 1000), (1000, 40)])
def test_weights_on_one_line_leave_the_tilt_free_and_bounded(shape):
    weights = np.zeros(shape)
    weights[5] = 1
    assert abs(ff.smooth(hills(shape), weights=weights, sigma=2)["image"]).max() < 200
