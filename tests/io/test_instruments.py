"""Instruments' TIFF files, imitated: their images, axes, pixel sizes and channels."""

import functools
import struct

import numpy as np
import pytest
import tifffile

import facetflow as ff
from facetflow.errors import AdviceWarning

pytestmark = pytest.mark.filterwarnings("error::facetflow.errors.AdviceWarning")
PLANE = np.arange(120, dtype="u2").reshape(10, 12)
VOXEL = 3e-7, 4e-7, 2e-6


def same(image, expected):
    np.testing.assert_array_equal(image.values, np.asarray(expected, "f4"), strict=True)


def steps(image):
    dims = [dim for dim in "tzyx" if dim in image.coords]
    assert all(image[dim].units == ("s" if dim == "t" else "micrometer") for dim in dims)
    return {dim: float(image[dim][1]) for dim in dims}


def numbered(count):
    return np.arange(count, dtype="u2")[:, None, None] + 0 * PLANE


def write_lsm(path, planes, depth):
    """Write two times of three channels, with a thumbnail behind each page."""
    head = struct.pack("<I9i6d", 0x0400494C, 152, 12, 10, depth, 3, 2, 2, 4, 4, *VOXEL, 0, 0, 0)
    head += struct.pack("<2H5Id", 6, 0, 0, 0, 0, 0, 16, 2.5)
    with tifffile.TiffWriter(path) as file:
        file.filehandle.write(bytes(8) + struct.pack("<6I12x", 60, 3, 3, 24, 36, 0))
        file.filehandle.write(b"\4\0\0\0GFP\0\4\0\0\0RFP\0\4\0\0\0Cy5\0")
        for number, plane in enumerate(planes):
            tags = [] if number else [(34412, "B", 152, head.ljust(152, b"\0"))]
            file.write(plane, planarconfig="separate", metadata=None, extratags=tags, photometric=1)
            small = np.zeros((3, 4, 4), "u1")
            file.write(small, photometric=2, planarconfig="separate", subfiletype=1, metadata=None)
    return path


def test_lsm(tmp_path):
    planes = numbered(18).reshape(6, 3, 10, 12)
    image = ff.open(path := write_lsm(tmp_path / "a.lsm", planes, 3))
    same(image, planes.reshape(2, 3, 3, 10, 12))
    assert steps(image) == {"t": 2.5, "z": 2, "y": 0.4, "x": 0.3}
    assert list(image.c.values) == ["GFP", "RFP", "Cy5"]
    assert not steps(ff.open(path, variable="1"))
    ff.run("smooth", path, tmp_path / "b.ome.tif", progress=False)
    assert steps(ff.open(tmp_path / "b.ome.tif")) == pytest.approx(steps(image))


def test_pages_beyond_or_short_of_the_header_are_named(tmp_path):
    planes = numbered(24).reshape(8, 3, 10, 12)
    with pytest.warns(AdviceWarning, match="2 pages of .* are left out"):
        ff.open(write_lsm(tmp_path / "a.lsm", planes, 3))
    with pytest.warns(AdviceWarning, match="7 of the 8 planes"):
        image = ff.open(write_lsm(tmp_path / "b.lsm", planes[:7], 4))
    same(image[1, :, 0, 0, 0], [12, 15, 18, np.nan])


