"""The header and the directories of a little-endian TIFF or BigTIFF."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from facetflow.io.formats.tiled_tiff.levels import Level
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
    COLOUR_MAP = 320
    TILE_WIDTH = 322
    TILE_LENGTH = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    SUB_IFDS = 330
    EXTRA_SAMPLES = 338
    SAMPLE_FORMAT = 339
    GDAL_NODATA = 42113


ASCII, IFD8 = 2, 18
FIELD_TYPES = {"u2": 3, "u4": 4, "u8": 16}
# The bytes of one value, by the code of its type.
FIELD_SIZES = dict(enumerate([1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4], 1)) | {16: 8, 17: 8, IFD8: 8}
SAMPLE_FORMATS = {"b": 1, "u": 1, "i": 2, "f": 3}
DEFLATE, GREY, RGB, TRANSPARENCY = 8, 1, 2, 4
INTERLEAVED, SEPARATE = 1, 2
REDUCED, MASK = 1, 4  # Bits of a subfile's type.


class Field(NamedTuple):
    """The value of a tag."""

    kind: int
    content: bytes

    @classmethod
    def text(cls, value: str) -> "Field":
        return cls(ASCII, value.encode() + b"\0")

    @classmethod
    def numbers(cls, values: int | list[int] | np.ndarray, dtype: str = "u2") -> "Field":
        return cls(FIELD_TYPES[dtype], np.asarray(values, f"<{dtype}").tobytes())


Tags: TypeAlias = Mapping[int, Field]


@dataclass(frozen=True)
class Format:
    """TIFF or BigTIFF."""

    word: int  # The bytes of an offset.

    @property
    def _code(self) -> str:
        return "Q" if self.word == 8 else "I"

    @property
    def _count(self) -> struct.Struct:
        return struct.Struct("<Q" if self.word == 8 else "<H")

    @property
    def _entry(self) -> struct.Struct:
        return struct.Struct(f"<HH{self._code}{self.word}s")

    def header(self, first_directory: int) -> bytes:
        version = struct.pack("<HHH", 43, 8, 0) if self.word == 8 else struct.pack("<H", 42)
        return b"II" + version + first_directory.to_bytes(self.word, "little")

    def size(self, tags: Tags) -> int:
        """Return the length of a directory."""
        lengths = (len(each.content) for each in tags.values())
        apart = sum(boxes.round_up(each, self.word) for each in lengths if each > self.word)
        return self._count.size + self._entry.size * len(tags) + self.word + apart

    def directory(self, tags: Tags, start: int, following: int) -> bytes:
        """Return a directory, and behind it the values that do not fit into its entries."""
        entries, apart, word = bytearray(self._count.pack(len(tags))), bytearray(), self.word
        end = start + self._count.size + self._entry.size * len(tags) + word
        for tag, (kind, content) in sorted(tags.items()):
            value = content
            if len(content) > word:
                value = (end + len(apart)).to_bytes(word, "little")
                apart += content.ljust(boxes.round_up(len(content), word), b"\0")
            entries += self._entry.pack(tag, kind, len(content) // FIELD_SIZES[kind], value)
        return bytes(entries + following.to_bytes(word, "little") + apart)

    def first_tags(self, file: bytes) -> dict[int, Field]:
        """Return the tags of a file's first directory."""
        start, tags = int.from_bytes(file[self.word : 2 * self.word], "little"), {}
        entries = file[start + self._count.size :]
        for number in range(self._count.unpack_from(file, start)[0]):
            tag, kind, count, value = self._entry.unpack_from(entries, number * self._entry.size)
            size, offset = count * FIELD_SIZES[kind], int.from_bytes(value, "little")
            tags[tag] = Field(
                kind, file[offset : offset + size] if size > self.word else value[:size]
            )
        return tags

    def pixel_tags(self, level: Level, places: np.ndarray) -> dict[int, Field]:
        """Describe some tiles of a level as one page. Those of several become its bands."""
        (samples, rows, columns), frame = level.shape[-3:], level.frame_bytes
        planes = places.size // int(np.prod(level.tile_counts[-2:]))
        bits = 1 if level.dtype.kind == "b" else 8 * level.dtype.itemsize
        return {
            Tag.WIDTH: Field.numbers(columns, "u4"),
            Tag.LENGTH: Field.numbers(rows, "u4"),
            Tag.BITS_PER_SAMPLE: Field.numbers([bits] * samples * planes),
            Tag.COMPRESSION: Field.numbers(DEFLATE),
            Tag.SAMPLES_PER_PIXEL: Field.numbers(samples * planes),
            Tag.PLANAR_CONFIGURATION: Field.numbers(SEPARATE if planes > 1 else INTERLEAVED),
            Tag.PREDICTOR: Field.numbers(level.predictor),
            Tag.TILE_WIDTH: Field.numbers(level.tile[-1], "u4"),
            Tag.TILE_LENGTH: Field.numbers(level.tile[-2], "u4"),
            Tag.TILE_OFFSETS: Field.numbers(places["offset"] + frame, f"u{self.word}"),
            Tag.TILE_BYTE_COUNTS: Field.numbers(places["size"] - 2 * frame, "u4"),
            Tag.SAMPLE_FORMAT: Field.numbers([SAMPLE_FORMATS[level.dtype.kind]] * samples * planes),
        }


CLASSIC, BIG = Format(4), Format(8)
