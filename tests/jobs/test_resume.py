"""However a job is broken off, the same call ends with the bits of an unbroken run."""

import errno
import json
import multiprocessing
import os
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster, Security

import facetflow as ff
from facetflow.compat.digests import EarlierIdentity
from facetflow.errors import JobError
from facetflow.io import local_files, retries
from facetflow.jobs import runner
from tests.conftest import dask_processes
from tests.recording import RecordingExecutor, objects_written
from tests.stripes import ground, stripes
from tests.support import same, scene, snapshot, start_python, write_zarr

STEPS = [{"op": "relax", "outputs": ["image", "error"]}]
IMAGE = scene((256, 256))
IMAGE[:32, 32:64] = np.inf  # A tile that is stored, and all missing.
TILES = 64


@pytest.fixture
def job(tmp_path):
    return STEPS, write_zarr(tmp_path / "in.zarr", IMAGE), tmp_path / "out.zarr"


def assert_finished(target, image=IMAGE):
    stored = xr.open_zarr(target)
    assert stored.facetflow_finished
    for name, values in ff.relax(image, outputs=["image", "error"]).items():
        same(stored[name], values)
    assert not [*target.rglob("*.partial"), *target.glob(".facetflow")]


def records(target):
    return list(target.glob(".facetflow/done/*/*"))


def wait_for_records(target, count=3):
    deadline = time.monotonic() + 100
    while len(records(target)) < count:
        assert time.monotonic() < deadline
        time.sleep(0.002)


def break_off(job, after=21, failure=errno.ENOSPC, **options):
    """Run until so many writes are made; an odd number falls between a tile's two outputs."""
    writes = iter(range(after))

    def fail(path):
        if next(writes, None) is None:
            raise OSError(failure, os.strerror(failure))

    with (
        objects_written(Path(job[2]).parent, before=fail),
        pytest.raises(OSError, match=os.strerror(failure)),
    ):
        ff.run(*job, **{"tile": 32, "workers": 1} | options)


def stop_after(tiles, job, **options):
    """Stop a job on any storage once so many tiles are done."""
    countdown = iter(range(tiles))

    def stop(progress):
        if progress.stage == "computing tiles" and next(countdown, None) is None:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        ff.run(*job, **{"tile": 32, "workers": 1, "progress": stop} | options)


def with_earlier_digest(patch, **changes):
    """Have jobs begin under the digest of result format 2, or one that covered less."""
    patch.setattr(runner, "inputs_digest", lambda job: replace(EarlierIdentity.of(job), **changes))
    patch.setattr(runner, "digest_of", EarlierIdentity.digest)


def test_finished_tiles_are_not_redone_and_changed_settings_are_refused(job, capsys):
    break_off(job)
    done, before = len(records(job[2])), snapshot(job[2])
    assert done == 11  # Ten with two outputs each, and the empty one.
    for steps, options in [([{**STEPS[0], "window": 5}], {}), (STEPS, {"nodata": 0})]:
        with pytest.raises(FileExistsError, match="other settings"):
            ff.run(steps, *job[1:], **options)
    assert snapshot(job[2]) == before
    ff.run(*job, executor := RecordingExecutor(3), memory="3GB")
    assert len(executor.tiles) == TILES - done
    assert "Resuming: 11 tiles" in capsys.readouterr().err
    assert_finished(job[2])


@pytest.mark.parametrize("name", ["destripe", "background"])
def test_fitted_patches_are_not_fitted_again(name, tmp_path, monkeypatch):
    image = ground((100, 120)) + 5 * stripes((100, 120), 0)
    expected = getattr(ff, name)(image)["image"]
    job = name, write_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"
    stop_after(2, job)
    monkeypatch.delattr("facetflow.outofcore.patches._answer")
    same(ff.run(*job, tile=32)["image"], expected)
    assert (expected != image).any()


def test_a_changed_source_is_refused(job):
    break_off(job)
    zarr.open_array(job[1] / "height")[0, 0] = 5
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*job)
    assert_finished(ff.run(*job, overwrite=True) and job[2], ff.open(job[1]).values)


