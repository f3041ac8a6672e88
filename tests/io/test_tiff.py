"""Microscopy's TIFF files: their layouts, sets of files, and metadata."""

import pickle
import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.errors import AdviceWarning, AmbiguousError
from facetflow.io.formats.tiff import access, pages
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.raster.axes import CHANNEL_COLOUR
from facetflow.raster.ome_units import UNITS
from facetflow.raster.units import metres_in
from tests.support import same

pytestmark = pytest.mark.filterwarnings("error::facetflow.errors.AdviceWarning")
GREY = {"photometric": "minisblack"}


def numbers(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(1, 200, shape).astype(dtype)


def ome(body, uuid="set"):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{namespace}" UUID="urn:uuid:{uuid}">{body}</OME>'


def ome_image(data, z=1, c=1, t=1, more=""):
    sizes = f'SizeX="9" SizeY="8" SizeZ="{z}" SizeC="{c}" SizeT="{t}"'
    return f'<Image><Pixels DimensionOrder="XYZCT" {sizes} {more}>{data}</Pixels></Image>'


def write_set(folder, metadata):
    """Write 3 channels of 2 planes, a file for each. `metadata` is where the XML goes."""
    data = numbers(3, 2, 8, 9)
    runs = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="2"><UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID>'
        "</TiffData>"
        for c in range(3)
    )
    image = ome_image(runs, z=2, c=3, more='PhysicalSizeZ="3"')
    if metadata == "a.companion.ome":
        (folder / metadata).write_text(ome(image))
    for c in range(3):
        is_whole = metadata in ("each", f"c{c}.ome.tif")
        xml = ome(image if is_whole else f'<BinaryOnly MetadataFile="{metadata}"/>', c)
        packed = {"compression": "zlib"} if c == 1 else {"byteorder": "<>"[c // 2]}
        tifffile.imwrite(
            folder / f"c{c}.ome.tif", data[c], description=xml, metadata=None, **packed
        )
    return data.astype("f4")


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((5, 37, 50), {}),
        ((5, 37, 50), {"byteorder": ">", "rowsperstrip": 4, "metadata": None}),
        ((5, 37, 50), {"truncate": True}),
        ((5, 37, 50), {"imagej": True, "truncate": True}),
        ((5, 37, 50), {"imagej": True, "compression": "lzw", "predictor": True}),
        ((2, 5, 37, 50), {"ome": True, "bigtiff": True, "byteorder": ">", "tile": (16, 32)}),
        ((2, 5, 37, 50), {"ome": True, "compression": "zstd", "rowsperstrip": 8}),
        ((20, 37, 50), {"volumetric": True, "tile": (16, 16, 16), "compression": "zlib"}),
        ((5, 37, 50), {"volumetric": True}),
        ((5, 1, 37, 50), {}),
        ((5, 1, 50), {}),
        ((5, 3, 37, 50), {"photometric": "rgb", "planarconfig": "separate"}),
        ((5, 3, 37, 50), {"photometric": "rgb", "planarconfig": "separate", "tile": (16, 16)}),
        ((5, 37, 50, 3), {"photometric": "rgb", "ome": True}),
        ((5, 37, 50, 3), {"photometric": "rgb", "compression": "png", "rowsperstrip": 16}),
    ],
)
def test_any_box_of_any_layout(shape, settings, tmp_path, monkeypatch):
    data, random = numbers(*shape), np.random.default_rng(1)
    tifffile.imwrite(tmp_path / "a.tif", data, **GREY | settings)
    stored = pickle.loads(pickle.dumps(find_source(Location.of(tmp_path / "a.tif")).stored))
    monkeypatch.setattr(pages, "SEEK_BYTES", 60)
    monkeypatch.setattr(pages, "BAND_BYTES", 700)
    assert stored.shape == shape
    for _ in range(12):
        box = tuple(slice(*sorted(random.choice(n + 1, 2, replace=False).tolist())) for n in shape)
        same(stored[box], data[box])


