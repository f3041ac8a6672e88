"""No read costs more because its source has more files, pages or tiles."""

import copy
import pickle
import sys
import zipfile

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from dask.tokenize import tokenize
from rasterio.transform import Affine

import facetflow as ff
from facetflow.errors import InputError
from facetflow.io.formats import alike_tiles
from facetflow.io.formats.gdal import handles, vrt_parts
from facetflow.io.formats.gdal import reader as gdal
from facetflow.io.formats.tiff import layouts, pages
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.raster import boxes
from facetflow.raster.box_index import BoxIndex
from tests import servers
from tests.support import UTM, same, scene, write_tiff

SIDE = 16


def strip(count):
    return np.arange(1, 1 + SIDE * SIDE * count, dtype="f4").reshape(SIDE, -1)


def write_tiles(folder, count, **profile):
    folder.mkdir(exist_ok=True)
    for k, part in enumerate(np.hsplit(strip(count), count)):
        place = UTM @ Affine.translation(SIDE * k, 0)
        write_tiff(folder / f"{k}.tif", part, transform=place, **profile)
    return folder


def vrt_source(name, left, width=SIDE, band=1):
    return (
        f'<ComplexSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        f'<SourceBand>{band}</SourceBand><SrcRect xOff="0" yOff="0" xSize="16" ySize="16"/>'
        f'<DstRect xOff="{left}" yOff="0" xSize="{width}" ySize="16"/></ComplexSource>'
    )


def write_vrt(folder, count, more=""):
    sources = "".join(vrt_source(f"{k}.tif", SIDE * k) for k in range(count))
    (path := write_tiles(folder, count) / "all.vrt").write_text(
        f'<VRTDataset rasterXSize="{SIDE * count}" rasterYSize="16"><SRS>EPSG:32633</SRS>'
        f'<VRTRasterBand dataType="Float32" band="1">{sources}{more}</VRTRasterBand></VRTDataset>'
    )
    return path


def write_slices(folder, count):
    folder.mkdir()
    for k in range(count):
        tifffile.imwrite(folder / f"{k}.tif", strip(1), compression="zlib")
    return folder


def write_ome_set(folder, count):
    write_slices(folder, count)
    planes = "".join(
        f'<TiffData FirstZ="{k}" PlaneCount="1"><UUID FileName="{k}.tif">u{k}</UUID></TiffData>'
        for k in range(count)
    )
    (path := folder / "set.companion.ome").write_text(
        '<OME><Image><Pixels DimensionOrder="XYZCT" SizeX="16" SizeY="16" SizeC="1" SizeT="1" '
        f'SizeZ="{count}">{planes}</Pixels></Image></OME>'
    )
    return path


def write_pages(path, count):
    stack = np.stack([strip(1)] * count)
    tifffile.imwrite(path, stack, compression="zlib", photometric="minisblack", metadata=None)
    return path


def write_zipped_zarr(path, count):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=strip(count), chunks=(SIDE, SIDE))
    return path


def calls_in(action):
    """Count the calls that Python sees, those of compiled functions included."""
    calls = []
    sys.setprofile(lambda frame, event, argument: calls.append(event))
    try:
        action()
    finally:
        sys.setprofile(None)
    return calls.count("call") + calls.count("c_call")


WRITERS = [write_tiles, write_vrt, write_slices, write_ome_set, write_pages, write_zipped_zarr]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.slow
def test_a_task_takes_no_more_steps_and_few_more_bytes(write, tmp_path):
    def cost(count):
        pixels = find_source(Location.of(write(tmp_path / str(count), count))).pixels
        box = (*[0] * (pixels.ndim - 2), slice(0, SIDE), slice(0, SIDE))

        def task():
            tokenize(pixels)
            return pickle.loads(pickle.dumps(pixels))[box]

        same(task(), strip(count if pixels.ndim == 2 else 1)[:, :SIDE])
        return calls_in(task), len(pickle.dumps(pixels))

    (few_calls, few_bytes), (calls, size) = cost(20), cost(220)
    assert calls < few_calls + 100
    assert size < few_bytes + 200 * 80


def test_the_index_finds_just_the_boxes_that_meet_a_window():
    rng = np.random.default_rng(0)

    def any_box():
        starts, sizes = rng.integers(-50, 300, 2), 2 ** rng.uniform(0, 8, 2)
        return tuple(slice(int(a), int(a + n)) for a, n in zip(starts, sizes, strict=True))

    index = BoxIndex(parts := [any_box() for _ in range(200)])
    for box in (any_box() for _ in range(100)):
        met = [k for k, part in enumerate(parts) if boxes.size_of(boxes.intersect(part, box))]
        assert index.meeting(box) == met


@pytest.fixture
def described(monkeypatch):
    """The names of the files that were opened in full."""
    names, describe = set(), gdal.describe

    def noting(file, *arguments):
        names.add(file.location.name)
        return describe(file, *arguments)

    monkeypatch.setattr(gdal, "describe", noting)
    return names


@pytest.mark.parametrize(
    "profile", [{}, {"bigtiff": "yes", "endianness": "big", "tiled": True, "compress": "deflate"}]
)
@pytest.mark.parametrize("anchor", ["Area", "Point"])
def test_of_tiles_that_are_alike_one_is_opened(profile, anchor, described, tmp_path, monkeypatch):
    for k, path in enumerate(write_tiles(tmp_path, 9, **profile).iterdir()):
        with rasterio.open(path, "r+") as file:
            file.update_tags(AREA_OR_POINT=anchor)
            file.update_tags(1, STATISTICS_MEAN=k)
    same(quick := ff.open(tmp_path), strip(9))
    assert described == {"0.tif"}
    monkeypatch.setattr(alike_tiles.map_header, "look_at", lambda file, size: None)
    assert quick.identical(ff.open(tmp_path))


