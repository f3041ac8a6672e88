"""What earlier versions offered still works, and what they stored opens and resumes.

`stored/release-9ecd05c` holds that release's interface, the example of a new operation from its
manual, and jobs that it finished or broke off.
"""

import dataclasses
import json
import runpy
import tarfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import facetflow as ff
from facetflow.api.functions import as_function
from facetflow.jobs.options import JobOptions
from facetflow.operations import OPERATIONS
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Raster, option
from tests.record_version import command_words, signature_of
from tests.support import STORED, same, scene, write_zarr

RELEASE = STORED / "release-9ecd05c"
INTERFACES = [json.loads(path.read_text()) for path in sorted(STORED.glob("*/interface.json"))]


def extract(archive, folder):
    with tarfile.open(archive) as opened:
        opened.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=sorted(STORED.glob("format-*.tar.gz")), ids=lambda path: path.name)
def stored(request, tmp_path):
    """A folder with a source, a pipeline file, its result, and the same job broken off."""
    return extract(request.param, tmp_path)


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


def test_revision_2_of_denoise_opens_and_its_unfinished_job_starts_afresh(tmp_path, monkeypatch):
    monkeypatch.chdir(extract(STORED / "denoise-revision-2.tar.gz", tmp_path))
    result, job = xr.open_zarr("result.zarr"), ("pipeline.toml", "source.tif")
    xr.testing.assert_equal(ff.open("result.zarr").compute(), result["image"])
    again = ff.run(*job, "again.zarr")
    assert abs(result["image"] - again["image"]).mean() < 0.2
    with pytest.warns(ff.AdviceWarning, match="earlier algorithm of denoise"):
        xr.testing.assert_equal(ff.run(*job, "unfinished.zarr"), again)


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    """The release's jobs by name. Their sources and targets are in the working directory."""
    monkeypatch.chdir(extract(RELEASE / "jobs.tar.gz", tmp_path))
    return json.loads(Path("jobs.json").read_text())


def finish_like_the_release(job, name, stage):
    target, finished = (f"{name}-{each}{job['ending']}" for each in (stage, "finished"))
    result = ff.run(job["steps"], job["source"], target, **job["options"])
    # A solve starts again. That of `decompose` stops within 1e-4 of the image's range.
    tolerance = 1e-4 * np.ptp(result["primary"].values) if name == "decompose" else 1e-3
    for variable in result:
        xr.testing.assert_allclose(
            ff.open(target, variable), ff.open(finished, variable), atol=tolerance
        )


@pytest.mark.parametrize("name", ["fill", "decompose", "weights", "pyramid", "integers"])
def test_a_job_that_stopped_between_tiles_resumes(name, jobs, capsys):
    finish_like_the_release(jobs[name], name, "in-tiles")
    assert "Resuming: 2 tiles" in capsys.readouterr().err


def test_a_job_with_a_renamed_output_is_another_job(jobs):
    job = jobs["fill"]
    steps = [*job["steps"][:-1], job["steps"][-1] | {"rename": {"image": "height"}}]
    with pytest.raises(FileExistsError, match="other settings"):
        ff.run(steps, job["source"], "fill-in-tiles.zarr", **job["options"])


@pytest.mark.parametrize("name", ["fill", "decompose", "weights"])
def test_a_job_that_stopped_in_its_solve_is_finished(name, jobs):
    finish_like_the_release(jobs[name], name, "in-solve")
    assert ff.verify(f"{name}-in-solve.zarr")
    assert not Path(f"{name}-in-solve.zarr/.facetflow").exists()


def test_a_solve_without_checksums_starts_afresh_if_a_power_cut_zeroed_it(jobs):
    (chunk,) = Path("fill-in-solve.zarr").glob(".facetflow/scratch-*/*/values/c/0/0")
    chunk.write_bytes(bytes(chunk.stat().st_size))
    finish_like_the_release(jobs["fill"], "fill", "in-solve")


def test_a_tile_without_a_checksum_is_redone_if_it_does_not_decode(jobs, capsys):
    chunk = Path("fill-in-tiles.zarr/image/c/0/0")
    chunk.write_bytes(bytes(chunk.stat().st_size))
    chunk.with_suffix(".1234.partial").write_bytes(b"half")  # As Zarr leaves them.
    finish_like_the_release(jobs["fill"], "fill", "in-tiles")
    assert not list(Path("fill-in-tiles.zarr").rglob("*.partial"))
    assert "Resuming: 1 tiles" in capsys.readouterr().err
    assert ff.verify("fill-in-tiles.zarr")


@pytest.mark.parametrize("name", ["fill", "pyramid", "integers"])
def test_a_result_of_format_1_says_that_it_has_no_checksums(name, jobs, refusal):
    job = jobs[name]
    target = f"{name}-finished{job['ending']}"
    found = ff.verify(target)
    assert (bool(found), found.has_checksums, found.damaged) == (False, False, [])
    assert "has no checksums" in refusal("verify", target)
    with pytest.raises(ff.InputError, match="has no checksums"):
        ff.run(job["steps"], job["source"], target, repair=True, **job["options"])


def test_a_job_whose_array_of_weights_was_not_recorded_starts_afresh(jobs):
    weights = np.full((40, 48), 0.01)
    with pytest.warns(ff.AdviceWarning, match="starts afresh"):
        result = ff.run([{"op": "smooth", "weights": weights}], "source.tif", "array-in-tiles.zarr")
    same(result["image"], ff.smooth(ff.open("source.tif"), weights=weights)["image"])