@pytest.mark.parametrize("settings", [{}, {"compression": "zlib"}, {"ome": True}])
def test_a_read_takes_no_more_bytes_from_a_longer_file(settings, tmp_path, monkeypatch):
    taken = []

    def open_counting(location):
        file = location.path.open("rb")
        read = file.read
        file.read = lambda size: taken.append(size) or read(size)
        return file

    def cost(count):
        notes = {"axes": "ZYX", "Plane": {"DeltaT": [1.0] * count}} if "ome" in settings else None
        tifffile.imwrite(tmp_path / "a.tif", np.ones((count, 64, 8)), metadata=notes, **settings)
        stored = find_source(Location.of(tmp_path / "a.tif")).stored
        taken.clear()
        assert stored[count - 2 : count, 8:16, 0:8].all()
        return sum(taken)

    monkeypatch.setattr(access, "open_bytes", open_counting)
    assert 0 < cost(500) <= cost(10) + 16 < 64 * 8 * 8


def test_a_tile_that_was_never_written_is_missing(tmp_path):
    tiles = (None if k == 5 else np.ones((16, 16), "u1") for k in range(8))
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(2, 32, 32), dtype="u1", tile=(16, 16))
    expected = np.ones((2, 32, 32), "f4")
    expected[1, :16, 16:] = np.nan
    same(ff.open(tmp_path / "a.tif"), expected)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_pages_written_one_by_one_are_a_stack_and_keep_their_numbers(name, tmp_path):
    data = numbers(5, 8, 9)
    with tifffile.TiffWriter(tmp_path / name) as file:
        for k, plane in enumerate(data):
            file.write(plane, compression="zlib" if k % 2 else None)
    same(stack := ff.open(tmp_path / name), data.astype("f4"))
    assert stack.dims == ("i", "y", "x")
    same(ff.open(tmp_path / name, variable="3"), data[3].astype("f4"))


def test_unlike_images_are_not_stacked(tmp_path):
    for dtype in ("u2", "u2", "f4"):
        tifffile.imwrite(tmp_path / "a.tif", numbers(8, 9, dtype=dtype), append=True)
    with pytest.raises(AmbiguousError, match="0, 1, 2"):
        ff.open(tmp_path / "a.tif")


def test_images_by_name(tmp_path):
    def write(*names):
        with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
            for k, name in enumerate(names):
                file.write(
                    np.full((8, 9), k, "u1"), metadata={"Name": name, "PhysicalSizeX": k + 1}
                )
        return tmp_path / "a.ome.tif"

    path = write("dx", "image", "twin", "twin")
    found = [ff.open(path, variable) for variable in (None, "dx", "0", "3")]
    seen = [(each.name, float(each[0, 0]), float(each.x[1])) for each in found]
    assert seen == [("image", 1, 2), ("dx", 0, 1), ("image", 0, 1), ("image", 3, 4)]
    with pytest.raises(ff.InputError, match="choose from dx, image, 2, 3"):
        ff.open(path, "twin")
    with pytest.raises(AmbiguousError, match="dx, dy"):
        ff.open(write("dx", "dy"))


@pytest.mark.parametrize("metadata", ["each", "c0.ome.tif", "a.companion.ome"])
def test_a_set_of_files_from_any_of_them(metadata, tmp_path):
    data = write_set(tmp_path, metadata)
    for path in (*tmp_path.iterdir(), tmp_path, tmp_path / "c*.tif"):
        same(image := ff.open(path), data)
        assert (image.dims, float(image.z[1])) == (("c", "z", "y", "x"), 3)
    with pytest.raises(ff.InputError, match="set of 3 files"):
        ff.open(tmp_path / "c[01].ome.tif")
    read = find_source(Location.of(tmp_path / "c1.ome.tif")).files
    assert {each.path for each in read} == set(tmp_path.iterdir())
    (tmp_path / "c1.ome.tif").unlink()
    data[1] = np.nan
    with pytest.warns(AdviceWarning, match="4 of the 6 planes.*c1.ome.tif is absent"):
        same(ff.open(tmp_path / "c2.ome.tif"), data)


