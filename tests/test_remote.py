"""Object stores and web servers, as real servers on loopback."""

import base64
import contextlib
import http.client
import itertools
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import s3fs
import xarray as xr

import facetflow as ff
from facetflow.io import locations
from tests.support import same, scene, snapshot, write_tiff
from tests.test_resume import IMAGE, STEPS, break_off

PASSWORD = "hunter2"


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(locations, "RETRY_PAUSES", [0.001] * 5)


@contextlib.contextmanager
def serve(answer, failing_every):
    """Serve `answer(request)` on loopback, but fail some requests; yield the host and port."""
    count = itertools.count(1)

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"  # S3 clients wait for "100 Continue".

        def respond(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, body = answer(self) if next(count) % failing_every else (503, {}, b"")
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        def log_message(self, *arguments):
            pass

    for method in ("GET", "HEAD", "PUT", "POST", "DELETE"):
        setattr(Handler, f"do_{method}", Handler.respond)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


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
    def forward(request):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", moto[0])) as connection:
            headers = {k: v for k, v in request.headers.items() if k != "Expect"}
            connection.request(request.command, request.path, request.body, headers)
            response = connection.getresponse()
            return response.status, dict(response.getheaders()), response.read()

    with serve(forward, failing_every=40) as address:
        options = {"endpoint_url": f"http://{address}"}
        places = "s3://bucket/in.zarr", "s3://bucket/flaky.zarr"
        assert_relaxed(ff.run(STEPS, *places, tile=128, storage_options=options))


@pytest.fixture
def website(tmp_path):
    """A server that needs a password or a signature, honours ranges, and lists no folder."""
    ff.save(xr.DataArray(IMAGE), tmp_path / "in.zarr", chunks=64, shards=128)
    write_tiff(tmp_path / "in.tif", IMAGE, tiled=True, compress="deflate")
    login = "Basic " + base64.b64encode(f"me:{PASSWORD}".encode()).decode()

    def answer(request):
        name, _, query = request.path[1:].partition("?")
        if request.headers["Authorization"] != login and query != f"signature={PASSWORD}":
            return 403, {}, b""
        if not (tmp_path / name).is_file():
            return 404, {}, b""
        content = (tmp_path / name).read_bytes()
        if not (span := request.headers["Range"]):
            return 200, {}, content
        first, last = span.removeprefix("bytes=").split("-")
        return (
            206,
            {},
            content[int(first) : int(last or len(content)) + 1] if first else content[-int(last) :],
        )

    with serve(answer, failing_every=11) as address:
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


def test_a_web_server_is_no_target(website):
    with pytest.raises(ff.InputError, match="cannot write"):
        ff.save(ff.relax(scene()), f"http://{website}/out.zarr")
