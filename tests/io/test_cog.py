"""The COGs that workers encode, as GDAL and other readers see them."""

import sys
import threading

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from numpy.testing import assert_allclose
from rio_cogeo import cog_validate

import facetflow as ff
from facetflow.io.formats.gdal import cog_pixels, cog_structure
from facetflow.io.formats.tiled_tiff import assembly, coding
from facetflow.io.store import large_files
from tests.recording import RecordingExecutor
from tests.support import same, scene, write_tiff, write_zarr


@pytest.fixture
def target(tmp_path, monkeypatch):
    monkeypatch.setattr(cog_pixels, "LARGEST_TILE", 2**22)  # Four bands of floats.
    return tmp_path / "a.tif"


def pyramid(path, **options):
    """Check the file, and return each of its levels as GDAL reads it."""
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    assert ff.verify(path)
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        found, count = [file.read(**options)], len(file.overviews(1))
    for number in range(count):
        with rasterio.open(path, overview_level=number) as file:
            found.append(file.read(**options))
    return found


def area_mean(values):
    """Halve planes by the overlap of each fine pixel with each coarse one."""

    def overlaps(size):
        edges, fine = np.linspace(0, size, (size + 1) // 2 + 1)[:, None], np.arange(size)
        lengths = np.minimum(edges[1:], fine + 1) - np.maximum(edges[:-1], fine)
        return np.where(lengths > 1e-9, lengths, 0)

    down, across = map(overlaps, values.shape[-2:])
    with np.errstate(invalid="ignore"):
        return (down @ np.nan_to_num(values) @ across.T) / (down @ ~np.isnan(values) @ across.T)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((1030, 1026), 256),
        ((1025, 1037), 300),
        ((21, 9001), (21, 9001)),
        ((4201, 31), 64),
        ((3, 9, 2201), 500),
        ((3, 4, 1101, 5), (2, 3, 700, 5)),
        ((1, 1), 1),
    ],
    ids=str,
)
def test_overviews_are_the_means_over_their_pixels(shape, chunks, target):
    image = scene(shape)
    image[..., 8:600, 3:700] = np.nan
    ff.save(xr.DataArray(image), target, chunks=chunks)
    fine, *overviews = pyramid(target)
    same(fine.reshape(shape), image)
    for coarse in overviews:
        assert_allclose(coarse, area_mean(fine), rtol=1e-6, atol=1e-4)
        fine = coarse
    assert max(fine.shape[1:]) <= 512


def test_an_overview_of_odd_size_lies_where_its_coordinates_say(target, tmp_path):
    x = np.tile(500_001 + 2.0 * np.arange(4097), (9, 1))
    ff.save(ff.open(write_tiff(tmp_path / "in.tif", x)), target)
    coarse = ff.open(target, level=3)
    assert_allclose(coarse[0], coarse.x, atol=1.5, rtol=0)  # Its pixels are 16 wide.


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "i2", "u2", "i4", "u4", "i8", "f2", "f8"])
def test_every_type_is_read_back(dtype, target):
    values = np.random.default_rng(0).integers(0, 2 if dtype == "?" else 128, (2, 40, 600))
    ff.save(xr.DataArray(values.astype(dtype)), target)
    fine, coarse = pyramid(target)
    assert (fine == values).all()
    assert_allclose(coarse, area_mean(values), atol=0.5)
    assert (tifffile.imread(target) == values.transpose(1, 2, 0)).all()


def test_each_variable_has_overviews_of_its_own_kind(target, tmp_path):
    dem = ff.open(write_tiff(tmp_path / "in.tif", scene((40, 601), holes=0)))
    ff.save(ff.terrain(dem, outputs=["slope", "aspect"]), target)
    (slope, aspect), coarse = pyramid(target)
    assert_allclose(coarse[0], area_mean(slope), rtol=1e-5)
    same(coarse[1], aspect[::2, ::2])


def test_the_largest_floats_stay_finite(target):
    ff.save(xr.DataArray(np.full((515, 71), lowest := np.finfo("f4").min)), target)
    assert_allclose(pyramid(target)[1], lowest, rtol=1e-6)


