"""`submit`, `status` and `cancel`, with a real scheduler and worker processes."""

import contextlib
import importlib
import json
import os
import signal
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from distributed import Client, LocalCluster

import facetflow as ff
from facetflow.cli import main
from facetflow.operations.declaration import Operation, Output
from tests.conftest import dask_processes
from tests.jobs.test_elastic import LOOPBACK
from tests.ome_zarr import counts, write_plate
from tests.support import finish, hills, same, scene, snapshot, start_python, write_tiff, write_zarr

IMAGE = scene((256, 128))
TILE, HELD_ROW = 32, 128


def doubling(folder):
    """A step that logs its tiles. From `HELD_ROW` on, it waits or fails while files say so."""

    @dataclass(frozen=True, kw_only=True)
    class Doubling(Operation):
        name, halo, copies = "doubling", 0, 1
        variables = {"image": Output("twice the image", default=True)}

        def block(self, plane, origin, state):
            if origin.row >= HELD_ROW and (folder / "fail").exists():
                raise RuntimeError((folder / "fail").read_text())
            if origin.row >= HELD_ROW:
                time.sleep(0.5 * (folder / "slow").exists())
                while (folder / "hold").exists():
                    time.sleep(0.05)
            with (folder / "tiles").open("a") as log:
                print(origin, file=log)
            return {"image": 2 * plane}

    return [Doubling()]


@pytest.fixture
def job(tmp_path):
    yield doubling(tmp_path), write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"
    (tmp_path / "hold").unlink(missing_ok=True)


def until(target, condition, **options):
    deadline = time.monotonic() + 120
    while not condition(found := ff.status(target, **options)):
        assert found.state == "running", found
        assert time.monotonic() < deadline, found
        time.sleep(0.1)
    return found


def ended(target, **options):
    return until(target, lambda found: found.state != "running", **options)


def under_way(found):
    return found.stage == "computing tiles" and 0 < (found.share_done or 0) < 1


def assert_doubled(target):
    assert ended(target).state == "finished"
    assert ff.verify(target)
    same(ff.open(target), 2 * IMAGE)


def driver(target):
    return json.loads((target / ".facetflow/lease").read_text())["pid"]


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.ome.tif"])
def test_a_submitted_job_stores_what_a_local_run_does(name, scheduler, command, tmp_path):
    image = hills()
    image[50:70, 60:90] = np.nan
    source = write_zarr(tmp_path / "in.zarr", image)
    for folder in ("here", "there"):
        (tmp_path / folder).mkdir()
    command("run", "fill", source, tmp_path / "here" / name, "--tile", 64)
    target = tmp_path / "there" / name
    command("submit", "fill", source, target, "--tile", 64, "--scheduler", scheduler)
    assert json.loads(command("status", target, "--watch", "--json").out)["state"] == "finished"
    same(ff.open(target), ff.open(tmp_path / "here" / name))
    assert ff.verify(target)
    listed = [
        sorted(f.relative_to(tmp_path / e) for f in (tmp_path / e).rglob("*"))
        for e in ("here", "there")
    ]
    assert listed[0] == listed[1]


def test_a_plate(scheduler, tmp_path):
    fields = {"A/1/0": counts((20, 30)), "B/2/0": counts((20, 30), 1)}
    write_plate(source := tmp_path / "in.zarr", fields)
    ff.submit("relax", source, target := tmp_path / "out.ome.zarr", scheduler=scheduler)
    assert ended(target).state == "finished"
    expected = ff.run("relax", source, tmp_path / "local.ome.zarr")
    for path in fields:
        same(ff.open(target / path), expected[path]["image"])


