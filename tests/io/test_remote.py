"""Object stores and web servers, as real servers on loopback."""

import contextlib
import functools
import shutil

import fsspec
import numpy as np
import pytest
import rasterio.shutil
import rioxarray  # noqa: F401
import s3fs
import xarray as xr
from obstore.store import S3Store
from zarr.storage import ObjectStore

import facetflow as ff
from facetflow.io import remote_files, retries
from facetflow.io.formats.gdal import access
from facetflow.io.formats.tiled_tiff import assembly
from facetflow.io.locations import Location
from facetflow.io.store import large_files
from tests import servers
from tests.conventions import CONVENTIONS, UTM
from tests.jobs.test_resume import IMAGE, STEPS, break_off, stop_after
from tests.ome_zarr import counts, write_plate
from tests.servers import PASSWORD
from tests.support import same, scene, snapshot, write_tiff

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", [0.001] * 5)


@pytest.fixture(scope="module")
def moto(s3_port):
    options = {"endpoint_url": f"http://127.0.0.1:{s3_port}"}
    if not s3fs.S3FileSystem(**options, use_listings_cache=False).exists("bucket/in.zarr"):
        ff.save(xr.DataArray(IMAGE), "s3://bucket/in.zarr", chunks=64, storage_options=options)
    return s3_port, options


def assert_relaxed(result):
    same(result["image"], ff.relax(IMAGE)["image"])
    assert result.facetflow_finished


def test_from_s3_to_s3_with_a_break_in_between(moto, capsys):
    job, options = (STEPS, "s3://bucket/in.zarr", "s3://bucket/out.zarr"), moto[1]
    stop_after(3, job, tile=64, storage_options=options)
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


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif"])
@pytest.mark.filterwarnings("ignore:OME-TIFF has no CRS")
def test_a_tiff_is_uploaded_whole_or_not_at_all(name, moto, scheduler, monkeypatch, tmp_path):
    image = np.random.default_rng(0).random((1500, 1400), "f4")  # More than one part.
    source, url = write_tiff(tmp_path / "in.tif", image), f"s3://bucket/tiffs/{name}"
    files, read = s3fs.S3FileSystem(**moto[1], use_listings_cache=False), assembly._read

    def fail_at_the_end(file, places):
        if file.name == "3" and file.parent.name.startswith("0-"):
            raise OSError("lost")
        return read(file, places)

    monkeypatch.setattr(large_files, "LEAST_PART", 5 * 2**20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "_read", fail_at_the_end)
        with pytest.raises(ff.JobError, match="lost"):
            ff.run("relax", source, url, scheduler=scheduler, tile=1024, storage_options=moto[1])
    assert not files.exists(url)
    assert not files.list_multipart_uploads("bucket")
    assert ff.run("relax", source, url, storage_options=moto[1]).facetflow_finished
    ff.run("relax", source, tmp_path / name)
    assert files.cat(url) == (tmp_path / name).read_bytes()
    assert ff.verify(url, storage_options=moto[1])
    assert not [each for each in files.find("bucket/tiffs") if "unfinished" in each]
    with pytest.raises(FileExistsError, match="finished result"):
        ff.run("relax", source, url, storage_options=moto[1])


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
        ("nosuch://me:{0}@{1}/in.tif", "use a path"),
    ],
)
def test_refusals_name_no_credential(url, message, website, refusal, tmp_path):
    said = refusal("relax", url.format(PASSWORD, website), tmp_path / "out.zarr")
    assert message in said
    assert PASSWORD not in said


def test_a_server_that_falls_silent_ends_the_read(website, tmp_path, monkeypatch):
    image = ff.open(f"http://me:{PASSWORD}@{website}/in.tif")
    monkeypatch.setitem(access.REMOTE_SETTINGS, "GDAL_HTTP_LOW_SPEED_TIME", "1")
    monkeypatch.setitem(access.REMOTE_SETTINGS, "GDAL_HTTP_MAX_RETRY", "0")
    (tmp_path / "silent").touch()
    with pytest.raises(ff.JobError, match="cannot read"):
        image.compute()


def test_a_web_server_is_no_target(website):
    with pytest.raises(ff.InputError, match="cannot write"):
        ff.save(ff.relax(scene()), f"http://{website}/out.zarr")


@pytest.mark.parametrize("name", ["run*", "run[1]", "run?"])
def test_a_key_is_a_name_and_no_pattern(name, moto):
    files = s3fs.S3FileSystem(**moto[1], use_listings_cache=False)
    save = functools.partial(ff.save, overwrite=True, storage_options=moto[1])
    save(xr.DataArray(IMAGE, name="a[m]"), "s3://bucket/run1.zarr")
    before = files.find("bucket/run1.zarr")
    for variable in ("a[m]", "b"):
        save(xr.DataArray(IMAGE, name=variable), f"s3://bucket/{name}.zarr")
    assert files.find("bucket/run1.zarr") == before
    left = {key.split("/")[2] for key in files.find("bucket") if f"/{name}.zarr/" in key}
    assert left == {"b", "zarr.json"}
    assert ff.verify(f"s3://bucket/{name}.zarr", storage_options=moto[1])