def test_compression_gives_the_same_bytes_in_every_thread():
    samples = [np.random.default_rng(k).integers(0, k, 6000, "u1") for k in (3, 4, 6, 8, 10, 12)]
    found, all_alive = set(), threading.Barrier(300)  # Each then has memory of its own.

    def compress():
        found.add(tuple(map(coding.Coding().compress, samples)))
        all_alive.wait()

    threads = [threading.Thread(target=compress) for _ in range(all_alive.parties)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert len(found) == 1


def test_a_mean_is_never_the_nodata_value(target):
    values = np.tile(np.array([-1, 1, 0, 0, 0, 6], "i2"), (4, 100))
    ff.save(xr.DataArray(values, attrs={"_FillValue": 0}), target)
    assert pyramid(target)[1][0, 0, :3].tolist() == [1, 0, 6]


@pytest.mark.parametrize("bands", [3, 17])
def test_masked_pixels_stay_out_of_the_overviews(bands, target, tmp_path):
    image = ff.open(write_tiff(tmp_path / "in.tif", np.full((bands, 11, 4300), 200, "u1")))
    hole = (image.x > 500_203) & (image.x < 504_505)
    ff.save(image.where(~hole), target, dtype="source")
    found = pyramid(target, masked=True)
    assert (found[0].mask == hole.values).all()
    for each in found:
        assert (each.min(), each.max()) == (200, 200)
        assert each.mask.mean() == pytest.approx(0.5, abs=0.01)


def test_a_large_file_is_a_bigtiff(target, monkeypatch):
    ff.save(image := xr.DataArray(scene((40, 600))), target)
    assert target.read_bytes()[:4] == b"II*\0"
    monkeypatch.setattr(cog_structure, "LARGEST_CLASSIC", 1000)
    ff.save(image, target, overwrite=True)
    assert target.read_bytes()[:4] == b"II+\0"
    same(pyramid(target)[0][0], image)


def test_zlib_serves_without_isal(target, monkeypatch):
    monkeypatch.setitem(sys.modules, "isal.isal_zlib", None)
    monkeypatch.setattr(coding, "_compressor", coding._compressor.__wrapped__)
    ff.save(xr.DataArray(scene()), target)
    same(pyramid(target)[0][0], scene())


def test_the_bytes_depend_on_neither_tiles_nor_workers(scheduler, target, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", scene((41, 4301)), 1000)
    ff.run("relax", source, target, scheduler=scheduler, tile=400)
    ff.run("relax", source, other := tmp_path / "b.tif", workers=1, tile=4096)
    assert target.read_bytes() == other.read_bytes()


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_encoded_pieces_are_kept_unless_they_are_damaged(name, tmp_path):
    job = "relax", write_zarr(tmp_path / "in.zarr", scene((520, 4100)), 512)
    ff.run(*job, expected := tmp_path / f"whole-{name}", tile=512)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "_read", interrupt)
        with pytest.raises(KeyboardInterrupt):
            ff.run(*job, tmp_path / name, tile=512)
    assert not (tmp_path / name).exists()
    pieces = sorted(tmp_path.glob("*.zarr/.facetflow/encoded-*/0-????????/*"))
    assert len(pieces) == 5
    pieces[1].write_bytes(b"?" + pieces[1].read_bytes()[1:])
    pieces[3].unlink()
    ff.run(*job, tmp_path / name, executor := RecordingExecutor())
    assert sorted(cell[-1] for cell in executor.cells["encoding tiles"]) == [1, 3]
    assert (tmp_path / name).read_bytes() == expected.read_bytes()


def test_an_interruption_is_heeded_between_tiles(target):
    def interrupt(path):
        sizes.append(path.stat().st_size)
        raise KeyboardInterrupt

    sizes, image = [], xr.DataArray(scene((1500, 1500)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large_files, "FLUSH_BYTES", 1000)
        patch.setattr(large_files, "start_flush", interrupt)
        with pytest.raises(KeyboardInterrupt):
            ff.save(image, target)
    assert not list(target.parent.rglob("*.tif"))
    ff.save(image, target)
    assert sizes[0] < target.stat().st_size / 4


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_any_file_system_takes_the_file(name, tmp_path):
    url = f"memory://{tmp_path.name}/{name}"
    for shift in (0, 1):
        ff.save(xr.DataArray(scene() + shift), url, overwrite=True)
        same(ff.open(url), scene() + shift)
    assert ff.verify(url)