def test_cancel_stops_the_workers_and_the_same_call_resumes(job, scheduler, tmp_path):
    (tmp_path / "slow").touch()
    ff.submit(*job, scheduler=scheduler, tile=TILE)
    found = until(target := job[2], under_way)
    assert found.pixels_per_second > 0
    assert found.seconds_left > 0
    with pytest.raises(FileExistsError, match="another job"):
        ff.submit(*job, scheduler=scheduler, tile=TILE)
    with pytest.raises(FileExistsError, match="another job"):
        ff.run(*job, tile=TILE)
    with pytest.raises(ff.InputError, match="a job is writing it"):
        ff.verify(target)
    assert (ff.cancel(target).state, ff.status(target).seconds_left) == ("stopped", None)
    stored, kept = snapshot(target), len(list(target.glob(".facetflow/done/*/*")))
    with Client(scheduler, set_as_default=False) as client:
        deadline = time.monotonic() + 60
        while any(client.run(lambda dask_worker: len(dask_worker.active_keys)).values()):
            assert time.monotonic() < deadline
            time.sleep(0.1)
    assert snapshot(target) == stored
    for name in ("slow", "tiles"):
        (tmp_path / name).unlink()
    ff.submit(*job, scheduler=scheduler, tile=TILE)
    assert_doubled(target)
    assert 0 < kept == IMAGE.size // TILE**2 - len((tmp_path / "tiles").read_text().splitlines())


def test_a_job_that_was_not_submitted_is_followed_and_cancelled_too(job, tmp_path):
    (tmp_path / "hold").touch()
    with ThreadPoolExecutor() as pool:
        running = pool.submit(ff.run, *job, tile=TILE, workers=1, progress=False)
        try:
            while not (tmp_path / "tiles").exists():
                assert not running.done(), running.result()
                time.sleep(0.05)
            until(job[2], under_way)
            assert "cancelled" in ff.cancel(job[2]).message
        finally:
            (tmp_path / "hold").unlink()
        with pytest.raises(ff.JobError, match="cancelled"):
            running.result()
    assert ff.status(job[2]).state == "stopped"
    ff.run(*job)
    assert_doubled(job[2])


def test_a_failure_is_reported_without_credentials(job, scheduler, tmp_path, capsys):
    secret = os.environ["AWS_SECRET_ACCESS_KEY"]
    (tmp_path / "fail").write_text(f"no luck with {secret} at https://me:hunter2@host/a?sig=abc")
    ff.submit(*job, scheduler=scheduler, tile=TILE)
    found = ended(target := job[2])
    assert (found.state, found.stage) == ("failed", "computing tiles")
    assert "no luck" in found.message
    stored = b"".join(each.read_bytes() for each in target.rglob("*") if each.is_file())
    assert not any(each.encode() in stored for each in (secret, "hunter2", "sig=abc"))
    assert main(["status", str(target), "--watch"]) == 1
    assert "no luck" in capsys.readouterr().out
    (tmp_path / "fail").unlink()
    ff.submit(*job, scheduler=scheduler, tile=TILE)
    assert_doubled(target)