def test_a_save_that_failed_can_be_repeated_but_not_replaced_by_another(jobs):
    image = da.from_array(scene((40, 48)), 24)
    with pytest.raises(ff.InputError, match="other settings"):
        ff.save(ff.relax(image, window=5), "save-in-tiles.zarr")
    ff.save(ff.relax(image), "save-in-tiles.zarr")
    same(ff.open("save-in-tiles.zarr"), ff.relax(image)["image"])


def recorded(part):
    return [item for interface in INTERFACES for item in interface[part].items()]


@pytest.mark.parametrize("interface", INTERFACES)
def test_every_name_option_and_field_is_still_there(interface):
    assert set(interface["names"]) <= set(ff.__all__)
    for name, kind in {"job_options": JobOptions, "plan_fields": ff.Plan}.items():
        assert set(interface[name]) <= {each.name for each in dataclasses.fields(kind)}


@pytest.mark.parametrize(("name", "released"), recorded("signatures"))
def test_a_function_takes_the_released_arguments(name, released):
    current = signature_of(name)
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert current[: len(positional)] == positional
    assert all(each in current for each in released)
    assert all(each in released for each in current if each[2] is None)


@pytest.mark.parametrize(("name", "released"), recorded("commands"))
def test_a_command_takes_the_released_flags(name, released):
    assert set(released) <= set(command_words()[name])


def test_the_released_example_of_an_operation_runs_as_function_and_job(tmp_path, monkeypatch):
    roughness = runpy.run_path(RELEASE / "roughness.py")["Roughness"]
    monkeypatch.setitem(OPERATIONS, "roughness", roughness)
    image = scene(holes=0)
    expected = ndimage.maximum_filter(image, 5) - ndimage.minimum_filter(image, 5)
    same(as_function(roughness)(image, window=5)["range"], expected)
    same(as_function(roughness)(da.from_array(image, 30), window=5)["range"], expected)
    source, steps = write_zarr(tmp_path / "in.zarr", image), [{"op": "roughness", "window": 5}]
    same(ff.run(steps, source, tmp_path / "out.zarr", tile=30)["range"], expected)


def test_an_operation_may_still_prepare_in_a_method_named_survey():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Offset(Operation):
        name, halo = "offset", 0
        variables = {"image": Output("the row number above the plane's lowest value", default=True)}

        def survey(self, image, whole):
            return whole.sample(lambda patches: [np.nanmin(patches)])

        def block(self, plane, place, survey):
            rows = place.row + np.indices(plane.shape)[0]
            return {"image": survey[place.plane] + rows}

    image = np.arange(2 * 6 * 5.0).reshape(2, 6, 5)
    result = as_function(Offset)(da.from_array(image, 4))["image"]
    same(result[:, :, 0], [[0.0, 1, 2, 3, 4, 5], [30, 31, 32, 33, 34, 35]])


def test_survey_may_still_read_the_pixels_of_its_image_in_a_job(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Lower(Operation):
        name, halo = "lower", 0
        variables = {"image": Output("the height above the lowest pixel", default=True)}

        def survey(self, image, whole):
            return float(image.min())

        def block(self, plane, place, survey):
            return {"image": plane - survey}

    monkeypatch.setitem(OPERATIONS, "lower", Lower)
    result = ff.run(["lower"], write_zarr(tmp_path / "in.zarr", scene()), tmp_path / "out.zarr")
    same(result["image"], scene() - np.nanmin(scene()))


def test_an_operation_may_still_read_an_array_option_itself_and_declare_its_memory(
    tmp_path, monkeypatch
):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Flatten(Operation):
        name, halo = "flatten", 0
        variables = {"image": Output("the image over its flat field", default=True)}

        flat: object = option(None, Raster(), "The flat field.")

        def survey(self, image, whole):
            return image  # Its attributes are no part of the result's.

        def survey_bytes(self):
            return 2**50

        def block(self, plane, place, survey):
            return {"image": plane / self.flat}

    result = as_function(Flatten)(ff.relax(np.ones((4, 4))), flat=np.full((4, 4), 2.0))
    same(result["image"], np.full((4, 4), 0.5))
    assert [step["op"] for step in json.loads(result.facetflow_steps)] == ["relax", "flatten"]
    monkeypatch.setitem(OPERATIONS, "flatten", Flatten)
    with pytest.raises(ff.InputError, match="more memory"):
        ff.plan(["flatten"], write_zarr(tmp_path / "in.zarr", scene()))


def test_what_format_2_stored_is_verified_and_resumed(tmp_path, monkeypatch, command):
    monkeypatch.chdir(extract(STORED / "format-2.tar.gz", tmp_path))
    job = "run", "pipeline.toml", "source.tif"
    for said in (
        command(*job, "overwriting.zarr", "--overwrite", "--tile", 16).err,
        command(*job, "unfinished.zarr").err,
    ):
        assert "Resuming: 2 tiles" in said
    command(*job, "in-solve.zarr")
    for name in ("result.ome.zarr", "result.tif", "overwriting.zarr", "in-solve.zarr"):
        assert ff.verify(name)
        np.testing.assert_allclose(ff.open(name), ff.open("result.zarr"), atol=1e-2)
