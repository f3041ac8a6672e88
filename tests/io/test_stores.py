"""fsspec's URLs and Zarr's store objects, as sources and targets."""

import shutil
import uuid

import fsspec
import icechunk
import numpy as np
import obstore
import pytest
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore, ZipStore

import facetflow as ff
from tests.jobs.test_resume import break_off
from tests.support import assert_close, hills, same, scene, write_tiff, write_zarr

IMAGE = scene((70, 90))
PLACES = {
    "url": lambda path: f"memory://{uuid.uuid4().hex}/a*[1]?.zarr",
    "memory": lambda path: MemoryStore(),
    "group": lambda path: zarr.create_group(MemoryStore(), path="deep/inside"),
    "local": LocalStore,
    "fsspec": lambda path: FsspecStore.from_url(f"memory://{uuid.uuid4().hex}"),
    "obstore": lambda path: ObjectStore(obstore.store.MemoryStore()),
    "obstore-local": lambda path: ObjectStore(obstore.store.LocalStore(path, mkdir=True)),
}


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_from_store_to_store(place, tmp_path, no_small_groups):
    image = hills((70, 90))
    image[10:20, 10:20] = np.nan
    source, target = place(tmp_path / "source"), place(tmp_path / "target")
    ff.save(xr.DataArray(image, {"x": np.arange(90.0)}, ("y", "x")), source, chunks=32)
    same(ff.open(source), image)
    assert_close(ff.run("fill", source, target, tile=32)["image"], ff.fill(image)["image"], 200)
    with pytest.raises(FileExistsError, match="finished result"):
        ff.run("relax", source, target)
    with pytest.raises(FileExistsError, match="the source"):
        ff.run("relax", source, source, overwrite=True)
    same(ff.run("relax", source, target, overwrite=True)["image"], ff.relax(image)["image"])
    assert ff.verify(target)


def test_a_store_in_memory_is_refused_on_a_cluster(scheduler, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", IMAGE)
    for target in (MemoryStore(), "memory://out.zarr"):
        with pytest.raises(ff.InputError, match="all workers share"):
            ff.run("relax", source, target, scheduler=scheduler)


def test_icechunk(tmp_path, scheduler, no_small_groups):
    storage = icechunk.local_filesystem_storage(str(tmp_path / "repository"))
    repository, source = icechunk.Repository.create(storage), write_tiff(tmp_path / "a.tif", IMAGE)
    for operation in ("fill", "relax"):
        session = repository.writable_session("main")
        ff.run(operation, source, session.store, tile=32, overwrite=True)
        session.commit(operation)
    stored, relaxed = repository.readonly_session("main").store, ff.relax(IMAGE)["image"]
    same(xr.open_zarr(stored, consolidated=False)["image"], relaxed)
    assert not ff.verify(stored).has_checksums
    result = ff.run("relax", stored, tmp_path / "b.zarr", tile=32, scheduler=scheduler)
    same(result["image"], ff.relax(relaxed)["image"])
    assert "spatial_ref" in result.variables
    with pytest.raises(ff.InputError, match="read-only"):
        ff.run("relax", source, stored, overwrite=True)
    target = repository.writable_session("main").store
    with pytest.raises(ff.InputError, match="threads only"):
        ff.run("relax", source, target, overwrite=True, scheduler=scheduler)


def test_archives_and_caches_are_sources_only(tmp_path):
    (folder := tmp_path / "files").mkdir()
    write_zarr(folder / "a.zarr", IMAGE)
    write_tiff(folder / "a.tif", IMAGE)
    archive = shutil.make_archive(tmp_path / "files", "zip", folder)
    bare = shutil.make_archive(tmp_path / "bare", "zip", folder / "a.zarr")
    fsspec.filesystem("memory").pipe_file("/a.tif", (folder / "a.tif").read_bytes())
    sources = [f"zip://a.zarr::file://{archive}", f"zip://a.tif::{archive}", "memory://a.tif"]
    sources += [f"simplecache::file://{folder}/a.zarr", ZipStore(bare)]
    for source in sources:
        result = ff.run("relax", source, tmp_path / "out.zarr", tile=32, overwrite=True)
        same(result["image"], ff.relax(IMAGE)["image"])
    for target in (f"zip://b.zarr::{archive}", ZipStore(tmp_path / "new.zip", mode="w")):
        with pytest.raises(ff.InputError, match="cannot write"):
            ff.save(result, target)


def test_a_store_that_is_read_only_or_holds_other_data_is_not_written(tmp_path):
    zarr.create_array(theirs := MemoryStore(), name="a", data=IMAGE)
    with pytest.raises(FileExistsError, match="not a facetflow result"):
        ff.save(ff.relax(IMAGE), theirs, overwrite=True)
    with pytest.raises(ff.InputError, match="read-only"):
        ff.save(ff.relax(IMAGE), LocalStore(tmp_path, read_only=True))


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_a_result_is_not_saved_over_the_store_that_it_reads(place, tmp_path):
    target = place(tmp_path / "target")
    result = ff.run("relax", write_zarr(tmp_path / "in.zarr", IMAGE), target)
    for reading in (result, result * 2, ff.open(target) * 2):
        with pytest.raises(FileExistsError, match="the source"):
            ff.save(reading, target, overwrite=True)


def test_a_source_behind_a_cache_or_a_wrapper_is_not_replaced(tmp_path):
    ff.save(ff.relax(IMAGE), path := tmp_path / "a.zarr")
    for source in (f"simplecache::file://{path}", WrapperStore(LocalStore(path))):
        with pytest.raises(FileExistsError, match="the source"):
            ff.run("relax", source, path, overwrite=True)


def test_a_change_inside_an_archive_is_noticed(tmp_path):
    def pack(values):
        zarr.create_array(
            tmp_path / "a", data=values, chunks=(32, 32), compressors=None, overwrite=True
        )
        archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a")
        return "relax", f"zip://::{archive}", tmp_path / "out.zarr"

    break_off(pack(IMAGE), after=3)
    with pytest.raises(FileExistsError, match="has changed"):
        ff.run(*pack(IMAGE + 1))


class Forgetful(MemoryStore):
    """Drops the n-th write of one key."""

    def __init__(self, lost, dropped=0):
        super().__init__()
        self.lost, self.dropped, self.writes = lost, dropped, 0

    async def set(self, key, value):
        self.writes += key.endswith(self.lost)
        if not (key.endswith(self.lost) and self.writes == self.dropped):
            await super().set(key, value)


@pytest.mark.parametrize("lost", ["values/c/0/0", "state/c/0/0", "chosen/c/0/0", "image/c/0/0"])
def test_a_store_that_drops_a_write(lost, tmp_path, no_small_groups):
    source = write_zarr(tmp_path / "in.zarr", IMAGE)
    expected = ff.run("fill", source, unharmed := Forgetful(lost))["image"]
    for dropped in {1, unharmed.writes}:
        with pytest.raises(ff.JobError, match="does not hold"):
            ff.run("fill", source, target := Forgetful(lost, dropped))
        assert_close(ff.run("fill", source, target)["image"], expected, 10)
