"""A plate as one job."""

import json
import shutil

import pytest
import yaozarrs

import facetflow as ff
from facetflow.errors import AdviceWarning
from facetflow.io.store import damage
from tests import servers
from tests.jobs.test_resume import break_off
from tests.ome_zarr import add_labels, counts, edit_json, ome_of, write_image, write_plate
from tests.recording import RecordingExecutor
from tests.support import same, snapshot

FIELDS = {"A/1/0": counts((40, 48)), "A/1/1": counts((40, 48), 1), "B/2/0": counts((2, 30, 20), 2)}


@pytest.fixture
def job(tmp_path):
    return "relax", write_plate(tmp_path / "plate.zarr", FIELDS), tmp_path / "out.ome.zarr"


def assert_relaxed(result, fields=FIELDS):
    assert [node.path[1:] for node in result.leaves] == list(fields)
    for path in fields:
        same(result[path]["image"], ff.relax(FIELDS[path])["image"])


@pytest.mark.parametrize(("version", "zarr_format"), [("0.4", 3), ("0.5", 2)])
def test_a_plate_gives_a_valid_plate(version, zarr_format, tmp_path):
    source, seen = write_plate(tmp_path / "plate.zarr", FIELDS, version), []
    add_labels(source / "A/1/1", version, cells=FIELDS["A/1/1"] % 3)
    steps, target = [{"op": "relax", "outputs": ["image", "change"]}], tmp_path / "out.ome.zarr"
    assert_relaxed(ff.run(steps, source, target, zarr_format=zarr_format, progress=seen.append))
    yaozarrs.validate_zarr_store(str(target))
    assert ome_of(target)["plate"]["wells"][1] == {"path": "B/2", "rowIndex": 1, "columnIndex": 1}
    assert ome_of(target / "B/2")["well"]["images"] == [{"path": "0", "acquisition": 7}]
    same(ff.open(target, "A/1/1/labels/cells"), (FIELDS["A/1/1"] % 3).astype("f4"))
    assert ff.verify(target)
    assert {each.stage for each in seen} == {"computing fields"}
    assert seen[-1].done == sum(each.size for each in FIELDS.values())
    again = ff.run("relax", target, tmp_path / "again.ome.zarr", variable="change")
    same(again["B/2/0"]["image"], ff.relax(ff.open(target, "B/2/0/change"))["image"])


def test_a_zipped_plate_on_a_cluster(job, scheduler):
    archive = shutil.make_archive(job[1], "zip", job[1])
    assert_relaxed(ff.run("relax", archive, job[2], scheduler=scheduler))
    assert ff.verify(job[2], scheduler=scheduler)


def test_a_plate_on_a_server_that_lists_nothing(job, tmp_path):
    with servers.serve(servers.website, tmp_path, 10**6) as host:
        source = f"http://me:{servers.PASSWORD}@{host}/plate.zarr"
        same(ff.open(source, "B/2"), FIELDS["B/2/0"].astype("f4"))
        assert_relaxed(ff.run("relax", source, job[2]))


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_plate_resumes_inside_a_field(overwrite, job, command, refusal):
    break_off(job, after=5, overwrite=overwrite)
    assert not json.loads(command("info", job[2], "--json").out)["finished"]
    assert "unfinished" in refusal("verify", job[2])
    assert "unfinished" in refusal("relax", job[2], job[2].with_name("next.ome.zarr"))
    assert "other settings" in refusal(*job, "--window", 5)
    executor = RecordingExecutor()
    assert_relaxed(ff.run(*job, executor, tile=32, overwrite=overwrite))
    assert len(executor.tiles) == 9 - 5
    assert not list(job[2].rglob(".facetflow"))
    assert "finished result" in refusal(*job)


def test_overwrite_replaces_all_and_only_after_every_check(job, refusal):
    ff.run(*job)
    before = snapshot(job[2])
    assert "field B/2/0" in refusal(*job, "--overwrite", "--region", "x=25:")
    assert "the source" in refusal(*job[:2], job[1] / "B/out.ome.zarr")
    assert snapshot(job[2]) == before
    edit_json(job[1] / ".zattrs", lambda attrs: attrs["plate"]["wells"].pop())
    assert_relaxed(ff.run(*job, overwrite=True), ["A/1/0", "A/1/1"])
    assert not (job[2] / "B").exists()


@pytest.mark.parametrize("many", [1, 64], ids=["a task for each field", "field by field"])
def test_damage_anywhere_is_found_and_repaired(many, job, monkeypatch):
    monkeypatch.setattr(damage, "FILES_PER_TASK", many)
    ff.run(*job, tile=32)
    before = snapshot(job[2])
    (job[2] / "A/1/0/0/c/1/1").write_bytes(b"rot")
    shutil.rmtree(job[2] / "A/1/1")
    (job[2] / "B/2/zarr.json").unlink()
    edit_json(job[2] / "zarr.json", lambda root: root["attributes"]["ome"]["plate"].pop("name"))
    damaged = {each.path for each in ff.verify(job[2]).damaged}
    assert damaged == {"A/1/0/0/c/1/1", "A/1/1", "B/2/zarr.json", "zarr.json"}
    executor = RecordingExecutor()
    ff.run(*job, executor, tile=32, repair=True)
    assert (snapshot(job[2]), len(executor.tiles)) == (before, 1 + 4)


def test_what_was_never_acquired_is_named_and_not_listed(job):
    shutil.rmtree(job[1] / "B")
    shutil.rmtree(job[1] / "A/1/0")
    edit_json(job[1] / "A/1/.zattrs", lambda well: well["well"]["images"].append({"path": "2"}))
    write_image(job[1] / "A/1/2", FIELDS["A/1/0"])
    with pytest.warns(AdviceWarning, match="lacks B/2, A/1/0"):
        assert list(ff.run(*job)["A/1"].children) == ["1", "2"]
    yaozarrs.validate_zarr_store(str(job[2]))


def test_info_and_plan_cover_all_fields(job, command):
    assert json.loads(command("info", job[1], "--json").out)["fields"] == list(FIELDS)
    assert "A/1/0, A/1/1\n" in command("info", job[1]).out
    plan = ff.plan(*job[:2], tile=32)
    pixels = sum(each.size for each in FIELDS.values())
    assert (plan.fields, plan.tiles, plan.output_bytes) == (3, 9, 4 * pixels)


def test_one_field_by_its_path(job, refusal, tmp_path):
    for place in ((job[1], "A/1/1"), (job[1] / "A/1/1",), (job[1] / "A/1", "1")):
        same(ff.open(*place), FIELDS["A/1/1"].astype("f4"))
    same(ff.run(*job, variable="B/2/0")["image"], ff.relax(FIELDS["B/2/0"])["image"])
    assert "A/1/0, A/1/1, B/2/0" in refusal(*job[:2], tmp_path / "plain.zarr")
    assert "has no field B/1/0" in refusal(*job, "--variable", "B/1/0")


def test_a_plate_that_is_a_tile_or_a_mask_is_no_job(job, refusal, tmp_path):
    (folder := tmp_path / "plates").mkdir()
    shutil.copytree(job[1], folder / "a.zarr")
    assert "is a plate" in refusal("relax", folder, job[2])
    assert "name one" in refusal("relax", job[1] / "A/1/0", job[2], "--where", job[1])


def test_a_well_cannot_lead_out_of_the_plate(job, refusal):
    edit_json(job[1] / "A/1/.zattrs", lambda well: well["well"]["images"].append({"path": "../x"}))
    assert "'..'" in refusal(*job)