def test_the_warnings_of_a_job_outlast_it(scheduler, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", hills())
    with pytest.warns(ff.AdviceWarning) as given:
        ff.run("decompose", source, tmp_path / "local.zarr")
    ff.submit("decompose", source, target := tmp_path / "out.zarr", scheduler=scheduler)
    assert set(ended(target).warnings) == {str(each.message) for each in given}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": "absent.zarr"}, "does not exist"),
        ({"pipeline": "nothing"}, "nothing"),
        ({"memory": "10MB"}, "memory"),
        ({"region": "900:999,0:9"}, "region"),
        ({"target": "memory://out.zarr"}, "only in this process"),
        ({"scheduler": None}, "needs one cluster"),
    ],
)
def test_submit_refuses_before_it_hands_over(change, message, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = write_zarr(tmp_path / "in.zarr", IMAGE)
    given = {"pipeline": "relax", "source": source, "target": "out.zarr", "scheduler": scheduler}
    with pytest.raises(ff.InputError, match=message):
        ff.submit(**given | change)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("where", ["m_12:00.tif", "zip://m.tif::masks.zip"])
def test_a_relative_path_starts_where_the_job_was_submitted(
    where, scheduler, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_tiff(tmp_path / "m_12:00.tif", (mask := IMAGE > 100).astype("u1"))
    with zipfile.ZipFile("masks.zip", "w") as archive:
        archive.write("m_12:00.tif", "m.tif")
    source, steps = write_tiff(tmp_path / "in.tif", IMAGE), [{"op": "relax", "where": where}]
    ff.submit(steps, source, "out.zarr", scheduler=scheduler)
    assert ended("out.zarr").state == "finished"
    same(ff.open("out.zarr"), ff.relax(IMAGE, where=mask)["image"])


def test_a_job_that_a_worker_cannot_load_has_failed(job, scheduler, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def twice(plane): return 2 * plane")
    monkeypatch.syspath_prepend(tmp_path)
    twice = importlib.import_module("only_here").twice
    with contextlib.suppress(ff.JobError):  # It raises the failure too, if that comes soon enough.
        ff.submit([ff.step(lambda plane: twice(plane), halo=0)], *job[1:], scheduler=scheduler)
    found = ended(job[2])
    assert (found.state, "only_here" in found.message) == ("failed", True)


def test_a_job_in_the_queue_keeps_others_away_and_leaves_an_earlier_result(job):
    with LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster:
        ff.submit(*job, cluster)
        with pytest.raises(FileExistsError, match="another job was submitted"):
            ff.run("relax", *job[1:])
        ff.run(*job)
        before = snapshot(job[2])
        assert ff.submit("relax", *job[1:], cluster, overwrite=True).state == "running"
        assert ff.cancel(job[2]).state == "finished"
        assert snapshot(job[2]) == before


def test_an_earlier_versions_job_in_a_solve_is_stopped(tmp_path):
    (tmp_path / "out.zarr/.facetflow/scratch-0").mkdir(parents=True)
    assert ff.status(tmp_path / "out.zarr").state == "stopped"


def test_what_no_job_wrote_has_no_status(refusal, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", IMAGE)
    before = snapshot(tmp_path)
    for name in ("status", "cancel"):
        assert "no job has written" in refusal(name, tmp_path / "absent.zarr")
        assert "not a facetflow result" in refusal(name, source)
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_a_job_outlives_its_client_and_the_worker_that_drives_it(job, tmp_path):
    (tmp_path / "hold").touch()
    code = f"""
import pathlib, facetflow as ff, tests.jobs.test_submission as here
folder = pathlib.Path({str(tmp_path)!r})
ff.submit(here.doubling(folder), folder / "in.zarr", folder / "out.zarr", tile={TILE},
          scheduler=folder / "scheduler.json")
"""
    with dask_processes(tmp_path) as (_, processes):
        finish(start_python(code))
        until(target := job[2], under_way)
        first = driver(target)
        assert first in [each.pid for each in processes[1:]]
        os.kill(first, signal.SIGKILL)
        assert "waits for another" in until(target, lambda found: found.message).message
        (tmp_path / "hold").unlink()  # One thread is left.
        assert_doubled(target)


@pytest.mark.slow
def test_a_job_waits_for_the_first_worker_of_an_adaptive_cluster(job, capsys):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        assert ff.submit(*job, cluster, tile=TILE).stage == "waiting for a worker"
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=2)
        assert_doubled(job[2])


@pytest.mark.slow
def test_a_job_that_is_cancelled_in_the_queue_never_begins(job, tmp_path):
    with LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster:
        ff.submit(*job, cluster, tile=TILE)
        assert ff.cancel(job[2]).state == "stopped"
        cluster.scale(1)
        while cluster.scheduler.tasks:
            time.sleep(0.1)
        assert (ff.status(job[2]).state, (tmp_path / "tiles").exists()) == ("stopped", False)


@pytest.mark.slow
def test_a_job_outlives_a_worker_that_retires(job, tmp_path):
    (tmp_path / "hold").touch()
    with dask_processes(tmp_path) as (address, _), Client(address, set_as_default=False) as client:
        ff.submit(*job, client, tile=TILE)
        until(target := job[2], under_way)
        first = driver(target)
        retiring = [worker for worker, pid in client.run(os.getpid).items() if pid == first]
        (tmp_path / "slow").touch()
        (tmp_path / "hold").unlink()
        client.retire_workers(retiring, close_workers=True)
        assert_doubled(target)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a terminal and SIGHUP")
@pytest.mark.slow
def test_a_job_goes_on_when_its_terminal_is_closed(tmp_path):
    import pty
    import subprocess

    image = scene((1024, 1024))
    job = "relax", write_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr", "--tile", "32"
    outer, inner = pty.openpty()
    command = [sys.executable, "-m", "facetflow", "run", *job]
    with subprocess.Popen(command, stdin=inner, stdout=inner, stderr=inner) as process:
        os.close(inner)
        while b"computing" not in os.read(outer, 4096):
            pass
        os.close(outer)
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 0
    same(ff.open(job[2]), ff.relax(image)["image"])
