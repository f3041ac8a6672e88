"""A job's raster options count in its identity and in its memory plan."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import facetflow as ff
from facetflow.operations import raster_options
from tests.jobs.test_resume import IMAGE, break_off, records, with_earlier_digest
from tests.recording import objects_read
from tests.support import same, scene, snapshot, write_zarr

RASTER = np.triu(np.ones(IMAGE.shape, "f4"))
OPTIONS = pytest.mark.parametrize(
    ("name", "option"), [("smooth", "weights"), ("relax", "where"), ("denoise", "noise")]
)


@pytest.fixture
def places(tmp_path):
    return write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"


@OPTIONS
def test_a_job_resumes_only_with_the_same_values(name, option, places, capsys):
    break_off(([{"op": name, option: RASTER}], *places), after=12)
    before, changed = snapshot(places[1]), RASTER.copy()
    changed[200, 3] = 1
    for other in (changed, da.from_array(changed, 100), xr.DataArray(RASTER, dims=("x", "y"))):
        with pytest.raises(FileExistsError, match="other settings"):
            ff.run([{"op": name, option: other}], *places)
    assert snapshot(places[1]) == before
    result = ff.run([{"op": name, option: da.from_array(RASTER, 70)}], *places)
    assert "Resuming" in capsys.readouterr().err
    same(result["image"], getattr(ff, name)(IMAGE, **{option: RASTER})["image"])


@OPTIONS
def test_a_file_that_has_changed_is_refused(name, option, places, tmp_path):
    path = write_zarr(tmp_path / "raster.zarr", RASTER)
    job = [{"op": name, option: path}], *places
    break_off(job, after=12)
    assert records(job[2])
    zarr.open_array(path / "height")[0, 0] = 5
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*job)


def test_a_job_that_matched_a_file_by_position_starts_afresh(places, monkeypatch, tmp_path):
    path, transposed = tmp_path / "weights.zarr", xr.DataArray(RASTER, dims=("x", "y"), name="w")
    transposed.to_zarr(path, consolidated=False)
    job = [{"op": "smooth", "weights": path}], *places
    with monkeypatch.context() as earlier_version:
        earlier_version.setattr(raster_options, "match_by_name", lambda *a, **k: ("y", "x"))
        with_earlier_digest(earlier_version)
        break_off(job, after=12)
    with pytest.warns(ff.AdviceWarning, match="starts afresh"):
        same(ff.run(*job)["image"], ff.smooth(IMAGE, weights=RASTER.T)["image"])


@OPTIONS
def test_a_plan_of_an_image_that_is_larger_than_its_trial(name, option, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", scene((900, 800)), 400)
    raster = write_zarr(tmp_path / "raster.zarr", np.ones((900, 800), "f4"), 400)
    without, with_file, with_lazy = (
        ff.plan([{"op": name, **given}], source, workers=1, tile=400)
        for given in ({}, {option: raster}, {option: da.ones((900, 800))})
    )
    assert with_file.memory_per_worker > without.memory_per_worker
    assert with_lazy.scratch_bytes >= with_file.scratch_bytes + 900 * 800


@pytest.mark.parametrize(("name", "option"), [("relax", "where"), ("denoise", "noise")])
@pytest.mark.parametrize("chunks", [(256, 256), (1, 3072), (2048, 3072)], ids=str)
@pytest.mark.slow
def test_the_plan_covers_a_raster_in_any_chunks(name, option, chunks, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", np.tile(scene((512, 512)), (4, 6)), 256)
    values = np.random.default_rng(0).integers(0, 3, (2048, 3072)).astype("f8")
    zarr.create_array(tmp_path / "raster.zarr", data=values, chunks=chunks)
    steps = [{"op": name, option: tmp_path / "raster.zarr"}]
    options = {"workers": 1, "tile": 256, "region": ":512,:"}
    plan = ff.plan(steps, source, **options)
    tracemalloc.start()
    try:
        ff.run(steps, source, tmp_path / "out.zarr", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= plan.memory_per_worker + 2**24  # The rest is the process's own, and the sample.


def test_a_raster_is_read_in_tiles_and_about_once(places, tmp_path):
    mask = write_zarr(tmp_path / "mask.zarr", RASTER)
    with objects_read(mask) as read:
        ff.run([{"op": "relax", "where": mask}], *places, tile=32, workers=1)
    assert sorted(read) == sorted(mask.glob("height/c/*/*"))
