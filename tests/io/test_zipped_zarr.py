"""Zarr stores in zip archives."""

import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from facetflow.errors import DamagedChunkError
from tests import servers
from tests.jobs.test_resume import stop_after
from tests.ome_zarr import counts, write_image
from tests.support import same

STACK = counts((3, 64, 96))


def pack(folder, archive, prefix="", method=zipfile.ZIP_STORED, separator="/"):
    with zipfile.ZipFile(archive, "a", method) as file:
        for each in sorted(filter(lambda path: path.is_file(), folder.rglob("*"))):
            name = prefix + each.relative_to(folder).as_posix()
            file.writestr(name.replace("/", separator), each.read_bytes())
    return archive


@pytest.fixture
def loose(tmp_path):
    layout = {"chunks": (1, 16, 16), "shards": (1, 32, 48)}
    return write_image(tmp_path / "loose.zarr", STACK, version="0.5", levels=2, **layout)


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("a.ozx", {}),
        ("a.zarr.zip", {"prefix": "a.zarr/", "method": zipfile.ZIP_DEFLATED}),
        ("windows.zip", {"prefix": "data/a.zarr/", "separator": "\\"}),
    ],
)
def test_the_root_may_lie_at_the_top_or_in_a_folder(name, how, loose, tmp_path):
    with zipfile.ZipFile(archive := pack(loose, tmp_path / name, **how), "a") as file:
        file.writestr("__MACOSX/a.zarr/._zarr.json", "")
    xr.testing.assert_identical(ff.open(archive), ff.open(loose))
    same(ff.open(archive, chunks=16)[1, 20:30, 50:60], STACK[1, 20:30, 50:60].astype("f4"))
    for level in (ff.open(archive, level=1), ff.open(archive / "1")):
        xr.testing.assert_equal(level, ff.open(loose, level=1))


def test_one_of_several_stores_is_named_by_its_path(loose, refusal, tmp_path):
    archive = pack(loose, pack(loose, tmp_path / "two.zip", "a.zarr/"), "b.zarr/")
    assert "a.zarr, b.zarr" in refusal("info", archive)
    same(ff.open(archive / "b.zarr"), STACK.astype("f4"))


def test_a_file_that_was_appended_again_replaces_the_first(loose, tmp_path):
    archive = pack(loose, tmp_path / "a.zip")
    shutil.rmtree(loose)
    with pytest.warns(UserWarning, match="Duplicate name"):
        pack(write_image(loose, STACK + 1, version="0.5"), archive)
    same(ff.open(archive), (STACK + 1).astype("f4"))


def test_on_a_cluster_from_a_path_and_from_a_flaky_server(loose, scheduler, tmp_path):
    archive, expected = pack(loose, tmp_path / "a.ozx"), ff.relax(STACK[:1])["image"]
    with servers.serve(servers.website, tmp_path, 25) as host:
        for source in (archive, f"http://{host}/a.ozx?signature={servers.PASSWORD}"):
            options = {"scheduler": scheduler, "region": "z=0", "overwrite": True}
            same(ff.run("relax", source, tmp_path / "out.zarr", **options)["image"], expected)


def test_a_job_resumes_only_on_the_same_content(loose, tmp_path, capsys):
    job = "relax", pack(loose, tmp_path / "a.ozx"), tmp_path / "out.zarr"
    stop_after(3, job)
    job[1].unlink()
    pack(write_image(tmp_path / "other.zarr", STACK + 1, version="0.5"), job[1])
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*job)
    job[1].unlink()
    pack(loose, job[1])
    same(ff.run(*job)["image"], ff.relax(STACK)["image"])
    assert "Resuming: 3 tiles" in capsys.readouterr().err


def test_damage_and_loss_never_read_as_zeros(refusal, tmp_path):
    loose = write_image(tmp_path / "a.zarr", STACK, compressors=None)
    image = ff.open(archive := pack(loose, tmp_path / "a.zip"))
    content = bytearray(archive.read_bytes())
    content[len(content) // 2] ^= 1
    archive.write_bytes(content)
    with pytest.raises(DamagedChunkError, match="CRC"):
        np.asarray(image)
    archive.write_bytes(content[:-200])
    assert "cut short" in refusal("info", archive)
    archive.unlink()
    with pytest.raises(ff.JobError, match="is gone"):
        np.asarray(image)


def test_a_result_is_verified_after_it_was_zipped(loose, tmp_path):
    ff.run("relax", loose, target := tmp_path / "out.ome.zarr")
    assert ff.verify(pack(target, tmp_path / "whole.ozx"))
    (target / "0/c/0/0/0").unlink()
    assert [each.path for each in ff.verify(pack(target, tmp_path / "b.ozx")).damaged] == [
        "0/c/0/0/0"
    ]
