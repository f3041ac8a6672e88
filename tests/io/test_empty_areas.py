"""The gaps of a mosaic and the empty tiles of a TIFF target cost next to nothing."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from rasterio.transform import Affine
from rio_cogeo import cog_validate

import facetflow as ff
from facetflow.io import reading
from facetflow.io.formats.gdal import cog_checksums, cog_gaps, cog_pixels
from facetflow.io.formats.tiled_tiff import assembly, coding, encoding, levels
from facetflow.io.locations import Location
from facetflow.io.source import Source
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.occupancy import Occupancy
from tests.recording import RecordingExecutor
from tests.support import UTM, same, scene, write_tiff

SIDE, TIFFS = 40, ["a.tif", "a.ome.tif"]
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def write_folder(folder, corners, image=None):
    folder.mkdir()
    for k, (top, left) in enumerate(corners):
        values = scene((SIDE, SIDE), seed=k) if image is None else image
        write_tiff(folder / f"{k}.tif", values, transform=UTM @ Affine.translation(left, top))
    return folder


def write_zip(folder, corners):
    return shutil.make_archive(folder, "zip", write_folder(folder, corners))


def write_vrt(folder, corners, band="<NoDataValue>-9</NoDataValue>"):
    size, (rows, columns) = f'xSize="{SIDE}" ySize="{SIDE}"', np.max(corners, axis=0) + SIDE
    sources = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{k}.tif</SourceFilename>'
        f'<SrcRect xOff="0" yOff="0" {size}/><DstRect xOff="{left}" yOff="{top}" {size}/>'
        "</SimpleSource>"
        for k, (top, left) in enumerate(corners)
    )
    (path := write_folder(folder, corners) / "all.vrt").write_text(
        f'<VRTDataset rasterXSize="{columns}" rasterYSize="{rows}">'
        f'<VRTRasterBand dataType="Float32" band="1">{band}{sources}</VRTRasterBand></VRTDataset>'
    )
    return path


@pytest.mark.parametrize("count", [2, 18])
@pytest.mark.parametrize("write", [write_folder, write_zip, write_vrt])
def test_a_mosaic_is_computed_only_where_it_has_files(write, count, tmp_path):
    source = write(tmp_path / "in", [(2560 * k, 5120 * k) for k in range(count)])
    ff.run("relax", source, tmp_path / "a.zarr", executor := RecordingExecutor(), tile=256)
    assert executor.tiles == [(10 * k, 20 * k) for k in range(count)]
    same(
        ff.open(tmp_path / "a.zarr")[-SIDE:, -SIDE:].isnull(),
        np.isnan(scene((SIDE, SIDE), seed=count - 1)),
    )


@pytest.mark.parametrize("write", [write_folder, write_vrt])
@pytest.mark.parametrize("step", ["relax", "denoise", {"op": "fill", "max_size": 9}], ids=str)
def test_skipping_gaps_changes_neither_a_result_nor_its_job(write, step, tmp_path, monkeypatch):
    source = write(tmp_path / "in", [(0, 216), (250, 1030), (600, 0)])
    ff.run([step], source, tmp_path / "a.tif", tile=256)
    listing = Source.inventory
    monkeypatch.setattr(Source, "inventory", lambda self: listing(replace(self, coverage=None)))
    ff.run([step], source, tmp_path / "b.tif", tile=256)
    assert (tmp_path / "a.tif").read_bytes() == (tmp_path / "b.tif").read_bytes()


@pytest.mark.filterwarnings("ignore:.*has no nodata value")
@pytest.mark.parametrize(
    ("band", "nodata", "tiles"),
    [
        ("", None, 4),
        ("", 0, 2),
        ("<NoDataValue>7</NoDataValue><HideNoDataValue>1</HideNoDataValue>", None, 4),
    ],
)
def test_gaps_that_read_as_numbers_are_computed(band, nodata, tiles, tmp_path):
    source, executor = write_vrt(tmp_path / "in", [(0, 0), (0, 800)], band), RecordingExecutor()
    ff.run("relax", source, tmp_path / "a.zarr", executor, tile=256, nodata=nodata)
    assert len(executor.tiles) == tiles
    assert np.isnan(ff.open(tmp_path / "a.zarr")[9, 400]) == (tiles == 2)


def test_the_grid_of_a_vast_mosaic_is_small():
    parts = [boxes.moved(boxes.whole((9, 9)), corner) for corner in [(-4, -4), (2**23, 2**24 - 9)]]
    occupancy = Occupancy.of_mosaic((3, 2**24, 2**24), parts)
    assert occupancy.exists.nbytes <= 2**20
    assert np.argwhere(occupancy.exists).tolist() == [[0, 0, 0], [0, 512, 1023]]


def test_wide_gaps_among_bands_of_bytes_need_a_mask(tmp_path):
    source = write_folder(tmp_path / "in", [(0, 0), (0, 2000)], np.full((3, 9, 9), 5, "u1"))
    with pytest.raises(ff.InputError, match="no value to spare"):
        ff.run("relax", source, tmp_path / "a.zarr", dtype="source", tile=256)
    ff.run("relax", source, tmp_path / "a.tif", dtype="source", tile=256)
    same(ff.open(tmp_path / "a.tif"), ff.open(source))


def islands(path, shape, corners):
    array = zarr.create_array(path, shape=shape, chunks=(512, 512), dtype="f4", fill_value=np.nan)
    for top, left in corners:
        array[top : top + SIDE, left : left + SIDE] = scene((SIDE, SIDE))
    return path


def calls(monkeypatch, owner, name):
    found, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: found.append(given) or function(*given))
    return found


@pytest.mark.parametrize("name", TIFFS)
def test_a_vast_tiff_costs_what_its_data_does(name, tmp_path, monkeypatch):
    source = islands(tmp_path / "in.zarr", (100_001, 100_000), [(0, 0), (70_000, 51_000)])
    encoded, target = calls(monkeypatch, coding, "_deflate"), tmp_path / name
    ff.run("relax", source, target, executor := RecordingExecutor(), tile=512)
    assert len(executor.cells["encoding tiles"]) < 12
    assert len(encoded) < 30
    assert target.stat().st_size < 2_000_000  # The tables of 51,000 tiles.
    near = slice(69_000, 70_100), slice(50_900, 51_100)
    same(ff.open(target)[near].isnull(), ff.open(source)[near].isnull())
    assert ff.open(target, level=8).count() in (2, 3, 4, 5)
    blocks = calls(monkeypatch, cog_checksums, "block_crc")
    tiles = calls(monkeypatch, levels, "check_tile")
    assert ff.verify(target)
    assert len(blocks) + len(tiles) < 1000


def patchy(shape, dtype="f4"):
    """Return an image whose data ends just before the edges of pieces, and differs by plane."""
    image = np.full(shape, np.nan, dtype)
    image[..., :5, 4090:4096] = 7
    image.reshape(-1, *shape[-2:])[-1, :5, 9000:9009] = 9
    return xr.DataArray(image, dims=("band", "y", "x")[-len(shape) :])


KINDS = {
    "floats": lambda image: (image, None),
    "nodata": lambda image: (image, "int16"),
    "mask": lambda image: (image.assign_attrs(source_dtype="uint8"), "source"),
}


@pytest.mark.filterwarnings("ignore:OME-TIFF has no mark")
@pytest.mark.parametrize("shape", [(32, 13_001), (2, 32, 13_001), (5, 32, 13_001)], ids=str)
@pytest.mark.parametrize(
    ("name", "kind"), [(n, k) for n in TIFFS for k in KINDS if (n, k) != ("a.ome.tif", "mask")]
)
def test_empty_tiles_read_as_missing_at_every_level(name, kind, shape, tmp_path, monkeypatch):
    monkeypatch.setattr(cog_pixels, "LARGEST_TILE", 2**20)
    monkeypatch.setattr(cog_gaps, "ALWAYS_STORED", 0)
    (image, dtype), target = KINDS[kind](patchy(shape)), tmp_path / name
    ff.save(image, target, dtype=dtype, chunks=512)
    assert ff.verify(target)
    assert name != "a.tif" or cog_validate(target, strict=True, quiet=True) == (True, [], [])
    shown = image.where(image.notnull().all(image.dims[:-2])) if kind == "mask" else image
    same(ff.open(target), shown)
    with rasterio.open(target) as file:
        same(
            file.read(1, masked=True).astype("f4").filled(np.nan),
            shown.values.reshape(-1, 32, 13_001)[0],
        )
    assert np.nansum(np.maximum(tifffile.imread(target), 0)) == image.sum()

    monkeypatch.setattr(encoding.Image, "is_empty", lambda self, values: False)
    ff.save(image, full := tmp_path / f"full-{name}", dtype=dtype, chunks=512)
    assert target.stat().st_size < full.stat().st_size
    for level in range(reading.find_source(Location.of(full)).levels):
        same(ff.open(target, level=level), ff.open(full, level=level))


def stored_tiles(path):
    with tifffile.TiffFile(path) as file:
        return np.concatenate([page.databytecounts for page in file.pages]) > 0


@pytest.mark.parametrize("shape", [(515, 4603), (2, 9, 13_001), (5, 9, 13_001)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_a_collar_is_stored_as_if_each_tile_was_encoded(kind, shape, tmp_path, monkeypatch):
    monkeypatch.setattr(cog_pixels, "LARGEST_TILE", 2**20)
    image, dtype = KINDS[kind](patchy(shape))
    ff.save(image, target := tmp_path / "a.tif", dtype=dtype, chunks=512)
    assert stored_tiles(target).all()
    assert ff.verify(target)
    assert ff.open(target).shape == shape
    monkeypatch.setattr(encoding.Image, "is_empty", lambda self, values: False)
    ff.save(image, full := tmp_path / "full.tif", dtype=dtype, chunks=512)
    with tifffile.TiffFile(target) as file, tifffile.TiffFile(full) as expected:
        assert file.gdal_metadata == expected.gdal_metadata
        for page, other in zip(file.pages, expected.pages, strict=True):
            assert np.array_equal(page.asarray(), other.asarray(), equal_nan=True)


def test_the_bytes_of_a_collar_do_not_depend_on_the_pieces(tmp_path):
    for chunks in (512, 8192):
        ff.save(patchy((9, 13_001)), tmp_path / f"{chunks}.tif", chunks=chunks)
    assert (tmp_path / "512.tif").read_bytes() == (tmp_path / "8192.tif").read_bytes()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [1, 512])
def test_empty_tiles_are_left_out_only_if_they_outweigh_the_data(rows, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(cog_gaps, "ALWAYS_STORED", 0)
    image = xr.DataArray(np.full((512, 13_001), np.nan, "f4"))
    image[:rows, :512] = np.random.default_rng(0).integers(256, size=(rows, 512))
    image, dtype = KINDS[kind](image)
    ff.save(image, target := tmp_path / "a.tif", dtype=dtype)
    assert stored_tiles(target).all() == (rows == 512)
    assert ff.verify(target)


@pytest.mark.parametrize("name", TIFFS)
def test_zeros_that_zarr_leaves_out_stay_data(name, tmp_path):
    counts = patchy((32, 13_001)).fillna(0).astype("u1")
    ff.save(xr.Dataset({"image": counts * np.nan, "counts": counts}), tmp_path / name, chunks=512)
    same(ff.open(tmp_path / name, "counts").astype("u1"), counts)
    assert not ff.open(tmp_path / name, "counts", level=4).isnull().any()
    assert ff.open(tmp_path / name).isnull().all()


@pytest.mark.parametrize("name", TIFFS)
def test_data_is_found_in_a_plane_that_is_stored_as_x_and_y(name, tmp_path):
    image = patchy((32, 13_001)).assign_coords(y=-np.arange(32.0), x=np.arange(13_001.0))
    ff.save(image.T, tmp_path / name, chunks=512)
    same(ff.open(tmp_path / name).transpose("y", "x"), image)


@pytest.mark.parametrize("name", TIFFS)
def test_an_image_may_be_all_empty(name, tmp_path):
    ff.save(image := xr.DataArray(np.full((9, 1500), np.nan, "f4")), tmp_path / name)
    same(ff.open(tmp_path / name), image)
    assert ff.verify(tmp_path / name)


@pytest.mark.parametrize("name", TIFFS)
def test_a_sparse_tiff_is_resumed_and_repaired_where_it_has_data(name, tmp_path, monkeypatch):
    monkeypatch.setattr(cog_gaps, "ALWAYS_STORED", 0)
    job = "relax", islands(tmp_path / "in.zarr", (9000, 9000), [(0, 0), (5200, 3100)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "_read", lambda *given: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            ff.run(*job, target := tmp_path / name, tile=512)
    ff.run(*job, target, executor := RecordingExecutor())
    assert not executor.cells
    whole = target.read_bytes()
    target.write_bytes(whole[:-99])
    with pytest.raises(ff.InputError, match="cut short"):
        ff.open(target).load()
    target.write_bytes(whole[:-99] + bytes(99))
    assert not ff.verify(target)
    written = calls(monkeypatch, ZarrArray, "encode")
    ff.run(*job, target, executor := RecordingExecutor(), tile=512, repair=True)
    assert (executor.tiles, len(written)) == ([(10, 6)], 2)
    assert target.read_bytes() == whole


@pytest.mark.parametrize("tile", [0, -1], ids=["data", "empty"])
def test_a_cog_with_a_collar_is_resumed_and_repaired(tile, tmp_path):
    target = tmp_path / "a.tif"
    job = "relax", islands(tmp_path / "in.zarr", (1100, 2100), [(0, 0)]), target
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "_read", lambda *given: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            ff.run(*job, tile=512)
    ff.run(*job, executor := RecordingExecutor())
    assert not executor.cells
    assert stored_tiles(target).all()
    with tifffile.TiffFile(target) as file:
        start, whole = file.pages.first.dataoffsets[tile], target.read_bytes()
    target.write_bytes(whole[:start] + bytes(99) + whole[start + 99 :])
    assert not ff.verify(target)
    ff.run(*job, tile=512, repair=True)
    assert target.read_bytes() == whole
