"""Object stores and web servers, as real servers on loopback."""

import socket
import subprocess
import sys
import time

import pytest
import s3fs
import xarray as xr

import facetflow as ff
from facetflow.io import retries
from facetflow.io.formats.gdal import reader
from tests import servers
from tests.jobs.test_resume import IMAGE, STEPS, break_off
from tests.servers import PASSWORD
from tests.support import same, scene, snapshot, write_tiff


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", [0.001] * 5)


@pytest.fixture(scope="module")
def moto():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            options = {"endpoint_url": f"http://127.0.0.1:{port}"}
            s3fs.S3FileSystem(**options).mkdir("bucket")
            ff.save(xr.DataArray(IMAGE), "s3://bucket/in.zarr", chunks=64, storage_options=options)
            yield port, options
        finally:
            server.kill()


def assert_relaxed(result):
    same(result["image"], ff.relax(IMAGE)["image"])
    assert result.facetflow_finished


def test_from_s3_to_s3_with_a_break_in_between(moto, monkeypatch, capsys):
    job, options = (STEPS, "s3://bucket/in.zarr", "s3://bucket/out.zarr"), moto[1]
    break_off(job, monkeypatch, after=7, tile=64, storage_options=options)
    assert_relaxed(ff.run(*job, storage_options=options))
    assert "Resuming: 3 tiles" in capsys.readouterr().err
    files = s3fs.S3FileSystem(**options, use_listings_cache=False)
    stored = files.cat("bucket/out.zarr", recursive=True, on_error="omit")
    assert not any(".facetflow" in name or b"dummy-" in content for name, content in stored.items())
    for target, message in [("out.zarr", "finished result"), ("in.zarr/a.zarr", "the source")]:
        with pytest.raises(FileExistsError, match=message):
            ff.run(*job[:2], f"s3://bucket/{target}", storage_options=options)
    assert list(ff.run(["relax"], *job[1:], overwrite=True, storage_options=options)) == ["image"]


def test_s3_on_a_cluster_and_a_geotiff_there(moto, scheduler, tmp_path):
    s3fs.S3FileSystem(**moto[1]).put(str(write_tiff(tmp_path / "a.tif", IMAGE)), "bucket/a.tif")
    places = "s3://bucket/a.tif", "s3://bucket/tif.zarr"
    assert_relaxed(ff.run(STEPS, *places, scheduler=scheduler, tile=128, storage_options=moto[1]))


def test_a_store_that_fails_now_and_then(moto):
    with servers.serve(servers.proxy, moto[0], failing_every=40) as address:
        options = {"endpoint_url": f"http://{address}"}
        places = "s3://bucket/in.zarr", "s3://bucket/flaky.zarr"
        assert_relaxed(ff.run(STEPS, *places, tile=128, storage_options=options))


@pytest.fixture
def website(tmp_path):
    ff.save(xr.DataArray(IMAGE), tmp_path / "in.zarr", chunks=64, shards=128)
    write_tiff(tmp_path / "in.tif", IMAGE, tiled=True, compress="deflate")
    with servers.serve(servers.website, tmp_path, failing_every=11) as address:
        yield address


@pytest.mark.parametrize(
    "url", ["me:{0}@{1}/in.zarr", "me:{0}@{1}/in.tif", "{1}/in.tif?signature={0}"]
)
def test_sources_over_http_keep_their_credentials_secret(url, website, command, tmp_path):
    source, target = "http://" + url.format(PASSWORD, website), tmp_path / "out.zarr"
    said = command("relax", source, target, "--tile", 128)
    assert_relaxed(xr.open_zarr(target))
    opened = ff.open(source)
    shown = [said, snapshot(target), opened, opened.encoding, dict(opened.data.dask)]
    assert PASSWORD not in repr(shown)


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("http://me:{0}@{1}/absent.tif", "does not exist"),
        ("http://you:{0}@{1}/in.zarr", "403"),
        ("http://{1}/in.tif?wrong={0}", "403"),
        ("s3://me:{0}@bucket/in.zarr", "AWS_ACCESS_KEY_ID"),
        ("ftp://me:{0}@{1}/in.tif", "use a path"),
    ],
)
def test_refusals_name_no_credential(url, message, website, refusal, tmp_path):
    said = refusal("relax", url.format(PASSWORD, website), tmp_path / "out.zarr")
    assert message in said
    assert PASSWORD not in said


def test_a_server_that_falls_silent_ends_the_read(website, tmp_path, monkeypatch):
    image = ff.open(f"http://me:{PASSWORD}@{website}/in.tif")
    monkeypatch.setitem(reader.REMOTE_SETTINGS, "GDAL_HTTP_LOW_SPEED_TIME", "1")
    monkeypatch.setitem(reader.REMOTE_SETTINGS, "GDAL_HTTP_MAX_RETRY", "0")
    (tmp_path / "silent").touch()
    with pytest.raises(ff.JobError, match="cannot read"):
        image.compute()


def test_a_web_server_is_no_target(website):
    with pytest.raises(ff.InputError, match="cannot write"):
        ff.save(ff.relax(scene()), f"http://{website}/out.zarr")
