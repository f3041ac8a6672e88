"""A costly step ahead of one that spans the image is computed once."""

import collections

import dask
import dask.array as da
import numpy as np
import pytest

import facetflow as ff
from facetflow.api import evaluation
from facetflow.operations.catalogue.denoise import Denoise
from tests.recording import RecordingExecutor
from tests.support import blobs, hills, same, write_zarr

IMAGE = np.where(blobs((170, 200), 3, 0.05), np.nan, hills()).astype("f4")
FAST = {"effort": "fast"}
STEPS = [{"op": "denoise", "outputs": ["image", "change"], **FAST}, "fill"]


@pytest.fixture(scope="module")
def expected():
    clean = ff.denoise(IMAGE, outputs=["image", "change"], **FAST)
    return clean.assign(image=ff.fill(clean["image"])["image"])


@pytest.fixture
def denoised(monkeypatch):
    """How often each tile has been denoised."""
    counts, block = collections.Counter(), Denoise.block

    def counting(self, plane, origin, state, noise=None):
        counts[origin] += 1
        return block(self, plane, origin, state)

    monkeypatch.setattr(Denoise, "block", counting)
    return counts


def test_in_a_job_and_after_a_break(expected, denoised, tmp_path):
    def stop(progress):
        if progress.stage == "computing tiles" and progress.done:
            raise InterruptedError

    job = STEPS, write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"
    with pytest.raises(InterruptedError):
        ff.run(*job, tile=64, workers=1, progress=stop)
    result = ff.run(*job)
    assert list(denoised.values()) == [1]
    for name in ("image", "change"):
        same(result[name], expected[name])


def test_a_damaged_intermediate_is_computed_again(expected, tmp_path):
    def stop(progress):
        if progress.stage == "computing tiles":
            raise InterruptedError

    job = STEPS, write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"
    with pytest.raises(InterruptedError):
        ff.run(*job, progress=stop)
    (shard,) = job[2].glob(".facetflow/scratch-*/step-1/input-*/1/c/0/0")
    shard.write_bytes(bytes(shard.stat().st_size))
    same(ff.run(*job)["image"], expected["image"])


@pytest.mark.parametrize(("share_of_disk", "times"), [(0.25, 1), (0, 2)])
def test_on_a_dask_array_if_there_is_room(share_of_disk, times, expected, denoised, monkeypatch):
    monkeypatch.setattr(evaluation, "MOST_OF_DISK", share_of_disk)
    with dask.config.set(scheduler="synchronous"):
        filled = ff.fill(ff.denoise(da.from_array(IMAGE, 100), **FAST))
        same(filled["image"], expected["image"])
    assert list(denoised.values()) == [times] * 4


def test_a_cheap_step_is_not_stored(tmp_path):
    source, executor = write_zarr(tmp_path / "in.zarr", IMAGE), RecordingExecutor()
    ff.run(["rescale", "fill"], source, tmp_path / "a.zarr", executor)
    assert "computing the input of fill" not in executor.cells
    ff.run(STEPS, source, tmp_path / "b.zarr", executor)
    assert "computing the input of fill" in executor.cells
