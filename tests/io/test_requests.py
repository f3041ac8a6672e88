"""What a job asks of an object store, and what it leaves there."""

import re

import numpy as np
import pytest
import s3fs
import xarray as xr
from rasterio.transform import Affine

import facetflow as ff
from facetflow.io import retries
from facetflow.io.locations import Location
from tests import servers
from tests.support import UTM, hills, same, scene, write_tiff, write_zarr

pytestmark = pytest.mark.slow


@pytest.fixture
def watched(s3_port, tmp_path):
    with servers.serve(servers.watched, f"{tmp_path} {s3_port}", servers.NEVER) as address:
        yield {"endpoint_url": f"http://{address}"}


def count(requests, pattern):
    return sum(bool(re.search(pattern, each)) for each in requests)


def test_a_tile_takes_a_read_a_write_and_a_record(watched, tmp_path):
    job, image = ("s3://bucket/many-in.zarr", "s3://bucket/many-out.zarr"), scene((320, 320))
    ff.save(xr.DataArray(image), job[0], chunks=32, storage_options=watched)
    servers.requests_logged(tmp_path)
    ff.run("relax", *job, tile=32, workers=1, storage_options=watched)
    requests = servers.requests_logged(tmp_path)
    assert 100 <= count(requests, "many-in.zarr/image/c/") <= 150
    assert count(requests, "many-out.zarr/image/c/") == count(requests, "PUT .*/done/") == 100
    assert count(requests, "GET .*/lease") < 50


def test_a_listing_stands_for_the_files_of_a_mosaic(watched, tmp_path):
    files, image = s3fs.S3FileSystem(**watched), scene((20, 400))
    for n, tile in enumerate(np.hsplit(image, 20)):
        path = write_tiff(tmp_path / "a.tif", tile, transform=UTM * Affine.translation(20 * n, 0))
        files.put(str(path), f"bucket/tiles/{n}.tif")
    servers.requests_logged(tmp_path)
    result = ff.run(
        "relax", "s3://bucket/tiles/*.tif", tmp_path / "o.zarr", storage_options=watched
    )
    assert count(servers.requests_logged(tmp_path), r"HEAD .*\d\.tif ") < 10
    same(result["image"], ff.relax(image)["image"])


@pytest.mark.parametrize("name", ["left.tif", "left.zarr"])
def test_the_uploads_of_a_killed_job_are_aborted_and_no_others(name, watched, tmp_path):
    files, own = s3fs.S3FileSystem(**watched), name if name.endswith("tif") else f"{name}/a/c/0"
    for key in (own, f"{name}2"):
        files.call_s3("create_multipart_upload", Bucket="bucket", Key=key)
    source = write_zarr(tmp_path / "in.zarr", hills())
    ff.run("relax", source, f"s3://bucket/{name}", storage_options=watched)
    (other,) = (e for e in files.list_multipart_uploads("bucket") if e["Key"].startswith(name))
    assert other["Key"] == f"{name}2"
    files.call_s3(
        "abort_multipart_upload", Bucket="bucket", Key=other["Key"], UploadId=other["UploadId"]
    )


def test_credentials_are_read_again_when_they_have_expired(s3_port, tmp_path, monkeypatch):
    def renew(old, new):
        profile = f"[default]\naws_access_key_id={new}\naws_secret_access_key=dummy\n"
        (tmp_path / "credentials").write_text(profile)
        (tmp_path / "expired").write_text(old)

    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setattr(retries, "PAUSES", [0.001] * 5)
    renew("", "first")
    argument, image = f"{s3_port} {tmp_path / 'expired'}", scene((256, 256))
    with servers.serve(servers.expiring_proxy, argument, servers.NEVER) as address:
        options = {"storage_options": {"endpoint_url": f"http://{address}"}}
        job = "s3://bucket/renewed-in.zarr", "s3://bucket/renewed-out.zarr"
        ff.save(xr.DataArray(image), job[0], chunks=32, **options)

        def on_progress(progress):
            if progress.done and not (tmp_path / "expired").read_text():
                renew("first", "second")

        result = ff.run("relax", *job, tile=32, progress=on_progress, **options)
        same(result["image"], ff.relax(image)["image"])
        renew("first second", "second")
        with pytest.raises(ff.JobError, match="Expired"):
            Location.of(f"{job[1]}/zarr.json", options["storage_options"]).read()


def test_a_web_server_is_asked_for_no_sidecar_that_cannot_matter(tmp_path):
    write_tiff(tmp_path / "a.tif", image := scene())
    with servers.serve(servers.watched, f"{tmp_path} {tmp_path}", servers.NEVER) as address:
        same(ff.open(f"http://{address}/a.tif"), image)
    assert not count(servers.requests_logged(tmp_path), "(?i)metadata|imd")
