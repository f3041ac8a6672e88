"""A fault at any storage call ends in an error or the right result, and a rerun mends it."""

import errno
import os
import random
import re
import shutil
import threading
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import facetflow as ff
from facetflow.io import checksums, local_files, retries
from facetflow.io.locations import Location
from facetflow.io.store import lease
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.runner import execute
from facetflow.jobs.spec import JobSpec
from tests.jobs.test_resume import stop_after
from tests.support import assert_close, hills, same, write_zarr

IMAGE = hills((40, 260)).astype("f4")  # Wide enough for a pyramid.
IMAGE[15:23, 18:86] = IMAGE[5, 200] = np.nan  # The larger void needs two subdomains.
RESUMED = "resumed.zarr"  # This job starts with a finished tile, whose checksum it must check.
# Each call, with a function that returns the path that it works on.
CALLS = {
    (os, "replace"): lambda source, target: target,
    (os, "fsync"): lambda descriptor: os.readlink(f"/proc/self/fd/{descriptor}"),  # noqa: PTH115
    (local_files, "remove"): str,
    (local_files, "walk"): lambda folder, prefix="": folder,
    (local_files, "holds"): lambda path, content: path,
    (checksums, "checksum_of_file"): str,
    (Location, "read"): str,
    (Location, "write"): lambda location, *_, **__: location,
}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux"),
]


@dataclass
class Job:
    operation: str
    source: Path
    name: str
    overwrite: bool
    start: Path  # What the target's folder holds before the job.

    def fresh_folder(self):
        folder = self.start.with_name("run")
        shutil.rmtree(folder, ignore_errors=True)
        return shutil.copytree(self.start, folder)

    def run(self, folder):
        options = JobOptions(tile=128, workers=1, progress=False, overwrite=self.overwrite)
        spec = JobSpec.of(Pipeline.of(self.operation), self.source, folder / self.name, options)
        execute(spec, options.progress)

    def assert_right(self, folder):
        stored = ff.open(folder / self.name).values
        if self.operation == "fill":
            assert_close(stored, self.expected, 0.2 * 200)  # Twice the tolerance.
        else:
            same(stored, self.expected)
        assert ff.verify(folder / self.name, workers=1)

    def rerun(self, folder):
        try:
            self.run(folder)
        except FileExistsError as error:
            if "holds a finished result" not in str(error):
                raise
        self.assert_right(folder)
        assert [each.name for each in folder.iterdir()] == [self.name]
        assert not [*folder.rglob(".facetflow"), *folder.rglob("*.partial")]


@pytest.fixture(
    params=[
        ("relax", "out.ome.zarr", False),
        ("relax", "out.zarr", True),
        ("fill", "out.zarr", False),
        ("relax", "out.tif", True),
        ("relax", RESUMED, False),
    ],
    ids=str,
)
def job(request, tmp_path, monkeypatch, small_cells, only_subdomains):
    monkeypatch.setattr(retries, "PAUSES", [])
    monkeypatch.setattr(lease, "POLL_SECONDS", 0)
    monkeypatch.setattr(lease, "RENEW_SECONDS", 1000)
    monkeypatch.setattr(lease._Holder, "job_is_running", lambda _: False)
    operation, name, overwrite = request.param
    image = IMAGE if name.endswith(".ome.zarr") else IMAGE[:32, :130]
    source = write_zarr(tmp_path / "in.zarr", image, 128)
    job = Job(operation, source, name, overwrite, tmp_path / "start")
    job.start.mkdir()
    job.expected = getattr(ff, operation)(image)["image"].values
    if overwrite:
        ff.save(ff.relax(np.ones((9, 9))), job.start / name)
    if name == RESUMED:
        stop_after(1, (operation, source, job.start / name), tile=128)
    return job


