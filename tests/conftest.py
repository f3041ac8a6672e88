import contextlib
import gc
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import s3fs
from distributed import Client
from hypothesis import HealthCheck, settings

import facetflow as ff
from facetflow.api import evaluation
from facetflow.cli import main
from facetflow.operations import OPERATIONS
from facetflow.operations.catalogue import fill
from facetflow.outofcore import cells, hierarchy, separate
from tests import servers

# No test may find real credentials, or look for them on the network.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ |= {
    "AWS_ACCESS_KEY_ID": "dummy-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
    "NO_PROXY": "127.0.0.1",
}

# With their instruments at work, the idle clusters of the tests would take half a core.
os.environ |= {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
}

# In the background of a script this is ignored, and so it would be in the jobs that tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Searching all imported libraries for garbage would take much of the tests' time.


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """tests/jobs/test_faults.py checks what is flushed. Jobs in other processes really flush."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def command(capsys):
    """Run the command in this process, and assert that it succeeds."""

    def run(*arguments):
        status = main([str(each) for each in arguments])
        said = capsys.readouterr()
        assert status == 0, said.err
        return said

    return run


@pytest.fixture
def refusal(capsys):
    """Run the command, assert that it refuses in one line, and return that line."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(each) for each in arguments])
        said = capsys.readouterr()
        assert (status, said.out, said.err.count("\n")) == (2, "", 1), said.err
        return said.err

    return run


@contextlib.contextmanager
def dask_processes(folder, workers=2, memory="0"):
    """Start `dask scheduler` and `dask worker` processes on loopback; yield address and them."""
    file = folder / "scheduler.json"
    common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", *common, "--nthreads", "1", "--no-nanny", "--memory-limit", memory]
    with (folder / "cluster.log").open("a") as log:
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *each], cwd=folder, stderr=log)
            for each in (["scheduler", *common, "--port", "0"], *[worker] * workers)
        ]
    try:
        deadline = time.monotonic() + 60
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline, "the scheduler did not start"
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
        file.unlink(missing_ok=True)


@pytest.fixture(scope="session")
def scheduler(tmp_path_factory):
    """The address of a real scheduler with two worker processes."""
    with dask_processes(tmp_path_factory.mktemp("cluster")) as (address, _):
        yield address


@pytest.fixture(scope="session")
def s3_port():
    """The port of an S3 server that has the bucket "bucket"."""
    with servers.moto() as port:
        s3fs.S3FileSystem(endpoint_url=f"http://127.0.0.1:{port}").mkdir("bucket")
        yield port


@pytest.fixture
def small_cells(monkeypatch):
    """Cells of 64 pixels, so that a small image has many, and more than one coarse level."""
    monkeypatch.setattr(cells, "SIDE", 64)
    monkeypatch.setattr(fill, "SMALL_EXTENT", 16)
    monkeypatch.setattr(evaluation, "CHUNK", 32)
    monkeypatch.setattr(separate, "MOST_PIXELS", 64 * 64)
    monkeypatch.setattr(hierarchy, "OVERLAP", 16)
    monkeypatch.setattr(hierarchy, "COARSE_SIDE", 32)


@pytest.fixture
def only_subdomains(monkeypatch):
    """No wide group is solved at once."""
    monkeypatch.setattr(separate, "MOST_PIXELS", 0)


@pytest.fixture
def no_small_groups(monkeypatch):
    """Every void is solved in scratch storage."""
    monkeypatch.setattr(fill, "SMALL_SIZE", 0)


@pytest.fixture
def namespace():
    """What the examples in docstrings and docs may use without importing it."""
    return {"ff": ff, "np": np}


@pytest.fixture
def own_registry():
    """Forget the operations that a test registers."""
    before = dict(OPERATIONS)
    yield
    OPERATIONS.clear()
    OPERATIONS.update(before)
