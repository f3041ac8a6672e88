"""The directories of a little-endian BigTIFF: one for each page, with its levels as SubIFDs."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from facetflow.io.formats.tiled_tiff.encoding import Pyramid
from facetflow.io.formats.tiled_tiff.levels import EncodedLevel
from facetflow.raster import boxes


class Tag(IntEnum):
    SUBFILE_TYPE = 254
    WIDTH = 256
    LENGTH = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    DESCRIPTION = 270
    SAMPLES_PER_PIXEL = 277
    PLANAR_CONFIGURATION = 284
    SOFTWARE = 305
    PREDICTOR = 317
    TILE_WIDTH = 322
    TILE_LENGTH = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    SUB_IFDS = 330
    SAMPLE_FORMAT = 339
    GDAL_NODATA = 42113


Tags: TypeAlias = Mapping[int, str | np.ndarray]
ASCII, IFD8 = 2, 18
FIELD_TYPES = {"uint16": 3, "uint32": 4, "float64": 12, "uint64": 16}
SAMPLE_FORMATS = {"u": 1, "i": 2, "f": 3}
DEFLATE, GREY, RGB, INTERLEAVED, REDUCED = 8, 1, 2, 1, 1
HEADER_BYTES, ENTRY_BYTES, WORD = 16, 20, 8


def header(first_directory: int) -> bytes:
    return struct.pack("<2sHHHQ", b"II", 43, WORD, 0, first_directory)


def directories(pyramids: Sequence[Pyramid], tags: Tags, start: int) -> Iterator[bytes]:
    """Yield all the directories, which will lie from `start` on. The first page gets `tags`.

    Their sizes do not depend on where the tiles lie.
    """
    pages = [(each, page) for each in pyramids for page in range(each.levels[0].level.pages)]
    for number, (pyramid, page) in enumerate(pages):
        full, *reduced = (_page_tags(each, page, pyramid.nodata) for each in pyramid.levels)
        full |= {} if number else tags
        if reduced:
            full[Tag.SUB_IFDS] = np.zeros(len(reduced), "u8")
        for each in reduced:
            each[Tag.SUBFILE_TYPE] = _longs(REDUCED)
        *starts, end = np.cumsum([start, *map(_size, [full, *reduced])]).tolist()
        if reduced:
            full[Tag.SUB_IFDS] = np.array(starts[1:], "u8")
        yield _directory(full, start, following=end if number + 1 < len(pages) else 0)
        for each, position in zip(reduced, starts[1:], strict=True):
            yield _directory(each, position, following=0)
        start = end


def _page_tags(encoded: EncodedLevel, page: int, nodata: int | None) -> dict[int, str | np.ndarray]:
    level = encoded.level
    places, (samples, rows, columns) = (
        encoded.places.reshape(level.pages, -1)[page],
        level.shape[-3:],
    )
    return {
        Tag.WIDTH: _longs(columns),
        Tag.LENGTH: _longs(rows),
        Tag.BITS_PER_SAMPLE: _shorts(8 * level.dtype.itemsize, samples),
        Tag.COMPRESSION: _shorts(DEFLATE),
        Tag.PHOTOMETRIC: _shorts(RGB if samples == 3 else GREY),
        Tag.SAMPLES_PER_PIXEL: _shorts(samples),
        Tag.PLANAR_CONFIGURATION: _shorts(INTERLEAVED),
        Tag.PREDICTOR: _shorts(2 if level.has_predictor else 1),
        Tag.TILE_WIDTH: _longs(level.tile[-1]),
        Tag.TILE_LENGTH: _longs(level.tile[-2]),
        Tag.TILE_OFFSETS: places["offset"],
        Tag.TILE_BYTE_COUNTS: places["size"],
        Tag.SAMPLE_FORMAT: _shorts(SAMPLE_FORMATS[level.dtype.kind], samples),
        **({} if nodata is None else {Tag.GDAL_NODATA: str(nodata)}),
    }


def _shorts(value: int, count: int = 1) -> np.ndarray:
    return np.array([value] * count, "u2")


def _longs(value: int) -> np.ndarray:
    return np.array([value], "u4")


def _content(value: str | np.ndarray) -> bytes:
    if isinstance(value, str):
        return value.encode() + b"\0"
    return value.astype(value.dtype.newbyteorder("<")).tobytes()


def _size(tags: Tags) -> int:
    lengths = (len(_content(each)) for each in tags.values())
    apart = sum(boxes.round_up(each, WORD) for each in lengths if each > WORD)
    return 2 * WORD + ENTRY_BYTES * len(tags) + apart


def _directory(tags: Tags, start: int, following: int) -> bytes:
    """Return a directory, and behind it the values that do not fit into its entries."""
    entries, apart = bytearray(), bytearray()
    end = start + 2 * WORD + ENTRY_BYTES * len(tags)
    for tag, value in sorted(tags.items()):
        content = field = _content(value)
        if isinstance(value, str):
            kind, count = ASCII, len(content)
        else:
            kind, count = IFD8 if tag == Tag.SUB_IFDS else FIELD_TYPES[value.dtype.name], value.size
        if len(content) > WORD:
            field = struct.pack("<Q", end + len(apart))
            apart += content.ljust(boxes.round_up(len(content), WORD), b"\0")
        entries += struct.pack("<HHQ8s", tag, kind, count, field)
    return struct.pack("<Q", len(tags)) + entries + struct.pack("<Q", following) + apart