def intercept(patch, folder, hook):
    """Have `hook(kind, call, arguments)` make each storage call on a path in the folder.

    Threads make their calls in turn, so that a hook sees the folder at one instant.
    """
    one_at_a_time = threading.RLock()

    def wrap(name, original, path_of):
        def wrapper(*arguments, **options):
            path = str(path_of(*arguments, **options))
            if not path.startswith(str(folder)):
                return original(*arguments, **options)
            kind = name, re.sub(r"[0-9a-f]{8,}|\d+", "N", path.removeprefix(str(folder)))
            with one_at_a_time:
                return hook(kind, lambda: original(*arguments, **options), arguments)

        return wrapper

    for (owner, name), path_of in CALLS.items():
        patch.setattr(owner, name, wrap(name, getattr(owner, name), path_of))


def one_call_of_each_kind(job, seed):
    counts, folder = defaultdict(int), job.fresh_folder()

    def count(kind, call, arguments):
        counts[kind] += 1
        return call()

    with pytest.MonkeyPatch.context() as patch:
        intercept(patch, folder, count)
        job.run(folder)
    unused = {name for _, name in CALLS} - {name for name, _ in counts}
    assert unused == (set() if job.name == RESUMED else {"checksum_of_file"})
    assert job.operation != "fill" or any("/level-c-x/" in path for _, path in counts)
    chosen = random.Random(seed)
    return {kind: chosen.randrange(count) for kind, count in counts.items()}


def zero(path):
    Path(path).write_bytes(bytes(Path(path).stat().st_size))


def fail(call, arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


def lose_the_write(call, arguments):
    Path(arguments[0]).unlink()


def zero_the_file(call, arguments):
    zero(arguments[0])
    call()


@pytest.mark.parametrize("fault", [fail, lose_the_write, zero_the_file])
def test_a_fault_at_each_kind_of_call(fault, job):
    calls = one_call_of_each_kind(job, seed=fault.__name__)
    if fault is not fail:  # Only files that are moved into place; others are being deleted.
        calls = {k: n for k, n in calls.items() if k[0] == "replace" and "/lease-N/" not in k[1]}
    failures = 0
    for chosen, number in calls.items():
        folder, countdown = job.fresh_folder(), iter(range(number, -9999, -1))

        def hook(kind, call, arguments, chosen=chosen, countdown=countdown):
            return fault(call, arguments) if kind == chosen and next(countdown) == 0 else call()

        print("at", chosen, number)
        with pytest.MonkeyPatch.context() as patch:
            intercept(patch, folder, hook)
            try:
                job.run(folder)
            except (OSError, ff.InputError):
                failures += 1
            else:
                patch.undo()
                job.assert_right(folder)
        job.rerun(folder)
    harmless = job.name == RESUMED  # It writes the root's metadata again, as it was.
    assert failures > (len(calls) - harmless) / 2


def identity(status):
    return status.st_ino, status.st_mtime_ns


@pytest.mark.parametrize("power_cut", [False, True])
def test_a_kill_at_each_kind_of_call(power_cut, job, tmp_path):
    """A copy of the folder is what a kill would leave. A power cut also ruins unflushed files."""
    calls = one_call_of_each_kind(job, seed=power_cut)
    calls = {kind: n for kind, n in calls.items() if kind[0] in ("replace", "remove", "fsync")}
    folder, chance, states = job.fresh_folder(), random.Random(0), {}
    flushed = {identity(each.stat()) for each in folder.rglob("*")}

    def hook(kind, call, arguments):
        calls[kind] = calls.get(kind, -1) - 1
        if calls[kind] == -1:
            states[kind] = state = shutil.copytree(folder, tmp_path / f"state-{len(states)}")
            # Another thread may have begun a file since the copy was made.
            copied = (folder / each.relative_to(state) for each in state.rglob("*"))
            files = sorted(each for each in copied if each.is_file() and power_cut)
            for file in (each for each in files if identity(each.stat()) not in flushed):
                chance.choice([zero, Path.unlink, str, str])(state / file.relative_to(folder))
        if kind[0] == "fsync":
            flushed.add(identity(os.fstat(arguments[0])))
        return call()

    with pytest.MonkeyPatch.context() as patch:
        intercept(patch, folder, hook)
        job.run(folder)
    assert len(states) > 10
    for kind, state in states.items():
        print("at", kind, state)
        job.rerun(state)
    assert all(identity(each.stat()) in flushed for each in folder.rglob("*") if each.is_file())