def test_changed_weights_are_refused(job, tmp_path):
    weights = write_zarr(tmp_path / "weights.zarr", np.ones(IMAGE.shape))
    job = [{"op": "smooth", "weights": str(weights)}], *job[1:]
    break_off(job, after=12)
    assert records(job[2])
    zarr.open_array(weights / "height")[0, 0] = 5
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*job)


@pytest.mark.parametrize("layout", [{"chunk": 16}, {"zarr_format": 2}])
def test_cut_files_are_mended(layout, job):
    break_off(job, **layout)
    for path in [*job[2].glob("image/c/[01]/*"), *job[2].glob("image/[01].*")]:
        os.truncate(path, 10)
    ff.run(*job, **layout)
    assert_finished(job[2])


def test_a_corrupt_source_chunk_is_named(job, refusal):
    chunk = job[1] / "height" / "c" / "2" / "3"
    whole = chunk.read_bytes()
    chunk.write_bytes(whole[:100])
    assert f"{chunk} is damaged" in refusal("relax", *job[1:], "--tile", 128)
    assert not xr.open_zarr(job[2]).facetflow_finished


def test_a_cut_blosc_chunk_is_not_decoded(tmp_path):
    ff.save(ff.relax(IMAGE), tmp_path / "a.zarr")
    chunk = tmp_path / "a.zarr" / "image" / "c" / "0" / "0"
    os.truncate(chunk, chunk.stat().st_size - 5)
    with pytest.raises(ff.InputError, match="cut short"):
        ff.open(tmp_path / "a.zarr").compute()


