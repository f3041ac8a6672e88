"""Every kind of store takes a whole job. The real servers are tried where they are installed."""

import base64
import contextlib
import getpass
import os
import shutil
import subprocess

import fsspec
import numpy as np
import pytest
import s3fs
import xarray as xr

import facetflow as ff
from facetflow.io import globs
from facetflow.io.locations import Location
from facetflow.io.store import large_files, lease
from tests import servers
from tests.jobs.test_resume import IMAGE, STEPS, stop_after
from tests.jobs.test_submission import ended
from tests.support import same, write_tiff

pytestmark = pytest.mark.slow


def program(name):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    return shutil.which(name, path=path) or pytest.skip(f"{name} is not installed")


@contextlib.contextmanager
def limited_s3(port, conditions):
    with servers.serve(servers.limited_s3, f"{port} {conditions}", servers.NEVER) as address:
        yield f"s3://bucket/{conditions}", {"endpoint_url": f"http://{address}"}


@contextlib.contextmanager
def seaweedfs(folder):
    ports = {
        f"{each}.port{kind}": servers.free_port()
        for each in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    command = [program("weed"), "server", "-s3", f"-dir={folder}", "-ip=127.0.0.1"]
    command += ["-ip.bind=127.0.0.1", "-master.volumeSizeLimitMB=64", "-volume.max=100"]
    command += ["-master.telemetry=false", "-s3.port.iceberg=0", "-volume.minFreeSpace=0"]
    command += [f"-{name}={port}" for name, port in ports.items()]
    with servers.listening(command, ports["s3.port"], cwd=folder):
        options = {"endpoint_url": f"http://127.0.0.1:{ports['s3.port']}"}
        s3fs.S3FileSystem(**options).mkdir("bucket")
        yield "s3://bucket", options


@contextlib.contextmanager
def azurite(folder):
    pytest.importorskip("adlfs")
    port, key = servers.free_port(), base64.b64encode(b"dummy-key").decode()
    command = [program("azurite-blob"), "--blobHost", "127.0.0.1", "--blobPort", port]
    command += ["--location", folder, "--skipApiVersionCheck", "--disableTelemetry"]
    with servers.listening(command, port, env=os.environ | {"AZURITE_ACCOUNTS": f"dummy:{key}"}):
        address = f"BlobEndpoint=http://127.0.0.1:{port}/dummy"
        options = {"connection_string": f"AccountName=dummy;AccountKey={key};{address}"}
        fsspec.filesystem("az", **options).mkdir("container")
        yield "az://container", options


@contextlib.contextmanager
def openssh(folder):
    command, port = [program("sshd"), "-D", "-f", os.devnull], servers.free_port()
    if os.geteuid() == 0 and not os.path.isdir("/run/sshd"):  # noqa: PTH112
        pytest.skip("sshd needs the folder /run/sshd")
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / name], check=True)
    settings = [f"ListenAddress 127.0.0.1:{port}", f"HostKey {folder}/host", "PidFile none"]
    settings += [f"AuthorizedKeysFile {folder}/user.pub", "StrictModes no"]
    settings += ["PasswordAuthentication no", "Subsystem sftp internal-sftp"]
    with servers.listening([*command, *(f"-o{each}" for each in settings)], port):
        (folder / "data").mkdir()
        options = {
            "key_filename": str(folder / "user"),
            "look_for_keys": False,
            "allow_agent": False,
        }
        yield f"sftp://{getpass.getuser()}@127.0.0.1:{port}{folder}/data", options


@pytest.fixture(
    scope="module", params=["refuses", "ignores", "is-terse", seaweedfs, azurite, openssh]
)
def store(request, tmp_path_factory):
    """The URL of an empty folder, and its storage options."""
    if isinstance(request.param, str):
        server = limited_s3(request.getfixturevalue("s3_port"), request.param)
    else:
        server = request.param(tmp_path_factory.mktemp("server"))
    with server as found:
        yield found


def test_a_job_that_is_interrupted_and_submitted(store, scheduler):
    root, options = store[0], {"storage_options": store[1]}
    ff.save(xr.DataArray(IMAGE), f"{root}/in.zarr", chunks=32, shards=64, **options)
    stop_after(3, job := (STEPS, f"{root}/in.zarr", f"{root}/out.zarr"), tile=64, **options)
    assert ff.status(job[2], **options).state == "stopped"
    ff.submit(*job, scheduler=scheduler, **options)
    assert ended(job[2], **options).state == "finished"
    assert ff.verify(job[2], **options)
    same(ff.open(job[2], **options), ff.relax(IMAGE)["image"])


def test_a_solve_to_a_cog_of_several_parts(store, tmp_path, monkeypatch):
    monkeypatch.setattr(large_files, "LEAST_PART", 5 * 2**20)
    image = np.random.default_rng(0).random((1500, 1400), "f4")
    image[700:704, 100:1300] = np.nan
    source, folder = write_tiff(tmp_path / "in.tif", image), Location.of(*store) / "cogs"
    ff.run("fill", source, url := f"{store[0]}/cogs/out.tif", storage_options=store[1])
    ff.run("fill", source, tmp_path / "out.tif")
    assert (folder / "out.tif").read() == (tmp_path / "out.tif").read_bytes()
    # SeaweedFS lists an empty folder for a while.
    assert list(folder.file_names() if folder.scheme == "s3" else folder.children()) == ["out.tif"]
    assert ff.verify(url, storage_options=store[1])


def test_the_lease_has_one_holder(store):
    target = Location.of(*store) / "held.zarr"
    first = lease.acquire(target / ".facetflow", target)
    with pytest.raises(FileExistsError, match="another job"):
        lease.acquire(target / ".facetflow", target)
    first.write(target / "a", b"first")
    second = lease.acquire(target / ".facetflow", target, by_force=True)
    with pytest.raises(lease.LostLeaseError):
        first.write(target / "a", b"late")
    second.release()
    assert (target / "a").read() == b"first"


def test_globs_match_as_on_a_disk(store, tmp_path):
    there, here = Location.of(*store) / "globs", Location.of(tmp_path)
    for name in ["a1.tif", "b.tif", ".c.tif", "x/a2.tif", "x/y/a3.tif", "x/.z/a4.tif", "w/a.txt"]:
        (there / name).write(b"1")
        (here / name).write(b"1")
    for pattern in ["*.tif", "*/*.tif", "**/a?.tif", "x/**/*.tif", "[ab]*", "*/y/*", "x/.z/*"]:
        assert dict(globs.matches(there, pattern)) == dict(globs.matches(here, pattern)) != {}
