"""A microscope's camera positions open as a mosaic."""

import json
import struct

import numpy as np
import pytest
import tifffile

import facetflow as ff
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from tests.support import same, scene

TRUTH = scene((2, 36, 70), "u2", 0)
CORNERS = [(top, left) for top in (0, 16) for left in (0, 20, 40)]
PICTURES = [TRUTH[:, top : top + 20, left : left + 30] for top, left in CORNERS]
CELLS = [(row, column) for row in (1, 2) for column in (0, 1, 2)]


def write_ome(path, picture, x, y, unit="\u00b5m"):
    plane = {"PositionX": [x] * 2, "PositionY": [y] * 2}
    plane |= {"PositionXUnit": [unit] * 2, "PositionYUnit": [unit] * 2}
    notes = {"axes": "CYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "Plane": plane}
    tifffile.imwrite(path, picture, ome=True, metadata=notes | {"Channel": {"Name": ["a", "b"]}})


def open_by(how, path, **options):
    with pytest.warns(ff.AdviceWarning, match=f"the 6 files .* placed by .*{how}"):
        return ff.open(path, **options)


@pytest.mark.parametrize(("unit", "size"), [("\u00b5m", 1), ("mm", 1000)])
def test_stage_positions_outrank_names(unit, size, tmp_path):
    for picture, (top, left), (row, column) in zip(PICTURES, CORNERS, CELLS[::-1], strict=True):
        x, y = (0.5 * left - 900.1) / size, (0.25 * top + 40) / size
        write_ome(tmp_path / f"r{row}_c{column}.ome.tif", picture, x, y, unit)
    image = open_by("stage", tmp_path)
    same(image, TRUTH.astype("f4"))
    assert set(image.coords) == {"c", "y", "x"}
    assert (list(image.c), image.x[1], image.y[1]) == (["a", "b"], 0.5, 0.25)
    with pytest.warns(ff.AdviceWarning):
        parts = find_source(Location.of(tmp_path)).parts
    same(parts.read(0, np.s_[0:2, 16:36, 40:70]), PICTURES[-1].astype("f4"))
    with pytest.warns(ff.AdviceWarning):
        ff.run("relax", tmp_path / "*.tif", tmp_path / "out" / "a.ome.zarr", progress=False)
    same(ff.open(tmp_path / "out" / "a.ome.zarr"), ff.relax(image)["image"])


@pytest.mark.parametrize(
    "name", ["r0{0}_c0{1}.tif", "x00{1}_y00{0}.npy", "tile_X{1}_Y{0}.tif", "20x_Row{0}Col{1}.tif"]
)
def test_names_place_pictures_edge_to_edge(name, tmp_path):
    for picture, cell in zip(PICTURES, CELLS, strict=True):
        save = np.save if name.endswith("npy") else tifffile.imwrite
        save(tmp_path / name.format(*cell), picture[0])
    expected = np.block([[each[0] for each in row] for row in (PICTURES[:3], PICTURES[3:])])
    same(open_by("names", tmp_path), expected.astype("f4"))


def test_a_stage_that_did_not_move_places_nothing(tmp_path):
    for picture, (row, column) in zip(PICTURES, CELLS, strict=True):
        write_ome(tmp_path / f"x{column}_y{row}.ome.tif", picture, 0.5 * column, 0.25 * row)
    assert open_by("names", tmp_path).shape == (2, 40, 90)


def test_a_stack_stays_one_unless_a_resolution_is_given(tmp_path):
    for picture, (row, column) in zip(PICTURES, CELLS, strict=True):
        tifffile.imwrite(tmp_path / f"Pos_00{column}_00{row}.tif", picture[0])
    assert ff.open(tmp_path).shape == (3, 2, 20, 30)
    same(open_by("names", tmp_path, resolution="finest")[:20, 30:60], PICTURES[1][0].astype("f4"))
    with pytest.raises(ff.InputError, match="keep their pixel size"):
        ff.open(tmp_path, resolution=2)


def test_a_set_of_ome_files_with_an_image_for_each_position(tmp_path):
    sizes = (
        'SizeX="30" SizeY="20" SizeZ="1" SizeC="1" SizeT="1" PhysicalSizeX="2" PhysicalSizeY="2"'
    )
    images = "".join(
        f'<Image ID="Image:{k}" Name="p{k}"><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>'
        f'<TiffData IFD="0"><UUID FileName="{k}.ome.tif">u{k}</UUID></TiffData>'
        f'<Plane PositionX="{2 * left}" PositionY="{2 * top}"/></Pixels></Image>'
        for k, (top, left) in enumerate(CORNERS)
    )
    for k, picture in enumerate(PICTURES):
        notes = f'<?xml version="1.0"?><OME xmlns="ome" UUID="u{k}">{images}</OME>'
        tifffile.imwrite(tmp_path / f"{k}.ome.tif", picture[0], description=notes, metadata=None)
    same(open_by("stage", tmp_path), TRUTH[0].astype("f4"))


def write_micro_manager(path, picture, position, top, left):
    """Write two channels of one of six positions, with the summary and the index that it keeps."""
    summary = {"MicroManagerVersion": "2", "Frames": 1, "Channels": 2, "Positions": 6}
    notes = {"XPositionUm": 0.5 * left, "YPositionUm": 0.5 * top, "PixelSizeUm": 0.5}
    size = 162 + picture[0].nbytes + 80
    offsets = [168, 168 + size]
    content = struct.pack("<2sHI8I", b"II", 42, 168, 54773648, 120, 0, 0, 0, 0, 2355492, 80)
    content += json.dumps(summary).ljust(80).encode() + struct.pack("<II", 3453623, 2)
    content += b"".join(struct.pack("<5I", k, 0, 0, position, at) for k, at in enumerate(offsets))
    for plane, at, following in zip(picture, offsets, [offsets[1], 0], strict=True):
        tags = {256: 30, 257: 20, 258: 16, 259: 1, 262: 1, 273: at + 162, 274: 1, 277: 1, 278: 20}
        tags |= {279: plane.nbytes, 284: 1, 296: 1}
        content += b"\x0d\0" + b"".join(struct.pack("<HHII", k, 4, 1, v) for k, v in tags.items())
        content += struct.pack("<HHIII", 51123, 2, 80, at + size - 80, following)
        content += plane.tobytes() + json.dumps(notes).ljust(80).encode()
    path.write_bytes(content)


def test_the_positions_of_a_micro_manager_stack(tmp_path):
    for k, (picture, corner) in enumerate(zip(PICTURES, CORNERS, strict=True)):
        write_micro_manager(tmp_path / f"a_MMStack_Pos{5 - k}.tif", picture, k, *corner)
    assert ff.open(tmp_path).shape == (6, 2, 20, 30)
    image = open_by("stage", tmp_path, resolution="finest")
    same(image, TRUTH.astype("f4"))
    assert image.x[1] == 0.5


@pytest.mark.parametrize(
    "names",
    [
        ["tile1", "tile2"],
        ["x0_y0", "x0_y512", "x512_y0"],  # These may be pixels, or micrometres.
        ["x0_y0_z0", "x0_y1_z0", "x1_y0_z0", "x0_y0_z1"],
    ],
)
def test_names_that_are_not_clear_are_still_refused(names, tmp_path):
    for name in names:
        tifffile.imwrite(tmp_path / f"{name}.tif", PICTURES[0][0])
    with pytest.raises(ff.InputError, match="make no mosaic"):
        ff.open(tmp_path)


def test_pictures_of_two_sizes_are_refused(tmp_path):
    for name, width in [("x0_y0", 30), ("x0_y1", 30), ("x1_y0", 20)]:
        tifffile.imwrite(tmp_path / f"{name}.tif", TRUTH[0, :, :width])
    with pytest.raises(ff.InputError, match=r"differ in size .* no mosaic"):
        ff.open(tmp_path)
