"""Every version that `record_version` has recorded: its results open, and its jobs resume."""

import json
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest

import facetflow as ff
from tests.record_version import arrays_of
from tests.support import STORED

# The jobs with a revision of `denoise` that no longer runs.
RETIRED = {f"version-0.2.0-{name}" for name in ("zarr", "cog", "ome-tiff", "ome-zarr")}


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
    is_retired = f"{archive.parent.name}-{name}" in RETIRED
    return job | {"arrays": dict(np.load(f"{name}.npz")), "is_retired": is_retired}


def run(job, target, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*afresh")
        result = ff.run(job["pipeline"], job["source"], target, **job["options"], **options)
    return arrays_of(result)


def assert_starts_afresh(job, target, reason, **options):
    with pytest.warns(ff.AdviceWarning, match=f"{reason}.*afresh"):
        result = ff.run(job["pipeline"], job["source"], target, **job["options"], **options)
    assert ff.verify(target)
    np.testing.assert_equal(arrays_of(result), run(job, f"new-{target}"))


def test_a_result_is_intact_and_opens_with_its_values(job):
    assert ff.verify(job["finished"])
    stages = []
    found = run(job, job["finished"], repair=True, progress=lambda p: stages.append(p.stage))
    assert "computing tiles" not in stages
    for path, expected in job["arrays"].items():
        np.testing.assert_array_equal(found[path], expected, path)


@pytest.mark.parametrize(
    "job", [each for each in recorded_jobs() if each.id in RETIRED], indirect=True
)
def test_a_damaged_result_of_a_retired_algorithm_is_computed_afresh(job):
    target = Path(job["finished"])
    files = (
        [target]
        if target.is_file()
        else [f for f in target.rglob("*") if f.is_file() and "c" in f.parts]
    )
    content = bytearray((largest := max(files, key=lambda f: f.stat().st_size)).read_bytes())
    content[-len(content) // 4] ^= 255
    largest.write_bytes(content)
    assert not ff.verify(target)
    assert_starts_afresh(job, job["finished"], "is damaged", repair=True)


def test_a_stopped_job_resumes(job):
    for target in job["stopped"]:
        with pytest.raises(ff.InputError, match="unfinished"):
            ff.verify(target)
        if job["is_retired"]:
            assert_starts_afresh(job, target, "earlier algorithm of denoise")
            continue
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