def test_a_set_at_a_url(tmp_path):
    data, folder = write_set(tmp_path, "a.companion.ome"), Location.of(f"memory://{tmp_path.name}")
    for path in tmp_path.iterdir():
        (folder / path.name).write(path.read_bytes())
    same(ff.open((folder / "c1.ome.tif").url), data)
    folder.remove()


def test_faults_of_a_set(tmp_path):
    data, first = write_set(tmp_path, "a.companion.ome"), tmp_path / "c0.ome.tif"
    source = find_source(Location.of(first))
    before, last = source.inventory().digest, tmp_path / "c2.ome.tif"
    last.write_bytes(last.read_bytes().replace(b"urn:uuid:2", b"urn:uuid:7") + b"\0")
    assert source.inventory().digest != before
    with pytest.warns(AdviceWarning, match="another UUID"):
        ff.open(first)
    last.write_bytes(last.read_bytes()[:-200])
    with pytest.raises(ff.InputError, match=r"c2.ome.tif is .*cut short"):
        ff.open(first)
    (tmp_path / "a.companion.ome").unlink()
    with pytest.warns(AdviceWarning, match="only this file's own pages"):
        same(ff.open(first), data[0])


def test_a_renamed_file_still_holds_its_planes(tmp_path):
    run = '<TiffData PlaneCount="2"><UUID FileName="old.ome.tif">urn:uuid:set</UUID></TiffData>'
    data = numbers(2, 8, 9)
    tifffile.imwrite(tmp_path / "a.tif", data, description=ome(ome_image(run, z=2)), metadata=None)
    same(image := ff.open(tmp_path / "a.tif"), data.astype("f4"))
    assert image.dims == ("z", "y", "x")


def test_pages_that_the_xml_does_not_list(tmp_path):
    notes = ome(ome_image("<TiffData/>", z=2))
    tifffile.imwrite(tmp_path / "a.tif", numbers(5, 8, 9), description=notes, metadata=None)
    with pytest.warns(AdviceWarning, match="3 pages .* left out"):
        assert ff.open(tmp_path / "a.tif").shape == (2, 8, 9)


def write_micro_manager_stack(path, planes, frames):
    """Write planes of two channels in turn, with the summary and the index that it keeps."""
    summary = f'{{"MicroManagerVersion": "2", "Frames": {frames}, "Channels": 2}}'.ljust(80)
    first, size = 128 + 20 * len(planes), 162 + planes[0].nbytes + 16
    offsets = [first + k * size for k in range(len(planes))]
    content = struct.pack("<2sHI8I", b"II", 42, first, 54773648, 120, 0, 0, 0, 0, 2355492, 80)
    content += summary.encode() + struct.pack("<II", 3453623, len(planes))
    content += b"".join(struct.pack("<5I", k % 2, 0, k // 2, 0, at) for k, at in enumerate(offsets))
    for plane, at, following in zip(planes, offsets, [*offsets[1:], 0], strict=True):
        tags = {256: 9, 257: 8, 258: 16, 259: 1, 262: 1, 273: at + 162, 274: 1, 277: 1, 278: 8}
        tags |= {279: plane.nbytes, 284: 1, 296: 1}
        content += b"\x0d\0" + b"".join(struct.pack("<HHII", k, 4, 1, v) for k, v in tags.items())
        content += struct.pack("<HHIII", 51123, 2, 16, at + size - 16, following)
        content += plane.tobytes() + b"{}".ljust(16)
    path.write_bytes(content)


@pytest.mark.parametrize("frames", [3, 50])
def test_micro_manager_stopped_early(frames, tmp_path):
    data = numbers(6, 8, 9)
    write_micro_manager_stack(tmp_path / "a_MMStack.tif", data[:5], frames)
    with pytest.warns(AdviceWarning, match="stopped early") as said:
        image = ff.open(tmp_path / "a_MMStack.tif")
    assert f"5 of the {2 * frames} planes" in str(said[0].message)
    expected = data.astype("f4").reshape(3, 2, 8, 9)
    expected[2, 1] = np.nan
    same(image, expected)


def test_an_axis_within_another(tmp_path):
    data = numbers(2, 5, 8, 9)
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata={"axes": "THYX"})
    same(image := ff.open(tmp_path / "a.ome.tif"), data.astype("f4"))
    assert image.dims == tuple("thyx")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    "notes",
    [
        ome(ome_image("<TiffData/>", c=2, t=4)),
        "ImageJ=1.54\nimages=8\nchannels=2\nframes=4\n",
        '{"shape": [4, 2, 8, 9], "axes": "TCYX"}',
    ],
)
def test_an_acquisition_that_stopped_early(notes, compression, tmp_path):
    data, path = numbers(5, 8, 9), tmp_path / "a.tif"
    tifffile.imwrite(path, data, description=notes, metadata=None, compression=compression)
    with pytest.warns(AdviceWarning, match="5 of the 8 planes.*stopped early"):
        result = ff.run(["relax"], path, tmp_path / "out.zarr")["image"]
    expected = np.concatenate([ff.relax(data)["image"], np.full((3, 8, 9), np.nan, "f4")])
    same(result, expected.reshape(4, 2, 8, 9))
    assert result.dims == tuple("tcyx")