def test_transient_disk_errors_are_retried(job, monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", [0.001] * 5)
    random, put = np.random.default_rng(0), local_files.write

    def flaky(*arguments, **options):
        if random.random() < 0.1:
            raise OSError(errno.ESTALE, "stale handle")
        put(*arguments, **options)

    monkeypatch.setattr(local_files, "write", flaky)
    ff.run(*job, tile=32)
    assert_finished(job[2])


def run_when_ready(job, ready, most_bytes=None):
    if most_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    ready.set()
    ff.run(*job, tile=64 if most_bytes else 32, chunk=16, progress=False)


@pytest.fixture(scope="module")
def start():
    """Start a job in a process that has its imports behind it, and return once it begins."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "tests.jobs.warm_up"])

    def start(job, *arguments):
        process = context.Process(
            target=run_when_ready, args=(job, ready := context.Event(), *arguments)
        )
        process.start()
        assert ready.wait(100)
        return process

    return start


@pytest.mark.slow
def test_killed_at_random_moments_twenty_times(job, start, tmp_path):
    process, started = start(job), time.monotonic()
    process.join()
    duration, random, kills = time.monotonic() - started, np.random.default_rng(0), 0
    for number in range(100):
        target = tmp_path / f"{number}.zarr"
        while (
            not (target / "zarr.json").exists()
            or not json.loads((target / "zarr.json").read_text())["attributes"][
                "facetflow_finished"
            ]
        ):
            process = start((*job[:2], target))
            process.join(random.uniform(0, 0.7 * duration) if kills < 20 else None)
            process.kill()
            process.join()
            assert process.exitcode in (0, -signal.SIGKILL)
            kills += process.exitcode != 0
        xr.testing.assert_equal(xr.open_zarr(target), xr.open_zarr(job[2]))
        if kills >= 20:
            break
    assert kills >= 20
    assert_finished(job[2])


@pytest.mark.slow
def test_writes_that_the_system_refuses(job, start):
    process = start(job, 12_000)  # Room for the metadata, and not for a shard.
    process.join()
    assert process.exitcode == 1
    assert not xr.open_zarr(job[2]).facetflow_finished
    ff.run(*job)
    assert_finished(job[2])


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_command_resumes_and_keeps_a_second_one_out(
    interrupt, job, refusal, command
):
    arguments = "relax", *job[1:], "--outputs", "image,error", "--tile", 16
    process = start_python("import facetflow.cli as c; raise SystemExit(c.script())", *arguments)
    wait_for_records(job[2])
    process.send_signal(signal.SIGSTOP)  # So that it cannot finish meanwhile.
    assert "another job is writing" in refusal(*arguments, "--overwrite")
    process.send_signal(interrupt)
    process.send_signal(signal.SIGCONT)
    errors = process.communicate(timeout=100)[1]
    assert process.returncode == 130
    assert errors.endswith("the same command finishes the job\n")
    assert "Resuming" in command(*arguments).err
    assert_finished(job[2])


@pytest.mark.slow
def test_a_killed_worker_and_then_a_killed_scheduler(job, tmp_path):
    with (
        dask_processes(tmp_path) as (address, (scheduler, worker, _)),
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(ff.run, *job, tile=16, scheduler=tmp_path / "scheduler.json")
        wait_for_records(job[2])
        worker.kill()
        assert not running.done()
        running.result(timeout=200)
        assert_finished(job[2])

        running = pool.submit(
            ff.run, *job[:2], again := tmp_path / "b.zarr", tile=16, scheduler=address
        )
        wait_for_records(again)
        scheduler.kill()
        with pytest.raises(JobError, match="scheduler is gone"):
            running.result(timeout=200)
    ff.run(*job[:2], again)
    assert_finished(again)


@pytest.mark.parametrize(
    ("change", "undo", "message"),
    [
        (
            "facetflow.__version__ += '.x'",
            "facetflow.__version__ = facetflow.version.__version__",
            "install",
        ),
        (
            "L.kept, L.read = L.read, lambda _: None",
            "L.read = L.kept",
            "storage that all workers share",
        ),
    ],
)
def test_unfit_workers_are_refused_up_front(change, undo, message, job, scheduler):
    imports = "import facetflow; from facetflow.io.locations import Location as L; "
    with Client(scheduler, set_as_default=False) as client:
        client.run(lambda code: exec(code, {}), imports + change)
        try:
            with pytest.raises(ff.InputError, match=message):
                ff.run(*job, client)
        finally:
            client.run(lambda code: exec(code, {}), imports + undo)
    assert not job[2].exists()


def test_dasks_tls_settings_are_honoured(job, tmp_path):
    security = Security.temporary()
    for name in ("tls_ca_file", "tls_client_cert", "tls_client_key"):
        (tmp_path / name).write_text(getattr(security, name))
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://"}
    with LocalCluster(n_workers=1, processes=False, security=security, **settings) as cluster:
        arguments = (
            "relax",
            *job[1:],
            "--outputs",
            "image,error",
            "--scheduler",
            cluster.scheduler_address,
        )
        process = start_python(
            "import facetflow.cli as c; raise SystemExit(c.main())",
            *arguments,
            DASK_DISTRIBUTED__COMM__TLS__CA_FILE=tmp_path / "tls_ca_file",
            DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=tmp_path / "tls_client_cert",
            DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY=tmp_path / "tls_client_key",
        )
        errors = process.communicate(timeout=100)[1]
    assert process.returncode == 0, errors
    assert_finished(job[2])


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_overwrite_restarts_a_job_once_and_then_resumes_its_own_work(name, job, capsys):
    job = *job[:2], job[2].with_name(name)
    ff.run("relax", *job[1:])
    for options, resumes in [({}, False), ({}, True), ({"tile": 16}, False), ({"tile": 16}, True)]:
        break_off(job, overwrite=True, **options)
        assert ("Resuming" in capsys.readouterr().err) == resumes
    same(ff.run(*job, overwrite=True, tile=64)["image"], ff.relax(IMAGE)["image"])


def test_overwrite_restarts_a_job_that_was_begun_without_it(job, capsys):
    break_off(job)
    ff.run(*job, tile=32, overwrite=True)
    assert "Resuming" not in capsys.readouterr().err
