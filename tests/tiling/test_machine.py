"""The limits of a container or a batch system are honoured."""

import psutil
import pytest
from dask.system import cpu_count
from distributed.system import memory_limit

from facetflow.tiling import machine


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """Return a function that writes the files of cgroups, on a machine with 8 cores."""
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: range(8), raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_the_limits_are_those_that_dask_finds():
    assert (machine.usable_cores(), machine.usable_memory()) == (cpu_count(), memory_limit())


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 8),
        ({"membership": "0::/", "cpu.max": "max 100000"}, 8),
        ({"membership": "0::/", "cpu.max": "1600000 100000"}, 8),
        ({"membership": "0::/job", "job/cpu.max": "250000 100000"}, 3),
        ({"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 8),
        ({"cpu,cpuacct/cpu.cfs_quota_us": 50000, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 1),
    ],
)
def test_a_quota_of_cores(limit, files, cores):
    limit(files)
    assert machine.usable_cores() == cores


@pytest.mark.parametrize("name", ["memory.max", "memory.high", "memory/memory.limit_in_bytes"])
def test_a_limit_of_memory(limit, name):
    limit({"memory.max": "max", "memory.low": 0})
    assert machine.usable_memory() > 2**28
    limit({name: 2**28})
    assert machine.usable_memory() == 2**28


@pytest.mark.parametrize(
    ("membership", "name"),
    [
        ("0::/slurm/job/task", "slurm/job/memory.max"),
        ("4:memory:/slurm/job/task\n0::/", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_job_holds_for_its_tasks(limit, membership, name):
    limit({"membership": membership, name: 2**28, name.replace("job", "other"): 2**20})
    assert machine.usable_memory() == 2**28


def test_a_limit_of_resident_memory(limit, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", {resource.RLIMIT_RSS: (2**20, 2**27)}.get)
    assert machine.usable_memory() == 2**27