def test_a_tile_that_differs_or_has_a_sidecar_is_opened(described, tmp_path):
    write_tiles(tmp_path, 9)
    expected = strip(9)
    with rasterio.open(tmp_path / "3.tif", "r+") as file:
        file.scales = [2]
    nodata = f"<NoDataValue>{expected[0, 5 * SIDE]}</NoDataValue>"
    (tmp_path / "5.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{nodata}</PAMRasterBand></PAMDataset>'
    )
    expected[:, 3 * SIDE : 4 * SIDE] *= 2
    expected[0, 5 * SIDE] = np.nan
    same(ff.open(tmp_path), expected)
    assert described == {"0.tif", "3.tif", "5.tif"}


@pytest.mark.parametrize("kept", [3, 100, -1])
def test_a_cut_tile_among_many_is_refused_on_opening(kept, tmp_path):
    path = write_tiles(tmp_path, 9) / "4.tif"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"4\.tif"):
        ff.open(tmp_path)


def test_tiles_that_are_alike_in_a_remote_folder(described, tmp_path):
    folder = Location.of(f"memory://{tmp_path.name}")
    for path in write_tiles(tmp_path, 5).iterdir():
        (folder / path.name).write(path.read_bytes())
    same(ff.open(folder.url), strip(5))
    assert described == {"0.tif"}
    folder.remove()


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_gdal_gets_only_the_sources_under_a_window(tmp_path, monkeypatch):
    mask = "".join(vrt_source("0.tif", left, band="mask,1") for left in range(0, 300, 20))
    more = f'<MaskBand><VRTRasterBand dataType="Byte">{mask}</VRTRasterBand></MaskBand>'
    path = write_vrt(tmp_path, 20, vrt_source("7.tif", 40.6, 23.1) + more)
    with rasterio.open(path) as file:
        expected = file.read(1, masked=True).filled(np.nan)
    assert 0 < np.isnan(expected).mean() < 0.5
    image, names, gdal_open = ff.open(path, chunks=8), [], rasterio.open
    with monkeypatch.context() as patch:
        patch.setattr(rasterio, "open", lambda n, **o: names.append(n) or gdal_open(n, **o))
        by_parts = image.values
    assert 0 < max(name.count("<DstRect") for name in names) <= 5
    monkeypatch.setattr(vrt_parts, "FEW_SOURCES", 100)
    same(by_parts, ff.open(path, chunks=8).values)
    same(np.isnan(by_parts), np.isnan(expected))


def test_the_sources_of_a_large_vrt_are_found_wherever_it_lies(tmp_path):
    path = write_vrt(tmp_path / "tiles", 20)
    (tmp_path / "link.vrt").symlink_to(path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for each in path.parent.iterdir():
            archive.write(each, f"inner/{each.name}")
    with servers.serve(servers.website, tmp_path, 10**6) as host:
        url = f"http://me:{servers.PASSWORD}@{host}/tiles/all.vrt"
        for place in (Location(str(tmp_path / "link.vrt")), tmp_path / "a.zip/inner/all.vrt", url):
            same(ff.open(place, chunks=100), strip(20))


def test_the_tags_of_a_page_are_parsed_once_unless_the_file_changes(tmp_path, monkeypatch):
    def write(stack):
        tifffile.imwrite(tmp_path / "a.tif", stack, tile=(16, 16), compression="zlib")

    write(stack := scene((2, 64, 64)))
    image, parsed, parse = (
        ff.open(tmp_path / "a.tif", chunks=(1, 16, 16)),
        [],
        layouts.PageLayout.of,
    )
    monkeypatch.setattr(layouts.PageLayout, "of", lambda page: parsed.append(1) or parse(page))
    same(image.compute(scheduler="synchronous"), stack)
    assert len(parsed) == 2
    write(np.ones_like(stack))
    assert (image[0] == 1).all()


def test_only_so_many_pages_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "_layouts", kept := layouts.RecentLayouts())
    monkeypatch.setattr(layouts, "MOST_SEGMENTS", 10 * (layouts.PAGE_WEIGHT + 1))
    same(copy.deepcopy(ff.open(write_pages(tmp_path / "a.tif", 30))), np.stack([strip(1)] * 30))
    assert len(kept._layouts) == 10


def test_a_map_of_very_many_tiles_stays_open_until_it_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(handles, "MANY_BLOCKS", 16)
    path, opened, gdal_open = tmp_path / "a.tif", [], rasterio.open
    tiled = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    image = ff.open(write_tiff(path, values := scene((64, 64)), **tiled), chunks=16)
    with monkeypatch.context() as patch:
        patch.setattr(rasterio, "open", lambda n, **o: opened.append(n) or gdal_open(n, **o))
        same(image.compute(scheduler="synchronous"), values)
    assert len(opened) == 1
    write_tiff(tmp_path / "b.tif", values + 1, **tiled).replace(path)
    same(image.compute(scheduler="threads", num_workers=4), values + 1)
    path.unlink()
    with pytest.raises(InputError, match=r"a\.tif"):
        image.compute()
