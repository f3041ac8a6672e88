"""The parser of TIFF directories agrees with tifffile, and so does what is built on it."""

import io
import struct

import numpy as np
import pytest
import tifffile
import xarray as xr

import facetflow as ff
from facetflow.io.formats.tiff import map_header
from facetflow.io.formats.tiff_tags import FIELD_SIZES, Tag, read_directories
from facetflow.io.locations import Location

PIXELS = np.zeros((32, 48), "u2")
TIE_POINT = (Tag.TIE_POINTS, "d", 6, (0, 0, 0, 500, 700, 0))


def write_map(path, subifds=0, **options):
    """Write two pages, or one with the second as its SubIFD."""
    with tifffile.TiffWriter(path, **options) as file:
        file.write(PIXELS, subifds=subifds, extratags=[TIE_POINT])
        file.write(PIXELS[::2, ::2], subfiletype=1)
    return path


@pytest.mark.parametrize("subifds", [0, 1])
@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("bigtiff", [False, True])
def test_every_field_is_found(bigtiff, byteorder, subifds, tmp_path):
    path = write_map(tmp_path / "a.tif", subifds, bigtiff=bigtiff, byteorder=byteorder)
    content = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        expected = [
            {t.code: (t.dtype, content[t.valueoffset :][: t.valuebytecount]) for t in page.tags}
            for page in file.pages
        ]
    assert list(read_directories(io.BytesIO(content))) == expected


def test_the_sizes_of_types_are_those_of_tifffile():
    forms = tifffile.TIFF.DATA_FORMATS
    sizes = {kind: struct.calcsize(f"<{form}") for kind, form in forms.items()}
    assert sizes == FIELD_SIZES


def test_a_cut_directory_or_a_long_field_is_refused(tmp_path):
    content = write_map(tmp_path / "a.tif").read_bytes()
    with pytest.raises(EOFError, match="ends too soon"):
        next(read_directories(io.BytesIO(content[:40])))
    with pytest.raises(ValueError, match="too long"):
        next(read_directories(io.BytesIO(content), longest=16))


def test_a_map_with_subifds_needs_more_than_a_look(tmp_path):
    assert map_header.look_at(Location.of(write_map(tmp_path / "a.tif")))[1:] == (500, 700)
    assert map_header.look_at(Location.of(write_map(tmp_path / "b.tif", subifds=1))) is None


def test_a_geotiff_keeps_tags_of_any_length(tmp_path):
    notes = "x" * (map_header.LONGEST_TAG + 1)
    ff.save(xr.DataArray(PIXELS, dims=("y", "x"), attrs={"notes": notes}), tmp_path / "a.tif")
    assert ff.open(tmp_path / "a.tif").attrs["notes"] == notes
