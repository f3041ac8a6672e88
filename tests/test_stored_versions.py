"""Every version that `record_version` has recorded: its results open, and its jobs resume."""

import json
import tarfile
import warnings

import numpy as np
import pytest

import facetflow as ff
from tests.record_version import arrays_of
from tests.support import STORED


def recorded_jobs():
    for archive in sorted(STORED.glob("version-*/jobs.tar.gz")):
        with tarfile.open(archive) as opened:
            for name, job in json.load(opened.extractfile("./jobs.json")).items():
                yield pytest.param((archive, name, job), id=f"{archive.parent.name}-{name}")


@pytest.fixture(params=list(recorded_jobs()))
def job(request, tmp_path, monkeypatch):
    archive, name, job = request.param
    with tarfile.open(archive) as opened:
        opened.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return job | {"arrays": dict(np.load(f"{name}.npz"))}


def run(job, target, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*afresh")
        result = ff.run(job["pipeline"], job["source"], target, **job["options"], **options)
    return arrays_of(result)


def test_a_result_is_intact_and_opens_with_its_values(job):
    assert ff.verify(job["finished"])
    stages = []
    found = run(job, job["finished"], repair=True, progress=lambda p: stages.append(p.stage))
    assert "computing tiles" not in stages
    for path, expected in job["arrays"].items():
        np.testing.assert_array_equal(found[path], expected, path)


def test_a_stopped_job_resumes(job):
    for target in job["stopped"]:
        with pytest.raises(ff.InputError, match="unfinished"):
            ff.verify(target)
        events = []
        found = run(job, target, progress=events.append)
        assert ff.verify(target)
        if not target.endswith(("solving-voids.zarr", "fields.ome.zarr")):
            assert any(each.reused_tiles for each in events), target
        for path, expected in job["arrays"].items():
            if expected.dtype.kind == "f":  # Another processor may round otherwise.
                np.testing.assert_allclose(
                    found[path], expected, rtol=1e-3, atol=1e-2, err_msg=path
                )
            else:
                np.testing.assert_array_equal(found[path], expected, path)
