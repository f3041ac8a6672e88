"""What earlier versions stored still opens, and their unfinished jobs still resume."""

import tarfile
from pathlib import Path

import pytest
import xarray as xr

import facetflow as ff


@pytest.fixture(
    params=sorted((Path(__file__).parent / "stored").glob("*.tar.gz")), ids=lambda p: p.name
)
def stored(request, tmp_path):
    """A folder with a source, a pipeline file, its result, and the same job broken off."""
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_a_result_opens_whole(stored):
    result = xr.open_zarr(stored / "result.zarr")
    again = ff.run(stored / "pipeline.toml", stored / "source.tif", stored / "again.zarr")
    xr.testing.assert_allclose(result, again, atol=1e-3)
    xr.testing.assert_equal(ff.open(stored / "result.zarr").compute(), result["image"])


def test_an_unfinished_job_resumes(stored, command):
    names = "pipeline.toml", "source.tif", "unfinished.zarr"
    assert "Resuming: 2 tiles" in command("run", *(stored / name for name in names)).err
    finished, expected = (
        xr.open_zarr(stored / name) for name in ("unfinished.zarr", "result.zarr")
    )
    xr.testing.assert_allclose(finished, expected, atol=1e-3)