@pytest.mark.parametrize("lost", [20, 100, 200, 300])
def test_an_imagej_stack_needs_only_its_first_tags(lost, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", numbered(9), imagej=True)
    path.write_bytes(path.read_bytes()[:-lost])
    same(ff.open(path), numbered(9))


def metaseries(state, size="0.65"):
    notes = {"state": ("bool", state), "units": ("string", "um")} | dict.fromkeys(
        "xy", ("float", size)
    )
    text = "".join(
        f'<prop id="spatial-calibration-{name}" type="{kind}" value="{value}"/>'
        for name, (kind, value) in notes.items()
    )
    text = f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>"
    return {"software": "MetaSeries", "description": text}


def tagged(code, text):
    return {"extratags": [(code, "s", 0, text)]}


@pytest.mark.parametrize("pages", [1, 2])
@pytest.mark.parametrize(
    ("settings", "size"),
    [
        (metaseries("on"), 0.65),
        (metaseries("off"), None),
        (tagged(34682, "[Scan]\nPixelWidth=4e-9\nPixelHeight=4e-9\n"), 0.004),
        (tagged(34118, "0\nAP_IMAGE_PIXEL_SIZE\nImage Pixel Size = 12.5 nm\n"), 0.0125),
    ],
)
def test_pixel_sizes(settings, size, pages, tmp_path):
    for name in ("z1.tif", "z2.tif"):
        tifffile.imwrite(tmp_path / name, numbered(pages).squeeze(), metadata=None, **settings)
    for source in (tmp_path / "z1.tif", tmp_path):
        assert steps(ff.open(source)) == (dict.fromkeys("yx", size) if size else {})


def test_pictures_of_several_magnifications_stack_without_a_size(tmp_path):
    for number in (1, 2):
        settings = metaseries("on", number)
        tifffile.imwrite(tmp_path / f"{number}.tif", PLANE, metadata=None, **settings)
    with pytest.warns(AdviceWarning, match="differ in pixel size"):
        assert not steps(ff.open(tmp_path))


def test_unreadable_notes_are_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, metadata=None, **metaseries("on", "wide"))
    with pytest.warns(AdviceWarning, match="unreadable"):
        same(ff.open(tmp_path / "a.tif"), PLANE)


def test_stk(tmp_path):
    calibration = (3, 1, 4, 16, 5, 16, 6, 24)  # Pairs of a note's number and its value or offset.
    with tifffile.TiffWriter(path := tmp_path / "a.stk") as file:
        file.filehandle.write(bytes(8) + struct.pack("<3I4s", 1, 4, 3, b"um"))
        tags = [(33628, "I", 8, calibration), (33629, 5, 9, (3, 2, 2451545, 0, 2451545, 0) * 3)]
        file.write(numbered(3), truncate=True, photometric=1, extratags=tags)
    content = path.read_bytes().replace(b'{"shape"', b"        ")
    for code, kind, count, records in ((33628, 4, 8, 4), (33629, 5, 9, 3)):
        entries = (struct.pack("<HHI", code, kind, each) for each in (count, records))
        content = content.replace(*entries)
    path.write_bytes(content)
    same(image := ff.open(path), numbered(3))
    assert steps(image) == {"z": 1.5, "y": 0.25, "x": 0.25}


