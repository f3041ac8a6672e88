"""A result records the revision of each algorithm, and no result mixes two."""

import json
import tarfile
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from facetflow.compat.digests import EarlierIdentity
from facetflow.jobs.job import resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec
from facetflow.operations import OPERATIONS
from facetflow.tiling.executors import Threads
from tests import ome_zarr
from tests.jobs.test_resume import break_off
from tests.record_version import Stop, stop_in
from tests.support import STORED, same, scene, snapshot, write_tiff


@pytest.fixture
def begun(tmp_path, monkeypatch):
    """A folder of jobs that revision 1 broke off after two tiles, and of two that it finished."""
    with tarfile.open(STORED / "revisions/revision-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def revisions(result):
    return json.loads(result.attrs["facetflow_revisions"])


@pytest.mark.parametrize(
    ("pipeline", "target"),
    [
        ("denoise", "denoise.zarr"),
        ("microscopy", "microscopy.ome.zarr"),
        ("elevation", "elevation.tif"),
    ],
)
def test_an_unfinished_denoise_starts_afresh(pipeline, target, begun):
    with pytest.warns(ff.AdviceWarning, match="earlier algorithm of denoise"):
        result = ff.run(pipeline, "source.tif", target)
    same(result["image"], ff.denoise(ff.open("source.tif"))["image"])
    assert revisions(result)[0] == 4
    assert json.loads(result.attrs["facetflow_noise"])[0]["levels"][1] == pytest.approx(1, rel=0.2)


def test_only_the_same_job_replaces_it(begun):
    write_tiff("other.tif", scene((40, 48), seed=1))
    before = snapshot(begun / "denoise.zarr")
    for pipeline, source in [("denoise", "other.tif"), ("relax", "source.tif")]:
        with pytest.raises(ff.InputError, match="begun with other settings"):
            ff.run(pipeline, source, "denoise.zarr")
    assert snapshot(begun / "denoise.zarr") == before
    with pytest.raises(ff.InputError, match="holds a finished result"):
        ff.run("denoise", "source.tif", "finished.zarr")


def test_a_revision_that_still_runs_finishes_its_job(begun, capsys):
    steps = [{"op": "terrain", "outputs": ["aspect"]}]
    resumed = ff.run(steps, "lake.tif", "unfinished-aspect.zarr")["aspect"]
    assert "Resuming: 2 tiles" in capsys.readouterr().err
    fresh = ff.run(steps, "lake.tif", "new.zarr")
    shore = np.s_[:, 24:27]
    assert resumed[shore].notnull().all()
    assert fresh["aspect"][shore].isnull().all()
    np.testing.assert_allclose(
        resumed[:, 24:], xr.open_zarr("aspect.zarr")["aspect"][:, 24:], atol=0.1
    )
    assert revisions(fresh) == [2]


@pytest.mark.parametrize("target", ["next.zarr", "next.tif", "next.ome.zarr"])
def test_revisions_follow_the_steps_through_results(target, begun):
    ff.run(["relax", "denoise"], "finished.zarr", target)
    assert revisions(ff.relax(ff.open(target))) == [1, 1, 4, 1]


def test_a_job_begun_without_regard_to_a_convention_starts_afresh(tmp_path):
    source = write_tiff(tmp_path / "in.tif", scene(), "EPSG:3857")
    job = "terrain", source, tmp_path / "a.zarr"
    break_off(job, after=2)
    spec = JobSpec.of(Pipeline.of("terrain"), source, job[2], JobOptions())
    resolved = resolve(spec, spec.open(), Threads(1))
    in_format_1 = replace(EarlierIdentity.of(resolved), conventions=[]).digest(resolved.pipeline)
    ome_zarr.edit_json(
        job[2] / "zarr.json", lambda root: root["attributes"].update(facetflow_job=in_format_1)
    )
    with pytest.warns(ff.AdviceWarning, match="another reading.*starts afresh"):
        same(ff.run(*job)["slope"], ff.terrain(ff.open(source))["slope"])


def test_a_plate_of_a_retired_algorithm_stays_or_starts_afresh(tmp_path, monkeypatch):
    fields = {path: ome_zarr.counts((1, 1, 16, 16), n) for n, path in enumerate(["A/1/0", "B/2/0"])}
    ome_zarr.write_plate(tmp_path / "plate.zarr", fields)
    job = [{"op": "denoise", "noise": 2, "effort": "fast"}], tmp_path / "plate.zarr"
    with monkeypatch.context() as patch:
        for name in ("revision", "oldest_revision"):
            patch.setattr(OPERATIONS["denoise"], name, 2)
        ff.run(*job, finished := tmp_path / "finished.ome.zarr")
        with pytest.raises(Stop):
            ff.run(*job, tmp_path / "stopped.ome.zarr", progress=stop_in("computing fields"))
    before = snapshot(finished)
    assert revisions(ff.run(*job, finished, repair=True)) == [2]
    assert snapshot(finished) == before
    with pytest.warns(ff.AdviceWarning, match="earlier algorithm of denoise"):
        result = ff.run(*job, tmp_path / "stopped.ome.zarr")
    assert revisions(result) == revisions(result["A/1/0"]) == [4]
