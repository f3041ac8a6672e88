"""Only the holder of a lease changes a target, whatever the hosts' clocks say."""

import json
import threading
import time

import pytest
from facetflow.io.store.leased_array import LeasedArray

import facetflow as ff
from facetflow.io.locations import Location
from facetflow.io.store import lease
from facetflow.io.store.lease import Lease
from tests.support import scene, snapshot, write_zarr


@pytest.fixture
def target(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "POLL_SECONDS", 0.01)
    return Location.of(tmp_path)


def renew_elsewhere(target, clock_offset):
    holder = {"token": "theirs", "host": "another-host", "renewed": time.time() + clock_offset}
    (target.path / "new").write_text(json.dumps(holder))
    (target.path / "new").replace(target.path / "lease")


def test_a_lease_that_is_renewed_holds_though_its_clock_is_behind(target):
    renew_elsewhere(target, -9999)
    threading.Timer(0.2, renew_elsewhere, (target, -9999)).start()
    with pytest.raises(FileExistsError, match="another job"):
        lease.acquire(target, target)


def test_a_lease_that_is_not_renewed_lapses_though_its_clock_is_ahead(target, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 0.05)
    renew_elsewhere(target, 9999)
    lease.acquire(target, target).check()


def test_a_holder_that_slept_just_after_its_check_changes_nothing(target, monkeypatch):
    sleeper = lease.acquire(target, target)
    monkeypatch.setattr(lease._Holder, "job_is_running", lambda _: False)
    lease.acquire(target, target).write(target / "tile", b"new")
    before = snapshot(target.path)
    monkeypatch.setattr(Lease, "check", lambda _: None)
    with pytest.raises(ff.JobError, match="no longer holds"):
        sleeper.write(target / "tile", b"old")
    with pytest.raises(ff.JobError, match="no longer holds"):
        sleeper.remove(target / "tile")
    sleeper.release()
    assert snapshot(target.path) == before


@pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr", "a.tif"])
@pytest.mark.parametrize("writes", [1, 4])
@pytest.mark.parametrize("saving", [False, True])
def test_a_job_that_loses_its_lease_writes_and_marks_nothing(
    name, writes, saving, tmp_path, monkeypatch
):
    source, write = write_zarr(tmp_path / "in.zarr", scene((300, 300))), LeasedArray.write_object
    countdown, states, lock = iter(range(writes - 1, -99, -1)), [], threading.Lock()

    def take_over(array, *arguments):
        with lock:
            checksum = write(array, *arguments)
            if next(countdown) == 0:
                array.lease.file.write(b'{"token": "theirs"}')
                states.append(snapshot(tmp_path))
        return checksum

    monkeypatch.setattr(LeasedArray, "write_object", take_over)
    with pytest.raises(ff.JobError, match="no longer holds"):  # noqa: PT012
        if saving:
            ff.save(ff.open(source), tmp_path / name, chunks=150)
        else:
            ff.run("relax", source, tmp_path / name, tile=150, workers=1)
    assert {k: v for k, v in snapshot(tmp_path).items() if v} == {
        k: v for k, v in states[0].items() if v
    }
