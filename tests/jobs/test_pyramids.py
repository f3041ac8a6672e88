"""A pyramid of OME-Zarr is resumed and repaired chunk by chunk, with an unbroken run's bytes."""

import errno
import shutil

import numpy as np
import pytest

import facetflow as ff
from facetflow.operations.catalogue.relax import Relax
from tests.ome_zarr import add_labels, counts, write_image, write_plate
from tests.recording import RecordingExecutor, files_written, objects_written
from tests.support import snapshot, write_zarr

STEPS = [{"op": "relax", "outputs": ["image", "error"]}]
IMAGE = counts((2, 20, 600))
OPTIONS = {"tile": (1, 64, 64), "workers": 1}


def contents(folder):
    return {path.relative_to(folder): content for path, content in snapshot(folder).items()}


@pytest.fixture
def written(tmp_path):
    """The objects that were written, by their paths in the result."""
    paths = []

    def note(path):
        paths.append(path.as_posix().partition(".ome.zarr/")[2])

    with objects_written(tmp_path / "b.ome.zarr", before=note):
        yield paths


def fail(*arguments):
    raise OSError(errno.ENOSPC, "the disk is full")


def run_all_but_the_end(job):
    with files_written(job[2], "checksums.txt", fail), pytest.raises(OSError, match="full"):
        ff.run(*job, **OPTIONS)


def assert_as_unbroken(job):
    ff.run(*job[:2], unbroken := job[2].with_name("unbroken.ome.zarr"), **OPTIONS)
    assert contents(job[2]) == contents(unbroken)


@pytest.fixture
def job(tmp_path):
    source = write_image(tmp_path / "a.zarr", IMAGE, chunks=(1, 20, 64))
    add_labels(source, cells=IMAGE % 5)
    return STEPS, source, tmp_path / "b.ome.zarr"


@pytest.mark.parametrize("layout", [{}, {"zarr_format": 2}, {"chunk": 32}])
def test_nothing_is_built_twice(job, layout, written, monkeypatch):
    for name, value in layout.items():
        monkeypatch.setitem(OPTIONS, name, value)
    run_all_but_the_end(job)
    assert {"2", "error", "labels"} <= {path.partition("/")[0] for path in written}
    written.clear()
    ff.run(*job, **OPTIONS)
    assert not written
    assert_as_unbroken(job)


def test_a_field_of_a_plate_keeps_its_pyramid(tmp_path, written):
    source = write_plate(tmp_path / "a.zarr", {"A/1/0": IMAGE, "B/2/0": IMAGE + 1})
    run_all_but_the_end(job := ("relax", source, tmp_path / "b.ome.zarr"))
    written.clear()
    ff.run(*job, **OPTIONS)
    assert {path[:5] for path in written} == {"B/2/0"}
    assert_as_unbroken(job)


def test_damaged_chunks_and_records_are_not_trusted(job, written):
    run_all_but_the_end(job)
    chunk, records = job[2] / "1/c/0/0/1", job[2] / ".facetflow/levels"
    chunk.write_bytes(bytes(chunk.stat().st_size))
    (job[2] / "error/2/c/1/0/0").unlink()
    (records / "1/0/0/2").write_bytes(b"")
    (records / "1/0/0/3").write_text((records / "1/0/0/3").read_text().replace("[0, ", "[0, -"))
    written.clear()
    ff.run(*job, executor := RecordingExecutor(), tile=OPTIONS["tile"])
    assert sorted(written) == ["1/c/0/0/1", "error/2/c/1/0/0"]  # The others had the right bytes.
    assert executor.cells["building the pyramid"] == [(0, 0, 1), (0, 0, 2), (0, 0, 3), (1, 0, 0)]
    assert_as_unbroken(job)


def test_chunks_above_one_with_other_bytes_are_built_again(job, written, monkeypatch):
    def miscomputed(self, plane, origin, state, block=Relax.block):
        is_it = origin.tile == np.s_[1:2, 0:20, 576:600]
        return {
            k: v + 5000 * (is_it and k == "image")
            for k, v in block(self, plane, origin, state).items()
        }

    with monkeypatch.context() as patch:
        patch.setattr(Relax, "block", lambda *a: miscomputed(*a))
        run_all_but_the_end(job)
    (job[2] / "0/c/1/0/9").unlink()
    written.clear()
    ff.run(*job, **OPTIONS)
    assert written == ["0/c/1/0/9", "error/0/c/1/0/9", "1/c/1/0/4", "2/c/1/0/2"]
    assert_as_unbroken(job)


def test_labels_that_changed_meanwhile_are_copied_again(job):
    run_all_but_the_end(job)
    shutil.rmtree(job[1] / "labels")
    add_labels(job[1], cells=IMAGE % 3)
    ff.run(*job, **OPTIONS)
    assert_as_unbroken(job)


def test_a_repair_builds_only_what_is_damaged(job, written):
    ff.run(*job, **OPTIONS)
    for path in (damaged := ["0/c/0/0/0", "error/0/c/0/0/0", "1/c/1/0/3", "error/2/c/0/0/1"]):
        (job[2] / path).write_bytes(b"damaged")
    written.clear()
    ff.run(*job, **OPTIONS, repair=True)
    assert written == damaged
    assert_as_unbroken(job)


def test_the_stage_reports_the_pixels_above_stored_tiles(tmp_path):
    image = np.full((70, 601), np.nan, "f4")
    image[:30, 590:] = 1
    source, seen = write_zarr(tmp_path / "a.zarr", image), []
    ff.run("relax", source, tmp_path / "b.ome.zarr", tile=64, progress=seen.append)
    first, second = 35 * (301 - 256), 18 * (151 - 128)
    reported = [(each.done, each.total) for each in seen if each.stage == "building the pyramid"]
    assert reported == [(done, first + second) for done in (0, first, first + second)]


def test_an_interruption_stops_the_stage_within_a_few_tasks(tmp_path, written):
    def interrupt(progress):
        if progress.stage == "building the pyramid" and progress.done:
            raise KeyboardInterrupt

    source = write_zarr(tmp_path / "a.zarr", np.ones((8, 2**14), "f4"))
    with pytest.raises(KeyboardInterrupt):
        ff.run("relax", source, tmp_path / "b.ome.zarr", tile=64, workers=1, progress=interrupt)
    assert 0 < sum(not path.startswith("0/") for path in written) <= 32
