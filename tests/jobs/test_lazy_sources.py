"""A lazy DataArray as the source of a job."""

import pickle

import numpy as np
import pytest
import rioxarray
import xarray as xr
import zarr

import facetflow as ff
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.runner import carry_out
from facetflow.jobs.spec import JobSpec
from tests.jobs.test_resume import stop_after
from tests.recording import RecordingArray, RecordingExecutor, files_written
from tests.support import UTM, same, scene, snapshot, write_tiff, write_zarr

IMAGE = scene((128, 160))


def test_its_grid_and_nodata_are_kept_on_a_cluster(tmp_path, scheduler):
    path = write_tiff(tmp_path / "a.tif", np.nan_to_num(IMAGE, nan=-9), nodata=-9)
    lazy = rioxarray.open_rasterio(path, chunks=48, lock=False).squeeze(drop=True)
    result = ff.run("terrain", lazy, tmp_path / "out.tif", scheduler=scheduler, tile=64)
    same(result["slope"], ff.terrain(ff.open(path))["slope"])
    assert rioxarray.open_rasterio(tmp_path / "out.tif").rio.transform() == UTM
    assert ff.verify(tmp_path / "out.tif")


def test_only_the_region_is_read(tmp_path):
    source = RecordingArray(IMAGE)
    result = ff.run("rescale", source.lazy(32), tmp_path / "out.zarr", region="32:64,0:64")
    same(result["image"], IMAGE[32:64, :64])
    assert source.pixels_read == 32 * 64


def test_plan_and_preview_take_it():
    lazy = RecordingArray(IMAGE).lazy(32)
    assert "128" in str(ff.plan("relax", lazy))
    assert ff.preview("relax", lazy, crops=1, size=64).crops


def test_it_resumes_only_with_the_values_that_were_read(tmp_path):
    target, changed = tmp_path / "out.zarr", IMAGE.copy()
    changed[3, 3] = 7
    stop_after(6, ("relax", RecordingArray(IMAGE).lazy(32), target), tile=32)
    with pytest.raises(FileExistsError, match="other values"):
        ff.run("relax", RecordingArray(changed).lazy(32), target)
    executor = RecordingExecutor()
    result = ff.run("relax", RecordingArray(IMAGE).lazy(32), target, executor)
    same(result["image"], ff.relax(IMAGE)["image"])
    assert len(executor.tiles) <= 20 - 6


@pytest.mark.parametrize("folder", ["", "memory://replaced/"])
@pytest.mark.parametrize("writer", ["save", "run"])
def test_a_result_is_replaced_by_what_is_made_from_it(writer, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ff.save(xr.DataArray(IMAGE, name="image"), target := f"{folder}{writer}.zarr", chunks=32)
    lazy = (
        RecordingArray(zarr.open_array(f"{target}/image")).lazy(32)[::-1] * 2
    )  # Nothing says what this reads.
    if writer == "save":
        ff.save(lazy, target, overwrite=True)
    else:
        ff.run("rescale", lazy, target, overwrite=True, tile=32)
    same(ff.open(target), IMAGE[::-1] * 2)
    assert ff.verify(target)


def test_a_failed_replacement_leaves_the_earlier_result(tmp_path):
    def fail(block):
        raise OSError("lost")

    ff.save(xr.DataArray(IMAGE), target := tmp_path / "out.zarr")
    before, data = snapshot(target), RecordingArray(IMAGE).lazy(32).data
    with pytest.raises(OSError, match="lost"):
        ff.save(xr.DataArray(data.map_blocks(fail, meta=IMAGE[:0])), target, overwrite=True)
    assert snapshot(target) == before


def test_a_pickled_spec_runs_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_zarr("in.zarr", IMAGE)
    np.save("mask.npy", mask := np.tri(*IMAGE.shape, dtype="u1"))
    steps = Pipeline.of([{"op": "relax", "where": "mask.npy"}])
    sent = pickle.dumps(JobSpec.of(steps, "in.zarr", "out.zarr", JobOptions.of({"tile": 64})))
    monkeypatch.chdir(tmp_path.parent)
    carry_out(pickle.loads(sent), RecordingExecutor())
    same(ff.open(tmp_path / "out.zarr"), ff.relax(IMAGE, where=mask)["image"])


@pytest.mark.parametrize("place", [".facetflow/replacement/.cleared", "a", "b", "zarr.json"])
def test_a_stopped_exchange_is_completed_and_loses_nothing(place, tmp_path):
    def double():
        stored = {n: RecordingArray(zarr.open_array(target / n)).lazy(32) for n in "ab"}
        return xr.Dataset(stored) * 2

    def stop(path):
        if (target / ".facetflow/replacement/.cleared").exists() or path.name == ".cleared":
            raise KeyboardInterrupt

    image = xr.DataArray(IMAGE, dims=("y", "x"))
    ff.save(xr.Dataset({"a": image, "b": -image, "c": image}), target := tmp_path / "r.zarr")
    doubled = double()
    with files_written(target, f"r.zarr/{place}", stop), pytest.raises(KeyboardInterrupt):
        ff.save(doubled, target, overwrite=True)
    with pytest.raises(FileExistsError, match="now in its place"):
        ff.save(doubled, target, overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(target), xr.Dataset({"a": image, "b": -image}) * 2)
    assert {each.name for each in target.iterdir()} == {"a", "b", "zarr.json"}
    assert ff.verify(target)


def test_the_result_of_another_array_is_not_taken_for_its_own(tmp_path):
    ff.run("rescale", IMAGE, target := tmp_path / "out.tif")
    stop_after(1, ("rescale", IMAGE + 1, target), overwrite=True)
    with pytest.raises(FileExistsError, match="finished result"):
        ff.run("rescale", IMAGE + 1, target)


def test_a_repair_leaves_the_users_own_files(tmp_path):
    ff.run("rescale", IMAGE, target := tmp_path / "out.zarr")
    (target / "notes.txt").write_text("mine")
    (target / "image/c/0/0").write_bytes(b"damage")
    same(ff.run("rescale", IMAGE, target, repair=True)["image"], IMAGE)
    assert (target / "notes.txt").read_text() == "mine"
    assert ff.verify(target)
