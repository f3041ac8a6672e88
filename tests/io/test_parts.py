"""The parts of a mosaic give each file's own values, wherever an operation asks for them."""

import pickle
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from rasterio.transform import Affine

import facetflow as ff
from facetflow.io.locations import Location
from facetflow.io.parts import CroppedParts, PixelParts
from facetflow.io.reading import find_source
from facetflow.operations.catalogue.fill import Fill
from facetflow.operations.catalogue.relax import Relax
from facetflow.raster import boxes
from tests.support import UTM, same, scene, write_tiff

SHAPE, WHOLE = (2, 30, 40), np.s_[0:2, 0:50, 0:100]
CORNERS = [(0, 0), (0, 30), (20, 20), (0, 60)]
PLACES = [np.s_[0:2, top : top + 30, left : left + 40] for top, left in CORNERS]
TILES = [scene(SHAPE, holes=0.1, seed=k) + 10 * k for k in range(4)]


def folder(path):
    (path / "in").mkdir()
    for number, ((top, left), values) in enumerate(zip(CORNERS, TILES, strict=True)):
        place, stored = UTM @ Affine.translation(left, top), np.nan_to_num(values, nan=-9)
        write_tiff(path / "in" / f"{number}.tif", stored, transform=place, nodata=-9)
    return path / "in"


def glob(path):
    return folder(path) / "*.tif"


def zipped(path):
    with zipfile.ZipFile(path / "a.zip", "w") as archive:
        for file in folder(path).iterdir():
            archive.write(file, file.name)
    return path / "a.zip"


def vrt(path, old="", new=""):
    def band(number):
        sources = "".join(
            f'<ComplexSource><SourceFilename relativeToVRT="1">{k}.tif</SourceFilename>'
            f'<SourceBand>{number}</SourceBand><SrcRect xOff="0" yOff="0" xSize="40" ySize="30"/>'
            f'<DstRect xOff="{left}" yOff="{top}" xSize="40" ySize="30"/>'
            "<NODATA>-9</NODATA></ComplexSource>"
            for k, (top, left) in enumerate(CORNERS)
        )
        start = f'<VRTRasterBand dataType="Float32" band="{number}"><NoDataValue>-9</NoDataValue>'
        return f"{start}{sources}</VRTRasterBand>"

    text = f'<VRTDataset rasterXSize="100" rasterYSize="50">{band(1)}{band(2)}</VRTDataset>'
    (file := folder(path) / "all.vrt").write_text(text.replace(old, new, 1))
    return file


def true_labels():
    labels = np.full(boxes.shape_of(WHOLE), -1, "i4")
    for number, (place, values) in enumerate(zip(PLACES, TILES, strict=True)):
        labels[place][np.isfinite(values) | (labels[place] < 0)] = number
    return labels


def parts_at(path):
    return find_source(Location.of(path)).parts


@pytest.mark.parametrize("write", [folder, glob, zipped, vrt])
def test_each_part_has_its_own_values_and_place(write, tmp_path):
    parts = pickle.loads(pickle.dumps(parts_at(path := write(tmp_path))))
    assert [name[-5:] for name in parts.names] == [f"{k}.tif" for k in range(4)]
    assert list(parts.coarseness) == [1] * 4
    assert parts.meeting(WHOLE) == list(enumerate(PLACES))
    assert parts.meeting(np.s_[1:2, 40:50, 0:25]) == [(2, np.s_[1:2, 40:50, 20:25])]
    labels, mosaic = true_labels(), ff.open(path).values
    for number, (place, values) in enumerate(zip(PLACES, TILES, strict=True)):
        same(parts.read(number, place), values)
        same(mosaic[place][labels[place] == number], values[labels[place] == number])
    for box in (WHOLE, np.s_[1:2, 15:33, 25:65]):
        same(parts.labels(box), labels[box])