def test_a_long_listing_on_s3_comes_page_by_page(moto, monkeypatch):
    monkeypatch.setattr(remote_files, "S3_PAGE", 2)
    folder = Location.of("s3://bucket/pages", moto[1])
    for name in (names := ["a", "b/0", "b/1", "c", "d"]):
        (folder / name).write(b"")
    assert list(folder.file_names()) == names
    folder.remove()
    assert not folder.exists()


def test_a_zipped_plate_from_s3_to_s3(moto, tmp_path):
    fields = {"A/1/0": counts((20, 30)), "B/1/0": counts((20, 30), 1)}
    plate, options = write_plate(tmp_path / "plate.zarr", fields), {"storage_options": moto[1]}
    s3fs.S3FileSystem(**moto[1]).put(shutil.make_archive(plate, "zip", plate), "bucket/plate.zip")
    result = ff.run("relax", "s3://bucket/plate.zip", "s3://bucket/plate.ome.zarr", **options)
    same(result["B/1/0"]["image"], ff.relax(fields["B/1/0"])["image"])
    assert ff.verify("s3://bucket/plate.ome.zarr", **options)


def test_obstore_on_s3_and_a_cluster(moto, scheduler, capsys):
    def store(prefix):
        endpoint = {"endpoint": moto[1]["endpoint_url"], "client_options": {"allow_http": True}}
        login = {"access_key_id": "dummy", "secret_access_key": "dummy", "region": "us-east-1"}
        return ObjectStore(S3Store("bucket", prefix=prefix, **endpoint, **login))

    stop_after(1, (STEPS, store("in.zarr"), store("ob.zarr")), tile=128)
    assert_relaxed(ff.run(STEPS, store("in.zarr"), store("ob.zarr"), scheduler=scheduler))
    assert "Resuming: 1 tiles" in capsys.readouterr().err
    assert ff.verify("s3://bucket/ob.zarr", storage_options=moto[1])
    with pytest.raises(FileExistsError, match="the source"):
        ff.run(
            STEPS,
            store("ob.zarr"),
            "s3://bucket/ob.zarr",
            variable="image",
            storage_options=moto[1],
        )


def test_overwrite_never_resumes_from_a_source_that_cannot_be_listed(website, tmp_path, capsys):
    job = "relax", f"http://me:{PASSWORD}@{website}/in.zarr", tmp_path / "out.zarr"
    break_off(job, after=2, tile=128, overwrite=True)
    assert_relaxed(ff.run(*job, tile=128, overwrite=True))
    assert "Resuming" not in capsys.readouterr().err


def write_sources(folder, monkeypatch):
    """Write sources that need more than one file or request, and return their relative paths."""
    names = [
        "sidecar",
        "feet through a VRT",
        "world file",
        "gzip",
        "tiles in a zip",
        "ESRI grid",
        "BAG",
    ]
    paths = []
    for number, name in enumerate([*names, "zipped tiles"]):
        (folder / str(number)).mkdir()
        monkeypatch.chdir(folder / str(number))
        site, write = CONVENTIONS[name]
        paths.append(f"{number}/{write(site)}".replace("/grid", "/grid/hdr.adf"))
    return [f"{number}/{UTM.raster('a.bil', driver='EHdr')}", *paths]


@pytest.mark.filterwarnings("ignore:the quality layers")
def test_a_file_means_the_same_wherever_it_lies(moto, tmp_path, monkeypatch):
    *files, tiles = write_sources(tmp_path, monkeypatch)
    s3fs.S3FileSystem(**moto[1]).put(f"{tmp_path}/", "bucket/same", recursive=True)
    fsspec.filesystem("memory").put(f"{tmp_path}/", "/same", recursive=True)
    with (
        servers.serve(servers.bucket_website, tmp_path, failing_every=10**9) as website,
        servers.serve(servers.paying_proxy, moto[0], failing_every=10**9) as bucket,
    ):
        paying = {"endpoint_url": f"http://{bucket}", "requester_pays": True}
        places = [
            (f"http://{website}", None, files),
            ("s3://bucket/same", paying, [*files, tiles]),
            ("s3://bucket/same", paying | {"s3_additional_kwargs": {}}, files[2:3]),
            ("memory://same", None, files[:4]),
        ]
        for root, options, names in places:
            for name in names:
                remote = ff.open(f"{root}/{name}", storage_options=options)
                local = ff.open(tmp_path / name)
                xr.testing.assert_equal(remote, local)
                assert (remote.attrs, remote.rio.crs) == (local.attrs, local.rio.crs), name


