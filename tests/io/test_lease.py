"""Only the holder of a lease changes a target, whatever the hosts' clocks say."""

import json
import threading
import time
from pathlib import Path

import dask
import pytest

import facetflow as ff
from facetflow.io.locations import Location
from facetflow.io.store import lease
from facetflow.io.store.journal import Journal
from facetflow.io.store.lease import Lease
from tests.recording import objects_written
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
def test_a_job_that_loses_its_lease_writes_and_marks_nothing(name, writes, saving, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", scene((300, 300)))
    countdown, states = iter(range(writes - 1, -99, -1)), []

    def take_over(path):
        if next(countdown) == 0:
            next(tmp_path.glob("*/.facetflow/lease")).write_bytes(b'{"token": "theirs"}')
            states.append({**snapshot(tmp_path), path: None})

    with (  # noqa: PT012
        objects_written(tmp_path, before=take_over) as written,
        dask.config.set(scheduler="synchronous"),
        pytest.raises(ff.JobError, match="no longer holds"),
    ):
        if saving:
            ff.save(ff.open(source), tmp_path / name, chunks=150)
        else:
            ff.run("relax", source, tmp_path / name, tile=150, workers=1)

    def files(state):  # But for the one that was on its way.
        return {k: v for k, v in state.items() if v and k != written[-1] and k.suffix != ".partial"}

    assert len(written) == writes
    assert files(snapshot(tmp_path)) == files(states[0])


def test_a_lease_that_its_failed_job_could_not_remove_is_free(target):
    first = lease.acquire(target, target)
    with pytest.raises(FileExistsError, match="another job"):
        lease.acquire(target, target)
    content = first.file.read()
    first.file.write(b'{"token": "unreadable"}')  # So it fails to remove the file.
    first.release()
    first.file.write(content)
    lease.acquire(target, target).check()


def test_a_lease_lapses_if_its_process_lives_on_without_renewing_it(target):
    first = lease.acquire(target, target)
    holder = json.loads(first.file.read())
    first.file.write(json.dumps(holder | {"renewed": holder["renewed"] - 31}).encode())
    lease.acquire(target, target).check()


def test_a_lease_that_is_denied_for_a_moment_is_read_again(target, monkeypatch):
    held, read, denials = lease.acquire(target, target), Path.read_bytes, []

    def deny(path):
        if denials:
            raise denials.pop()
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", deny)
    denials += [PermissionError()] * 2
    held.check()
    denials += [PermissionError()] * 3
    with pytest.raises(PermissionError):
        held.check()


def test_a_slow_renewal_does_not_undo_a_cancellation(monkeypatch):
    target, write, landed = Location.of("memory://slow.zarr"), lease.Lease.write, threading.Event()

    def cancel_meanwhile(self, file, content, **options):
        if file.name != lease.LEASE_FILE or landed.is_set():
            return write(self, file, content, **options)
        ff.cancel(target.url)
        file.write(content)
        return landed.set()

    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.01)
    monkeypatch.setattr(lease, "TRUST_SECONDS", 0)
    monkeypatch.setattr(lease.Lease, "write", cancel_meanwhile)

    def work(journal):
        with journal.holding(target / ".facetflow", target):
            landed.wait()
            for _ in range(3000):
                time.sleep(0.01)
                journal.check()

    with pytest.raises(ff.JobError, match="cancelled"):
        work(Journal())
    assert ff.status(target.url).state == "stopped"