@pytest.mark.parametrize(
    "notes",
    [
        ome(ome_image("<TiffData/>", z=10**4, t=10**4)),
        ome(ome_image('<TiffData PlaneCount="100000000"/>', z=10**8)),
        ome(ome_image("", z=10**8)),
        "ImageJ=1.54\nimages=100000000\nslices=100000000\n",
        '{"shape": [100000000, 8, 9]}',
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_a_header_that_claims_too_much(notes, count, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", numbers(count, 8, 9), description=notes, metadata=None)
    with pytest.raises(ff.InputError, match="100,000,000 planes"):
        ff.open(tmp_path / "a.tif")


def test_a_chain_of_pages_that_runs_in_a_circle(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", numbers(2, 8, 9))
    with tifffile.TiffFile(path) as tiff:
        pointer = tiff.pages.next_page_offset
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, pointer, 8)
    path.write_bytes(content)
    with pytest.raises(ff.InputError, match="damaged after page 2"):
        ff.open(path)


def imagej(path, data, **notes):
    tifffile.imwrite(path / "a.tif", data, imagej=True, resolution=(4, 2), metadata=notes)
    return ff.open(path / "a.tif")


@pytest.mark.parametrize(
    ("notes", "expected"),
    [
        ({"cf": 0, "c0": 3, "c1": -0.5}, [-2, -47]),
        ({"cf": 0, "c0": -20, "c1": 1, "zeroclip": "true"}, [0, 80]),
        ({"cf": 1, "c0": 1, "c1": 2, "c2": 3}, [321, 30201]),
        ({"cf": 4, "c0": 2, "c1": np.log(2) / 10}, [4, 2048]),
        ({"cf": 5, "c0": 3, "c1": 2}, [300, 30000]),
        ({"cf": 7, "c0": 5, "c1": 1, "c2": 10, "c3": -6}, [-0.5, -5]),
        ({"cf": 9, "c0": 7, "c1": 2, "c2": 99}, [np.nan, 7]),
        ({"cf": 21}, np.log10([25.5, 2.55])),
    ],
)
def test_imagej_calibrations(notes, expected, tmp_path):
    image = imagej(tmp_path, np.array([[10, 100]] * 2, "u1"), vunit="\\u00B5g", **notes)
    assert_allclose(image[0], expected, rtol=1e-6)
    assert image.units == "\u00b5g"


def test_imagej_calibration_by_type(tmp_path):
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    values = np.array([[-32768, -1], [0, 32767]])
    for stored in ((values + 32768).astype("u2"), values.astype("i2"), values.astype("f4")):
        same(image := imagej(tmp_path, stored, **signed), values.astype("f4"))
        assert image.attrs == ({} if stored.dtype == "f4" else {"source_dtype": "int16"})
    for notes in ({"cf": 22}, {"cf": 1, "c0": 1, "c1": 2}):
        with pytest.raises(ff.InputError, match="calibration"):
            imagej(tmp_path, numbers(8, 9), **notes)


def test_imagej_axes_and_colours(tmp_path):
    ramp = np.arange(256, dtype="u1")
    tables = [np.outer(each, ramp).astype("u1") for each in ([0, 1, 1], [1, 0, 0])]
    notes = {"unit": "\\u00B5m", "yunit": "nm", "zunit": "mm", "spacing": -3, "xorigin": 2}
    notes |= {"finterval": 1.5, "tunit": "min", "LUTs": tables, "axes": "TZCYX"}
    image = imagej(tmp_path, numbers(2, 2, 2, 8, 9), **notes)
    assert {dim: (*image[dim].values[:2], image[dim].units) for dim in "tzyx"} == {
        "t": (0, 1.5, "min"),
        "z": (0, 3, "mm"),
        "y": (0, 0.5, "nm"),
        "x": (-0.5, -0.25, "micrometer"),
    }
    assert list(image[CHANNEL_COLOUR].values) == ["00FFFF", "FF0000"]
    plain = imagej(tmp_path, numbers(2, 8, 9), mode="composite")
    assert list(plain[CHANNEL_COLOUR].values) == ["FF0000", "00FF00"]


def test_imagej_takes_images_along_no_axis_for_slices(tmp_path):
    notes = "ImageJ=1.54\nimages=5\nunit=nm\n"
    tifffile.imwrite(tmp_path / "a.tif", numbers(5, 8, 9), description=notes, metadata=None)
    (axis,) = find_source(Location.of(tmp_path / "a.tif")).description.leading_axes
    assert (axis.dim, axis.kind, axis.step, axis.units) == ("i", "z", 1, "nm")


def test_every_ome_unit(tmp_path):
    for unit in UNITS:
        dim, key = ("t", "TimeIncrement") if unit.kind == "time" else ("x", "PhysicalSizeX")
        notes = {"axes": "TYX", key: 2.0, f"{key}Unit": unit.symbol}
        xml = tifffile.OmeXml()
        xml.addimage("u1", (2, 8, 9), (2, 1, 1, 8, 9, 1), **notes)
        data = numbers(2, 8, 9, dtype="u1")
        tifffile.imwrite(
            tmp_path / "a.tif", data, description=xml.tostring().encode(), metadata=None
        )
        axis = find_source(Location.of(tmp_path / "a.tif")).coords[dim]
        if dim == "t":
            assert (axis.values[1], axis.attrs["units"]) == (2, unit.symbol)
        else:
            assert_allclose(axis.values[1] * metres_in(axis.attrs["units"]), 2 * unit.size)


def test_ome_colours_are_signed_numbers(tmp_path):
    channels = {"Color": [-16776961, 16711935]}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", numbers(2, 8, 9), metadata={"axes": "CYX", "Channel": channels}
    )
    assert list(ff.open(tmp_path / "a.ome.tif")[CHANNEL_COLOUR].values) == ["FF0000", "00FF00"]


def test_the_pixel_size_of_a_plain_picture(tmp_path):
    def write(dots):
        data = numbers(8, 9, 3, dtype="u1")
        tifffile.imwrite(tmp_path / "a.tif", data, resolution=(dots, dots), metadata=None)
        return ff.open(tmp_path / "a.tif")

    assert "x" not in write(300).coords
    image = write(50_800)
    assert (image.dims, float(image.x[1]), image.x.units) == (("band", "y", "x"), 0.5, "micrometer")
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n100\n200\n")
    assert float(write(50_800).x[1]) == 102
