"""The tags of TIFF and BigTIFF that readers and writers share, and a parser of directories."""

import struct
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import IO, NamedTuple, TypeAlias

import numpy as np

BYTE_ORDERS = {b"II": "<", b"MM": ">"}  # By a file's first two bytes.
ASCII, IFD8 = 2, 18
MOST_TAGS = 4096  # Of one page.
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


class Form:
    """How TIFF, with offsets of 4 bytes, or BigTIFF, with 8, lays out its directories."""

    def __init__(self, word: int, order: str = "<") -> None:
        count, offset = "QQ" if word == 8 else "HI"
        self.word, self.pointer = word, struct.Struct(order + offset)
        self.count = struct.Struct(order + count)
        self.entry = struct.Struct(f"{order}HH{offset}{word}s")

    @staticmethod
    def of(file: IO[bytes]) -> "Form":
        start = read_exactly(file, 0, 4)
        return Form(8 if b"+" in start else 4, BYTE_ORDERS[start[:2]])


def read_exactly(file: IO[bytes], offset: int, size: int) -> bytes:
    file.seek(offset)
    if len(content := file.read(size)) < size:
        raise EOFError("the file ends too soon")
    return content


def walk(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield the offset and the entries of each page's directory, unless the chain is broken."""
    form, seen = Form.of(file), set()
    (offset,) = form.pointer.unpack(read_exactly(file, form.word, form.word))
    # A directory without entries is space that was reserved for a page.
    while offset and (count := form.count.unpack(read_exactly(file, offset, form.count.size))[0]):
        if count > MOST_TAGS or offset in seen:
            raise ValueError("the chain of pages is broken")
        seen.add(offset)
        table = read_exactly(file, offset + form.count.size, count * form.entry.size + form.word)
        yield offset, table[: -form.word]
        (offset,) = form.pointer.unpack(table[-form.word :])


def read_directories(file: IO[bytes], longest: int | None = None) -> Iterator[dict[int, Field]]:
    """Yield the tags of each page, in the file's byte order.

    A field of over `longest` bytes is an error, as is damage.
    """
    form = Form.of(file)
    for _, entries in walk(file):
        tags = {}
        for code, kind, length, value in form.entry.iter_unpack(entries):
            size = FIELD_SIZES[kind] * length
            if longest is not None and size > longest:
                raise ValueError("a field is too long")
            if size > form.word:
                value = read_exactly(file, form.pointer.unpack(value)[0], size)
            tags[code] = Field(kind, value[:size])
        yield tags
