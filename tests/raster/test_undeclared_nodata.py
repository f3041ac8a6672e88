import warnings

import dask.array as da
import numpy as np
import pytest

import facetflow as ff
from facetflow.raster.undeclared_nodata import likely_nodata

Y, X = np.indices((300, 400))
NOISE = np.random.default_rng(0).normal(size=Y.shape)
GROUND = (500 + 0.3 * X + NOISE).astype("f4")
HOLES = {"void": np.hypot(Y - 90, X - 200) < 20, "collar": X + Y / 3 < 90, "top": Y < 30}


@pytest.mark.parametrize("hole", HOLES)
@pytest.mark.parametrize("value", [0, -9999, -32768, 65535, np.finfo("f4").min])
def test_a_usual_value_is_found(value, hole):
    assert likely_nodata(np.where(HOLES[hole], np.float32(value), GROUND)) == value


@pytest.mark.parametrize(
    "image",
    [
        pytest.param(GROUND, id="no holes"),
        pytest.param((0.3 * (X - 100) + NOISE).clip(0), id="sea"),
        pytest.param(np.random.default_rng(0).poisson(0.5, Y.shape) * 1.0, id="photons"),
        pytest.param(255.0 * HOLES["void"], id="mask"),
        pytest.param(100.0 * (X // 50) * (Y > 100), id="labels"),
        pytest.param(np.where(NOISE > 2, 65535, GROUND), id="hot pixels"),
        pytest.param(np.full(Y.shape, np.nan), id="missing"),
        pytest.param(np.zeros((1, 1)), id="one pixel"),
    ],
)
def test_real_values_are_not_suspected(image):
    assert likely_nodata(image) is None


def test_a_job_says_it_once_and_not_if_it_is_declared(tmp_path):
    np.save(source := tmp_path / "dem.npy", np.where(HOLES["collar"], -9999, GROUND))
    with pytest.warns(ff.AdviceWarning, match="exactly -9999") as said:
        result = ff.run("smooth", source, tmp_path / "a.zarr", tile=128)
    assert len(said) == result.attrs["facetflow_warnings"].count("exactly") == 1
    with warnings.catch_warnings(action="error"):
        ff.smooth(ff.open(source, nodata=-9999)).compute()


def test_a_dask_array_is_looked_at_when_it_is_computed():
    with warnings.catch_warnings(action="error"):
        lazy = ff.smooth(da.from_array(np.where(HOLES["collar"], 0, GROUND), 200))
    with pytest.warns(ff.AdviceWarning, match="exactly 0"):
        lazy.compute()