def test_labels_read_only_where_parts_overlap(tmp_path, monkeypatch):
    parts, is_read, read = parts_at(folder(tmp_path)), np.zeros((2, 50, 100), bool), PixelParts.read

    def noting(self, number, box):
        is_read[box] = True
        return read(self, number, box)

    monkeypatch.setattr(PixelParts, "read", noting)
    parts.labels(WHOLE)
    depth = np.zeros(is_read.shape, int)
    for place in PLACES:
        depth[place] += 1
    same(is_read, depth > 1)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<NODATA>", "<ScaleRatio>2</ScaleRatio><NODATA>"),
        ('<DstRect xOff="30"', '<DstRect xOff="30.5"'),
        ('<DstRect xOff="30"', '<DstRect xOff="31"'),  # In one band only.
        ('xSize="40"', 'xSize="20"'),
        ("<NoDataValue>-9</NoDataValue>", ""),
    ],
)
def test_a_vrt_that_does_more_has_no_parts(old, new, tmp_path):
    assert parts_at(vrt(tmp_path, old, new)) is None


def test_one_file_has_no_parts_nor_has_a_mosaic_that_is_read_across(tmp_path):
    assert parts_at(folder(tmp_path) / "0.tif") is None
    source = find_source(Location.of(tmp_path / "in"))
    assert replace(source, order=("y", "band", "x")).parts is None


def test_the_parts_of_a_piece(tmp_path):
    piece = np.s_[1:2, 10:40, 35:70]
    parts, box = CroppedParts(parts_at(folder(tmp_path)), piece), np.s_[0:1, 0:30, 0:35]
    same(parts.labels(box), true_labels()[piece])
    assert parts.meeting(box)[0] == (0, np.s_[0:1, 0:20, 0:5])
    same(parts.read(0, np.s_[0:1, 0:20, 0:5]), TILES[0][1:, 10:, 35:])


@pytest.fixture
def contexts(monkeypatch):
    """Those with which `relax` is prepared."""
    seen, prepare = [], Relax.prepare

    def noting(self, image, context):
        seen.append(context)
        return prepare(self, image, context)

    monkeypatch.setattr(Relax, "prepare", noting)
    return seen


@pytest.mark.parametrize("how", ["run", "array", "plan", "preview"])
def test_steps_have_the_parts_until_the_grid_changes(how, contexts, tmp_path):
    steps = [{"op": name} for name in ("relax", "relax", "upsample", "relax")]
    source = ff.open(folder(tmp_path)) if how == "array" else folder(tmp_path)
    if how in ("run", "array"):
        ff.run(steps, source, tmp_path / "a.zarr", progress=False)
    else:
        getattr(ff, how)(steps, source)
    found = [(each.parts is not None, each.is_source) for each in contexts[:3]]
    assert found == [(True, True), (True, False), (False, False)]
    pixels, parts = contexts[0].pixels, contexts[0].parts
    pixels = source.values if how == "array" else pixels  # A job's own end with it.
    number, box = parts.meeting(boxes.whole(pixels.shape))[-1]
    on_top = parts.labels(box) == number
    same(parts.read(number, box)[on_top], pixels[box][on_top])


def test_a_function_has_the_parts_of_an_array_as_it_was_opened(contexts, tmp_path):
    image = ff.open(folder(tmp_path))
    for each in (image, pickle.loads(pickle.dumps(image)), image.to_dataset()):
        ff.relax(each)
        same(contexts[-1].parts.labels(WHOLE), true_labels())
    changed = image.copy()
    changed[0, 0, 0] = 1
    scaled = image.assign_attrs(scale_factor=2)
    for each in (image + 1, image[:, 1:], image[:, ::-1], image.compute(), changed, scaled):
        ff.relax(each)
        assert contexts[-1].parts is None
    image.to_dataset().to_zarr(tmp_path / "a.zarr", consolidated=False)
    image.to_netcdf(tmp_path / "a.nc")
    same(xr.open_zarr(tmp_path / "a.zarr", consolidated=False)["image"], image)


def test_the_parts_outlast_a_copy_in_scratch_storage(tmp_path, monkeypatch):
    def prepare(self, image, context):
        stored = context.stored([WHOLE])
        assert stored.is_source
        assert stored.pixels is not context.pixels
        same(stored.parts.labels(WHOLE), true_labels())
        raise StopIteration

    monkeypatch.setattr(Fill, "prepare", prepare)
    with pytest.raises(StopIteration):
        ff.fill(ff.open(folder(tmp_path)))
