"""The tags of TIFF and BigTIFF that readers and writers share, and a parser of directories."""

import struct
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import IO, NamedTuple, TypeAlias

import numpy as np

BYTE_ORDERS = {b"II": "<", b"MM": ">"}  # By a file's first two bytes.
ASCII, IFD8 = 2, 18
FIELD_TYPES = {"u2": 3, "u4": 4, "u8": 16}
# The bytes of one value, by the code of its type.
FIELD_SIZES = dict(enumerate([1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4], 1)) | {16: 8, 17: 8, IFD8: 8}
WIDENED = {"bool": "uint8", "float16": "float32"}  # Neither GDAL nor OME has these types.


class Tag(IntEnum):
    SUBFILE_TYPE = 254
    WIDTH = 256
    LENGTH = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    DESCRIPTION = 270
    STRIP_OFFSETS = 273
    SAMPLES_PER_PIXEL = 277
    ROWS_PER_STRIP = 278
    STRIP_BYTE_COUNTS = 279
    PLANAR_CONFIGURATION = 284
    SOFTWARE = 305
    PREDICTOR = 317
    COLOUR_MAP = 320
    TILE_WIDTH = 322
    TILE_LENGTH = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    SUB_IFDS = 330
    EXTRA_SAMPLES = 338
    SAMPLE_FORMAT = 339
    PIXEL_SCALE = 33550
    TIE_POINTS = 33922
    TRANSFORMATION = 34264
    GDAL_METADATA = 42112
    GDAL_NODATA = 42113


class Photometric(IntEnum):
    """How a page's samples give colours."""

    MIN_IS_WHITE = 0
    MIN_IS_BLACK = 1
    RGB = 2
    PALETTE = 3
    MASK = 4
    YCBCR = 6


class Field(NamedTuple):
    """The value of a tag. Those made by `text` and `numbers` are little-endian."""

    kind: int
    content: bytes

    @classmethod
    def text(cls, value: str) -> "Field":
        return cls(ASCII, value.encode() + b"\0")

    @classmethod
    def numbers(cls, values: int | list[int] | np.ndarray, dtype: str = "u2") -> "Field":
        return cls(FIELD_TYPES[dtype], np.asarray(values, f"<{dtype}").tobytes())


Tags: TypeAlias = Mapping[int, Field]


def read_directories(file: IO[bytes], longest: int | None = None) -> Iterator[dict[int, Field]]:
    """Yield the tags of each page, in the file's byte order. A damaged chain may never end.

    Other damage raises `ValueError`, `LookupError` or `OverflowError`, as does a field of more than
    `longest` bytes.
    """

    def read(offset: int, size: int) -> bytes:
        if longest is not None and size > longest:
            raise ValueError("a field is too long")
        file.seek(offset)
        if len(content := file.read(size)) < size:
            raise ValueError("the file ends too soon")
        return content

    start = read(0, 4)
    order = BYTE_ORDERS[start[:2]]
    count_form, word = {42: ("H", "I"), 43: ("Q", "Q")}[struct.unpack(f"{order}H", start[2:])[0]]
    pointer, counter = struct.Struct(order + word), struct.Struct(order + count_form)
    entry = struct.Struct(f"{order}HH{word}{pointer.size}s")
    (offset,) = pointer.unpack(read(pointer.size, pointer.size))
    while offset:
        (count,) = counter.unpack(read(offset, counter.size))
        table, tags = read(offset + counter.size, count * entry.size + pointer.size), {}
        for code, kind, length, value in entry.iter_unpack(table[: -pointer.size]):
            size = FIELD_SIZES[kind] * length
            content = value[:size] if size <= len(value) else read(pointer.unpack(value)[0], size)
            tags[code] = Field(kind, content)
        yield tags
        (offset,) = pointer.unpack(table[-pointer.size :])