@pytest.mark.parametrize("layout", [{"shards": 128}, {"zarr_format": 2}], ids=str)
def test_a_server_that_ignores_ranges_and_denies_what_is_absent(layout, tmp_path):
    ff.save(xr.DataArray(IMAGE), tmp_path / "a.zarr", chunks=32, **layout)
    with servers.serve(servers.bucket_website, tmp_path, failing_every=10**9) as website:
        image = ff.open(f"http://{website}/a.zarr", chunks=32)
        same(image[32:64, 32:64], IMAGE[32:64, 32:64])
        (tmp_path / "a.zarr/image" / ("c/0/0" if "shards" in layout else "0.0")).unlink()
        with pytest.raises(ff.JobError, match="403"):  # It might exist, so it is no hole.
            image.compute()


@contextlib.contextmanager
def denying(moto, status, pattern):
    """Yield the options for a bucket that fails the requests that match."""
    with servers.serve(servers.denying_proxy, f"{moto[0]} {status} {pattern}", 10**9) as address:
        once = {"retries": {"total_max_attempts": 1}}
        yield {"endpoint_url": f"http://{address}", "config_kwargs": once}


def test_a_sidecar_that_cannot_be_read_is_not_absent(moto, tmp_path):
    files = s3fs.S3FileSystem(**moto[1])
    files.put(str(write_tiff(tmp_path / "a.tif", np.nan_to_num(IMAGE, nan=-9))), "bucket/aux/a.tif")
    band = "<PAMRasterBand band='1'><NoDataValue>-9</NoDataValue></PAMRasterBand>"
    files.pipe("bucket/aux/a.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>".encode())
    assert ff.open("s3://bucket/aux/a.tif", storage_options=moto[1]).min() > 0
    with (
        denying(moto, 403, "GET.*aux.xml") as options,
        pytest.raises(ff.InputError, match=r"aux\.xml"),
    ):
        ff.open("s3://bucket/aux/a.tif", storage_options=options)


def test_an_upload_that_cannot_be_read_back_stays(moto, tmp_path):
    job = "rescale", write_tiff(tmp_path / "a.tif", scene()), "s3://bucket/unread.tif"
    with (
        denying(moto, 403, r"GET /bucket/unread\.tif$") as options,
        pytest.raises(OSError, match="Forbidden"),
    ):
        ff.run(*job, storage_options=options)
    assert ff.verify(job[2], storage_options=moto[1])


def test_a_lease_that_could_not_be_removed_does_not_lock_its_own_process_out(moto):
    job = STEPS, "s3://bucket/in.zarr", "s3://bucket/outage.zarr"
    with (
        denying(moto, 403, "^(DELETE|POST)|PUT.*/c/1/") as options,
        pytest.raises(OSError, match="Forbidden"),
    ):
        ff.run(*job, tile=128, workers=1, storage_options=options)
    assert s3fs.S3FileSystem(**moto[1]).cat("bucket/outage.zarr/.facetflow/lease")
    assert_relaxed(ff.run(*job, storage_options=moto[1]))


def test_the_sources_of_a_remote_vrt_count_in_its_identity(moto, tmp_path):
    files, tile = s3fs.S3FileSystem(**moto[1]), write_tiff(tmp_path / "tile.tif", IMAGE)
    rasterio.shutil.copy(tile, tmp_path / "a.vrt", driver="VRT")
    files.put([str(tile), str(tmp_path / "a.vrt")], "bucket/vrt/")
    job = "relax", "s3://bucket/vrt/a.vrt", tmp_path / "out.zarr"
    stop_after(1, job, tile=128, storage_options=moto[1])
    files.put(str(write_tiff(tile, IMAGE + 1)), "bucket/vrt/tile.tif")
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*job, storage_options=moto[1])


@pytest.mark.parametrize("name", ["absent.tif", "absent.vrt", "absent.zarr", "absent.tif.gz"])
def test_an_absent_source_is_named_in_one_line(name, moto, website, refusal, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto[1]["endpoint_url"])
    s3fs.S3FileSystem.clear_instance_cache()
    for place in ("s3://bucket", "s3://no-bucket", f"http://me:{PASSWORD}@{website}"):
        assert name in refusal("relax", f"{place}/{name}", tmp_path / "out.zarr")
    for place in ("/vsis3/bucket", f"/vsicurl/http://me:{PASSWORD}@{website}"):
        assert name in refusal("relax", f"{place}/{name}", tmp_path / "out.zarr")
    s3fs.S3FileSystem.clear_instance_cache()