def test_qptiff_channels_have_their_markers_or_dyes(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.qptiff") as file:
        for notes in ("<Name>DAPI</Name>", "<Name>Cy5</Name><Biomarker>CD3</Biomarker>"):
            text = f"<Page>{notes}</Page>"
            file.write(PLANE, description=text, software="PerkinElmer-QPI", metadata=None)
    assert list(ff.open(tmp_path / "a.qptiff").c.values) == ["DAPI", "CD3"]


def test_a_thumbnail_is_no_further_image(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.zeros((3, 5), "u1"), subfiletype=1, metadata=None)
        file.write(PLANE, metadata=None)
    same(ff.open(tmp_path / "a.tif"), PLANE)


def write_scanimage(path, pages, first=1, **stack):
    notes = {f"hStackManager.{name}": value for name, value in stack.items()}
    notes |= {"hChannels.channelSave": "[1;3]", "hFastZ.enable": "true"}
    text = "".join(f"SI.{name} = {value}\n" for name, value in notes.items()).encode() + b"\0"
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        file.filehandle.write(struct.pack("<4I", 0x07030301, 4, len(text), 0) + text)
        for plane in numbered(pages):
            described = f"frameNumberAcquisition = {first}"
            file.write(plane, software="SI.", description=described, metadata=None)
    return path


@pytest.mark.parametrize(
    ("settings", "dims", "frames", "advice"),
    [
        ({"framesPerSlice": 500}, "t", range(6), None),
        ({"framesPerSlice": "Inf"}, "t", range(6), None),
        ({"framesPerSlice": 2, "numSlices": 1}, "t", range(6), None),
        ({"framesPerSlice": 2, "numSlices": 3, "enable": "false"}, "t", range(6), None),
        ({"framesPerSlice": 2, "numSlices": 3}, "zt", [[0, 1], [2, 3], [4, 5]], None),
        ({"framesPerSlice": 1, "numSlices": 3}, "tz", [[0, 1, 2], [3, 4, 5]], None),
        ({"framesPerSlice": 4}, "zt", [[0, 1, 2, 3], [4, 5, np.nan, np.nan]], "12 of the 16"),
        (
            {"framesPerSlice": 1, "numSlices": 2, "numFramesPerVolumeWithFlyback": 3},
            "tz",
            [[0, 1], [3, 4]],
            "4 pages .* left out",
        ),
        (
            {"framesPerSlice": 1, "numSlices": 4, "first": 7},
            "tz",
            [[np.nan, np.nan, 0, 1], [2, 3, 4, 5]],
            "12 of the 16",
        ),
    ],
)
def test_scanimage(settings, dims, frames, advice, tmp_path):
    path = write_scanimage(tmp_path / "a.tif", 12, **settings)
    if advice:
        with pytest.warns(AdviceWarning, match=advice):
            image = ff.open(path)
    else:
        image = ff.open(path)
    assert image.dims == (*dims, "c", "y", "x")
    same(image[..., 0, 0], 2 * np.array(frames)[..., None] + [0, 1])


def test_an_old_scanimage_file_keeps_its_last_frame(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for plane in numbered(8):
            file.write(plane, description="state.acq.numberOfFrames=8", metadata=None)
    same(ff.open(tmp_path / "a.tif"), numbered(8))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_four_planes_are_not_colours_and_alpha_in_silence(tmp_path):
    for axes in ("CYX", "ZYX"):
        tifffile.imwrite(tmp_path / "a.tif", numbered(4), metadata={"axes": axes})
        same(ff.open(tmp_path / "a.tif"), numbered(4))
    tifffile.imwrite(tmp_path / "a.tif", numbered(4), photometric="rgb", planarconfig="separate")
    with pytest.warns(AdviceWarning, match="marked as alpha"):
        ff.open(tmp_path / "a.tif")


def test_grey_values_of_which_0_is_white_are_no_codes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, photometric="miniswhite")
    same(ff.open(tmp_path / "a.tif"), PLANE)


def test_a_harmony_export(tmp_path):
    for f, p, t in np.ndindex(2, 3, 4):
        tifffile.imwrite(tmp_path / f"r02c03f0{f + 1}p0{p + 1}-ch1sk{t + 1}fk1fl1.tiff", PLANE)
    assert ff.open(tmp_path).sizes == {"position": 2, "t": 4, "z": 3, "y": 10, "x": 12}
    assert ff.open(tmp_path / "*p01*sk1*").dims[0] == "position"


@pytest.mark.parametrize("name", ["A0{}", "plate_B03_s{}", "cells_{}h", "day{}", "a_f{}"])
def test_names_that_speak_against_depth(name, tmp_path):
    for number in (1, 2, 3):
        tifffile.imwrite(tmp_path / f"{name.format(number)}.tif", PLANE)
    with pytest.warns(AdviceWarning, match="taken for z, as a guess"):
        ff.open(tmp_path)
    assert ff.open(tmp_path, axes="tyx").dims[0] == "t"


@pytest.mark.parametrize("source", ["pages.tif", "img*.tif"])
def test_mere_numbers_are_not_depth_in_silence(source, tmp_path):
    tifffile.imwrite(tmp_path / "pages.tif", numbered(7), metadata=None)
    for number in range(7):
        tifffile.imwrite(tmp_path / f"img{number}.tif", PLANE)
    with pytest.warns(AdviceWarning, match="for depth"):
        ff.smooth(ff.open(tmp_path / source), ndim=3)
    ff.smooth(ff.open(tmp_path / source, axes="zyx"), ndim=3)


def test_a_job_is_resumed_only_for_its_own_series(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        for value in 1, 2:
            file.write(np.full((64, 64), value, "u2"))

    def stop(progress):
        if progress.done:
            raise KeyboardInterrupt

    job = functools.partial(ff.run, "smooth", path, tmp_path / "a.zarr", tile=16, workers=1)
    with pytest.raises(KeyboardInterrupt):
        job(variable="0", progress=stop)
    with pytest.raises(FileExistsError):
        job(variable="1")
    np.testing.assert_allclose(job(variable="0").image, 1, atol=1e-5)
